"""The cases of the storage tests. Run as a script, it adds those that its folder lacks.

The files stand for what users have saved, so they are never made again: a new version of the
format gets a new folder beside the old ones.
"""

import contextlib
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spfuse as sf

SIDE, YEARS = 4, 6
WHERE = {"site": "site", "coords": ("sx", "sy")}
CUT = 0.25
WILD = 40
NEW_COLUMNS = ["site", "sx", "sy", "x", "z", "year", "day", "job", "grade", "people"]


def panel():
    rng = np.random.default_rng(0)
    cell, year = np.divmod(np.arange(SIDE**2 * YEARS), YEARS)
    n, east = len(cell), cell % SIDE >= SIDE // 2
    data = pd.DataFrame(
        {
            "site": [f"{c:03d}" for c in cell],
            "sx": cell % SIDE + 0.01 * (cell % 3),
            "sy": cell // SIDE + 0.01 * (cell % 5),
            "x": rng.normal(size=n).round(2),
            "z": rng.uniform(1, 2, n).round(2),
            "year": 2000 + year,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * year, "D"),
            "job": rng.permutation(np.resize(["a", "b", "c"], n)),
            "grade": pd.Categorical.from_codes(year % 3, ["low", "mid", "high"], ordered=True),
            "people": rng.integers(50, 100, n),
            "secret": "never used",
        }
    )
    signal = 2.0 * east + data.x + 1.5 * (year >= 3) + (data.job == "c")
    return data.assign(
        y=(signal + data.z + rng.normal(0, 0.3, n)).round(2),
        cases=rng.poisson(data.people * np.exp(-3.5 + 0.4 * signal)),
        side=east,
    )


def new_rows():
    """Fitted sites, and two new ones between them."""
    new = panel()[NEW_COLUMNS].iloc[::11].reset_index(drop=True)
    new.loc[:1, ["site", "sx", "sy"]] = [["new", 0.4, 0.3], ["newer", 2.6, 1.7]]
    return new


def model(formula, **options):
    return sf.fuse(formula, panel(), **WHERE, **options)


def arrays():
    data = panel()
    where = {"site": data.site, "coords": data[["sx", "sy"]]}
    return sf.FusedModel(data.y, data[["z"]], local=data[["x"]].assign(Intercept=1.0), **where)


def with_geometry(data, polygons):
    import geopandas
    import shapely

    x, y = data.sx.to_numpy(), data.sy.to_numpy()
    shapes = shapely.box(x - 0.6, y - 0.6, x + 0.6, y + 0.6) if polygons else shapely.points(x, y)
    return geopandas.GeoDataFrame(data, geometry=shapes, crs="EPSG:3857")


def on_a_map(polygons):
    data = with_geometry(panel(), polygons)
    return sf.fuse(PLAIN, data, site="site", graph=lattice(data)).oracle("side")


def lattice(data):
    ids = data.site.unique()
    pairs = [(i, i + 1) for i in range(len(ids) - 1) if (i + 1) % SIDE]
    pairs += [(i, i + SIDE) for i in range(len(ids) - SIDE)]
    return sf.Graph.from_edges([(ids[i], ids[j]) for i, j in pairs])


def typed(data):
    """Columns of the types that releases of pandas spell differently."""
    start = pd.to_datetime(data.year.astype(str))
    return data.assign(
        annual=start.dt.to_period("Y"),
        zoned=data.day.dt.tz_localize("Europe/Paris"),
        band=pd.cut(data.z, [0.0, 1.5, 2.0]),
        counted=data.people.astype("Int64"),
        text=data.job.astype("string"),
    )


def labels():
    data = typed(panel())
    data.index = pd.MultiIndex.from_arrays([data.site, data.zoned], names=["where", "when"])
    formula = "y ~ steps(annual) + C(band) + counted + text + I(zoned.dt.day * x) + local(1)"
    return sf.fuse(formula, data, **WHERE).oracle(
        {"Intercept": "side", "annual": [data.annual.iloc[3]]}
    )


def with_gaps():
    """No site column, degrees, and rows that are dropped."""
    data = panel().assign(x=lambda d: d.x.mask(d.index % 17 == 3))
    return sf.fuse(PLAIN, data, lonlat=("sx", "sy")).fit()


def drifting():
    """A slope that drifts, a border, one wild row, and counts with lasting site effects."""
    data, rng = panel(), np.random.default_rng(1)
    slope = np.sin(0.9 * data.sy) + 0.3 * data.sx
    y = 4.0 * data.side + slope * data.x + data.z + rng.normal(0, 0.1, len(data))
    lasting = rng.normal(0, 0.4, SIDE**2).repeat(YEARS)
    cases = rng.poisson(data.people * np.exp(-1 + lasting + 0.3 * slope * data.x))
    return data.assign(y=(y + 20 * (data.index == WILD)).round(2), cases=cases)


def with_fields(formula, **options):
    return sf.fuse(formula, drifting(), **WHERE, **options).fit()


def on_a_bare_graph():
    data = drifting().drop(index=WILD)
    formula = "y ~ z + local(1) + smooth(x)"
    return sf.fuse(formula, data, site="site", graph=lattice(data), errors="independent").fit()


def coefficient_scan():
    return sf.scan("y ~ x", panel(), **WHERE, max_radius=1.5).fit(n_sim=19, stages=2)


def count_scan(**options):
    return sf.scan_counts("cases", panel(), **WHERE, time="day", max_sites=4, **options).fit(
        n_sim=19
    )


PLAIN = "y ~ z + local(1 + x)"
COUNTS = "cases ~ x + steps(year) + local(1)"
TRANSFORMS = (
    "y ~ bs(z, df=4) + cr(year, df=3, constraints='center') + C(job, Sum) + I(x > CUT) "
    "+ standardize(np.log(people)) + local(1 + center(x))"
)
CASES = {
    "search": lambda: model(PLAIN).fit(),
    "lasso": lambda: model(PLAIN).fit(sf.FusedLasso(2.0)),
    "scc": lambda: model(PLAIN).fit("scc"),
    "rscc": lambda: model(PLAIN).fit(sf.RSCC(0.05, lam_group=0.01)),
    "shade": lambda: model("y ~ z + regimes(1 + x)").fit(sf.Shade(psi=1.0, lam=0.5)),
    "adaptive_tree": lambda: model("y ~ steps(year) + regimes(1 + x)").fit("adaptive_tree"),
    "transforms": lambda: model(TRANSFORMS).oracle("side"),
    "time": lambda: model("y ~ x + steps(year) + levels(job) + local(1)").fit(),
    "trend": lambda: model("y ~ x + trend(day) + levels(job)").fit(),
    "local_levels": lambda: model("y ~ x + local(1) + local(levels(grade))").fit(),
    "per_period": lambda: model("y ~ x + steps(year) + local(1, per=year)").fit(),
    "poisson": lambda: model(COUNTS, family="poisson", exposure="people").fit(cov_type="quasi"),
    "binomial": lambda: model(COUNTS, family="binomial", exposure="people").fit(),
    "negative_binomial": lambda: model(COUNTS, family="negative_binomial", offset="z").fit(),
    "thinned": lambda: model(PLAIN, weights="people").fit(inference="thinning"),
    "thinned_counts": lambda: model(COUNTS, family="poisson").fit(inference="thinning"),
    "spatial_errors": lambda: model(PLAIN, errors="spatial").fit(),
    "cluster": lambda: model(PLAIN).oracle("side", cov_type="cluster"),
    "conley": lambda: model(PLAIN).oracle("side", cov_type="conley", cov_kwds={"cutoff": 1.5}),
    "arrays": lambda: arrays().fit(cov_type="HC3"),
    "polygons": lambda: on_a_map(polygons=True),
    "points": lambda: on_a_map(polygons=False),
    "labels": labels,
    "with_gaps": with_gaps,
    "no_sites": lambda: sf.fuse("y ~ x + steps(year)", panel()).fit("lasso"),
    "coefficient_scan": coefficient_scan,
    "count_scan": lambda: count_scan(population="people"),
    "permutation_scan": lambda: count_scan(model="permutation", windows="retrospective"),
    "varying": lambda: with_fields("y ~ z + varying(1 + x)"),
    "varying_counts": lambda: with_fields(
        "cases ~ varying(1) + smooth(x)", family="poisson", exposure="people"
    ),
    "bare_graph": on_a_bare_graph,
    "robust": lambda: with_fields("y ~ z + x + steps(year) + local(1)", errors="robust"),
    "curves": lambda: model(PLAIN).fit(sf.RegionSearch(price="curves")),
}
MIXED = {"varying", "varying_counts", "bare_graph", "robust"}
# A version's folder has these, and the cases that no earlier folder has.
IN_EVERY_VERSION = {"search", "spatial_errors", "coefficient_scan", "count_scan"}

NEED_GEO = {"polygons", "points"}


def predictions(name, result):
    new = typed(new_rows())
    if name == "arrays":
        local = new[["x"]].assign(Intercept=1.0)
        new = {"exog": new[["z"]], "local": local, "site": new.site, "coords": new[["sx", "sy"]]}
    elif name in NEED_GEO:
        new = with_geometry(new, polygons=False)
    elif name == "bare_graph":  # which cannot place a new site
        new = new.iloc[2:]
    return result.predict(new)


def answers(name, result):
    """What a result must still say, as plain lists. Only public names are read."""
    if hasattr(result, "clusters"):
        numbers = {"null": result.null, **result.clusters[["statistic", "pvalue"]]}
        numbers |= {key: getattr(result, key, []) for key in ("params", "bse", "local_params")}
        names = [list(members) for members in result.clusters["members"]]
    else:
        numbers = {key: getattr(result, key) for key in ("params", "llf", "bic", "nobs")}
        numbers["predicted"] = predictions(name, result)
        if name not in ("with_gaps", "no_sites"):  # theirs have a row for each row of the data
            numbers |= {"local_params": result.local_params, "regions": result.regions}
        with contextlib.suppress(sf.InputError):  # a shrunken fit has none
            numbers["conf_int"] = result.conf_int()
        names = result.params.index.tolist()
        if name in MIXED:
            numbers["structure"] = result.structure.drop(columns="kind").to_numpy(float)
            names += result.structure["kind"].tolist()
    return {"labels": names, **{key: np.ravel(v).tolist() for key, v in numbers.items()}}


if __name__ == "__main__":
    from spfuse._storage.files import MIGRATIONS

    warnings.simplefilter("ignore", sf.SpfuseWarning)
    folder = Path(__file__).with_name(f"v{len(MIGRATIONS) + 1}")
    folder.mkdir(exist_ok=True)
    kept = {path.stem for path in folder.parent.glob("v*/*.json")} - IN_EVERY_VERSION
    for name, make in CASES.items():
        if name not in kept and not (folder / f"{name}.json").exists():
            result = make()
            result.save(folder / f"{name}.spfuse")
            result.save(folder / f"{name}.without_data.spfuse", data=False)
            (folder / f"{name}.json").write_text(json.dumps(answers(name, result)) + "\n")
