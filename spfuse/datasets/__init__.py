"""Example data, each set with its graph: ``load(name)``, for a name in ``names()``."""

from spfuse.datasets._catalog import Dataset, load, names

__all__ = ["Dataset", "load", "names"]
