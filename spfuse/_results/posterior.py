"""The posterior of a fit: what it says of each site, each border and each change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spfuse._errors import InputError, first_few
from spfuse._inference.estimate.rates import need_counts
from spfuse._inference.posterior import tables
from spfuse._inference.posterior.sites import SiteDraws
from spfuse._results.named_sites import site_weights
from spfuse._results.posterior_outputs import PosteriorOutputs
from spfuse._util.arrays import Floats
from spfuse._util.cached import cached_property
from spfuse._util.optional import require
from spfuse._util.options import is_number, positive_number, proportion

_MOST_FOR_ARVIZ = 20_000_000  # values of local_params, unless the sites are named
_MOST_LINES = 12  # of the repr's table


class Posterior(PosteriorOutputs):
    """Draws over the regions, coefficients, fields and variances, from `FusedResults.posterior`.

    `mean`, `sd`, `interval` and `exceedance` are shaped like ``local_params``, and on its scale.
    `rates` and `relative` give the same posterior on another.

    Examples
    --------
    >>> import spfuse as sf
    >>> sim = sf.simulate.circular_clusters(size=12, radius=0.3, sigma=0.1)
    >>> result = sf.fuse("y ~ local(1 + x)", sim.data, site="site", graph=sim.graph).fit()
    >>> posterior = result.posterior()
    >>> low, high = posterior.interval(0.95)
    >>> posterior.n_regions.idxmax().tolist()
    [2, 2]
    """

    def __init__(self, sites: SiteDraws, diagnostics: pd.DataFrame) -> None:
        self._sites, self._diagnostics = sites, diagnostics
        self._fit, self._draws = sites.fit, sites.draws

    @property
    def mean(self) -> pd.DataFrame:
        """Each site's posterior mean."""
        return self._moments[0].copy()

    @property
    def sd(self) -> pd.DataFrame:
        """Each site's posterior standard deviation."""
        return self._moments[1].copy()

    @cached_property
    def _moments(self) -> list[pd.DataFrame]:
        def moments(linear: Floats) -> Floats:
            values = self._sites.scaled(linear)
            return np.array([values.mean(axis=0), values.std(axis=0, ddof=1)])

        return self._sites.tables(moments, 2)

    def interval(self, level: float = 0.95) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Each site's central interval.

        Parameters
        ----------
        level : float
            The probability in it.

        Returns
        -------
        low, high : DataFrame
        """
        tails = (1 + np.array([-1, 1]) * self._checked(level)) / 2
        sites = self._sites
        low, high = sites.tables(lambda own: np.quantile(sites.scaled(own), tails, axis=0), 2)
        return low, high

    def exceedance(self, value: float | Mapping[str, float] | None = None) -> pd.DataFrame:
        """The probability that each site's coefficient is above a value.

        Parameters
        ----------
        value : float or dict, optional
            One for all columns, or one for each column that is wanted. By default, the map's own
            average, as in `relative`. A site that equals it, as on a map of one region, counts as
            half above.

        Returns
        -------
        DataFrame
        """
        sites, names = self._sites, self._fit.design.schema.site_columns
        given = (
            dict(value) if isinstance(value, Mapping | pd.Series) else dict.fromkeys(names, value)
        )
        if unknown := [name for name in given if name not in names]:
            raise InputError(
                f"{first_few(unknown)} is not a column of local_params: {first_few(names)}."
            )
        if value is not None and not all(is_number(one) and one == one for one in given.values()):
            raise InputError(f"value must be a number, or one by column, but got {value!r:.60}.")
        limit = np.array([given.get(name, 0.0) for name in names], float)

        def above(linear: Floats) -> Floats:
            if value is not None:
                return (sites.scaled(linear) > limit).mean(axis=0)[None]
            excess = linear - sites.average[:, None]
            excess[np.abs(excess) <= 1e-12 * (np.abs(linear) + sites.is_rate)] = 0.0
            return (1 + np.sign(excess).mean(axis=0)[None]) / 2

        return sites.tables(above, 1)[0][list(given)]

    def rates(self, per: float = 1.0) -> Posterior:
        """This posterior with intercepts as rates, and all else as rate or odds ratios.

        Where the exposure is an expected count, the rate is the relative risk. It is that of the
        first period, at baseline levels, with other columns at zero.

        Parameters
        ----------
        per : float
            The rate is for this many units of exposure, or this many trials.

        Returns
        -------
        Posterior
        """
        need_counts(self._fit)
        own = replace(self._sites, scale="rate", per=positive_number(per, "per"))
        return Posterior(own, self._diagnostics)

    def relative(self) -> Posterior:
        """This posterior with each site set against the map's average, draw by draw.

        For counts, an intercept becomes the relative risk: the site's rate over that of the whole
        map, in which sites count by their exposure. Other columns become a ratio to, or for a
        Gaussian response a difference from, their mean over the sites with data.

        Returns
        -------
        Posterior
        """
        return Posterior(replace(self._sites, scale="relative"), self._diagnostics)

    def average(self, sites: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The average of each column over some sites.

        Parameters
        ----------
        sites : list, Series or dict, optional
            Labels from the index of ``local_params``, which count alike; by default all of them. Or
            a weight, or True or False, by label or by row of the data. For the rate of several
            areas together, weight them by their exposure.
        level : float
            The probability in the interval.

        Returns
        -------
        DataFrame
            A row for each column: ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        return self._described(_shares(site_weights(self._fit.design, sites)), level)[0]

    def contrast(self, sites: Any, others: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The average over some sites less that over others.

        Parameters
        ----------
        sites, others : list, Series or dict
            As in `average`. Without ``others``: the rest of the map; or, if ``sites`` has negative
            weights, just the sum by those weights.
        level : float
            The probability in the interval.

        Returns
        -------
        DataFrame
            As `average`, with the probability that the contrast is ``positive``. It can be exactly
            zero, in draws where one region with no drift has all of the sites.
        """
        weights = site_weights(self._fit.design, sites)
        if others is not None:
            weights = _shares(weights) - _shares(site_weights(self._fit.design, others))
        elif (weights >= 0).all():
            if not (rest := site_weights(self._fit.design, None) * (weights == 0)).any():
                raise InputError("These are all of the sites, which leaves none to compare with.")
            weights = _shares(weights) - _shares(rest)
        table, values = self._described(weights, level)
        return table.assign(positive=(values > 0).mean(axis=0))

    def _described(self, weights: Floats, level: float) -> tuple[pd.DataFrame, Floats]:
        level, values = self._checked(level), self._sites.combined(weights)
        return tables.describe(values, level, self._fit.design.schema.site_columns), values

    def _checked(self, level: float) -> float:
        self._draws.check_tails(1 - proportion(level, "level", 0.95))
        return level

    @property
    def borders(self) -> pd.DataFrame:
        """Each edge's probability of being a border, by ``source`` and ``target`` site ID.

        There is a column for each map; those of one ``regimes()`` share one, like "Intercept, x".
        """
        return tables.border_chances(self._fit, self._draws)

    @property
    def changes(self) -> dict[str, pd.Series]:
        """For each ``steps`` or ``trend``, each period's probability of starting a new segment.

        Beside ``local(1, per=...)`` there is none, as each period then has a level of its own.
        """
        return tables.change_chances(self._fit, self._draws)

    @property
    def n_regions(self) -> pd.DataFrame:
        """The probability of each number of regions, segments or groups, by map or effect."""
        counts = tables.region_counts(self._fit, self._draws)
        shares = {name: pd.Series(own).value_counts(normalize=True) for name, own in counts.items()}
        return pd.DataFrame(shares).fillna(0.0).sort_index().rename_axis("regions")

    def effects(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """Each effect of time or of levels, against its first value, on the linear scale.

        Parameters
        ----------
        level : float
            The probability in the intervals.

        Returns
        -------
        dict of DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, for each period or level.
        """
        level, found = self._checked(level), tables.profiles(self._fit, self._draws)
        return {name: tables.describe(own, level, index) for name, (index, own) in found.items()}

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The global coefficients, and the standard deviations of fields, site effects and noise.

        Parameters
        ----------
        level : float
            The probability in the intervals.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``. A field's sd is zero in the draws that have
            no field, and its range is over the others, if there are enough.
        """
        level = self._checked(level)
        own = {k: v[~np.isnan(v)] for k, v in tables.parameters(self._fit, self._draws).items()}
        rows = [tables.describe(v[:, None], level, [k]) for k, v in own.items() if len(v) >= 20]
        return pd.concat(rows) if rows else tables.describe(np.zeros((2, 0)), level, [])

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Split R-hat and effective sample size, in ``r_hat`` and ``ess``.

        A row of ``sites`` or ``effects`` gives the figure that 95% of a sample of them better.
        """
        return self._diagnostics[["r_hat", "ess"]].copy()

    def to_arviz(self, sites: Any = None) -> Any:
        """The draws as ArviZ has them, by chain and draw. Needs the ``arviz`` extra.

        Parameters
        ----------
        sites : list, optional
            The sites whose ``local_params`` are wanted. By default all, unless the map is large.

        Returns
        -------
        arviz.InferenceData
            Or, from ArviZ 1.0, a DataTree. ``sample_stats.borders`` is 0 in the draws that have the
            fit's own curves, and numbers their rivals.
        """
        arviz, fit, draws = require("arviz", "arviz", "to_arviz()"), self._fit, self._draws
        own = tables.parameters(fit, draws)
        own |= {
            f"{name}: regions": v for name, v in tables.region_counts(fit, draws, False).items()
        }
        coords: dict[str, Any] = {}
        dims: dict[str, list[str]] = {}
        for name, (index, values) in tables.profiles(fit, draws).items():
            own[f"{name}: effects"], dims[f"{name}: effects"], coords[name] = values, [name], index
        if fit.graph is not None and (columns := fit.design.schema.site_columns):
            nodes = (
                np.arange(fit.graph.n_nodes)
                if sites is None
                else np.flatnonzero(site_weights(self._fit.design, sites))
            )
            if sites is None and len(nodes) * len(columns) * len(draws) > _MOST_FOR_ARVIZ:
                raise InputError(
                    f"{len(draws):,} draws at {len(nodes):,} sites are too many to hold. Name some "
                    "in sites=, or none with sites=[]."
                )
            if len(nodes):
                own["local_params"] = self._sites.scaled(self._sites.linear(nodes))
                dims["local_params"] = ["site", "column"]
                coords |= {"site": fit.graph.ids[nodes].to_flat_index(), "column": columns}
        stats = {"loglik": draws.arrays["loglik"], "borders": np.tile(draws.start, draws.chains)}
        groups = {
            group: {k: v.reshape(draws.chains, -1, *v.shape[1:]).copy() for k, v in values.items()}
            for group, values in {"posterior": own, "sample_stats": stats}.items()
        }
        coords = {name: np.asarray(index) for name, index in coords.items()}
        if hasattr(arviz, "concat"):  # before 1.0
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def __repr__(self) -> str:
        draws, watched = self._draws, self._diagnostics[self._diagnostics["watched"]]
        lines = [f"Posterior: {len(draws):,} draws from {draws.chains} chains"]
        if self._sites.scale != "linear":
            lines[0] += ", as rates" if self._sites.scale == "rate" else ", against the average"
        if len((counts := self.n_regions).columns):
            table = pd.DataFrame(
                {"likeliest regions": counts.idxmax(), "probability": counts.max()}
            )
            table["more than one"] = counts[counts.index > 1].sum()
            lines.append(table[:_MOST_LINES].to_string(float_format="{:.0%}".format))
            lines += [f"and {len(table) - _MOST_LINES:,} more"] * (len(table) > _MOST_LINES)
        if len(watched):
            lines.append(
                f"Nearly all estimates have an R-hat within {watched['r_hat'].max():.2f}, and "
                f"{watched['ess'].min():,.0f} or more effective draws"
            )
        return "\n".join(lines)


def _shares(weights: Floats) -> Floats:
    if (weights < 0).any() or not weights.any():
        raise InputError("An average needs at least one site, and no negative weights.")
    return weights / weights.sum()
