"""The estimate with its labels: by parameter, site, period and level."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spfuse._inference.estimate.record import Estimate
from spfuse._inference.estimate.structure import outlier_table, structure_table
from spfuse._inference.estimate.variables import variable_table


class FitCoefficients:
    """The part of `FusedResults` that says what was found."""

    _estimate: Estimate

    @property
    def params(self) -> pd.Series:
        """The global coefficients, then one for each region, segment or group of levels.

        They are named like ``x1[3]``, ``year[1983]``, ``wall[brick, stone]`` and
        ``week.slope[12]``. Baselines, and whatever else is pinned at zero, are left out.
        """
        return pd.Series(self._estimate.params, self._estimate.names, copy=True)

    @property
    def local_params(self) -> pd.DataFrame:
        """Each varying coefficient at each site, or at each data row if there is no ``site``.

        Under ``varying()`` and ``smooth()`` it is the region's level plus the field.
        """
        return self._estimate.by_site(self._estimate.node_values())

    @property
    def regions(self) -> pd.DataFrame:
        """The region behind each entry of `local_params`. Region 0 has the most sites.

        Under ``local(levels())`` a region may span levels, and region 0 is the baseline's.
        """
        return self._estimate.by_site(self._estimate.node_regions())

    @property
    def structure(self) -> pd.DataFrame:
        """What was found for each column of `local_params`.

        ``kind`` is "constant", "drift", "borders" or "both", and ``regions`` counts the regions.
        The field has the standard deviation ``drift_sd`` over the sites, a Matérn ``smoothness``,
        and a ``range`` at which its correlation is about 0.13: in the coordinates' units, in km for
        longitude and latitude, or in edges for a bare graph. ``site_sd`` is that of the effects of
        single sites, which count as drift, and in ``drift_sd``, only if they are alike between
        neighbours. ``drift_evidence`` and ``border_evidence`` are log Bayes factors less the part's
        price, so positive where it was kept, and NaN where it was not weighed.
        """
        return structure_table(self._estimate)

    @property
    def outliers(self) -> pd.DataFrame:
        """The rows to which ``errors="robust"`` gives under a tenth of a full ``weight``.

        They are on the data's index, with their ``resid``, the most discounted first.
        """
        return outlier_table(self._estimate)

    @property
    def effects(self) -> dict[str, pd.DataFrame]:
        """For each variable in ``steps``, ``trend`` or ``levels``, a row for each of its values.

        The columns are ``estimate``; ``segment`` or ``group``; and, unless the fit is shrunken,
        ``std_err`` with the 95% limits ``lower`` and ``upper``. In ``steps(year) + trend(year)``
        the steps are under ``"year"`` and the trend under ``"trend(year)"``.
        """
        return {profile.name: profile.table(0.05) for profile in self._estimate.profiles}

    @property
    def change_points(self) -> dict[str, list[Any]]:
        """The first period of each new segment, for each variable in ``steps`` or ``trend``."""
        return {p.name: p.change_points for p in self._estimate.profiles if p.is_time}

    @property
    def selected(self) -> list[str]:
        """The columns of `local_params`, and the `effects`, that are not zero everywhere."""
        values = self._estimate.node_values()
        names = values.columns[values.to_numpy().any(axis=0)]
        return [*names, *(p.name for p in self._estimate.profiles if p.estimate.any())]

    @property
    def variables(self) -> pd.DataFrame:
        """A row for each column of `local_params`, describing it over the sites of the graph.

        ``status`` is "absent" (zero everywhere), "constant" or "varying". Then come the number of
        ``regions``, the ``zero_share`` of the sites, and the ``min``, ``median`` and ``max``.
        """
        return variable_table(self._estimate.node_values(), self._estimate.node_regions())

    @property
    def trees(self) -> pd.DataFrame:
        """The edges that SCC, RSCC or AdaptiveTree fused along; empty for the other methods.

        A row has a varying ``column``, the site IDs ``source`` and ``target``, and the ``weight``
        that multiplies lam times the absolute difference between them. For AdaptiveTree, the
        weight multiplies that column's difference inside the norm.
        """
        trees, graph = self._estimate.outcome.trees, self._estimate.graph
        if not trees or graph is None:
            return pd.DataFrame(columns=["column", "source", "target", "weight"])
        source, target = np.concatenate([tree.edges for tree in trees]).T
        return pd.DataFrame(
            {
                "column": self.group_weights.index.repeat([len(tree.edges) for tree in trees]),
                "source": graph.ids[source],
                "target": graph.ids[target],
                "weight": np.concatenate([tree.weight for tree in trees]),
            }
        )

    @property
    def group_weights(self) -> pd.Series:
        """For each column of `trees`, what multiplies lam_group times the norm of its values."""
        trees = self._estimate.outcome.trees
        names = self._estimate.node_values().columns if trees else None
        return pd.Series([tree.group for tree in trees], names, dtype=float)
