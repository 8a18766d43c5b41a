"""Count scans against scanstatistics, and the coefficient scan against coefclust."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from spfuse._errors import InputError
from spfuse._scan.counts import models
from spfuse._scan.counts.results import CountScanResults
from spfuse._scan.regression.results import RegressionScanResults
from spfuse._scan.results import ScanResults
from spfuse._scan.sites import ScanSites
from spfuse._util.arrays import Floats
from spfuse.r._session import call_r
from spfuse.r._table import comparison

# A row of `clusters` as R has it: "members" (site numbers from 0), "statistic", maybe "duration".
Answer = list[dict[str, Any]]

_TOLERANCE = 1e-7
_PVALUES = (
    "Monte Carlo p-values are not compared: each side draws its own replicates, so they cannot "
    "agree to the digit."
)

# R scores every zone and duration. Where several share the best score, ours is taken if it is one.
_COUNTS = """function(model, counts, means, theta, sites, sizes, longest, ours, lasts) {
  zones <- unname(split(sites, rep(seq_along(sizes), sizes)))
  latest <- rev(seq_len(nrow(counts)))
  positive <- pmax(means, 1e-100)  # two scans refuse the zero of a site and period with no row
  left <- switch(model,
    population = scanstatistics::scan_pb_poisson(counts, zones, means),
    proportional = scanstatistics::scan_pb_poisson_cpp(
      counts[latest, , drop = FALSE], means[latest, , drop = FALSE], sites - 1L, sizes, TRUE, 0L),
    permutation = scanstatistics::scan_permutation(counts, zones),
    expectation = scanstatistics::scan_eb_poisson(counts, zones, positive),
    negbin = scanstatistics::scan_eb_negbin(counts, zones, positive, theta, type = "hotspot")
  )$observed
  left <- left[left$duration <= longest & is.finite(left$score), ]
  left$score <- pmax(left$score, 0)
  found <- list()
  for (k in seq_along(ours)) {
    if (!nrow(left)) break
    best <- left[left$score >= max(left$score) * (1 - 1e-9) - 1e-12, ]
    same <- vapply(zones[best$zone], setequal, TRUE, ours[[k]])
    best <- best[which.max(2 * same + (best$duration == lasts[k])), ]
    members <- zones[[best$zone]]
    found[[k]] <- list(members = members, statistic = best$score, periods = best$duration)
    left <- left[!vapply(zones, function(zone) any(zone %in% members), TRUE)[left$zone], ]
  }
  found
}"""

# The tests are called one at a time, as coefclust's own sequence stops on its own p-values.
_COEFFICIENTS = """function(y, X, distance, reach, tests, significant, overlap) {
  distance <- signif(distance, 10)
  circles <- coefclust::List.C.Data(distance, max(reach))
  # coefclust passes over a centre with one site in reach, so the whole map, which no test can
  # pick, becomes its second window.
  within_reach <- function(circle, most) {
    if (sum(circle$rad <= most) > 1) return(circle[circle$rad <= most, ])
    own <- circle$center[1]
    data.frame(center = own, id = c(own, seq_along(y)[-own]), rad = c(0, rep(Inf, length(y) - 1)))
  }
  found <- list()
  for (k in seq_along(tests)) {
    open <- Map(within_reach, circles, reach)
    test <- switch(tests[k],
      both = coefclust::Test.Cluster.Simul.SL,
      slope = coefclust::Test.Cluster.TStg1.SL,
      intercept = coefclust::Test.Cluster.TStg2.SL)
    utils::capture.output(best <- test(y, X, open, 1, which(reach >= 0), TRUE))
    inside <- distance[best[[1]], ] <= best[[2]]
    found[[k]] <- list(members = which(inside), statistic = best[[4]])
    if (!significant[k]) next
    columns <- X[, if (tests[k] == "intercept") 1 else 1:2, drop = FALSE] * inside
    y <- y - drop(columns %*% lm.fit(cbind(X, columns), y)$coefficients[-(1:2)])
    if (!overlap) {
      nearest <- apply(distance[, inside, drop = FALSE], 1, min)
      reach <- pmin(reach, ifelse(nearest > 0, nearest * (1 - 1e-8), -1))
    }
  }
  found
}"""


def check_count_scan(result: CountScanResults) -> pd.DataFrame:
    """Each cluster's sites, duration and score, beside scanstatistics' on the same zones."""
    notes = [
        "R scored the same zones. Of windows that tie for the best score, spfuse's is shown.",
        f"{_PVALUES} Unlike spfuse, scanstatistics does not count replicates that tie.",
    ]
    return _table(result, ask_scanstatistics(result), "scanstatistics", notes)


def check_coefficient_scan(result: RegressionScanResults) -> pd.DataFrame:
    """Each cluster's sites and F, beside coefclust's on the same distances."""
    notes = ["R took as many steps as spfuse, and removed the effects of its own clusters."]
    return _table(result, ask_coefclust(result), "coefclust", [*notes, _PVALUES])


def _table(result: ScanResults, answer: Answer, package: str, notes: list[str]) -> pd.DataFrame:
    pairs: dict[str, tuple[Any, ...]] = {"clusters": (len(result.clusters), len(answer))}
    for k, (ours, theirs) in enumerate(
        zip(result.clusters.to_dict("records"), answer, strict=False), 1
    ):
        members = set(result._sites.ids[theirs["members"]])
        pairs[f"cluster {k}: members"] = set(ours["members"]), members
        if "duration" in theirs:
            pairs[f"cluster {k}: duration"] = ours["duration"], theirs["duration"]
        allowed = _TOLERANCE * max(abs(theirs["statistic"]), 1)
        pairs[f"cluster {k}: statistic"] = ours["statistic"], theirs["statistic"], allowed
    return comparison(pairs, tolerance=0, packages=[package], notes=notes)


def ask_scanstatistics(result: CountScanResults) -> Answer:
    """As many clusters as the result lists, from R's scores."""
    null, clusters, periods = result._counts, result.clusters, result._times
    windows, (model, theta) = null.windows, _count_model(result)
    durations = periods.duration(slice(None))
    found = call_r(
        _COUNTS,
        ["scanstatistics"],
        model=model,
        counts=null.observed.T.astype(np.int64),
        means=null.expected.T,
        theta=theta,
        sites=np.concatenate([windows.members(w) for w in range(windows.n_windows)]) + 1,
        sizes=windows.size,
        longest=len(durations),
        ours=[result._members(i) + 1 for i in range(len(clusters))],
        lasts=np.searchsorted(durations, clusters.get("duration", np.ones(len(clusters)))) + 1,
    )
    answer = [_cluster(row) for row in found]
    if periods.axis is not None:  # R counts the periods that have rows, and spfuse the calendar's
        for cluster, row in zip(answer, found, strict=True):
            cluster["duration"] = int(durations[int(row["periods"][0]) - 1])
    return answer


def _count_model(result: CountScanResults) -> tuple[str, Floats | None]:
    """Which of R's scans has the same statistic, and the theta of a negative binomial."""
    null = result._counts
    if issubclass(null.model, models.Bernoulli):
        raise _no_counterpart("A Bernoulli scan", "scanstatistics has no such model")
    if result._mode == "retrospective":
        raise _no_counterpart(
            "A retrospective scan", "scanstatistics scans only runs that end in the last period"
        )
    if result._design.direction != "high":
        raise _no_counterpart("A scan for low rates", "scanstatistics seeks only high ones")
    if issubclass(null.model, models.Permutation):
        return "permutation", None
    if issubclass(null.model, models.PopulationPoisson):
        totals = null.expected.sum(axis=0)
        return "population" if np.ptp(totals) <= 1e-12 * totals.max() else "proportional", None
    if issubclass(null.model, models.ExpectationPoisson):
        return "expectation", None
    if not np.allclose(null.values * null.expected, null.observed * null.means, rtol=1e-10, atol=0):
        raise _no_counterpart(
            "A negative binomial scan with several rows for a site and a period",
            "scanstatistics takes one count, and a sum of negative binomials is not one",
        )
    excess = null.expected - null.means  # means are weighted by 1 / (1 + expected / theta)
    theta = np.full(excess.shape, np.inf)
    return "negbin", np.divide(null.expected * null.means, excess, theta, where=excess > 0).T


def ask_coefclust(result: RegressionScanResults) -> Answer:
    """R's most likely cluster at each step that the result took."""
    rows, windows, clusters = result._rows, result._windows, result.clusters
    lacking = {
        "other terms than an intercept and one slope": len(result.local_params.columns) != 2
        or (rows.design[:, 0] != 1).any(),
        "adjusters": result._adjusters,
        "weights": (rows.root_weight != 1).any(),
        "several rows at a site": len(rows.y) > rows.n_sites,
        "windows other than circles": windows.shape != "circle",
    }
    if found := [name for name, applies in lacking.items() if applies]:
        raise _no_counterpart(
            f"A coefficient scan with {' and '.join(found)}",
            "coefclust fits 'y ~ x' in circles, with one unweighted row at each site",
        )
    reach = np.full(rows.n_sites, -1.0)  # each centre's largest circle carries every kind of cap
    np.maximum.at(reach, windows.center, windows.radius * (1 + 1e-8))
    stages = ("slope", "intercept") if result._staged else ("both",)
    steps = call_r(
        _COEFFICIENTS,
        ["coefclust"],
        y=rows.y,
        X=rows.design,
        distance=_distances(result._sites),
        reach=reach,
        tests=[stages[stage - 1] for stage in clusters["stage"]],
        significant=clusters["significant"].to_numpy(),
        overlap=result._overlap,
    )
    answer = [_cluster(step) for step in steps]
    for i, cluster in enumerate(answer):  # a window and its complement are one test
        outside = np.setdiff1d(np.arange(rows.n_sites), cluster["members"])
        if np.array_equal(outside, np.sort(result._members(i))):
            cluster["members"] = outside.tolist()
    return answer


def _distances(sites: ScanSites) -> Floats:
    if sites.locations is None:
        return dijkstra(sites.graph.to_sparse(), unweighted=True)
    first, second = (ends.astype(np.int32) for ends in np.triu_indices(sites.n_sites, 1))
    distance = np.zeros((sites.n_sites, sites.n_sites))
    distance[first, second] = sites.locations.between(first, second)
    return distance + distance.T


def _cluster(row: dict[str, Any]) -> dict[str, Any]:
    return {"members": (row["members"] - 1).tolist(), "statistic": float(row["statistic"][0])}


def _no_counterpart(what: str, why: str) -> InputError:
    return InputError(f"{what} has no counterpart in R: {why}.")
