"""Models of how the rows depart from their means."""
