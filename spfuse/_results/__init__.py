"""Estimates with their labels: results, predictions and summaries."""
