"""The one place that runs work in parallel.

Workers are threads, since kernels release the GIL, unless ``joblib.parallel_config`` names another
backend. So a task must pickle, draw no random numbers but from its arguments, leave its arguments
as they were, and return all that it produces.
"""

from __future__ import annotations

import os
import sys
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from itertools import islice
from numbers import Integral
from typing import Any, TypeVar

from spfuse._errors import HELD_WARNINGS, InputError, warn
from spfuse._util.cached import cached_property

T = TypeVar("T")
Tasks = Iterable[tuple[Any, ...]]
Answer = tuple[Any, list[tuple[str, type[Warning]]]]  # a task's result, and its warnings

_AHEAD = 8  # tasks for each worker that may be under way, or done and not yet used
_SESSION = uuid.uuid4()  # with the process ID, tells this process from any other


def worker_count(n_jobs: object) -> int:
    """The number of workers that the user's ``n_jobs`` stands for, here and now."""
    if n_jobs is None:
        return _configured_count()
    if isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool):
        if int(n_jobs) >= 1:
            return int(n_jobs)
        if n_jobs == -1:
            from joblib.parallel import get_active_backend

            return max(get_active_backend(prefer="threads")[0].effective_n_jobs(-1), 1)
    raise InputError(f"n_jobs must be a positive integer or -1, but got {n_jobs!r}.")


def _configured_count() -> int:
    """What ``parallel_config`` asks for: its ``n_jobs``, else all of its backend, else one."""
    if "joblib" not in sys.modules:
        return 1
    from joblib.parallel import get_active_backend

    backend, n_jobs = get_active_backend()
    threads = get_active_backend(prefer="threads")[0]
    if n_jobs is None:
        # joblib also names a backend inside its own workers, which have no cores to spare.
        is_named = backend is threads and not backend.nesting_level
        n_jobs = -1 if is_named else 1
    return 1 if n_jobs == 1 else max(threads.effective_n_jobs(n_jobs), 1)


def run_all(function: Callable[..., T], tasks: Tasks, n_jobs: int) -> list[T]:
    """Call ``function(*task)`` for each task, and return the results in the tasks' order."""
    tasks = list(tasks)
    return list(Workers(n_jobs, (function, tasks)).each(function, tasks))


def run_here(function: Callable[..., T], tasks: Tasks, n_jobs: int) -> list[T]:
    """As `run_all`, but on threads whatever the backend: for making the data that is then sent."""
    return list(Workers(n_jobs, None, here=True).each(function, tasks))


class Workers:
    """Runs tasks that have ``data`` in common.

    Workers in other processes are sent ``data`` once. After that, no array or object of ours
    inside it travels again, wherever in a function, a task or a result it appears.
    """

    def __init__(self, n_jobs: int, data: object, *, here: bool = False) -> None:
        self._n_jobs, self._data = n_jobs, data
        self._backend: Any = None
        if n_jobs > 1 and "joblib" in sys.modules:
            from joblib.parallel import get_active_backend

            backend = get_active_backend(prefer="threads")[0]
            if backend.effective_n_jobs(n_jobs) == 1:
                self._n_jobs = 1
            elif not (here or getattr(backend, "uses_threads", False)):
                self._backend = backend

    def each(self, function: Callable[..., T], tasks: Tasks, ahead: int = _AHEAD) -> Iterator[T]:
        """Yield ``function(*task)`` in the tasks' order, and give each task's warnings with it.

        At most ``ahead`` tasks for each worker are begun before they are asked for.
        """
        with _ONE_BLAS_THREAD.held():
            if self._n_jobs == 1:
                yield from (function(*task) for task in tasks)
                return
            spread = self._on_threads if self._backend is None else self._on_backend
            for result, given in spread(function, iter(tasks), ahead * self._n_jobs):
                for message, category in given:
                    warn(message, category)
                yield result

    def _on_threads(self, function: Any, tasks: Tasks, at_once: int) -> Iterator[Answer]:
        """joblib's own threads look for results only every 10 ms, longer than many a task."""
        pool = ThreadPoolExecutor(self._n_jobs, "spfuse")
        try:
            begun = (pool.submit(_answer, function, task) for task in tasks)
            waiting = deque(islice(begun, at_once))
            while waiting:
                yield waiting.popleft().result()
                waiting.extend(islice(begun, 1))
        finally:
            pool.shutdown(cancel_futures=True)

    def _on_backend(self, function: Any, tasks: Tasks, at_once: int) -> Iterator[Answer]:
        from joblib import Parallel, delayed

        parcel, catalogue = self._sent
        with Parallel(self._n_jobs, self._backend, batch_size=1, pre_dispatch="all") as parallel:
            while some := [catalogue.write((function, task)) for task in islice(tasks, at_once)]:
                calls = (delayed(_reply)(parcel, message, _this_process()) for message in some)
                yield from map(catalogue.read, parallel(calls))

    @cached_property
    def _sent(self) -> tuple[Any, Any]:
        """The data as tasks name it, which on Dask is a future; and this side's catalogue."""
        from spfuse._util.parcel import pack

        parcel, catalogue = pack(self._data)
        if hasattr(getattr(self._backend, "client", None), "scatter"):
            parcel = self._backend.client.scatter(parcel, broadcast=True, hash=False)
        return parcel, catalogue


def _answer(function: Any, task: tuple[Any, ...]) -> Answer:
    given: list[tuple[str, type[Warning]]] = []
    token = HELD_WARNINGS.set(given)
    try:
        # Some builds of BLAS have one limit for the process, and some have one for each thread.
        with _ONE_BLAS_THREAD.held(), _limit_blas():
            return function(*task), given
    finally:
        HELD_WARNINGS.reset(token)


def _reply(parcel: Any, message: bytes, sender: object) -> bytes:
    """Run one task on a backend's worker, which may yet be a thread of the sender."""
    with nullcontext() if sender == _this_process() else _ALL_WARNINGS.held():
        return parcel.catalogue.write(_answer(*parcel.catalogue.read(message)))


def _this_process() -> str:
    return f"{_SESSION}-{os.getpid()}"


class _Setting:
    """A setting of the whole process, in force for as long as any thread holds it."""

    def __init__(self, apply: Callable[[], AbstractContextManager[Any]]) -> None:
        self._apply = apply
        self._forget()
        if hasattr(os, "register_at_fork"):  # a child has none of its parent's other threads
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._lock, self._undo = threading.RLock(), ExitStack()
        self._holders: set[object] = set()

    @contextmanager
    def held(self) -> Iterator[None]:
        holder = object()
        with self._lock:
            if not self._holders:
                self._undo.enter_context(self._apply())
            self._holders.add(holder)
        try:
            yield
        finally:
            with self._lock:
                self._holders.discard(holder)
                if not self._holders:
                    self._undo.close()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _limit_blas() -> Any:
    """One thread even for one worker, since BLAS rounds differently on several."""
    return _blas().limit(limits=1)


@contextmanager
def _hold_other_warnings() -> Iterator[None]:
    """Keep other packages' warnings too, such as numpy's, rather than print them in a worker."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            if (given := HELD_WARNINGS.get()) is None:
                usual(message, category, *where, **more)
            else:
                given.append((str(message), category))

        warnings.showwarning = show  # type: ignore[assignment]
        yield


_ONE_BLAS_THREAD = _Setting(_limit_blas)
_ALL_WARNINGS = _Setting(_hold_other_warnings)
