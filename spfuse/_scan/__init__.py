"""Scan statistics: candidate windows, Monte Carlo tests and the clusters found."""
