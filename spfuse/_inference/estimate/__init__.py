"""The record of an estimate, and the quantities that are read from it."""
