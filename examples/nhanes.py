"""The effect of severe obesity on blood pressure and on hypertension in US adults.

    python examples/nhanes.py [data folder]

The sample is the frequent users of health care in NHANES 2015-2016, with their weights ignored:
older and sicker than the country, like a hospital's patients. The survey is NHANES 2017-2018.
The agency's files are downloaded if the folder, by default a user cache, lacks them.
"""

from __future__ import annotations

import argparse
import stat
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import drsurvey as drs

TREATMENT = "severe_obesity"
FAMILIES = {"sbp": "gaussian", "hypertension": "binomial"}
# The paper's covariates, less iron_binding, which 2015-2016 lacks.
COVARIATES = (
    *("age", "sex", "white", "ever_smoked", "married", "diabetes", "cancer"),
    *("cholesterol", "hdl", "iron"),
)
SKEWED = ("cholesterol", "hdl", "iron")
CONTINUOUS = ("age", "iron_binding", *SKEWED)


def load(folder: str | Path | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sample and the survey, from the files in `folder` or in its ``nhanes_xpt``."""
    if folder is not None:
        folder = Path(folder).expanduser()
        if (folder / "nhanes_xpt").is_dir():
            folder /= "nhanes_xpt"
        read_only = folder.is_dir() and not folder.stat().st_mode & stat.S_IWUSR
        if read_only and not any(".xpt" in path.name.lower() for path in folder.iterdir()):
            raise drs.DataError(f"{folder} holds no NHANES files, and is read-only.")
    earlier = drs.datasets.load_nhanes("2015-2016", folder)
    return earlier[earlier["frequent_user"] == 1], drs.datasets.load_nhanes("2017-2018", folder)


def prepare(
    sample: pd.DataFrame, survey: pd.DataFrame, covariates: Sequence[str] = COVARIATES
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Log the skewed covariates, and standardise the continuous ones on both data sets pooled.

    The fit does not need the scaling. The centring determines what a main effect means beside its
    interactions, and so what the penalty selects.
    """
    frames = [f.assign(**{name: np.log(f[name]) for name in SKEWED}) for f in (sample, survey)]
    pooled = pd.concat([frame[list(covariates)].dropna() for frame in frames])
    for name in (name for name in covariates if name in CONTINUOUS):
        for frame in frames:
            frame[name] = (frame[name] - pooled[name].mean()) / pooled[name].std()
    return frames[0], frames[1]


def formula(outcome: str, covariates: Sequence[str] = COVARIATES) -> str:
    """Main effects and pairwise interactions, but none with race: 46 terms of ten covariates."""
    others = " + ".join(name for name in covariates if name != "white")
    return f"{outcome} ~ white + ({others}) ** 2"


def design(survey: pd.DataFrame) -> drs.SurveyDesign:
    return drs.SurveyDesign(survey, weights="weight", strata="stratum", psu="psu")


def model(
    outcome: str,
    sample: pd.DataFrame,
    survey: pd.DataFrame,
    treatment: str | None = TREATMENT,
    **options: Any,
) -> drs.DRSurveyModel:
    """The model of one outcome, on data from `prepare`."""
    return drs.DRSurveyModel.from_formula(
        formula(outcome),
        sample,
        treatment=treatment,
        survey=design(survey),
        family=FAMILIES[outcome],
        **options,
    )


def population_means(sample: pd.DataFrame, survey: pd.DataFrame) -> pd.DataFrame:
    """Each outcome's mean among adults with complete covariates, estimated in three ways.

    The survey happens to hold the outcomes, and so can check the estimate that does not use them.
    """
    rows = {}
    for outcome in FAMILIES:
        used = [outcome, *COVARIATES]
        raw = sample[used].dropna()[outcome]
        results = model(outcome, sample, survey, treatment=None).fit()
        own = design(survey).subset(survey[used].notna().all(axis=1)).mean(outcome)
        rows[outcome, "sample, raw"] = raw.mean(), raw.sem()
        rows[outcome, "drsurvey"] = results.params["mean"], results.bse["mean"]
        rows[outcome, "survey's own"] = own.estimate, own.std_err
    table = pd.DataFrame(rows, index=["estimate", "std_err"]).T
    return table.rename_axis(["outcome", "source"])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", help="where the NHANES files are, or are to be kept")
    try:
        sample, survey = prepare(*load(parser.parse_args(arguments).folder))
    except drs.DataError as error:
        parser.error(str(error))
    with warnings.catch_warnings():
        # A summary repeats its fit's warnings as notes.
        warnings.simplefilter("ignore", drs.DRSurveyWarning)
        for outcome in FAMILIES:
            print(model(outcome, sample, survey).fit().summary(), end="\n\n")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drs.MissingDataWarning)
        print("Population means among adults with complete covariates")
        print(population_means(sample, survey).round(3).to_string())


if __name__ == "__main__":
    main()
