"""The windows of a scan against brute force, and the replicate runner."""

import json
import warnings
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod
from scipy import stats

import spfuse as sf
from spfuse._graph.locations import Locations
from spfuse._scan.montecarlo import gumbel_pvalue, monte_carlo_pvalue, null_maxima
from spfuse._scan.sites import read_sites
from spfuse._scan.windows.shapes import build_windows
from spfuse._util.parallel import Workers, worker_count
from spfuse._util.progress import Progress

ELLIPSES = {1: 1, 1.5: 4, 2: 6, 3: 9, 4: 12, 5: 15}


def sets_of(windows, n_sites):
    """Run the program with sets for sums, and check every other view of it."""
    slots, found = [frozenset()] * windows.n_slots, []
    for site, source, target, w in zip(
        windows.site, windows.source, windows.target, windows.window, strict=True
    ):
        assert target > 0
        assert site not in slots[source]
        slots[target] = slots[source] | {int(site)}
        if w >= 0:
            assert w == len(found)
            found.append(slots[target])
    assert len(set(found)) == len(found) == windows.n_windows
    assert [frozenset(windows.members(w)) for w in range(len(found))] == found
    assert windows.size.tolist() == [len(members) for members in found]
    values = np.random.default_rng(0).normal(size=(n_sites, 2))
    sums = [values[list(members)].sum(axis=0) for members in found]
    np.testing.assert_allclose(windows.sums(values), sums, atol=1e-12)
    assert windows.touching(np.arange(n_sites) == 1).tolist() == [1 in m for m in found]
    return found


def metrics(xy, lonlat, shape):
    """Each distance matrix whose balls have this shape."""
    start, end = np.broadcast_arrays(xy[:, None], xy[None])
    z = (end - start) @ [1j, 1]  # north is real, and east imaginary
    if lonlat:
        bearing, _, metres = Geod(ellps="WGS84").inv(*start.reshape(-1, 2).T, *end.reshape(-1, 2).T)
        z = (metres / 1000 * np.exp(1j * np.radians(bearing))).reshape(z.shape)
    if shape == "square":
        return [np.maximum(abs(z.real), abs(z.imag))]
    turned = [
        (ratio, z * np.exp(-1j * np.pi * i / count))
        for ratio, count in (ELLIPSES if shape == "ellipse" else {1: 1}).items()
        for i in range(count)
    ]
    return [np.hypot(t.real, ratio * t.imag) for ratio, t in turned]


def balls(distances, weight, max_radius=np.inf, max_sites=np.inf, max_share=1):
    """Each ball within the caps, with its least radius and then its first centre."""
    best = {}
    for distance in distances:
        for centre, row in enumerate(distance):
            for radius in row[np.isfinite(row) & (row <= max_radius * (1 + 1e-10))]:
                inside = row <= radius * (1 + 1e-10)
                if inside.sum() <= max_sites and weight @ inside <= max_share * weight.sum() + 1e-9:
                    key, mark = frozenset(np.flatnonzero(inside)), (round(radius, 7), centre)
                    best[key] = min(best.get(key, mark), mark)
    return best


@pytest.mark.parametrize("shape", ["circle", "square", "ellipse"])
@given(
    seed=st.integers(0, 10_000),
    layout=st.sampled_from(["scatter", "lattice", "region", "globe"]),
    caps=st.sets(st.sampled_from(["max_radius", "max_sites", "max_share"])),
)
def test_nested_shapes_match_brute_force(shape, seed, layout, caps):
    rng = np.random.default_rng(seed)
    n = 10 if shape == "ellipse" else 30
    xy = {
        "scatter": rng.normal(size=(n, 2)),
        "lattice": rng.integers(7, size=(n, 2)) * 0.1,  # ties, blurred by rounding, and twins
        "region": rng.normal([179, 65], 3, (n, 2)),
        "globe": rng.uniform([-180, -90], [180, 90], (n, 2)),
    }[layout]
    lonlat, weight = layout in ("region", "globe"), rng.integers(1, 20, n).astype(float)
    distances = metrics(xy, lonlat, shape)
    values = {"max_radius": np.median(distances[0]), "max_sites": seed % 6 + 3, "max_share": 0.3}
    caps = {name: values[name] for name in caps}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*holds all")
        windows = build_windows(Locations(xy, lonlat), shape=shape, population=weight, **caps)
    expected = balls(distances, weight, **(caps or {"max_share": 0.5}))
    found = sets_of(windows, n)
    assert set(found) == set(expected)
    np.testing.assert_allclose(windows.radius, [expected[s][0] for s in found], atol=1e-6)
    assert windows.center.tolist() == [expected[s][1] for s in found]


@given(seed=st.integers(0, 10_000), k=st.integers(1, 7), share=st.sampled_from([0.25, 1]))
def test_flexible_zones_match_brute_force(seed, k, share):
    rng = np.random.default_rng(seed)
    xy, weight = rng.normal(size=(12, 2)), rng.uniform(1, 3, 12)
    network = nx.gnp_random_graph(12, 0.35, seed=seed)
    graph = sf.Graph.from_edges(list(network.edges), ids=range(12))
    options = {"max_sites": k, "max_share": share, "population": weight}
    windows = build_windows(Locations(xy, False), graph, shape="flexible", **options)
    expected = {
        frozenset([centre, *others])
        for centre, row in enumerate(metrics(xy, False, "circle")[0])
        for size in range(k)
        for others in combinations(np.argsort(row)[1:k], size)
        if nx.is_connected(network.subgraph([centre, *others]))
        and weight[[centre, *others]].sum() <= share * weight.sum()
    }
    assert set(sets_of(windows, 12)) == expected


@pytest.mark.parametrize("caps", [{"max_radius": 2}, {"max_sites": 6}, {"max_share": 0.4}])
def test_a_graph_alone_measures_distance_in_steps(caps):
    network = nx.gnp_random_graph(25, 0.08, seed=1)
    graph = sf.Graph.from_edges(list(network.edges), ids=range(25))
    expected = balls([nx.floyd_warshall_numpy(network)], np.ones(25), **caps)
    assert set(sets_of(build_windows(None, graph, **caps), 25)) == set(expected)


@pytest.mark.parametrize("km", [0, 0.001, 30, 300, 999, 1001, 19_900])
def test_geodesics_match_pyproj(km):
    rng = np.random.default_rng(0)
    lon, lat, bearing = rng.uniform([-180, -90, 0], [180, 90, 360], (500, 3)).T
    lat[:2] = 90, 0
    ends = Geod(ellps="WGS84").fwd(lon, lat, bearing, np.full(500, 1000.0 * km))[:2]
    locations = Locations(np.vstack([np.c_[lon, lat], np.transpose(ends)]), True)
    start, end = np.arange(1000, dtype=np.int32).reshape(2, -1)
    np.testing.assert_allclose(locations.between(start, end), km, rtol=2e-10, atol=1e-10)


def test_ties_survive_coordinates_far_from_the_origin():
    grid = np.indices((6, 6)).reshape(2, -1).T.astype(float)
    exact, far = (build_windows(Locations(xy, False)) for xy in (grid, 5e6 + 0.01 * grid))
    assert set(sets_of(far, 36)) == set(sets_of(exact, 36))


@pytest.fixture
def towns():
    return pd.DataFrame(
        {"id": list("dbcaeb"), "x": [3.0, 1, 2, 0, 7, 1], "y": [0.0, 1, 0, 1, 0, 1]}
    )


def test_sites_do_not_depend_on_the_order_of_rows(towns):
    for table in (towns, towns[::-1]):
        sites = read_sites(table, site="id", coords=("x", "y"))
        assert sites.ids.tolist() == list("abcde")
        assert sites.ids[sites.site_of_row].tolist() == table["id"].tolist()
        np.testing.assert_array_equal(sites.locations.xy[sites.site_of_row], table[["x", "y"]])


def test_nodes_without_rows_are_left_out_with_a_note(towns):
    sites = read_sites(towns, site="id", graph=sf.Graph.chain(list("abzcde")))
    assert sites.ids.tolist() == list("abcde")
    assert sites.graph.n_components == 2
    assert "No row is on 1 of" in sites.notes[0]


def test_given_zones_count_once(towns):
    sites = read_sites(towns, site="id", coords=("x", "y"))
    zones = [["b", "a"], {"e"}, ("a", "b", "a"), list("abcd")]
    assert sets_of(build_windows(sites, zones=zones), 5) == [{0, 1}, {4}, {0, 1, 2, 3}]
    assert sets_of(build_windows(sites, zones=zones, max_sites=2), 5) == [{0, 1}, {4}]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_radius": 0.5}, "no second site.*coordinate units.* 1 apart.*7.07"),
        ({"max_radius": -1}, "max_radius must be"),
        ({"max_share": 50}, "max_share must be"),
        ({"max_share": 0.01}, "over a cap"),
        ({"max_sites": 2.5}, "max_sites must be"),
        ({"shape": "star"}, "shape must be"),
        ({"zones": ["ab"]}, "zone 0 is 'ab'"),
        ({"zones": [["a"], []]}, "zone 1"),
        ({"zones": [["a", "q"]]}, "no usable rows: 'q'"),
        ({"zones": [["a"]], "max_radius": 2}, "Leave out"),
    ],
)
def test_bad_options_are_refused(towns, options, message):
    with pytest.raises(sf.InputError, match=message):
        build_windows(read_sites(towns, site="id", coords=("x", "y")), **options)


def test_a_site_too_large_for_any_window_is_named(towns):
    sites = read_sites(towns, site="id", coords=("x", "y"))
    windows = build_windows(sites, population=[1, 1, 9, 1, 1])
    assert windows.description == "circles of up to 50% of the population; none holds 'c'"


def test_a_radius_that_holds_every_site_warns(towns):
    with pytest.warns(sf.SpfuseWarning, match="holds all 5 sites. It is in km"):
        build_windows(read_sites(towns, site="id", lonlat=("x", "y")), max_radius=1000)


@pytest.mark.parametrize(("side", "options"), [(100, {}), (20, {"shape": "flexible"})])
def test_too_many_windows_are_refused(side, options):
    xy = np.indices((side, side)).reshape(2, -1).T
    with pytest.raises(sf.InputError, match="too many"):
        build_windows(Locations(xy, False), sf.Graph.lattice(side, side), **options)


def test_southeast_circles_are_those_of_coefclust(shared):
    answer = json.loads((shared / "reference/coefclust_southeast.json").read_text())
    table = pd.read_csv(shared / "data/southeast_counties.csv")
    sites = read_sites(table, site="FIPS", lonlat=("long", "lat"))
    windows = build_windows(sites, max_radius=300)
    distance = metrics(sites.locations.xy, True, "circle")[0]
    circles = [np.packbits(row <= r).tobytes() for row in distance for r in row[row <= 300]]
    assert len(circles) == answer["candidates"]  # coefclust keeps the repeats
    assert windows.n_windows == len(set(circles))
    for cluster in answer["simultaneous"]["clusters"]:
        held = windows.sums(sites.ids.isin(cluster["members"]))
        (w,) = np.flatnonzero((held == len(cluster["members"])) & (held == windows.size))
        assert sites.ids[windows.center[w]] == cluster["center_fips"]
        assert windows.radius[w] == pytest.approx(cluster["radius_km"], rel=1e-9)


def test_new_mexico_has_the_zones_of_scanstatistics(shared):
    answer = json.loads((shared / "reference/scanstatistics_new_mexico.json").read_text())
    table = pd.read_csv(shared / "data/new_mexico.csv")
    sites = read_sites(table, site="county", lonlat=("seat_long", "seat_lat"))
    assert build_windows(sites, max_sites=15).n_windows == answer["n_zones"]


def test_replicates_depend_on_the_seed_alone():
    def simulate(rng, count):
        return rng.normal(size=(count, 2))

    def maxima(n_sim, seed, n_jobs):
        workers = Workers(worker_count(n_jobs), None)
        return null_maxima(simulate, n_sim, seed, workers, Progress(False))

    one = maxima(999, np.random.SeedSequence(3), 1)
    assert one.shape == (999, 2)
    assert len(np.unique(one)) == one.size
    seed = np.random.SeedSequence(3)
    for n_jobs in (2, -1):
        np.testing.assert_array_equal(maxima(999, seed, n_jobs), one)
    assert not np.isin(maxima(999, np.random.SeedSequence(4), 1), one).any()


def test_monte_carlo_pvalues_count_ties():
    null = np.array([0.0, 0.3, 0.3, 1.0])
    observed = [0, 0.1 + 0.2, 0.31, 2, np.inf, np.nan]
    np.testing.assert_allclose(monte_carlo_pvalue(observed, null), [1, 0.8, 0.4, 0.2, 0.2, np.nan])


def test_gumbel_pvalues_recover_a_gumbel_tail():
    law = stats.gumbel_r(5, 2)
    null, observed = law.ppf((np.arange(100_000) + 0.5) / 100_000), np.array([-1e4, 6, 20, 100])
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(gumbel_pvalue(observed, null), law.sf(observed), rtol=0.01)
    assert np.isnan(gumbel_pvalue(1.0, np.zeros(9)))
