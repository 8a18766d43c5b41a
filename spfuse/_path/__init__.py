"""Exact solution paths of the generalized lasso."""
