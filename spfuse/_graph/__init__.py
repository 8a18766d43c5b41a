"""Graphs whose nodes have IDs, and the ways to build them."""
