"""The parametric bootstrap: stability, and the test of homogeneity."""
