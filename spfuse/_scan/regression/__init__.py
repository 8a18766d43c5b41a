"""The scan for clusters of regression coefficients."""
