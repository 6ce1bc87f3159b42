"""Independent tasks through joblib, with a progress bar and the same numbers on any backend."""

import os
import pickle
import sys
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache, lru_cache, partial
from itertools import islice
from typing import Any, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_BAR_DELAY = 2.0  # seconds
_ROUND = 8  # tasks for each worker, on a backend that returns results only all together


class _NoBar(AbstractContextManager):
    """Stands in for tqdm, which starts a thread and makes a semaphore even when disabled."""

    def update(self, n: int = 1) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        pass


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Any:
    """A tqdm bar. With `progress=None` it appears in a terminal or notebook, after two seconds."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    interactive = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if progress is None else progress):
        return _NoBar()
    from tqdm import tqdm

    return tqdm(desc=label, total=total, delay=0 if progress else _BAR_DELAY, leave=False)


@cache
def _blas() -> Any:
    # Finding the libraries takes milliseconds; setting their limit takes microseconds.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread(threading.local):
    """A threaded BLAS sums in another order, so serial runs keep to one thread as workers do.

    Some libraries limit the calling thread and others the process. So each task sets the limit,
    and so does whatever outlasts the tasks of a process, lest one task lift it for another.
    """

    def __init__(self) -> None:
        self._entries: list[ExitStack] = []

    def __enter__(self) -> None:
        entry = ExitStack()
        # A thread that finds the limit set must not "restore" it after another has lifted it.
        if any(library.get_num_threads() != 1 for library in _blas().lib_controllers):
            entry.enter_context(_blas().limit(limits=1))
        self._entries.append(entry)

    def __exit__(self, *exception: object) -> None:
        self._entries.pop().close()


ONE_BLAS_THREAD = _OneBlasThread()


class _Parcel:
    """The shared data, which stay behind when a task is pickled. A worker calls `fetch` instead."""

    def __init__(self, contents: Any, fetch: Callable[[], Any]) -> None:
        self.contents, self.fetch = contents, fetch

    def __getstate__(self) -> dict[str, Any]:
        return {"fetch": self.fetch}

    def __call__(self) -> Any:
        return self.contents if hasattr(self, "contents") else self.fetch()


@lru_cache(maxsize=1)
def _read_file(path: str) -> Any:
    with open(path, "rb") as file:
        return pickle.load(file)


@contextmanager
def _in_file(shared: Any) -> Iterator[_Parcel]:
    """For processes on this machine: a private file, which each reads once."""
    with tempfile.TemporaryDirectory(prefix="drsurvey-", ignore_cleanup_errors=True) as folder:
        path = os.path.join(folder, uuid.uuid4().hex)
        with open(path, "wb") as file:
            pickle.dump(shared, file, pickle.HIGHEST_PROTOCOL)
        yield _Parcel(shared, partial(_read_file, path))


def _hold_blas_limit() -> ExitStack:
    # Not within the plugin, whose class is pickled with the globals that it names.
    stack = ExitStack()
    stack.enter_context(ONE_BLAS_THREAD)
    return stack


def _read_plugin(name: str) -> Any:
    from distributed import get_worker

    plugin: Any = get_worker().plugins[name]
    return plugin.shared


@contextmanager
def _on_dask_workers(shared: Any, client: Any) -> Iterator[_Parcel]:
    """Scattered data die with their worker. A plugin is also given to every one that joins."""
    from distributed import WorkerPlugin

    class Holder(WorkerPlugin):
        def __init__(self, shared: Any) -> None:
            self.shared = shared

        def setup(self, worker: Any) -> None:
            self.limit = _hold_blas_limit()

        def teardown(self, worker: Any) -> None:
            self.limit.close()

    name = f"drsurvey-{uuid.uuid4().hex}"
    try:
        client.register_plugin(Holder(shared), name=name)
        yield _Parcel(shared, partial(_read_plugin, name))
    finally:
        # A worker that has just died, or just joined, must not cost the finished results.
        with suppress(OSError, KeyError, ValueError):
            client.unregister_worker_plugin(name)


def _itself(shared: Any) -> Any:
    return shared


@contextmanager
def _delivered(shared: Any, n_jobs: int | None) -> Iterator[Callable[[], Any]]:
    """A function that gives the shared data, wherever joblib's active backend calls it."""
    from joblib import effective_n_jobs
    from joblib.parallel import LokyBackend, MultiprocessingBackend, get_active_backend

    backend, _ = get_active_backend()
    if type(backend).__name__ == "DaskDistributedBackend":
        with _on_dask_workers(shared, backend.client) as parcel:
            yield parcel
    elif isinstance(backend, LokyBackend | MultiprocessingBackend) and effective_n_jobs(n_jobs) > 1:
        with _in_file(shared) as parcel:
            yield parcel
    else:
        yield partial(_itself, shared)


def _task(
    function: Callable[[Shared, Item], Result], parcel: Callable[[], Shared], item: Item
) -> tuple[Item, Result]:
    with ONE_BLAS_THREAD:
        return item, function(parcel(), item)


def _as_finished(tasks: Iterator[Any], n_jobs: int | None) -> Generator[Any, None, None]:
    from joblib import Parallel, effective_n_jobs
    from joblib.parallel import get_active_backend

    if get_active_backend()[0].supports_return_generator:
        yield from Parallel(n_jobs, return_as="generator_unordered")(tasks)
        return
    # Short rounds on the same workers keep the bar moving and a checkpoint up to date.
    size = _ROUND * effective_n_jobs(n_jobs)
    with Parallel(n_jobs) as workers:
        while some := list(islice(tasks, size)):
            yield from workers(some)


def run_tasks(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Iterable[Item],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> Generator[tuple[Item, Result], None, None]:
    """Yield each item with `function(shared, item)`, in no particular order.

    Closing the generator, or an exception inside it, abandons the tasks that remain.
    """
    from joblib import delayed

    items = list(items)
    if not items:
        return
    with (
        ONE_BLAS_THREAD,
        _delivered(shared, n_jobs) as parcel,
        progress_bar(progress, label, len(items)) as bar,
    ):
        # Without arguments there is nothing that joblib might scatter to a mortal Dask worker.
        tasks = (delayed(partial(_task, function, parcel, item))() for item in items)
        finished = _as_finished(tasks, n_jobs)
        try:
            for pair in finished:
                bar.update()
                yield pair
        finally:
            with warnings.catch_warnings():
                # joblib advises against abandoning tasks, which after Ctrl-C is the aim.
                warnings.filterwarnings("ignore", category=UserWarning, module="joblib")
                finished.close()
