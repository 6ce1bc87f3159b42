"""Balance, overlap and weight diagnostics, computed once when a model is fitted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from drsurvey._typing import Floats
from drsurvey.estimation.equations.algebra import RowValues
from drsurvey.estimation.equations.links import LINKS
from drsurvey.estimation.equations.matrices import Columns
from drsurvey.estimation.equations.problem import SURVEY
from drsurvey.estimation.solution import Solution
from drsurvey.exceptions import Note, OverlapWarning
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.positivity import unrepresented_shares

# Shrinkage leaves standardised differences of up to 0.2 where every working model is right.
_LARGE_DIFFERENCE = 0.25
_GROSS_DIFFERENCE = 0.5  # what is left beyond this matters, though chance may have left it
_FALSE_ALARMS = 1e-3  # the chance that noise alone takes any column of any arm past its limit
_LEAST_ESS = 30
_MOST_IN_ONE, _MOST_IN_FIVE = 0.15, 0.3
_MOST_UNCOVERED = 0.2
_NAMED = 3
WHOLE = " sample"  # no arm has this name


@dataclass(frozen=True)
class Diagnostics:
    """Summaries of the weights. They hold no rows."""

    balance: pd.DataFrame  # a row for each column but the intercept
    arms: pd.DataFrame  # a row for each arm
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class Overlap:
    """Inverse probabilities of belonging to one arm, for its own rows and for the population."""

    own: Floats
    population: Floats
    mass: Floats  # how many people each value of `population` represents
    counts: Floats  # people in each of the own rows
    weights: Floats  # of the own rows: `own` times the exposure, summed over a row's people

    @property
    def uncovered(self) -> float:
        """The population's share that is less likely to be in the arm than any of its rows."""
        beyond = self.population > self.own.max() * (1 + 1e-9)
        return float(self.mass[beyond].sum() / self.mass.sum())


def overlaps(analysis: Analysis, solution: Solution) -> dict[str, Overlap]:
    """By arm. With sample-only columns there is one more, WHOLE, for the whole sample.

    The survey then has no probability of treatment, so the weighted sample takes the place of
    the population. It does so too for margins, which have no rows.
    """
    problem, terms, counts = (
        analysis.problem,
        analysis.estimator.inverse_probabilities,
        analysis.counts,
    )
    rows = {name: RowValues(part, solution.coefs) for name, part in problem.segments.items()}
    weights, has_rows, found = analysis.weights(solution), analysis.study.target.has_rows, {}
    mass, population = weights[SURVEY], [SURVEY]
    if analysis.study.labels.has_sample_only:
        link, coef = LINKS[analysis.spec.selection_link], solution.coefs["selection"]
        *sample, survey = (
            link.reciprocal(problem.segments[name].x.predictor(coef), 0)[0]
            for name in (*problem.arms, SURVEY)
        )
        own, people = np.concatenate(sample), np.concatenate([counts[a] for a in problem.arms])
        values, mass = (survey, mass) if has_rows else (own, own * people)
        found[WHOLE] = Overlap(own, values, mass, people, own * people)
        mass, population = own * people, list(problem.arms)
    elif not has_rows:
        mass, population = np.concatenate([weights[a] for a in problem.arms]), list(problem.arms)
    for arm in problem.arms:
        everyone = np.concatenate([rows[name].sum(terms, arm) for name in population])
        found[arm] = Overlap(rows[arm].sum(terms, arm), everyone, mass, counts[arm], weights[arm])
    return found


def _moments(parts: list[Columns], mass: Floats) -> tuple[Floats, Floats]:
    """The weighted mean and standard deviation of each column, over the parts' rows in turn."""
    shares = np.split(mass / mass.sum(), np.cumsum([x.shape[1] for x in parts])[:-1])
    pairs = list(zip(parts, shares, strict=True))
    mean = np.sum([x.totals(share) for x, share in pairs], axis=0)
    square = np.sum([x.squares(share, x.every) for x, share in pairs], axis=0)
    # A column that is constant in the population keeps its unit, the pooled standard deviation.
    varies = square - mean**2 > 1e-10 * square
    return mean, np.sqrt(np.where(varies, square - mean**2, 1.0))


def _effective_size(weights: Floats, counts: Floats) -> float:
    """Kish's effective sample size, where each row's weight is shared by `counts` units."""
    return float(weights.sum() ** 2 / (weights @ (weights / counts)))


def _largest_units(shares: Floats, counts: Floats) -> Floats:
    """The five largest shares of single units, in decreasing order."""
    each = shares / counts
    rows = np.argpartition(each, max(len(each) - 5, 0))[-5:]
    return np.sort(np.repeat(each[rows], np.minimum(counts[rows], 5).astype(int)))[::-1][:5]


def diagnose(analysis: Analysis, solution: Solution) -> Diagnostics:
    """Compare each arm with the population, and note what needs attention."""
    problem, overlap = analysis.problem, overlaps(analysis, solution)
    segments, shared, names = problem.segments, problem.n_shared, problem.names
    mean, sd = _moments([segments[SURVEY].x], problem.weights[SURVEY])
    if WHOLE in overlap:
        own = _moments([segments[arm].x for arm in problem.arms], overlap[WHOLE].weights)
        mean[shared:], sd[shared:] = own[0][shared:], own[1][shared:]

    balance, arms, notes = {}, {}, []
    for arm in problem.arms:
        x, weights = segments[arm].x, overlap[arm].weights
        counts, shares = overlap[arm].counts, weights / weights.sum()
        n, largest = problem.arm_sizes[arm], _largest_units(shares, counts)
        before, after = ((x.totals(w) - mean) / sd for w in (counts / n, shares))
        balance[f"{arm}_before"], balance[f"{arm}_after"] = before[1:], after[1:]
        arms[arm] = facts = {
            "nobs": n,
            "ess": _effective_size(weights, counts),
            "weight_ratio": weights.sum() / problem.weights[SURVEY].sum(),
            "top1_share": largest[0],
            "top5_share": largest.sum(),
            "uncovered": max(overlap[k].uncovered for k in (arm, WHOLE) if k in overlap),
            "max_smd_before": np.abs(before[1:]).max(initial=0),
            "max_smd_after": np.abs(after[1:]).max(initial=0),
            "residual": solution.residual,
        }
        worst = _imbalanced_columns(analysis, arm, shares, after, sd)
        modelled = solution.selected[problem.model_name("outcome", arm)]
        omitted = [names[j] for j in worst[:_NAMED] if not modelled[j]]
        poor = {names[j]: after[j] for j in worst}
        unrepresented = unrepresented_shares(analysis, arm, weights)
        if text := _describe_problems(problem.describe(arm), facts, poor, omitted, unrepresented):
            notes.append(Note(f"{text} {_remedy(analysis, overlap)}", OverlapWarning))
    return Diagnostics(
        pd.DataFrame(balance, index=list(names[1:])),
        pd.DataFrame(list(arms.values()), index=list(arms)),
        tuple(notes),
    )


def _imbalanced_columns(
    analysis: Analysis, arm: str, shares: Floats, difference: Floats, sd: Floats
) -> list[int]:
    """The worst few columns whose difference is gross, or large and beyond sampling noise."""
    problem = analysis.problem
    d, size = problem.weights[SURVEY], np.abs(difference)
    z = -ndtri(_FALSE_ALARMS / (2 * len(size) * len(problem.arms)))
    counts = analysis.counts
    least_own = 1 / _effective_size(shares, counts[arm])
    least_survey = (np.arange(len(size)) < problem.n_shared) / _effective_size(d, counts[SURVEY])
    least_survey *= not problem.exact
    limit = np.maximum(_LARGE_DIFFERENCE, z * np.sqrt(least_own + least_survey))
    suspects, found = np.flatnonzero(size > np.minimum(limit, _GROSS_DIFFERENCE)), []
    # Rare levels and clusters are noisier than effective sizes say, so suspects get a closer look.
    for j in suspects[np.argsort(-size[suspects])]:
        x = problem.segments[arm].x.column(j)
        terms = shares * (x - x @ shares) / sd[j]
        groups = problem.groups_of(arm)
        terms = terms / np.sqrt(counts[arm]) if groups is None else np.bincount(groups, terms)
        variance = max(terms @ terms, least_own)
        if j < problem.n_shared:
            x = problem.segments[SURVEY].x.column(j)
            u = (x - x @ d / d.sum()) / (sd[j] * d.sum())
            variance += max(analysis.sampling.cov(u[:, None])[0, 0], least_survey[j])
        if size[j] > min(z * np.sqrt(variance), _GROSS_DIFFERENCE):
            found.append(int(j))
        if len(found) > _NAMED:
            break
    return found


def best_threshold(sums: Floats, mass: Floats) -> float:
    """The optimal trimming threshold: the bound on the summed weights with the least variance."""
    values, codes = np.unique(sums, return_inverse=True)
    people = np.bincount(codes, mass)
    return float(values[np.argmin(np.cumsum(people * values) / np.cumsum(people) ** 2)])


def _remedy(analysis: Analysis, overlap: dict[str, Overlap]) -> str:
    start = "See balance() and plot_overlap()"
    if not analysis.study.target.has_rows:
        return f"{start}, and use the margins of a population that the sample covers."
    if WHOLE not in overlap and analysis.study.labels.kept_share is None:
        sums = np.sum([found.population for found in overlap.values()], axis=0)
        if best_threshold(sums, analysis.sampling.weights) < sums.max():
            return (
                f"{start}. results.trimmed() fits the part of the population that the sample "
                "covers, or choose that part yourself (subset=)."
            )
    return f"{start}, and restrict both data sets to the people whom the sample covers (subset=)."


def _describe_problems(
    arm: str,
    facts: dict[str, float],
    poor: dict[str, float],
    omitted: list[str],
    unrepresented: dict[str, float],
) -> str:
    """Every problem of an arm, as the text of one warning."""
    texts = [
        f"{share:.1%} of the population has a value of {term} that no row of {arm} has."
        for term, share in list(unrepresented.items())[:_NAMED]
    ]
    if unrepresented:
        texts.append("Positivity fails for them, so their outcome in it is extrapolated.")
    if poor:
        listed = ", ".join(f"{name} ({value:+.2f})" for name, value in list(poor.items())[:_NAMED])
        texts.append(
            f"After weighting, {arm} still differs from the population, in standard deviations "
            f"of {listed}{' and others' * (len(poor) > _NAMED)}."
        )
        texts.append(
            f"Its outcome model leaves out {', '.join(omitted)}, so the interval does not allow "
            "for any effect of that difference."
            if omitted
            else "Its outcome model extrapolates across that gap. The interval is wider for it, "
            "and holds only if the model does."
        )
    if facts["uncovered"] > _MOST_UNCOVERED:
        texts.append(
            f"About {facts['uncovered']:.0%} of the population does not overlap with {arm}: they "
            "are less likely to be in it than any of its rows."
        )
    heavy = facts["top1_share"] > _MOST_IN_ONE or facts["top5_share"] > _MOST_IN_FIVE
    if heavy or facts["ess"] < _LEAST_ESS:
        texts.append(
            f"The estimate rests on few rows of {arm}: its {facts['nobs']:,} rows have an "
            f"effective sample size of {facts['ess']:,.0f}. The heaviest holds "
            f"{facts['top1_share']:.0%} of its weight, and the heaviest five "
            f"{facts['top5_share']:.0%} (results.weights.nlargest())."
        )
    return " ".join(texts)
