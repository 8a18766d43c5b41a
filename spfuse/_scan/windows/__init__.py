"""The candidate windows of a scan."""
