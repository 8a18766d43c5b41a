"""Where and when does this regression change?

Start with `fuse`, which takes a formula, a table and a map.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from spfuse import datasets, metrics, penalties, r, simulate
    from spfuse._design.grouping import group_sites
    from spfuse._errors import ConvergenceWarning, InputError, SpfuseError, SpfuseWarning
    from spfuse._formula.writing import marker
    from spfuse._genlasso.path import GenlassoPath, genlasso
    from spfuse._genlasso.ridge import RidgeFit, genridge
    from spfuse._genlasso.selection import PathSelection
    from spfuse._genlasso.signal import fused_lasso, trend_filter
    from spfuse._graph.graph import Graph
    from spfuse._inference.thinning.options import Thinning
    from spfuse._io.tables.read import read_table
    from spfuse._methods.adaptive_tree.options import AdaptiveTree
    from spfuse._methods.lasso.options import FusedLasso
    from spfuse._methods.search.options import RegionSearch
    from spfuse._methods.shade.options import Shade
    from spfuse._methods.trees.rscc import RSCC
    from spfuse._methods.trees.scc import SCC
    from spfuse._model import FusedModel, fuse
    from spfuse._results.diagnostics import Diagnostics
    from spfuse._results.results import FusedResults
    from spfuse._results.stability import Stability
    from spfuse._scan.counts.results import CountScanResults
    from spfuse._scan.counts.scan import CountScan, scan_counts
    from spfuse._scan.regression.results import RegressionScanResults
    from spfuse._scan.regression.scan import RegressionScan, scan
    from spfuse._sklearn import FusedRegressor
    from spfuse._storage.files import load

__version__ = "0.1.0"

__all__ = [
    "RSCC",
    "SCC",
    "AdaptiveTree",
    "ConvergenceWarning",
    "CountScan",
    "CountScanResults",
    "Diagnostics",
    "FusedLasso",
    "FusedModel",
    "FusedRegressor",
    "FusedResults",
    "GenlassoPath",
    "Graph",
    "InputError",
    "PathSelection",
    "RegionSearch",
    "RegressionScan",
    "RegressionScanResults",
    "RidgeFit",
    "Shade",
    "SpfuseError",
    "SpfuseWarning",
    "Stability",
    "Thinning",
    "datasets",
    "fuse",
    "fused_lasso",
    "genlasso",
    "genridge",
    "group_sites",
    "load",
    "marker",
    "metrics",
    "penalties",
    "r",
    "read_table",
    "scan",
    "scan_counts",
    "simulate",
    "trend_filter",
]

# Each public name's module, which is imported on first use. None marks a submodule.
_HOME = {
    "AdaptiveTree": "_methods.adaptive_tree.options",
    "ConvergenceWarning": "_errors",
    "CountScan": "_scan.counts.scan",
    "CountScanResults": "_scan.counts.results",
    "Diagnostics": "_results.diagnostics",
    "FusedLasso": "_methods.lasso.options",
    "FusedModel": "_model",
    "FusedRegressor": "_sklearn",
    "FusedResults": "_results.results",
    "GenlassoPath": "_genlasso.path",
    "Graph": "_graph.graph",
    "InputError": "_errors",
    "PathSelection": "_genlasso.selection",
    "RSCC": "_methods.trees.rscc",
    "SCC": "_methods.trees.scc",
    "RegionSearch": "_methods.search.options",
    "RegressionScan": "_scan.regression.scan",
    "RegressionScanResults": "_scan.regression.results",
    "RidgeFit": "_genlasso.ridge",
    "Shade": "_methods.shade.options",
    "SpfuseError": "_errors",
    "SpfuseWarning": "_errors",
    "Stability": "_results.stability",
    "Thinning": "_inference.thinning.options",
    "datasets": None,
    "fuse": "_model",
    "fused_lasso": "_genlasso.signal",
    "genlasso": "_genlasso.path",
    "genridge": "_genlasso.ridge",
    "group_sites": "_design.grouping",
    "load": "_storage.files",
    "marker": "_formula.writing",
    "metrics": None,
    "penalties": None,
    "r": None,
    "read_table": "_io.tables.read",
    "scan": "_scan.regression.scan",
    "scan_counts": "_scan.counts.scan",
    "simulate": None,
    "trend_filter": "_genlasso.signal",
}


def __getattr__(name: str) -> object:
    if name not in _HOME:
        raise AttributeError(f"module 'spfuse' has no attribute {name!r}")
    home = _HOME[name]
    module = _import_module(f"spfuse.{home or name}")
    globals()[name] = value = getattr(module, name) if home else module
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
