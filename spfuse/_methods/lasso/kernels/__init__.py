"""The hot loops of the fused lasso."""
