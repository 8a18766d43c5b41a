"""The hot loops of paths and signals."""
