"""Independent tasks through joblib, with a progress bar and the same numbers on any backend."""

import os
import pickle
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache, lru_cache, partial
from itertools import chain, islice
from typing import Any, TypeVar

from drsurvey.exceptions import Note, holding_notes, warn
from drsurvey.progress import no_bars, progress_bar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_ROUND = 8  # tasks for each worker, on a backend that returns results only all together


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


class _Overheard:
    """Records the warnings of each task in a worker's process, where no one would see them.

    The filters belong to the process: if each thread restored them, it would undo the others'.
    """

    def __init__(self) -> None:
        self._lock, self._stack = threading.Lock(), ExitStack()
        self._by_thread: dict[int, list[tuple]] = {}

    def _show(self, message: Any, category: type, filename: str, lineno: int, *rest: Any) -> None:
        if (heard := self._by_thread.get(threading.get_ident())) is None:
            self._usual(message, category, filename, lineno, *rest)
        else:
            heard.append((str(message), category, filename, lineno))

    @contextmanager
    def into(self, heard: list[tuple]) -> Iterator[None]:
        with self._lock:
            if not self._by_thread:
                self._stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                self._usual: Callable[..., None] = warnings.showwarning
                warnings.showwarning = self._show  # type: ignore[assignment]
            self._by_thread[threading.get_ident()] = heard
        try:
            yield
        finally:
            with self._lock:
                del self._by_thread[threading.get_ident()]
                if not self._by_thread:
                    self._stack.close()


_OVERHEARD, _IMPORTED = _Overheard(), uuid.uuid4()


def _this_process() -> tuple[uuid.UUID, int]:
    # A fork shares the first with its parent, and another machine may share the second.
    return _IMPORTED, os.getpid()


def _task(
    function: Callable[[Shared, Any], Result],
    parcel: Callable[[], Shared],
    caller: tuple[uuid.UUID, int],
    position: int,
    given: Any,
) -> tuple[int, Result, list[Note], list[tuple]]:
    """A result, with the package's own warnings and those of other libraries."""
    notes: list[Note] = []
    heard: list[tuple] = []
    listening = nullcontext() if caller == _this_process() else _OVERHEARD.into(heard)
    with ONE_BLAS_THREAD, no_bars(), holding_notes(notes), listening:
        return position, function(parcel(), given), notes, heard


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
    function: Callable[[Shared, Any], Result],
    shared: Shared,
    items: Iterable[Item],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    inputs: Iterable[Any] | None = None,
) -> Generator[tuple[Item, Result], None, None]:
    """Yield each item with `function(shared, item)`, in no particular order.

    `inputs` are given to the function in the items' place, and are drawn only as workers need
    them. The tasks' warnings are raised at the end, each once and in the order of the items.
    Closing the generator, or an exception inside it, abandons the tasks that remain.
    """
    from joblib import delayed

    items = list(items)
    if not items:
        return
    notes: list[list[Note]] = [[] for _ in items]
    heard: list[list[tuple]] = [[] for _ in items]
    with (
        ONE_BLAS_THREAD,
        progress_bar(progress, label, len(items)) as bar,
        _delivered(shared, n_jobs) as parcel,
    ):
        # Without arguments there is nothing that joblib might scatter to a mortal Dask worker.
        tasks = (
            delayed(partial(_task, function, parcel, _this_process(), position, given))()
            for position, given in enumerate(items if inputs is None else inputs)
        )
        finished = _as_finished(tasks, n_jobs)
        try:
            for position, result, *raised in finished:
                notes[position], heard[position] = raised
                bar.update()
                yield items[position], result
        finally:
            with warnings.catch_warnings():
                # joblib advises against abandoning tasks, which after Ctrl-C is the aim.
                warnings.filterwarnings("ignore", category=UserWarning, module="joblib")
                finished.close()
    warn(dict.fromkeys(chain(*notes)))
    for warning in dict.fromkeys(chain(*heard)):
        warnings.warn_explicit(*warning)
