"""Run or resume the paper's study, and write the manual's page with its figures."""

from __future__ import annotations

import argparse
import os
import platform
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
if __name__ == "__main__":
    sys.path[0] = str(ROOT)

import drsurvey as drs  # noqa: E402
from benchmarks import paper_application, paper_study  # noqa: E402
from benchmarks.paper_markdown import paragraph  # noqa: E402
from benchmarks.paper_published import CASES  # noqa: E402
from examples import nhanes  # noqa: E402

# By the part of their files' names: the cases, and the weighting if it is not their own.
RUNS = {
    "study": (CASES, None),
    "joint": (CASES[:8], "joint"),
    "conditional": (CASES[8:], "conditional"),
}


def _arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", required=True, help="the folder of the NHANES files")
    add("--reps", type=int, default=500, help="replications of each case (default: 500)")
    add("--n-jobs", type=int, default=2, help="workers (default: 2)")
    add(
        "--checkpoint",
        type=Path,
        default=ROOT / "build" / "paper",
        help="the folder of finished replications (default: build/paper)",
    )
    add("--output", type=Path, default=ROOT / "docs" / "paper.md", help="default: docs/paper.md")
    add("--cross-weighting", action="store_true", help="also run each case's other weighting")
    return parser.parse_args(arguments)


def _run(name: str, options: argparse.Namespace) -> tuple[paper_study.Studies, dict[str, str]]:
    """Both outcomes' results, and the paths of their box plots from the page."""
    cases, weighting = RUNS[name]
    studies, figures = {}, {}
    for kind in ("continuous", "binary"):
        checkpoint = options.checkpoint / f"{name}_{kind}.jsonl"
        print(f"Cases {cases[0]} to {cases[-1]}, {kind} outcome: {checkpoint}", flush=True)
        studies[kind] = drs.simulation.run(
            cases, kind, options.reps, options.n_jobs, weighting=weighting, checkpoint=checkpoint
        )
        figures[kind] = f"figures/paper_{name}_{kind}.png"
    return studies, figures


def _save_plots(studies: paper_study.Studies, figures: dict[str, str], page: Path) -> None:
    (page.parent / "figures").mkdir(parents=True, exist_ok=True)
    for kind, study in studies.items():
        study.plot().savefig(page.parent / figures[kind], dpi=110)


def _introduction(options: argparse.Namespace) -> Iterator[str]:
    yield "<!-- Written by benchmarks/paper.py. Edit that, not this page. -->"
    yield "# The paper, reproduced"
    yield paragraph(
        f"""This page compares our results with the simulation study and the application of Du, Shi,
        Zeng and Mukherjee. Each case has {options.reps:,} replications here, and 500 there. One
        command writes the page, and resumes where it was interrupted:"""
    )
    flags = f"--reps {options.reps}" + " --cross-weighting" * options.cross_weighting
    yield f"```console\n$ python benchmarks/paper.py --data FOLDER {flags}\n```"
    yield paragraph(
        f"""The NHANES files are read from `FOLDER`, or downloaded to it. This run used drsurvey
        {drs.__version__} on {platform.system()} ({platform.machine()}, {os.cpu_count()} cores); the
        numbers do not depend on `--n-jobs`. A replication draws 50,000 people with 50 covariates, a
        survey of about 1,000 of them, and a sample of several thousand. Every working model is
        linear, and so is misspecified in some cases. Cases 1 to 8 use conditional weighting, and S1
        to S4 joint weighting. `drs.simulation.run` runs any part of the study, and describes its
        five estimators. The study uses the paper's cross-validation, `cv=5`; the real example uses
        the default."""
    )


def _page(options: argparse.Namespace, runs: dict, application: list[str]) -> Iterator[str]:
    studies, figures = runs["study"]
    yield from _introduction(options)
    yield from paper_study.targets(studies)
    yield from paper_study.coverage(studies)
    yield "## Bias and RMSE"
    yield "Each cell has the bias, with the RMSE in brackets. The paper shows box plots alone."
    yield from paper_study.accuracy(studies, figures)
    yield from paper_study.selection(studies)
    yield from paper_study.coefficient_error(studies)
    if options.cross_weighting:
        for name in ("joint", "conditional"):
            cases = RUNS[name][0]
            yield f"## {name.capitalize()} weighting in Cases {cases[0]} to {cases[-1]}"
            yield "The weighting models are then misspecified in every case."
            yield from paper_study.accuracy(*runs[name], crossed=True)
    else:
        yield "## The other weighting"
        yield paragraph(
            """The paper also plots joint weighting in Cases 1 to 8, and conditional weighting in
            S1 to S4. They double the computing time, and were not run for this page.
            `--cross-weighting` adds them."""
        )
    yield from paper_study.differences(studies)
    yield from application


def main(arguments: Sequence[str] | None = None) -> None:
    options = _arguments(arguments)
    with warnings.catch_warnings():
        # The page says that the example uses complete rows.
        warnings.simplefilter("ignore", drs.MissingDataWarning)
        # The example takes seconds and the study an hour, so a wrong folder should show first.
        application = list(paper_application.sections(*nhanes.load(options.data)))
    options.checkpoint.mkdir(parents=True, exist_ok=True)
    runs = {name: _run(name, options) for name in (RUNS if options.cross_weighting else ["study"])}
    page = "\n\n".join(_page(options, runs, application)) + "\n"
    for studies, figures in runs.values():
        _save_plots(studies, figures, options.output)
    options.output.write_text(page, encoding="utf-8")
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    try:
        main()
    except drs.DataError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command resumes.")
