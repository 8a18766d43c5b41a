"""Scans for clusters of counts."""
