"""Compiled inner loops. Arrays and scalars only."""
