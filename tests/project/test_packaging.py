import configparser
import subprocess
import sys
from pathlib import Path

import drsurvey as drs

ROOT = Path(__file__).parents[2]


def test_the_oldest_versions_tested_are_the_oldest_admitted():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    admitted = setup["options"]["install_requires"].replace(">=", "==").split()
    assert set(admitted) <= set((ROOT / ".ci" / "oldest.txt").read_text().splitlines())


def test_the_citation_names_this_version():
    assert f"\nversion: {drs.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_importing_leaves_out_what_only_some_features_need():
    script = "import sys, drsurvey; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert "drsurvey.model" in loaded
    assert not {"matplotlib", "joblib", "tqdm", "drsurvey.simulation"} & set(loaded)


def test_only_the_simulation_is_found_on_demand():
    assert drs.simulation is sys.modules["drsurvey.simulation"]
    assert not hasattr(drs, "other")
