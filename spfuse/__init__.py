"""Where and when does this regression change?

Start with `fuse`, which takes a formula, a table and a map.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from spfuse._util import VERSION as _VERSION

__version__ = _VERSION

# The public names of each module, which is imported on first use.
_EXPORTS = {
    "_design.grouping": ["group_sites"],
    "_errors": ["ConvergenceWarning", "InputError", "SpfuseError", "SpfuseWarning"],
    "_formula.writing": ["marker"],
    "_genlasso.path": ["GenlassoPath", "genlasso"],
    "_genlasso.ridge": ["RidgeFit", "genridge"],
    "_genlasso.selection": ["PathSelection"],
    "_genlasso.signal": ["fused_lasso", "trend_filter"],
    "_graph.graph": ["Graph"],
    "_inference.thinning.options": ["Thinning"],
    "_io.tables.read": ["read_table"],
    "_methods.adaptive_tree.options": ["AdaptiveTree"],
    "_methods.lasso.options": ["FusedLasso"],
    "_methods.search.options": ["RegionSearch"],
    "_methods.shade.options": ["Shade"],
    "_methods.trees.rscc": ["RSCC"],
    "_methods.trees.scc": ["SCC"],
    "_model": ["FusedModel", "fuse"],
    "_results.diagnostics": ["Diagnostics"],
    "_results.posterior": ["Posterior"],
    "_results.prediction": ["Prediction"],
    "_results.results": ["FusedResults"],
    "_results.stability": ["Stability"],
    "_scan.counts.results": ["CountScanResults"],
    "_scan.counts.scan": ["CountScan", "scan_counts"],
    "_scan.regression.results": ["RegressionScanResults"],
    "_scan.regression.scan": ["RegressionScan", "scan"],
    "_sklearn": ["FusedRegressor"],
    "_storage.files": ["load"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
_SUBMODULES = ("datasets", "metrics", "penalties", "r", "simulate")

# Type checkers cannot read a computed __all__, and take "import name as name" to export the name.
if TYPE_CHECKING:
    from spfuse import datasets as datasets
    from spfuse import metrics as metrics
    from spfuse import penalties as penalties
    from spfuse import r as r
    from spfuse import simulate as simulate
    from spfuse._design.grouping import group_sites as group_sites
    from spfuse._errors import ConvergenceWarning as ConvergenceWarning
    from spfuse._errors import InputError as InputError
    from spfuse._errors import SpfuseError as SpfuseError
    from spfuse._errors import SpfuseWarning as SpfuseWarning
    from spfuse._formula.writing import marker as marker
    from spfuse._genlasso.path import GenlassoPath as GenlassoPath
    from spfuse._genlasso.path import genlasso as genlasso
    from spfuse._genlasso.ridge import RidgeFit as RidgeFit
    from spfuse._genlasso.ridge import genridge as genridge
    from spfuse._genlasso.selection import PathSelection as PathSelection
    from spfuse._genlasso.signal import fused_lasso as fused_lasso
    from spfuse._genlasso.signal import trend_filter as trend_filter
    from spfuse._graph.graph import Graph as Graph
    from spfuse._inference.thinning.options import Thinning as Thinning
    from spfuse._io.tables.read import read_table as read_table
    from spfuse._methods.adaptive_tree.options import AdaptiveTree as AdaptiveTree
    from spfuse._methods.lasso.options import FusedLasso as FusedLasso
    from spfuse._methods.search.options import RegionSearch as RegionSearch
    from spfuse._methods.shade.options import Shade as Shade
    from spfuse._methods.trees.rscc import RSCC as RSCC
    from spfuse._methods.trees.scc import SCC as SCC
    from spfuse._model import FusedModel as FusedModel
    from spfuse._model import fuse as fuse
    from spfuse._results.diagnostics import Diagnostics as Diagnostics
    from spfuse._results.posterior import Posterior as Posterior
    from spfuse._results.prediction import Prediction as Prediction
    from spfuse._results.results import FusedResults as FusedResults
    from spfuse._results.stability import Stability as Stability
    from spfuse._scan.counts.results import CountScanResults as CountScanResults
    from spfuse._scan.counts.scan import CountScan as CountScan
    from spfuse._scan.counts.scan import scan_counts as scan_counts
    from spfuse._scan.regression.results import RegressionScanResults as RegressionScanResults
    from spfuse._scan.regression.scan import RegressionScan as RegressionScan
    from spfuse._scan.regression.scan import scan as scan
    from spfuse._sklearn import FusedRegressor as FusedRegressor
    from spfuse._storage.files import load as load
else:
    __all__ = sorted([*_HOME, *_SUBMODULES])


def __getattr__(name: str) -> object:
    if name not in _HOME and name not in _SUBMODULES:
        raise AttributeError(f"module 'spfuse' has no attribute {name!r}")
    home = _HOME.get(name)
    module = _import_module(f"spfuse.{home or name}")
    globals()[name] = value = getattr(module, name) if home else module
    return value


def __dir__() -> list[str]:
    return sorted([*_HOME, *_SUBMODULES, "__version__"])
