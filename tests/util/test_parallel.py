"""The parallel layer: threads, processes and a Dask cluster give what one thread gives."""

import multiprocessing
import os
import pickle
import threading
import warnings
from functools import cache

import joblib
import numpy as np
import pytest
from model_data import two_halves
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import spfuse as sf
from spfuse._errors import warn
from spfuse._util import parallel as _parallel
from spfuse._util.cached import cached_property
from spfuse._util.parallel import Workers, run_all, worker_count
from spfuse._util.parcel import Catalogue

DATA = two_halves(80)
XY = ("sx", "sy")


def model(**options):
    return sf.fuse("y ~ z + local(1 + x)", DATA, coords=XY, **options)


def tuned(fused, method, **run):
    result = fused.fit(method, seed=3, **run)
    return np.append(result.local_params, result.tuning.select_dtypes("number"))


def simulated(sim, method, run, **options):
    return tuned(
        sf.fuse(sim.formula, sim.data, site="site", graph=sim.graph, **options), method, **run
    )


def stability(**run):
    # Correlated errors keep sparse factors, which do not pickle.
    found = model(errors="spatial").fit(n_jobs=1).stability(n_boot=4, seed=3, **run)
    return np.append(found.lower, found.upper)


def posterior(**run):
    found = model(errors="spatial").fit(n_jobs=1).posterior(400, chains=2, seed=3, **run)
    return np.append(found.mean, found.borders)


def scan(**run):
    found = sf.scan("y ~ x", DATA, coords=XY, max_sites=30).fit(n_sim=199, stages=2, seed=3, **run)
    return found.clusters[["statistic", "pvalue"]].to_numpy()


def scan_counts(**run):
    data = DATA.assign(cases=np.random.default_rng(0).poisson(5, len(DATA)), people=100)
    counts = sf.scan_counts("cases", data, coords=XY, population="people", max_sites=10)
    return counts.fit(n_sim=199, seed=3, **run).clusters[["pvalue", "gumbel_pvalue"]].to_numpy()


JOBS = {
    "folds": lambda **run: tuned(model(), sf.FusedLasso(criterion="cv"), **run),
    "rscc": lambda **run: tuned(model(), "rscc", **run),
    "shade": lambda **run: simulated(
        sf.simulate.repeated_groups(size=4), sf.Shade(psi=(0.5, 1), lam=(0.1, 0.5)), run
    ),
    "adaptive_tree": lambda **run: simulated(
        sf.simulate.count_panel(),
        sf.AdaptiveTree(time_lam=0.1),
        run,
        family="poisson",
        exposure="population",
    ),
    "stability": stability,
    "posterior": posterior,
    "homogeneity": lambda **run: model().test_homogeneity("Intercept", n_boot=9, seed=3, **run)[
        ["statistic", "pvalue"]
    ],
    "scan": scan,
    "scan_counts": scan_counts,
}


@cache
def alone(job):
    return JOBS[job](n_jobs=1)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    # Even with no dashboard the scheduler serves HTTP, by default on a port that may be taken.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    private = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **private) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["threading", "loky", "dask"])
def backend(request):
    if request.param == "dask":
        request.getfixturevalue("client")
    with joblib.parallel_config(backend=request.param, n_jobs=2):
        yield request.param


@pytest.fixture
def traffic(client, monkeypatch):
    """The bytes of all that is handed to the cluster, and of its replies."""
    seen = {"scatter": [], "submit": [], "reply": []}

    def spy(owner, name, record):
        usual = getattr(owner, name)

        def spied(*args, **options):
            record(*args, **options)
            return usual(*args, **options)

        monkeypatch.setattr(owner, name, spied)

    spy(client, "scatter", lambda data, **_: seen["scatter"].append(pickle.dumps(data)))
    spy(client, "submit", lambda _, tasks, **__: seen["submit"].append(pickle.dumps(tasks)))
    spy(Catalogue, "read", lambda _, message: seen["reply"].append(message))
    return seen


@pytest.mark.parametrize("job", JOBS)
def test_threads_change_nothing(job):
    assert_array_equal(JOBS[job](n_jobs=3), alone(job))


@pytest.mark.parametrize("job", JOBS)
def test_dask_gets_the_work_and_the_data_once_and_changes_nothing(job, traffic):
    expected = alone(job)
    with joblib.parallel_config(backend="dask"):
        assert_array_equal(JOBS[job](), expected)
    assert len(traffic["scatter"]) == 1
    assert len(traffic["reply"]) == len(traffic["submit"]) > 1
    if job not in ("folds", "adaptive_tree"):  # whose tasks carry their warm starts
        assert max(map(len, traffic["submit"])) < 2500 < len(traffic["scatter"][0])


def test_folds_keep_their_data_on_the_cluster_from_one_lam_to_the_next(traffic):
    with joblib.parallel_config(backend="dask"):
        JOBS["folds"]()
    for column in "x", "y":
        value = DATA[column].to_numpy()[0].tobytes()
        assert value in traffic["scatter"][0]
        assert not any(value in message for message in traffic["submit"] + traffic["reply"])


def test_dask_uses_every_worker_unless_one_job_is_asked_for(client):
    with joblib.parallel_config(backend="dask"):
        spread, kept = (set(run_all(os.getpid, [()] * 40, worker_count(n))) for n in (None, 1))
    assert spread == set(client.run(os.getpid).values())
    assert kept == {os.getpid()}


def test_the_default_number_of_jobs_follows_parallel_config():
    assert worker_count(None) == 1
    for config, count in (
        ({"n_jobs": 3}, 3),
        ({"backend": "loky", "n_jobs": 3}, 3),
        ({"backend": "loky", "n_jobs": 1}, 1),
        ({"backend": "threading"}, joblib.cpu_count()),
        ({"backend": "sequential"}, 1),
        ({"verbose": 0}, 1),
    ):
        with joblib.parallel_config(**config):
            assert (worker_count(None), worker_count(5)) == (count, 5)
    nested = joblib.Parallel(2, "threading")(joblib.delayed(worker_count)(None) for _ in "ab")
    assert nested == [1, 1]


def test_warnings_reach_the_caller_in_order(backend):
    def task(k):
        warn(f"task {k}", sf.ConvergenceWarning)
        return np.log(np.float64(k))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run_all(task, [(k,) for k in range(4)], 2)
    ours = [(str(w.message), w.filename) for w in caught if w.category is sf.ConvergenceWarning]
    assert ours == [(f"task {k}", __file__) for k in range(4)]
    assert any(w.category is RuntimeWarning and "divide by zero" in str(w.message) for w in caught)


def test_errors_reach_the_caller(backend):
    def task(k):
        if k == 1:
            raise sf.InputError("task 1")

    with pytest.raises(sf.InputError, match="task 1"):
        run_all(task, [(0,), (1,), (2,)], 2)
    assert run_all(abs, [(-1,), (-2,)], 2) == [1, 2]


def test_a_caller_that_stops_early_starts_few_tasks_and_hears_none_of_their_warnings():
    begun = []

    def task(k):
        begun.append(k)
        if k:
            warn("never asked for")

    next(Workers(2, None).each(task, ((k,) for k in range(100)), ahead=1))
    assert set(begun) <= {0, 1}


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_blas_has_one_thread_in_tasks_and_is_then_restored(backend, n_jobs):
    def threads():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    _parallel._blas.cache_clear()  # other tests load packages that bring a BLAS of their own
    with threadpool_limits(2, "blas"):
        before = threads()
        assert all(inside <= {1} for inside in run_all(threads, [()] * 4, n_jobs))
        assert threads() == before


def _in_child(job):
    return JOBS[job](n_jobs=2)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_child_processes_can_use_threads_of_their_own(start):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {start}")
    expected = [JOBS[job](n_jobs=2) for job in ("folds", "scan")]
    locked, forked = threading.Event(), threading.Event()

    def be_in_the_middle_of_a_fit():
        with _parallel._ONE_BLAS_THREAD.held(), _parallel._ONE_BLAS_THREAD._lock:
            locked.set()
            forked.wait(60)

    other = threading.Thread(target=be_in_the_middle_of_a_fit)
    other.start()
    locked.wait(60)
    with multiprocessing.get_context(start).Pool(1) as pool:
        forked.set()
        other.join()
        found = pool.map_async(_in_child, ["folds", "scan"]).get(300)
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("name", ["loky", "multiprocessing"])
def test_process_backends_change_nothing(name):
    expected = alone("scan_counts")
    with joblib.parallel_config(backend=name, n_jobs=2):
        assert_array_equal(scan_counts(), expected)


def test_cached_properties_of_two_objects_are_computed_at_the_same_time():
    both = threading.Barrier(2, timeout=30)

    class Lazy:
        @cached_property
        def place(self):
            return both.wait()

    lazies = [Lazy(), Lazy()]
    places = run_all(lambda lazy: lazy.place, [(lazy,) for lazy in lazies], 2)
    assert sorted(places) == [0, 1]
    assert [lazy.place for lazy in lazies] == places
