"""A study cut down to some of its rows, in both frames."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats, Ints, dense
from drsurvey.data.formulas.matrix import keep_columns
from drsurvey.data.formulas.rank import independent_columns
from drsurvey.data.messages import count
from drsurvey.exceptions import DataError, Note
from drsurvey.outcomes.reading import Outcome
from drsurvey.study.disclosure import rare_cells
from drsurvey.study.groups import check_groups
from drsurvey.study.study import Study
from drsurvey.study.treatment import LEAST_ARM

_DESCRIBED = 5


def _switches(study: Study) -> list[int]:
    """The columns that have two values in both frames together, as a level's indicator has."""
    return [
        j
        for j in range(1, study.exog.shape[1])
        if len(pd.unique(study.exog[:50, j])) <= 2
        and len(pd.unique(np.concatenate([study.exog[:, j], study.survey_exog[:, j]]))) == 2
    ]


def _with_counterparts(study: Study, sample: Bools, survey: Bools) -> tuple[Bools, Bools]:
    """A level that the cut takes from one frame goes from the other too."""
    by_term: dict[str, list[int]] = {}
    for j in _switches(study):
        by_term.setdefault(study.labels.terms[j], []).append(j)
    cells = []
    for columns in by_term.values():
        both = np.vstack([study.exog[:, columns], study.survey_exog[:, columns]])
        cells.append(
            np.split(np.unique(both, axis=0, return_inverse=True)[1].ravel(), [len(sample)])
        )
    while True:
        before = sample.sum() + survey.sum()
        for own, other in cells:
            sample = sample & np.isin(own, other[survey])
            survey = survey & np.isin(other, own[sample])
        if sample.sum() + survey.sum() == before:
            return sample, survey


def _differences(study: Study, weights: Floats, kept: Bools) -> str:
    """The columns whose means the cut moves most."""
    x, shares = study.survey_exog[:, 1:], weights / weights.sum()
    before, after = shares @ x, (shares * kept) @ x / (shares @ kept)
    spread = np.sqrt(
        [shares @ np.square(column - m) for column, m in zip(x.T, before, strict=True)]
    )
    moves = (after - before) / np.where(spread > 0, spread, np.inf)
    return ", ".join(
        f"{study.labels.columns[j + 1]} from {_figure(before[j])} to {_figure(after[j])} "
        f"({moves[j]:+.2f} SD)"
        for j in np.argsort(-np.abs(moves), kind="stable")[:_DESCRIBED]
    )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _rare_columns(study: Study, arms: Mapping[str, Ints]) -> tuple[str, ...]:
    """Indicators that the cut leaves with so few people that their coefficients tell about them."""
    found = [
        study.labels.columns[j]
        for j in _switches(study)
        if rare_cells(1 * (study.exog[:, j] == study.exog[0, j]), arms, study.groups)
    ]
    return tuple(dict.fromkeys([*study.recipe.rare, *found]))


def _cut_arms(study: Study, sample: Bools) -> dict[str, Ints]:
    renumbered = np.cumsum(sample) - 1
    arms = {arm: renumbered[rows[sample[rows]]] for arm, rows in study.arms.items()}
    for arm, rows in arms.items():
        if len(rows) < LEAST_ARM:
            part = "the sample" if len(arms) == 1 else f"the {arm} arm"
            raise DataError(
                f"Trimming leaves {count(len(rows), 'row')} of {part}, too few to fit. Give a "
                "larger threshold."
            )
    return arms


def cut_down(study: Study, sample: Bools, survey: Bools, family: Any, rule: str) -> Study:
    """The study of the marked rows. Its columns keep their meaning; those left redundant go."""
    sample, survey = _with_counterparts(study, sample, survey)
    if sample.all() and survey.all():
        note = Note(f"trimmed() cut nothing: all of both frames are among {rule}.")
        return replace(study, notes=tuple(dict.fromkeys([*study.notes, note])))
    arms, labels, weights = _cut_arms(study, sample), study.labels, study.design.weights
    endog, survey_rows = study.endog[sample], study.survey_rows[survey]
    follow_up = study.follow_up and study.follow_up.take(sample)
    exposure = None if study.exposure is None else study.exposure[sample]
    outcome = Outcome(endog, labels.measure, follow_up, exposure)
    notes, observed = outcome.check(labels.outcome, arms, family), outcome.observed(arms)
    groups = None if study.groups is None else pd.factorize(study.groups[sample])[0]
    notes += [] if groups is None else check_groups(groups, observed)
    exog = np.asfortranarray(study.exog[sample])
    survey_exog = np.asfortranarray(study.survey_exog[survey])
    kept, found = independent_columns(exog, survey_exog, labels.columns)
    design = study.design.subset(np.isin(np.arange(len(weights)), survey_rows))
    share = float(weights[survey_rows].sum() / weights[study.survey_rows].sum())
    text = (
        f"Trimmed to {rule}: {share:.1%} of the population is left, with {sample.sum():,} of "
        f"{len(sample):,} sample rows."
    )
    if not survey.all():
        moved = _differences(study, weights[study.survey_rows], survey)
        text += f" The estimates are for that part alone. Its means differ most in {moved}."
    notes += [*found, *design._sampling(survey_rows).doubt_domain(), Note(text)]
    columns = tuple(study.recipe.columns[j] for j in kept)
    cut = replace(
        study,
        endog=endog,
        follow_up=follow_up,
        exposure=exposure,
        arms=arms,
        exog=keep_columns(exog, kept),
        survey_exog=dense(keep_columns(survey_exog, kept)),
        groups=groups,
        index=study.index[sample],
        sample_rows=study.sample_rows[sample],
        survey_rows=survey_rows,
        design=design,
        labels=replace(
            labels,
            columns=tuple(column.name for column in columns),
            terms=tuple(column.term for column in columns),
            n_shared=len(kept),
            n_dropped=labels.n_dropped + int((~sample).sum()),
            kept_share=labels.kept_share if survey.all() else share * (labels.kept_share or 1.0),
        ),
        notes=tuple(dict.fromkeys([*study.notes, *notes])),
        cut_from=study.cut_from and (study.cut_from[0], study.cut_from[1][sample]),
    )
    rare = _rare_columns(cut, observed)
    return replace(cut, recipe=replace(study.recipe, columns=columns, rare=rare))
