"""The generalized lasso on arrays: exact paths, fused signals, and the ridge."""
