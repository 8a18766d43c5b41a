"""Summaries, figures and tables with geometry."""
