"""What the summaries of a sensitivity analysis and of a projection say."""

import math
from collections.abc import Mapping

import pandas as pd

from drsurvey.data.messages import listing
from drsurvey.fitted.record import Record
from drsurvey.postestimation.trust.sensitivity import HiddenCauses
from drsurvey.reporting.formatting import measured, p_text, percent, rounded
from drsurvey.reporting.summary import estimand
from drsurvey.reporting.tables import Summary, TextTable


def _gain(cf_d: float) -> str:
    return percent(cf_d) + " or more" * bool(cf_d >= 1)


def quantity(record: Record, effect: str | None = None) -> str:
    """One of a fit's effects in words, or any of them."""
    labels = record.labels
    whose = "sample" if record.spec.target == "sample" else "population"
    where = " in the sample" * (whose == "sample")
    where = where if labels.kept_share is None else f" in the trimmed {whose}"
    if labels.treatment is None:
        return f"mean of {labels.quantity}{where}"
    cause = labels.treatment
    if labels.levels:
        level = "" if effect is None else f" = {labels.levels[labels.effects.index(effect)]}"
        cause += f"{level} (against {labels.control_level})"
    return f"effect of {cause} on {labels.quantity}{where}"


def _causes(record: Record) -> str:
    if record.labels.treatment is None:
        return "selection into the sample"
    if record.spec.target == "sample":
        return "treatment"
    return "treatment or of selection into the sample"


def verdict(
    record: Record, scenario: HiddenCauses, row: pd.Series, benchmarks: pd.DataFrame, alpha: float
) -> str:
    """One effect's sensitivity, as a paper would report it."""
    labels = record.labels
    estimate, low, high, lower, upper = (
        rounded(row[key], row["std_err"])
        for key in ("estimate", "low", "high", "ci_lower", "ci_upper")
    )
    aligned = f", with a correlation of {abs(scenario.rho):g} between the two,"
    text = (
        f"The estimated {quantity(record, str(row.name))} is {estimate}. Unmeasured causes of "
        f"{_causes(record)} that explained {percent(scenario.cf_y)} of the outcome's residual "
        f"variance and {percent(scenario.cf_d)} of the weights' mean square"
        f"{aligned if abs(scenario.rho) < 1 else ''} would leave it between {low} and {high} "
        f"(one-sided {100 * (1 - alpha):g}% confidence limits {lower} and {upper})."
    )
    if scenario.rho and (labels.treatment is not None or scenario.null):
        text += (
            f" They would have to explain {percent(row['robustness_value'])} of both to bring it "
            f"to {scenario.null:g}"
        )
        if row["robustness_value_ci"]:
            text += f", and {percent(row['robustness_value_ci'])} to bring its limit there."
        else:
            text += ", and its confidence limits include that value without them."
    if len(benchmarks):
        shares = (
            f"{percent(b['cf_y'])} and {_gain(b['cf_d'])} for {name}"
            for name, b in benchmarks.iterrows()
        )
        text += f" Among the measured covariates, those shares are {'; '.join(shares)}."
    if strong := [str(name) for name in benchmarks.index[benchmarks["high"] == math.inf]]:
        text += f" A hidden cause as strong as {' or '.join(strong)} would leave it unbounded."
    if "e_value" in row:
        text += (
            f" The ratio of {row['ratio']:.2f} has an E-value of {row['e_value']:.2f} "
            f"({row['e_value_ci']:.2f} for its {100 * (1 - alpha):g}% confidence interval)."
        )
    return text


def _caveats(record: Record, benchmarks: Mapping[str, pd.DataFrame]) -> list[str]:
    texts, shares = [], pd.concat(benchmarks.values())[["cf_y", "cf_d"]]
    if idle := list(dict.fromkeys(shares.index[(shares == 0).any(axis=1)])):
        texts.append(
            f"A share of 0% for {listing(idle)} means that its gain is lost in the noise of the "
            "two fits, not that it has none. Prefer a stronger benchmark."
        )
    if strong := list(dict.fromkeys(shares.index[shares["cf_d"] >= 1])):
        texts.append(
            f"The weights' mean square at least doubles with {listing(strong)}. A benchmark's cf_d "
            "is that gain, relative to the fit without it, and from 100% on it sets no bound."
        )
    if record.labels.measure.is_censored:
        texts.append(
            "The residual variance is that of the pseudo-outcome, and so includes the noise of "
            "censoring. The bounds assume that the hidden causes do not affect censoring."
        )
    if record.labels.measure.kind == "rate":
        texts.append(
            "The residual variance is that of the rows' rates. In it, and in the weights' mean "
            "square, a row counts by its exposure."
        )
    if record.labels.n_shared < len(record.labels.columns):
        texts.append(
            "The bounds still assume that the sample-only terms do not affect who is in the "
            "sample, given the shared terms."
        )
    return texts


def sensitivity_summary(
    record: Record,
    scenario: HiddenCauses,
    frame: pd.DataFrame,
    benchmarks: Mapping[str, pd.DataFrame],
    alpha: float,
) -> Summary:
    unit, level = frame["std_err"].min(), f"{100 * (1 - alpha):g}%"
    keys = ["ci_lower", "low", "estimate", "high", "ci_upper"]
    title = (
        f"{estimand(record.labels, record.spec)}, with hidden causes of cf_y = {scenario.cf_y:g}, "
        f"cf_d = {scenario.cf_d:g} and rho = {scenario.rho:g}"
    )
    rows = [[str(name), *(measured(row[k], unit) for k in keys)] for name, row in frame.iterrows()]
    header = ["", f"{level} limit", "low bound", "estimate", "high bound", f"{level} limit"]
    tables = [TextTable(rows, header, title)]
    if record.labels.treatment is not None or scenario.null:
        shares = frame[["robustness_value", "robustness_value_ci"]]
        rows = [[str(name), *map(percent, row)] for name, *row in shares.itertuples()]
        title = f"Robustness values: the cf_y = cf_d that reaches {scenario.null:g}"
        tables.append(TextTable(rows, ["", "for the bound", "for its limit"], title))
    if "e_value" in frame:
        ratios = frame[["ratio", "e_value", "e_value_ci"]]
        rows = [[str(name), *(f"{x:.3f}" for x in row)] for name, *row in ratios.itertuples()]
        header = ["", "ratio", "E-value", "for its interval"]
        tables.append(TextTable(rows, header, "E-values, for hidden causes of treatment alone"))
    for effect, table in benchmarks.items():
        rows = [
            [str(name), percent(b["cf_y"]), _gain(b["cf_d"]), f"{b['rho']:.2f}"]
            + [
                "unbounded" if math.isinf(b[key]) else measured(b[key], unit)
                for key in ("delta_theta", "low", "high")
            ]
            for name, b in table.iterrows()
        ]
        header = ["", "cf_y", "cf_d", "rho", "change without it", "low bound", "high bound"]
        title = f"Benchmarks for {effect}, and the bounds if a hidden cause were as strong"
        tables += [TextTable(rows, header, title)] if rows else []
    verdicts = [
        verdict(record, scenario, row, benchmarks[str(k)], alpha) for k, row in frame.iterrows()
    ]
    return Summary(tables, verdicts + _caveats(record, benchmarks))


def tests_table(frame: pd.DataFrame, title: str) -> TextTable:
    rows = [
        [str(t.Index), f"{t.statistic:.2f}", f"{t.df_num}", f"{t.df_denom:,.1f}", p_text(t.p_value)]
        for t in frame.itertuples()
    ]
    return TextTable(rows, ["", "F", "df", "denominator df", "P>F"], title)
