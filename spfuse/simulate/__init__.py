"""The simulation designs of the papers that spfuse follows. Each returns a `Simulation`."""

from spfuse.simulate._counts import count_panel
from spfuse.simulate._lee import circular_clusters
from spfuse.simulate._rahardiantoro import grid_clusters, prefecture_panel, regional_levels
from spfuse.simulate._simulation import Simulation
from spfuse.simulate._wang import repeated_groups
from spfuse.simulate._zhong import sparse_clusters

__all__ = [
    "Simulation",
    "circular_clusters",
    "count_panel",
    "grid_clusters",
    "prefecture_panel",
    "regional_levels",
    "repeated_groups",
    "sparse_clusters",
]
