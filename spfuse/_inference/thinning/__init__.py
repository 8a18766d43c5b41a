"""Data thinning."""
