"""The geometry, scales and style that panels share."""
