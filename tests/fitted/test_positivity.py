"""A level that one arm lacks is named, however it is coded."""

import numpy as np
import pytest

import drsurvey as drs
from tests.fits import SAMPLE, SURVEY, design, model

UNTREATED = SAMPLE[(SAMPLE["severe_obesity"] == 0) | (SAMPLE["race"] != "Asian")]
SHARE = np.average(SURVEY["race"] == "Asian", weights=SURVEY["weight"])


@pytest.mark.parametrize(
    "term", ["race", "C(race, Treatment('White'))", "C(race, Sum)", "I(race == 'Asian')"]
)
def test_the_warning_gives_the_term_and_the_populations_share(term):
    with pytest.warns(drs.OverlapWarning) as caught:
        model(f"sbp ~ age + sex + {term}", UNTREATED).fit()
    [text] = [str(warning.message) for warning in caught]
    assert f"{SHARE:.1%} of the population has a value of {term} that no row of the treated" in text


def test_so_it_does_for_a_column_that_the_survey_lacks():
    without = design(SURVEY.drop(columns="race"))
    with pytest.warns(drs.OverlapWarning, match="has a value of race that no row of the treated"):
        model("sbp ~ age + sex", UNTREATED, without, sample_only="~ race").fit()


def test_the_subset_that_it_offers_ends_the_warning():
    with pytest.warns(drs.OverlapWarning, match="subset="):
        model("sbp ~ age + sex + race", UNTREATED).fit()
    results = model("sbp ~ age + sex + race", UNTREATED, subset="race != 'Asian'").fit()
    assert not results._record.diagnostics.notes
