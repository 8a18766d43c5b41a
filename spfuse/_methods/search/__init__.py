"""Region search."""
