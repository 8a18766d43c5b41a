"""Sparse factors, least squares and maximum likelihood on given regions."""
