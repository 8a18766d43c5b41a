"""The seeded cases of the comparison with R. Each is a function that makes a spfuse result."""

from functools import partial

import numpy as np
import pandas as pd

import spfuse as sf
from spfuse import penalties


def _path(seed, D, rows=None, weighted=False):
    rng, p = np.random.default_rng(seed), D.shape[1]
    truth = 2.0 * (np.arange(p) >= p // 2)
    X = None if rows is None else rng.normal(size=(rows, p))
    mean = truth if X is None else X @ truth
    weights = rng.uniform(0.5, 2, len(mean)) if weighted else None
    return sf.genlasso(mean + rng.normal(size=len(mean)), X, D, weights)


def _tied(seed):
    return sf.genlasso(np.random.default_rng(seed).poisson(2, 36), D=penalties.grid(4, 9))


def _network(seed, weighted=False):
    """A ring of 20 nodes with 8 chords."""
    rng = np.random.default_rng(seed)
    ends = [(i, (i + 1) % 20) for i in range(20)] + [(i, i + 7) for i in rng.permutation(13)[:8]]
    D = np.eye(20)[[b for _, b in ends]] - np.eye(20)[[a for a, _ in ends]]
    return _path(seed, D * rng.uniform(0.5, 2, (len(D), 1)) if weighted else D)


def _uneven_trend(seed, order):
    x = np.cumsum(np.random.default_rng(seed).uniform(0.5, 2, 30))
    return _path(seed, penalties.trend(30, order, x=x))


def _dense(seed):
    return _path(seed, np.random.default_rng(seed).normal(size=(6, 8)), rows=25)


def _model(seed, formula="y ~ z + local(1 + x)", rows=6, **options):
    """A 5-by-5 lattice with two regions, and its rows shuffled."""
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.repeat(np.arange(25), rows))
    z, x, noise = rng.normal(size=(3, len(site)))
    mean = 0.5 * z + (site % 5 >= 2) * (1 + x)
    data = pd.DataFrame({"site": site, "z": z, "x": x, "y": mean + 0.4 * noise})
    data = data.assign(w=rng.uniform(0.5, 2, len(site)), count=rng.poisson(np.exp(1 + mean / 2)))
    data["event"] = rng.binomial(1, 1 / (1 + np.exp(-mean)))
    return sf.fuse(formula, data, site="site", graph=sf.Graph.lattice(5, 5), **options)


def _fit(seed, method, *formula, **options):
    return _model(seed, *formula, **options).fit(method, progress=False)


def _refit(seed, *formula, **options):
    return _fit(seed, "search", *formula, **options).refit()


def count_data(seed, periods=6):
    """Thirty towns, with outbreaks in two corners in the last two periods."""
    rng = np.random.default_rng(seed)
    xy, (town, t) = rng.random((30, 2)), np.divmod(np.arange(30 * periods), periods)
    data = pd.DataFrame({"town": town + 100, "t": t, "x": xy[town, 0], "y": xy[town, 1]})
    data["people"] = rng.integers(500, 1500, 30)[town]
    data["mu"] = 0.005 * data["people"] * rng.uniform(0.7, 1.3, len(data))
    data["alpha"] = rng.uniform(0.05, 0.3, len(data))
    outbreak = (np.abs(data["x"] + data["y"] - 1) > 0.5) & (t >= periods - 2)
    return data.assign(cases=rng.poisson(data["mu"] * np.where(outbreak, 2.5, 1)))


def _counts(seed, periods=6, **options):
    where = {"site": "town", "time": "t" if periods > 1 else None, "coords": ("x", "y")}
    scan = sf.scan_counts("cases", count_data(seed, periods), **where, max_sites=6, **options)
    return scan.fit(n_sim=99, progress=False)


def coefficient_data(seed):
    """Sixty sites, with a cluster of slopes and one of intercepts."""
    rng = np.random.default_rng(seed)
    (sx, sy), (x, noise) = rng.random((2, 60)), rng.normal(size=(2, 60))
    y = x * (1 + 3 * (np.hypot(sx - 0.25, sy - 0.25) < 0.25)) + 0.5 * noise
    y += 2 * (np.hypot(sx - 0.75, sy - 0.75) < 0.25)
    return pd.DataFrame({"sx": sx, "sy": sy, "x": x, "y": y})


def _coefficients(seed, cap, **options):
    scan = sf.scan("y ~ x", coefficient_data(seed), coords=("sx", "sy"), **cap)
    return scan.fit(n_sim=99, progress=False, **options)


def _seeded(cases):
    """Give each case its place in the list as its seed."""
    return {name: partial(make, seed) for seed, (name, make) in enumerate(cases.items())}


_CHAIN, _GRID = penalties.chain(40), penalties.grid(5, 6)
_GROUPS = "y ~ 0 + z + regimes(1 + x)"
_NEGATIVE_BINOMIAL = {"model": "negative_binomial", "expected": "mu"}

PATHS = _seeded(
    {
        "chain of 40": partial(_path, D=_CHAIN),
        "chain of 150": partial(_path, D=penalties.chain(150)),
        "chain, weights": partial(_path, D=_CHAIN, weighted=True),
        "chain, design": partial(_path, D=penalties.chain(10), rows=40),
        "chain, sparsity": partial(_path, D=penalties.sparse_fused(penalties.chain(20), 0.5)),
        "grid 5 by 6": partial(_path, D=_GRID),
        "grid 3 by 3 by 3": partial(_path, D=penalties.grid(3, 3, 3)),
        "grid, weights": partial(_path, D=_GRID, weighted=True),
        "grid, design": partial(_path, D=penalties.grid(3, 4), rows=40),
        "grid, sparsity": partial(_path, D=penalties.sparse_fused(penalties.grid(4, 4), 1)),
        "graph": _network,
        "graph, edge weights": partial(_network, weighted=True),
        "graph of all pairs": partial(_path, D=penalties.levels(7, baseline=False)),
        **{f"trend, order {k}": partial(_path, D=penalties.trend(30, k)) for k in (1, 2, 3)},
        **{f"trend, order {k}, uneven": partial(_uneven_trend, order=k) for k in (1, 2)},
        "trend, weights": partial(_path, D=penalties.trend(30), weighted=True),
        "trend, design": partial(_path, D=penalties.trend(10), rows=40),
        "design, lasso": partial(_path, D=np.eye(10), rows=40),
        "design, dense penalty": _dense,
        "design, weights": partial(_path, D=penalties.chain(10), rows=40, weighted=True),
        "design, sparsity": partial(
            _path, D=penalties.sparse_fused(penalties.chain(10), 1), rows=40
        ),
        "wavelets": partial(_path, D=penalties.haar(32)),
        "tied counts on a grid": _tied,
    }
)
CONVEX_FITS = _seeded(
    {
        "fused lasso": partial(_fit, method=sf.FusedLasso(lam=1.0)),
        "fused lasso, weights": partial(_fit, method=sf.FusedLasso(lam=1.0), weights="w"),
        "fused lasso, sparsity": partial(_fit, method=sf.FusedLasso(lam=1.0, sparsity=0.5)),
        "fused lasso, tuned": partial(_fit, method="lasso"),
    }
)
REFITS = _seeded(
    {
        "refit, Gaussian": _refit,
        "refit, weights": partial(_refit, weights="w"),
        "refit, Poisson": lambda seed: _refit(seed, "count ~ z + local(1)", family="poisson"),
        "refit, binomial": lambda seed: _refit(
            seed, "event ~ z + local(1)", rows=20, family="binomial"
        ),
    }
)
TREES = _seeded(
    {
        "SCC": partial(_fit, method=sf.SCC(lam=1.0)),
        "SCC, tuned": partial(_fit, method="scc"),
    }
)
SHADE = _seeded(
    {
        "SHADE, sp": lambda seed: _fit(seed, sf.Shade("sp", 1, 0.4), _GROUPS, rows=10),
        "SHADE, equal": lambda seed: _fit(seed, sf.Shade("equal", lam=0.2), _GROUPS, rows=10),
        "SHADE, reg_sp, no global": lambda seed: _fit(
            seed, sf.Shade("reg_sp", 1, 0.3), "y ~ regimes(1 + x)", rows=10
        ),
        "SHADE, tuned": lambda seed: _fit(seed, "shade", _GROUPS, rows=10),
    }
)
COUNT_SCANS = _seeded(
    {
        "population Poisson": partial(_counts, population="people"),
        "population Poisson, spatial": partial(_counts, periods=1, population="people"),
        "population Poisson, ellipses": partial(_counts, population="people", shape="ellipse"),
        "population Poisson, expected": partial(_counts, expected="mu"),
        "permutation": partial(_counts, model="permutation"),
        "permutation, one period at most": partial(_counts, model="permutation", max_duration=1),
        "expectation Poisson": partial(_counts, model="expectation", expected="mu"),
        "expectation Poisson, flexible": partial(
            _counts, model="expectation", expected="mu", shape="flexible"
        ),
        "negative binomial": partial(_counts, **_NEGATIVE_BINOMIAL, dispersion=0.1),
        "negative binomial, by row": partial(_counts, **_NEGATIVE_BINOMIAL, dispersion="alpha"),
    }
)
COEFFICIENT_SCANS = _seeded(
    {
        "coefficient scan": partial(_coefficients, cap={"max_radius": 0.3}),
        "coefficient scan, two stages": partial(_coefficients, cap={"max_radius": 0.3}, stages=2),
        "coefficient scan, no overlap": partial(
            _coefficients, cap={"max_sites": 15}, overlap=False
        ),
    }
)

# By the R package that answers for them.
CASES = {
    "genlasso": PATHS | CONVEX_FITS,
    "stats": REFITS,
    "glmnet": TREES,
    "Spgr": SHADE,
    "scanstatistics": COUNT_SCANS,
    "coefclust": COEFFICIENT_SCANS,
}
