"""Every error of drsurvey.simulation: (id, call, class, pattern of the message)."""

import json
import tempfile
from pathlib import Path

from drsurvey import simulation
from drsurvey.exceptions import DataError

HEADER = {"format": "drsurvey simulation 1", "seed": 0, "outcome": "continuous", "weighting": None}
STALE = {"case": "1", "replication": 0, "naive": 9.0, "errors": ""}


def run(cases=1, outcome="continuous", reps=1, **options):
    return simulation.run(cases, outcome, reps, **options)


def resume(*lines, name="run.jsonl", **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
        return run(checkpoint=Path(folder, name), **options)


# fmt: off
_ERRORS = [
    ("unknown case", lambda: simulation.draw(9), r"case=9 is not known.*1 to 8, or 'S1' to 'S4'"),
    ("case is a flag", lambda: simulation.draw(True), r"case=True is not known"),
    ("unknown outcome", lambda: simulation.draw(1, "count"), r"outcome='count' is not known"),
    ("seed of a draw", lambda: simulation.draw(1, rng=-1), r"rng must be a whole number.*not -1"),
    ("no cases", lambda: run([]), r"cases is empty"),
    ("one bad case", lambda: run([1, "S5"]), r"case='S5' is not known"),
    ("outcome of a run", lambda: run(outcome=500), r"outcome=500 is not known"),
    ("no replications", lambda: run(reps=0), r"reps must be a whole number of at least 1"),
    ("seed of a run", lambda: run(rng=0.5), r"rng must be a whole number"),
    ("weighting", lambda: run(weighting="both"), r"weighting='both' is not known"),
    ("workers", lambda: run(n_jobs=0), r"n_jobs must be None, a number of workers"),
    ("checkpoint is a flag", lambda: run(checkpoint=True), r"checkpoint must be the path of a"),
    ("checkpoint is a folder", lambda: resume(name="."), r"checkpoint .* cannot be used"),
    ("checkpoint has no folder", lambda: resume(name="a/b"), r"cannot be used.*folder that exists"),
    ("foreign checkpoint", lambda: resume("notes"), r"not a checkpoint.*left as it is"),
    ("checkpoint's settings", lambda: resume(HEADER, rng=1), r"made with rng=0, not 1"),
    ("stale checkpoint", lambda: resume(HEADER, STALE), r"another version.*had naive = 9\.0"),
]
# fmt: on

CASES = [(f"simulation: {name}", call, DataError, pattern) for name, call, pattern in _ERRORS]
