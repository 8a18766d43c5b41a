"""Covariance estimators, and the tests that they give."""
