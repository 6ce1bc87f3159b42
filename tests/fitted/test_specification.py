import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.genmod.families import Binomial, links

from tests.fits import model


@pytest.mark.parametrize(
    "link", [links.Probit, links.Probit(), links.Probit(dbn=stats.norm(0, 1)), "probit"]
)
def test_the_standard_probit_is_taken_in_any_form(link):
    assert "treatment (probit)" in repr(model("sbp ~ age", treatment_link=link))


def test_a_family_that_a_glm_has_used_is_taken():
    family = Binomial(links.CLogLog())
    sm.GLM(np.array([[1, 4], [3, 2], [2, 2]]), np.ones(3), family=family).fit()
    assert "Binomial, cloglog" in repr(model("hypertension ~ age", family=family))
