"""Region search under a marginal likelihood, with fields integrated out."""
