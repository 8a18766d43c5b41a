"""The fused lasso at given penalties."""
