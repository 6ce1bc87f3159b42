import json

import pandas as pd
import pytest

from drsurvey import DataError, simulation
from drsurvey.simulation import runner
from drsurvey.simulation.replication import Settings
from drsurvey.simulation.runner import Checkpoint
from tests.simulation import remembered

SETTINGS = Settings(0, "continuous", None)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "whole.jsonl"
    return remembered.run(1, "continuous", 3, checkpoint=path).replications, path.read_bytes()


def test_an_interrupted_run_resumes_to_the_same_numbers(finished, tmp_path, monkeypatch):
    path, numbers = tmp_path / "run.jsonl", []

    def interrupted_once(settings, task):
        numbers.append(task[1])
        if numbers == [0, 1, 2]:
            raise KeyboardInterrupt
        return remembered.replicate(settings, task)

    monkeypatch.setattr(runner, "replicate", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        simulation.run(1, "continuous", 3, checkpoint=path)
    resumed = simulation.run(1, "continuous", 3, checkpoint=path)
    # The first is repeated as a check on the file.
    assert numbers == [0, 1, 2, 0, 2]
    pd.testing.assert_frame_equal(resumed.replications, finished[0], check_exact=True)
    assert path.read_bytes() == finished[1]


def test_a_run_takes_from_a_checkpoint_only_what_it_asks_for(finished, tmp_path):
    path = tmp_path / "run.jsonl"
    path.write_bytes(finished[1])
    fewer = remembered.run(1, "continuous", 2, checkpoint=path).replications
    pd.testing.assert_frame_equal(fewer, finished[0][:2], check_exact=True)
    assert path.read_bytes() == finished[1]


def test_a_file_truncated_anywhere_keeps_its_whole_lines_and_is_only_appended_to(
    finished, tmp_path
):
    path, content = tmp_path / "run.jsonl", finished[1]
    rows = {("1", k): json.loads(line) for k, line in enumerate(content.splitlines()[1:])}
    ends = [position for position, byte in enumerate(content) if byte == ord("\n")]
    for cut in sorted({*range(0, len(content), 37), *ends, *(end + 1 for end in ends)}):
        path.write_bytes(content[:cut])
        store = Checkpoint(path, SETTINGS)
        assert len(store.rows) == sum(end <= cut for end in ends[1:])
        for task in rows.keys() - store.rows.keys():
            store.append(rows[task])
        assert Checkpoint(path, SETTINGS).rows == rows
        assert path.read_bytes().startswith(content[:cut])


@pytest.mark.parametrize(
    "content", [b"a,b\n1,2\n", b"\x89PNG\xff", b"[1]\n", b'{"seed": 0}', b"\n"]
)
def test_a_foreign_file_is_refused_and_left_alone(content, tmp_path):
    path = tmp_path / "other"
    path.write_bytes(content)
    with pytest.raises(DataError, match="not a checkpoint"):
        simulation.run(1, "continuous", 1, checkpoint=path)
    assert path.read_bytes() == content


@pytest.mark.parametrize("change", [{"rng": 1}, {"outcome": "binary"}, {"weighting": "joint"}])
def test_a_file_from_other_settings_is_refused_and_left_alone(change, finished, tmp_path):
    path = tmp_path / "run.jsonl"
    path.write_bytes(finished[1][:-9])
    with pytest.raises(DataError, match=f"made with {next(iter(change))}="):
        simulation.run(1, reps=4, checkpoint=path, **{"outcome": "continuous", **change})
    assert path.read_bytes() == finished[1][:-9]


def test_a_file_whose_intervals_are_not_reproduced_is_refused(finished, tmp_path):
    header, first, *_ = finished[1].splitlines()
    row = json.loads(first)
    row["ci_upper"] += 1e-4
    path, content = tmp_path / "run.jsonl", header + b"\n" + json.dumps(row).encode()
    path.write_bytes(content)
    with pytest.raises(DataError, match="another version .* had ci_upper"):
        remembered.run(1, "continuous", 2, checkpoint=path)
    assert path.read_bytes() == content
