"""Estimators: options, tuning and stages over the shared solvers."""
