import gzip
import shutil
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from drsurvey.datasets import load_nhanes
from drsurvey.datasets import nhanes as loader
from drsurvey.exceptions import DataError


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        status, body, length = self.server.answer(self.path.rsplit("/", 1)[-1])
        self.send_response(status)
        if length is not None:
            self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        """Keep the tests' output quiet."""


@pytest.fixture(autouse=True)
def server(monkeypatch):
    """Every test's downloads go to loopback, where the default answer is 404."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = []
        server.answer = lambda name: (404, b"", 0)
        url = f"http://127.0.0.1:{server.server_port}/{{year}}/{{name}}.xpt"
        monkeypatch.setattr(loader, "_URL", url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        thread = threading.Thread(target=server.serve_forever, args=(0.005,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture
def published(shared_data):
    return lambda name: gzip.decompress((shared_data / "nhanes_xpt" / f"{name}.gz").read_bytes())


def whole(body):
    return 200, body, len(body)


def assert_is_cycle(frame, shared_data, cycle):
    expected = pd.read_csv(shared_data / f"nhanes_{cycle.replace('-', '_')}.csv")
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False, rtol=1e-9, atol=0)


@pytest.mark.parametrize("cycle", ["2015-2016", "2017-2018"])
def test_the_agencys_files_give_the_reference_frame(cycle, shared_data, server):
    assert_is_cycle(load_nhanes(cycle, shared_data / "nhanes_xpt"), shared_data, cycle)
    assert server.requests == []


@pytest.mark.parametrize("cycle", ["2017-18", "2017_2018", "2017–2018", " 2017/2018", 2017, "j"])
def test_other_spellings_name_the_same_cycle(cycle, tmp_path, server):
    with pytest.raises(DataError, match="404"):
        load_nhanes(cycle, tmp_path)
    assert server.requests == ["/2017/DEMO_J.xpt"]


@pytest.mark.parametrize("cycle", ["2016-2017", "2017-2020", 2018, None])
def test_other_cycles_are_refused(cycle, tmp_path):
    with pytest.raises(DataError, match="Choose '2015-2016' or '2017-2018'"):
        load_nhanes(cycle, tmp_path)


def test_only_absent_files_are_downloaded_and_only_once(shared_data, published, tmp_path, server):
    for path in (shared_data / "nhanes_xpt").glob("*_J.xpt.gz"):
        if not path.name.startswith(("HDL", "BMX")):
            shutil.copyfile(path, tmp_path / path.name)
    (tmp_path / "BMX_J.XPT").write_bytes(published("BMX_J.xpt"))
    server.answer = lambda name: whole(published(name))
    for _ in range(2):
        assert_is_cycle(load_nhanes("2017-2018", str(tmp_path)), shared_data, "2017-2018")
    assert server.requests == ["/2017/HDL_J.xpt"]


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder depends on the system")
def test_downloads_go_to_the_users_cache_by_default(published, tmp_path, server, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    server.answer = lambda name: whole(published(name))
    assert len(load_nhanes("2015-2016")) == 5719
    saved = list((tmp_path / "drsurvey" / "nhanes").iterdir())
    assert len(saved) == 11
    assert all(path.read_bytes() == published(path.name) for path in saved)


FAILURES = {
    "not found": (lambda body: (404, b"", 0), "404"),
    "web page": (lambda body: whole(b"\r\n<!DOCTYPE html><p>Page not found"), "a web page"),
    "empty": (lambda body: whole(b""), "not a SAS transport file"),
    "cut": (lambda body: (200, body[:100_000], len(body)), "cut short"),
    "cut, length unknown": (lambda body: (200, body[:100_001], None), "cut short"),
    "cut where it still reads": (lambda body: (200, body[:-8000], None), "of 9,254 rows"),
    "cut in the header": (lambda body: (200, body[:800], None), "cut short"),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failed_download_leaves_nothing_behind(failure, published, tmp_path, server):
    answer, cause = FAILURES[failure]
    server.answer = lambda name: answer(published(name))
    with pytest.raises(DataError, match=rf"download of .*DEMO_J\.xpt failed: .*{cause}.*Try again"):
        load_nhanes("2017-2018", tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_a_failed_write_leaves_nothing_behind(published, tmp_path, server, monkeypatch):
    def fill_the_disk(descriptor):
        raise OSError("No space left on device")

    server.answer = lambda name: whole(published(name))
    monkeypatch.setattr("os.fsync", fill_the_disk)
    with pytest.raises(DataError, match="cannot be saved in .*No space left.*data_dir"):
        load_nhanes("2017-2018", tmp_path)
    assert list(tmp_path.iterdir()) == []


DAMAGE = {
    "cut": (lambda read: read("DEMO_J.xpt")[:160_000], "cut short"),
    "cut gzip": (lambda read: gzip.compress(read("DEMO_J.xpt"), 1)[:5000], "compressed data"),
    "other cycle": (lambda read: read("DEMO_I.xpt"), "holds the table 'DEMO_I'"),
    "other variables": (lambda read: read("DEMO_J.xpt").replace(b"RIDRETH3", b"RIDRETH9"), "lacks"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_named_and_left_alone(damage, published, tmp_path, server):
    make, cause = DAMAGE[damage]
    content = make(published)
    (tmp_path / "DEMO_J.xpt").write_bytes(content)
    with pytest.raises(DataError, match=rf"DEMO_J.*{cause}.*Delete it"):
        load_nhanes("2017-2018", tmp_path)
    assert (tmp_path / "DEMO_J.xpt").read_bytes() == content
    assert server.requests == []


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "DEMO_J.xpt").touch()
    with pytest.raises(DataError, match="Give the folder"):
        load_nhanes("2017-2018", tmp_path / "DEMO_J.xpt")


@pytest.mark.parametrize("progress", [True, False])
def test_the_download_shows_a_bar_only_if_asked(progress, tmp_path, capsys):
    with pytest.raises(DataError, match="404"):
        load_nhanes("2017-2018", tmp_path, progress=progress)
    assert ("NHANES files" in capsys.readouterr().err) == progress
