"""The results of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from drsurvey.checks import check_flag, check_option
from drsurvey.fitted.record import Record
from drsurvey.postestimation.trust.sensitivity import Exposed, HiddenCauses, e_values
from drsurvey.reporting import verdicts
from drsurvey.reporting.tables import Printed, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class LowAndHigh(NamedTuple):
    low: float
    high: float


def chosen_effects(effects: list[str], effect: str | None) -> list[str]:
    if effect is not None:
        check_option("effect", effect, effects)
    return effects if effect is None else [effect]


class SensitivityResults(Printed):
    """How far hidden causes of a given strength could move an estimate.

    With several effects, each number below is a Series and each pair a DataFrame, by effect.

    Attributes
    ----------
    bounds : (low, high)
        The estimate, less and plus the greatest bias.
    robustness_value, robustness_value_ci : float
        The ``cf_y = cf_d`` at which a bound, or its confidence limit, reaches ``null``.
    e_value, e_value_ci : float or None
        The E-values of the ratio of the means and of its interval. None unless the outcome is a
        risk, a count or a rate, or has the Gamma family, and both means are above 0.
    benchmarks : DataFrame
        For each benchmark its ``cf_y``, ``cf_d`` and ``rho``; ``delta_theta``, the change in the
        estimate when it is left out; and the bounds ``low`` and ``high`` for a hidden cause with
        its ``cf_y`` and ``cf_d``, at the analysis's ``rho``. Its ``cf_d`` is a gain relative to
        the fit without it. One of 1 or more is given as 1, and its bounds are infinite.
    sentence : str
        The result in words, for a paper.
    """

    def __init__(
        self,
        record: Record,
        scenario: HiddenCauses,
        effects: Mapping[str, Exposed],
        benchmarks: Mapping[str, pd.DataFrame],
        ratios: pd.DataFrame | None,
        alpha: float,
    ) -> None:
        self._record, self._scenario, self._effects = record, scenario, effects
        self._ratios, self._alpha, self._benchmarks = ratios, alpha, {}
        for name, table in benchmarks.items():
            strength = scenario.strength(table["cf_y"], table["cf_d"])
            low, high = (effects[name].limit(side, strength) for side in (-1, 1))
            self._benchmarks[name] = table.assign(low=low, high=high)
        frame, tables = self.summary_frame(), self._benchmarks
        self.bounds = self._pairs(frame[["low", "high"]])
        self.robustness_value = self._numbers(frame, "robustness_value")
        self.robustness_value_ci = self._numbers(frame, "robustness_value_ci")
        self.e_value = self._numbers(frame, "e_value")
        self.e_value_ci = self._numbers(frame, "e_value_ci")
        self.benchmarks = pd.concat(tables, names=["effect"])
        if len(effects) == 1:
            self.benchmarks = self.benchmarks.droplevel("effect")
        self.sentence = " ".join(self.summary().notes[: len(effects)])

    @staticmethod
    def _pairs(frame: pd.DataFrame) -> Any:
        if len(frame) == 1:
            return LowAndHigh(*frame.iloc[0].tolist())
        return frame.set_axis(list(LowAndHigh._fields), axis=1)

    @staticmethod
    def _numbers(frame: pd.DataFrame, column: str) -> Any:
        if column not in frame:
            return None
        return float(frame[column].iloc[0]) if len(frame) == 1 else frame[column]

    def conf_int(self, alpha: float | None = None) -> Any:
        """Confidence limits for :attr:`bounds`, each one-sided at level ``1 - alpha``.

        They allow for the sampling error of the greatest bias too. `alpha` is the analysis's own
        unless it is given.
        """
        alpha, strength = self._alpha if alpha is None else alpha, self._scenario.strength()
        rows = [
            [e.limit(side, strength, alpha) for side in (-1, 1)] for e in self._effects.values()
        ]
        return self._pairs(pd.DataFrame(rows, index=list(self._effects)))

    def summary_frame(self) -> pd.DataFrame:
        """All of the figures but the benchmarks, in a row for each effect."""
        scenario, alpha, rows = self._scenario, self._alpha, []
        strength, null = scenario.strength(), scenario.null
        for k, effect in enumerate(self._effects.values()):
            row = {
                "estimate": effect.estimate,
                "std_err": effect.std_err(0.0),
                "low": effect.limit(-1, strength),
                "high": effect.limit(1, strength),
                "std_err_low": effect.std_err(-strength),
                "std_err_high": effect.std_err(strength),
                "ci_lower": effect.limit(-1, strength, alpha),
                "ci_upper": effect.limit(1, strength, alpha),
                "robustness_value": scenario.equal_shares(effect.strength_to_reach(null)),
                "robustness_value_ci": scenario.equal_shares(effect.strength_to_reach(null, alpha)),
            }
            if self._ratios is not None:
                ratio = self._ratios[["estimate", "ci_lower", "ci_upper"]].to_numpy()[k]
                row["ratio"], (row["e_value"], row["e_value_ci"]) = ratio[0], e_values(*ratio)
            rows.append(row)
        return pd.DataFrame(rows, index=list(self._effects))

    def summary(self) -> Summary:
        """The bounds, the robustness values and the benchmarks, and :attr:`sentence` below them."""
        return verdicts.sensitivity_summary(
            self._record, self._scenario, self.summary_frame(), self._benchmarks, self._alpha
        )

    def plot(
        self, ax: Axes | None = None, *, limit: bool = False, effect: str | None = None
    ) -> Figure:
        """Draw contours of the bound that faces ``null``, over ``cf_d`` and ``cf_y``.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        limit : bool
            Draw the bound's confidence limit in its place.
        effect : str, optional
            One of several effects. By default each has a panel.
        """
        from drsurvey.reporting.plots import contours

        shown = {name: self._effects[name] for name in chosen_effects(list(self._effects), effect)}
        alpha = self._alpha if check_flag("limit", limit) else None
        return contours.plot_contours(
            self._record, self._scenario, shown, self._benchmarks, alpha, ax
        )

    def _brief(self) -> Summary:
        return self.summary()
