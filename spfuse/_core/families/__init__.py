"""The distributions of the response."""
