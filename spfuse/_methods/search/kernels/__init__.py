"""The hot loops of region search."""
