"""What a summary says, and its tables."""
