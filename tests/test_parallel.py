import contextlib
import json
import multiprocessing.forkserver
import os
import signal
import sys
import threading
import time
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

import drsurvey as drs
from drsurvey import parallel, progress, simulation
from drsurvey.exceptions import Note, warn
from tests import people
from tests.simulation import remembered


def run(function, shared, items, n_jobs=None):
    return parallel.run_tasks(function, shared, items, n_jobs=n_jobs, progress=False, label="Work")


@cache
def blas_libraries():
    return ThreadpoolController().select(user_api="blas").lib_controllers


def blas_threads(*ignored):
    return {library.get_num_threads() for library in blas_libraries()}


class Stamped:
    """Data that get a new stamp each time that they are unpickled."""

    stamp = None

    def __init__(self):
        self.values = np.arange(200_000)  # joblib memory-maps arrays of over 1 MB

    def source(self):
        return getattr(self.values, "filename", self.stamp)

    def __setstate__(self, state):
        self.__dict__.update(state, stamp=uuid.uuid4())


def read_in_worker(shared, item):
    time.sleep(0.01)
    return os.getpid(), shared.values[item], blas_threads(), shared.source()


def sources_in_workers(n_jobs):
    """Check that the tasks ran in workers, and return their PIDs and their sources of data."""
    found = dict(run(read_in_worker, Stamped(), range(20), n_jobs))
    pids, values, threads, sources = zip(*(found[item] for item in range(20)), strict=True)
    assert list(values) == list(range(20)) and all(count == {1} for count in threads)
    assert os.getpid() not in pids
    return set(pids), set(sources)


def check_workers_map_one_temporary_file(n_jobs):
    _, [path] = sources_in_workers(n_jobs)
    wait_until(lambda: not os.path.exists(path))


def raise_warnings(shared, item):
    warn([Note(f"Ours, {item % 2}.", drs.OverlapWarning)])
    return np.log(np.float64(item))


def check_warnings_reach_the_caller(n_jobs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dict(run(raise_warnings, None, range(5), n_jobs))
    ours = [(str(w.message), w.filename) for w in caught if w.category is drs.OverlapWarning]
    assert ours == [("Ours, 0.", __file__), ("Ours, 1.", __file__)]
    [other] = [w for w in caught if w.category is RuntimeWarning]
    assert "divide by zero" in str(other.message)


@pytest.fixture(scope="module")
def bootstrap():
    results = people.model("y ~ age + sex").fit(penalty=None)
    return lambda **kw: results.get_robustcov_results("bootstrap", n_boot=40, **kw).cov_params()


@pytest.fixture(scope="module")
def postestimation():
    """The parallel post-estimation methods, on a formula whose function no worker can import."""
    sample = people.SAMPLE.assign(
        seen=people.SAMPLE.index % 4 > 0, years=people.SAMPLE["lab"].abs()
    )
    options = {"names": {"half": lambda x: x / 2}, "horizon": 1.1, "family": "binomial"}
    results = people.model("Surv(years, seen) ~ half(age)", sample, **options).fit(lam=0.05)

    def ask(**kw):
        benchmarks = results.sensitivity(benchmark="age", **kw).benchmarks
        curve = results.curve([0.4, 0.8, 1], **kw)
        return pd.concat([results.compare(**kw), curve, benchmarks, results.placebo("hdl", **kw)])

    return ask


def study(run=simulation.run, **options):
    return run(1, "continuous", 4, **options).replications


@pytest.fixture(scope="module")
def serial(bootstrap, postestimation):
    return {
        "bootstrap": bootstrap(),
        "study": study(remembered.run),
        "postestimation": postestimation(),
    }


def assert_identical(left, right):
    pd.testing.assert_frame_equal(left, right, check_exact=True)


def test_processes_and_threads_give_the_serial_numbers(bootstrap, postestimation, serial):
    assert_identical(postestimation(n_jobs=2), serial["postestimation"])
    assert_identical(bootstrap(n_jobs=2), serial["bootstrap"])
    assert_identical(study(n_jobs=2), serial["study"])
    with joblib.parallel_config(backend="threading"):
        assert_identical(bootstrap(n_jobs=2), serial["bootstrap"])


@pytest.mark.parametrize(
    ("backend", "n_jobs"), [("multiprocessing", 2), ("multiprocessing", None), ("sequential", 2)]
)
def test_backends_that_cannot_stream_results_give_the_serial_numbers(
    backend, n_jobs, bootstrap, serial
):
    with joblib.parallel_config(backend=backend):
        assert_identical(bootstrap(n_jobs=n_jobs), serial["bootstrap"])


def test_multiprocessing_workers_get_the_data_once_and_end_with_the_work():
    before = set(multiprocessing.active_children())
    with joblib.parallel_config(backend="multiprocessing"):
        check_workers_map_one_temporary_file(2)
        abandoned = run(divmod, 1, range(1, 99), 2)
        next(abandoned)
        abandoned.close()
        with pytest.raises(ZeroDivisionError):
            list(run(divmod, 1, [1, 0, 2], 2))
    assert set(multiprocessing.active_children()) <= before


def test_processes_share_large_arrays_through_a_file_that_is_then_removed():
    check_workers_map_one_temporary_file(2)


def test_memory_mapped_data_give_the_serial_numbers(bootstrap, postestimation, serial):
    with joblib.parallel_config(max_nbytes=100):
        assert_identical(postestimation(n_jobs=2), serial["postestimation"])
        assert_identical(bootstrap(n_jobs=2), serial["bootstrap"])


@pytest.mark.parametrize("n_jobs", [None, 3])
def test_tasks_have_one_blas_thread_and_the_caller_keeps_its_own(n_jobs):
    with threadpool_limits(2, "blas"), joblib.parallel_config(backend="threading"):
        before = blas_threads()
        assert [count for _, count in run(blas_threads, None, range(9), n_jobs)] == [{1}] * 9
        assert blas_threads() == before


def test_a_tasks_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(run(divmod, 1, [1, 0, 2]))


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky", "multiprocessing"])
def test_the_tasks_warnings_reach_the_caller_once_each(backend):
    with joblib.parallel_config(backend=backend):
        check_warnings_reach_the_caller(2)


def test_the_threads_of_one_worker_each_keep_their_own_warnings():
    both_inside, first_left = threading.Barrier(2), threading.Event()

    def task(name):
        recorded = []
        with parallel._RECORDER.into(recorded):
            both_inside.wait(60)
            assert name == "first" or first_left.wait(60)
            warnings.warn(name, stacklevel=1)
        first_left.set()
        return [text for text, *_ in recorded]

    before = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(task, ["first", "second"])) == [["first"], ["second"]]
    assert (warnings.filters, warnings.showwarning) == before


def test_inputs_are_drawn_only_as_they_are_needed():
    inputs = iter(range(1, 99))
    options = {"n_jobs": None, "progress": False, "label": "Work", "inputs": inputs}
    with contextlib.closing(parallel.run_tasks(divmod, 7, range(98), **options)) as found:
        assert next(found) == (0, (7, 0))
    assert next(inputs) < 9


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


@pytest.fixture(scope="module")
def forks():
    """Processes that start from one interpreter, which has imported all that they need."""
    if os.name != "posix":
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["distributed", "joblib", "drsurvey.simulation", __name__])
    multiprocessing.forkserver.ensure_running()
    return context


def simulate_until_ctrl_c(path):
    os.setsid()
    os.environ["JOBLIB_TEMP_FOLDER"] = str(path.parent)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        simulation.run(1, "continuous", 500, n_jobs=2, checkpoint=path)
    except KeyboardInterrupt:
        sys.exit(130)


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_leaves_no_workers_and_a_checkpoint_that_resumes(forks, tmp_path, serial):
    psutil = pytest.importorskip("psutil")
    path = tmp_path / "run.jsonl"
    process = forks.Process(target=simulate_until_ctrl_c, args=(path,))
    process.start()
    try:
        wait_until(lambda: path.exists() and path.read_bytes().count(b"\n") > 3)
        children = psutil.Process(process.pid).children(recursive=True)
        # A terminal sends Ctrl-C to the whole group.
        os.killpg(process.pid, signal.SIGINT)
        process.join(180)
        assert process.exitcode == 130 and len(children) >= 2

        def ended(child):
            with contextlib.suppress(psutil.NoSuchProcess):
                return child.status() == psutil.STATUS_ZOMBIE
            return True

        wait_until(lambda: all(map(ended, children)))
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert not list(tmp_path.glob("joblib_*"))
    assert 3 < len([json.loads(line) for line in path.read_text().splitlines()]) < 500
    assert_identical(study(checkpoint=path), serial["study"])


@pytest.fixture(scope="module")
def client(forks):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # not the one usual port
    with (
        pytest.importorskip("dask").config.set(
            {"distributed.worker.multiprocessing-method": forks.get_start_method()}
        ),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def on_dask(client):
    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        yield


def test_dask_workers_get_the_data_once_and_keep_none(client, on_dask):
    pids, stamps = sources_in_workers(None)
    assert len(stamps) == len(pids)
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not [name for names in plugins.values() for name in names if "drsurvey" in name]


def test_dask_gives_the_serial_numbers_and_warnings(bootstrap, postestimation, serial, on_dask):
    check_warnings_reach_the_caller(None)
    assert_identical(postestimation(), serial["postestimation"])
    assert_identical(bootstrap(), serial["bootstrap"])
    assert_identical(study(), serial["study"])


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize(("work", "deaths"), [("bootstrap", 2), ("study", 1)])
def test_the_death_of_dask_workers_changes_no_number(
    work, deaths, bootstrap, serial, client, on_dask, monkeypatch
):
    # When both die, only their replacements can finish the work, and they need the data.
    doomed = list(client.run(os.getpid).values())[:deaths]

    def after_each_result(bar):
        while doomed:
            os.kill(doomed.pop(), signal.SIGKILL)

    monkeypatch.setattr(progress.Bar, "update", after_each_result)
    assert_identical({"bootstrap": bootstrap, "study": study}[work](), serial[work])
    assert not doomed
