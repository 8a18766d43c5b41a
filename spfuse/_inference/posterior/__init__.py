"""Markov chain Monte Carlo over regions, coefficients, fields and variances."""
