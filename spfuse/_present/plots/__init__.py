"""Panels and pages, drawn from plain arrays."""
