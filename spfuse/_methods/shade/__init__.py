"""SHADE: a concave penalty on all pairs of sites."""
