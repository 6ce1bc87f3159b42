"""The simulation's part of the page that paper.py writes. Every verdict is computed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from benchmarks import paper_published as published
from benchmarks.paper_markdown import bullets, paragraph, table
from drsurvey.simulation import SimulationResults
from drsurvey.simulation.cases import MISSPECIFIED

Studies = Mapping[str, SimulationResults]  # by kind of outcome

MEANT_TO_COVER = ["1", "2", "3", "4", "5", "S1", "S2", "S3"]
MEANT_TO_FAIL = ["6", "7", "8", "S4"]
POOLED, EACH, RMSE_MARGIN = (0.94, 0.96), (0.92, 0.98), 0.10
_ESTIMATORS = {
    "naive": "naive",
    "oracle": "oracle",
    "or": "OR",
    "ipw": "IPW",
    "proposed": "proposed",
}


def _wrong(case: str) -> str:
    return ", ".join(MISSPECIFIED[case]) or "none"


def _cells(studies: Studies, cases: list[str]) -> pd.DataFrame:
    return pd.concat({kind: study.coverage().loc[cases] for kind, study in studies.items()})


def _named(cells: pd.Series) -> str:
    return ", ".join(f"Case {case} {kind} ({share:.1%})" for (kind, case), share in cells.items())


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def targets(studies: Studies) -> Iterator[str]:
    cells = _cells(studies, MEANT_TO_COVER)
    shares, count = cells["coverage"], cells["reps"].sum()
    pooled = round((shares * cells["reps"]).sum()) / count
    outside = shares[~shares.between(*EACH)]
    rows = [
        (
            "Coverage pooled over Cases 1-5, S1-S3 and both outcomes",
            f"{POOLED[0]:.0%} to {POOLED[1]:.0%}",
            f"{pooled:.2%} ± {2 * np.sqrt(pooled * (1 - pooled) / count):.2%}",
            _verdict(POOLED[0] <= pooled <= POOLED[1]),
        ),
        (
            f"Coverage in each of those {len(cells)} cells",
            f"{EACH[0]:.0%} to {EACH[1]:.0%}",
            f"{shares.min():.1%} to {shares.max():.1%}",
            _verdict(outside.empty),
        ),
    ]
    for kind, study in studies.items():
        rmse = study.accuracy()["rmse"]
        ratio = rmse["1", "proposed"] / rmse["1", "oracle"]
        target = f"{1 - RMSE_MARGIN:.2f} to {1 + RMSE_MARGIN:.2f}"
        verdict = _verdict(abs(ratio - 1) <= RMSE_MARGIN)
        rows.append(
            (f"RMSE relative to the oracle's, Case 1, {kind}", target, f"{ratio:.3f}", verdict)
        )
    yield "## Acceptance criteria"
    yield table(["measure", "target", "found", "verdict"], rows, 4)
    theirs = np.mean([published.COVERAGE[kind][case] for kind, case in cells.index])
    yield paragraph(
        f"The paper's coverage, pooled over the same cells, is {theirs:.2%}. "
        + (f"Our cells outside the range: {_named(outside)}." if len(outside) else "")
    )


def coverage(studies: Studies) -> Iterator[str]:
    tables = {kind: study.coverage() for kind, study in studies.items()}
    header, rows = ["case", "misspecified"], [[case, _wrong(case)] for case in published.CASES]
    for kind, found in tables.items():
        header += [kind, "paper"]
        for row in rows:
            share, error = found.loc[row[0], ["coverage", "mc_error"]]
            row += [f"{share:.3f} ± {2 * error:.3f}", f"{published.COVERAGE[kind][row[0]]:.3f}"]
    everything = pd.concat(tables)
    failing = _cells(studies, MEANT_TO_FAIL)["coverage"]
    holding = failing[failing >= EACH[0]]
    yield "## Coverage of 95% intervals"
    yield paragraph(
        f"""Margins are two Monte Carlo standard errors. A failed fit counts as not covering: of
        {everything["reps"].sum():,} fits, {everything["n_failed"].sum():,} failed and
        {everything["n_warned"].sum():,} gave a warning."""
    )
    yield table(header, rows, 2)
    yield paragraph(
        f"""In Cases 6 to 8 and S4 both the outcome models and the weighting models are
        misspecified, so double robustness gives no protection. Coverage is below {EACH[0]:.0%} in
        {len(failing) - len(holding)} of those {len(failing)} cells. """
        + (f"It is not in {_named(holding)}." if len(holding) else "")
    )


def _accuracy_table(study: SimulationResults) -> str:
    found = study.accuracy()
    truth = study.replications.groupby("case", sort=False)["true_ate"].first()
    digits = 3 if study.outcome == "continuous" else 4
    rows = []
    for case, effect in truth.items():
        cells = [found.loc[(case, name), :] for name in _ESTIMATORS]
        texts = [
            f"{cell['bias']:+.{digits}f} ({cell['rmse']:.{digits}f})"
            + (f", {cell['n_failed']:.0f} failed" if cell["n_failed"] else "")
            for cell in cells
        ]
        rows.append([case, f"{effect:.{digits}f}", *texts])
    return table(["case", "true effect", *_ESTIMATORS.values()], rows)


def accuracy(studies: Studies, figures: Mapping[str, str], crossed: bool = False) -> Iterator[str]:
    """Bias and RMSE, with the box plots. `crossed` is for runs under the other weighting."""
    for kind, study in studies.items():
        yield f"### {kind.capitalize()} outcome"
        yield _accuracy_table(study)
        if crossed:
            shares = study.coverage()["coverage"]
            yield table(["case", *shares.index], [["coverage", *map("{:.3f}".format, shares)]])
        yield f"![Box plots of the five estimates in each case, {kind} outcome]({figures[kind]})"


def selection(studies: Studies) -> Iterator[str]:
    yield "## Variable selection"
    yield paragraph(
        """Each cell has sensitivity / specificity, with the paper's in brackets. As there, the
        intercept is one of the true terms. In S1 to S4 the first two models are the weights of the
        treated and of the control arm."""
    )
    header = ["case", "selection", "treatment", "treated outcome", "control outcome"]
    for kind, study in studies.items():
        found, rows = study.selection()[["sensitivity", "specificity"]], []
        for case, theirs in published.SELECTION[kind].items():
            pairs = zip(found.xs(case).to_numpy(), np.reshape(theirs, (4, 2)), strict=True)
            cells = ["{:.3f} / {:.3f} ({:.3f} / {:.3f})".format(*a, *b) for a, b in pairs]
            rows.append([case, *cells])
        yield f"### {kind.capitalize()} outcome"
        yield table(header, rows)


def coefficient_error(studies: Studies) -> Iterator[str]:
    rows = []
    for kind, study in studies.items():
        for case, theirs in published.MSE[kind].items():
            found = study.selection().xs(case)
            for k, (model, ours) in enumerate(found.iterrows()):
                numbers = ours["mse_nonnull"], theirs[2 * k], ours["mse_null"], theirs[2 * k + 1]
                rows.append([kind, case, f"`{model}`", *map("{:.1e}".format, numbers)])
    yield "## Mean squared error of the coefficients"
    yield paragraph(
        """Ours are means over the non-null and the null coefficients, as the paper defines them.
        Some published values are so large, beside its own sensitivities and specificities, that
        they may be sums. There are 4 to 6 non-null coefficients in a model, and 45 to 47 null."""
    )
    yield table(["outcome", "case", "model", "non-null", "paper", "null", "paper"], rows, 3)


def differences(studies: Studies) -> Iterator[str]:
    rows = studies["continuous"].replications
    sizes = rows[rows["case"].str.startswith("S")].groupby("case")["n_sample"].mean()
    yield "## Where the study differs from the paper's"
    yield bullets(
        """**The variance.** Intervals are those of the default `fit()`, from a sandwich that
        allows for the fitted working models. The paper's takes their coefficients as known, and
        is `cov_type="design"` here.""",
        """**The solver.** The paper adds each model's penalty to one of a pair of equations, so
        that its selection depends on which arm is called treated. We first combine each pair so
        that it does not. Unpenalised roots are the same; selected terms and MSE need not be.
        `solver="lqa"` is the paper's algorithm.""",
        """**The tuning.** Our cross-validation removes most of a fold's own noise from the
        weighting models' loss; see [the method](method.md). We therefore select a few more
        weighting terms than the paper's loss would.""",
        """**The draws.** Our survey and sample are independent, and can share a person. The paper
        takes the sample from people not in the survey, so that its selection probability is 0.98
        times a logistic curve, and the linear working model is slightly misspecified.""",
        """**The nonlinear selection model** (Cases 2, 4, 6 and 8) is printed with the second
        covariate twice. We read the repeat as the third.""",
        f"""**Cases S1 to S4.** Where the two arms' probabilities add to more than 1, which happens
        in the tails of S2 and S4, we divide both by their sum. The paper gives no noise for the
        continuous outcome, and we use N(0, 1). Its formulas give us samples of {sizes.min():,.0f}
        to {sizes.max():,.0f} rows on average, where it reports about 5,500.""",
        """**The true effect** is the superpopulation's, exact or by numerical integration, and not
        that of the 50,000 people drawn.""",
    )
    yield paragraph(
        """When both sets of models are misspecified, coverage depends on the bias, and hence on
        such details. Agreement should be expected only where the intervals are meant to cover."""
    )
