"""What `save` and a checkpoint may write to."""

import os
import stat

import pytest

import drsurvey as drs
from tests.fits import fitted
from tests.simulation import remembered

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and mode bits")


def read_only(path):
    path.touch(0o444)


def linked(make):
    def link(path):
        make(path.with_name("target"))
        path.symlink_to("target")

    return link


def state(folder):
    found = {path.name: path.lstat() for path in folder.iterdir()}
    return {name: (s.st_ino, s.st_mode, s.st_size, s.st_mtime_ns) for name, s in found.items()}


def checkpoint(path, reps=1):
    return remembered.run(1, "continuous", reps, checkpoint=path)


WRITERS = pytest.mark.parametrize(
    ("write", "error"),
    [(lambda path: fitted().save(path), OSError), (checkpoint, drs.DataError)],
    ids=["save", "checkpoint"],
)
OBSTACLES = {
    "read-only file": read_only,
    "folder": os.mkdir,
    "pipe": lambda path: os.mkfifo(path),
    "link to a read-only file": linked(read_only),
    "link to a pipe": linked(lambda path: os.mkfifo(path)),
    "link to itself": lambda path: path.symlink_to(path.name),
}


@WRITERS
@pytest.mark.parametrize("make", OBSTACLES.values(), ids=OBSTACLES)
def test_only_a_writable_regular_file_is_written_to(write, error, make, tmp_path):
    make(tmp_path / "fit")
    before = state(tmp_path)
    with pytest.raises(error, match="fit"):
        write(tmp_path / "fit")
    assert state(tmp_path) == before


@WRITERS
@pytest.mark.parametrize("name", ["new/", "new/.", "old/", "old/.", "absent/../locked"])
def test_a_path_is_not_shortened_into_a_files_name(write, error, name, tmp_path):
    (tmp_path / "old").touch()
    read_only(tmp_path / "locked")
    before = state(tmp_path)
    with pytest.raises(error):
        write(f"{tmp_path}/{name}")
    assert state(tmp_path) == before


def test_a_link_stays_and_its_target_keeps_its_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "latest"
    target.touch()
    target.chmod(0o660)
    if os.geteuid() == 0:
        os.chown(target, 1234, 4321)
    before = target.stat()
    link.symlink_to(target)
    fitted().save(link)
    after = target.stat()
    assert link.is_symlink() and drs.load(target).params.equals(fitted().params)
    assert stat.S_IMODE(after.st_mode) == 0o660
    assert (after.st_uid, after.st_gid) == (before.st_uid, before.st_gid)


def test_a_read_only_checkpoint_is_read_but_not_added_to(tmp_path):
    path = tmp_path / "run.jsonl"
    first = checkpoint(path).replications
    path.chmod(0o444)
    before = state(tmp_path)
    assert checkpoint(path).replications.equals(first)
    with pytest.raises(drs.DataError, match="read-only"):
        checkpoint(path, reps=2)
    assert state(tmp_path) == before
