"""The estimate with its labels: by parameter, site, period and level."""

# mypy: disable-error-code="misc"
# (which objects to a mixin that names the one class it is mixed into)

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spfuse._design.markers.space import OverSites
from spfuse._inference.estimate.profiles import Profile, profiles
from spfuse._inference.estimate.variables import variable_table
from spfuse._util.cached import cached_property

if TYPE_CHECKING:
    from spfuse._results.results import FusedResults


class FitCoefficients:
    """The part of `FusedResults` that says what was found."""

    @property
    def params(self: FusedResults) -> pd.Series:
        """The global coefficients, then one for each region, segment or group of levels.

        They are named like ``x1[3]``, ``year[1983]``, ``wall[brick, stone]`` and
        ``week.slope[12]``. Baselines, and whatever else is held at zero, are left out.
        """
        return self._by_param(self._params)

    @property
    def local_params(self: FusedResults) -> pd.DataFrame:
        """Each varying coefficient at each site, or at each data row if there is no ``site``."""
        return self._by_site(self._node_values())

    @property
    def regions(self: FusedResults) -> pd.DataFrame:
        """The region behind each entry of `local_params`. Region 0 has the most sites.

        Under ``local(levels())`` a region may span levels, and region 0 is the baseline's.
        """
        return self._by_site(self._node_regions())

    @property
    def effects(self: FusedResults) -> dict[str, pd.DataFrame]:
        """For each variable in ``steps``, ``trend`` or ``levels``, a row for each of its values.

        The columns are ``estimate``; ``segment`` or ``group``; and, unless the fit is shrunken,
        ``std_err`` with the 95% limits ``lower`` and ``upper``. In ``steps(year) + trend(year)``
        the steps are under ``"year"`` and the trend under ``"trend(year)"``.
        """
        return {profile.name: profile.table(0.05) for profile in self._profiles}

    @property
    def change_points(self: FusedResults) -> dict[str, list[Any]]:
        """The first period of each new segment, for each variable in ``steps`` or ``trend``."""
        return {p.name: p.change_points for p in self._profiles if p.is_time}

    @property
    def selected(self: FusedResults) -> list[str]:
        """The columns of `local_params`, and the `effects`, that are not zero everywhere."""
        values = self._node_values()
        names = values.columns[values.to_numpy().any(axis=0)]
        return [*names, *(p.name for p in self._profiles if p.estimate.any())]

    @property
    def variables(self: FusedResults) -> pd.DataFrame:
        """A row for each column of `local_params`, describing it over the sites of the graph.

        ``status`` is "absent" (zero everywhere), "constant" or "varying". Then come the number of
        ``regions``, the ``zero_share`` of the sites, and the ``min``, ``median`` and ``max``.
        """
        return variable_table(self._node_values(), self._node_regions())

    @property
    def trees(self: FusedResults) -> pd.DataFrame:
        """The edges that SCC, RSCC or AdaptiveTree fused along; empty for the other methods.

        A row has a varying ``column``, the site IDs ``source`` and ``target``, and the ``weight``
        that multiplies lam times the absolute difference between them. For AdaptiveTree, the
        weight multiplies that column's difference inside the norm.
        """
        trees = self._outcome.trees
        if not trees or self.graph is None:
            return pd.DataFrame(columns=["column", "source", "target", "weight"])
        source, target = np.concatenate([tree.edges for tree in trees]).T
        return pd.DataFrame(
            {
                "column": self.group_weights.index.repeat([len(tree.edges) for tree in trees]),
                "source": self.graph.ids[source],
                "target": self.graph.ids[target],
                "weight": np.concatenate([tree.weight for tree in trees]),
            }
        )

    @property
    def group_weights(self: FusedResults) -> pd.Series:
        """For each column of `trees`, what multiplies lam_group times the norm of its values."""
        trees = self._outcome.trees
        names = self._node_values().columns if trees else None
        return pd.Series([tree.group for tree in trees], names, dtype=float)

    @cached_property
    def _profiles(self: FusedResults) -> list[Profile]:
        return profiles(self)

    def _by_param(self: FusedResults, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    def _by_site(self: FusedResults, by_node: pd.DataFrame) -> pd.DataFrame:
        sites = self._design.sites
        if sites is None:
            return pd.DataFrame(index=self.fittedvalues.index)
        return by_node.iloc[sites.shown].set_axis(sites.shown_index.copy())

    def _node_values(self: FusedResults) -> pd.DataFrame:
        pairs = zip(self._design.schema.effects, self._predictor.values, strict=True)
        return self._by_node([e.by_site(values) for e, values in pairs if isinstance(e, OverSites)])

    def _node_regions(self: FusedResults) -> pd.DataFrame:
        pairs = zip(self._design.schema.effects, self._predictor.labels, strict=True)
        parts = [e.regions_by_site(labels) for e, labels in pairs if isinstance(e, OverSites)]
        return self._by_node(parts).astype(np.int64)

    def _by_node(self: FusedResults, parts: list[np.ndarray]) -> pd.DataFrame:
        if self.graph is None:
            return pd.DataFrame()
        return pd.DataFrame(np.hstack(parts), self.graph.ids, self._design.schema.site_columns)
