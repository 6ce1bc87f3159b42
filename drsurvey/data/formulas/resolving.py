"""The names in a term's code: columns of the data sets, or the caller's functions and constants."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from drsurvey.data.formulas.factors import Factor
from drsurvey.data.formulas.scope import Scope, is_standard
from drsurvey.data.formulas.syntax import describe
from drsurvey.data.formulas.variables import Variable
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError

_FROM_R = {
    "factor": "C",
    "ns": "cr",
    "s": "cr",
    "poly": "bs",
    "ifelse": "np.where",
    "cut": "pd.cut",
}
_SPECIALS = {
    "offset": "offset() can only be added to the outcome's formula, as a term of its own.",
    "Surv": "Surv() can only be the whole left side of the outcome's formula.",
}


def columns_meant(code: str, columns: set[Any], caller: Mapping[str, Any]) -> list[str]:
    """The names in a term's code that stand for columns, perhaps in another spelling."""
    expression = describe(code)
    names = [
        name
        for name in expression.names
        if name in columns or not (name in caller or is_standard(name))
    ]
    return [*names, *expression.quoted] or list(expression.names)


@dataclass
class Resolver:
    """Resolves names: a column of either data set first, and only then the caller's scope."""

    sample: Table
    survey: Table
    caller: Mapping[str, Any]
    scope: Scope = field(default_factory=Scope)

    def factor(self, code: str) -> Factor:
        """Return the unfitted factor of some code, refusing names that cannot be resolved."""
        expression = describe(code)
        columns = [name for name in expression.names if name in self.sample or name in self.survey]
        others = [name for name in expression.names if name not in columns]
        columns += expression.quoted
        for name in expression.functions:
            if not self._capture(name, called=True):
                known = _FROM_R.get(name, f"np.{name}" if name in vars(np) else None)
                remedy = f"Use {known}()." if known else "Define or import it before the call."
                remedy = _SPECIALS.get(name, remedy)
                raise DataError(f"The function {name}() in {code} is not known. {remedy}")
        absent = [name for name in others if not self._capture(name, called=False)]
        if not columns and not absent:
            absent = [name for name in others if name not in ("np", "patsy")]
        for name in absent + columns:
            if name in absent and name in self.caller:
                remedy = " A formula reads variables from the data sets only: add it as a column."
            elif name in absent and code in self.sample:
                remedy = f' Write the column as Q("{code}").'
            else:
                remedy = ""
            self.sample.require(name, remedy)
        if not columns:
            raise DataError(f"The term {code} uses no column of the data. Remove it.")
        return Factor(code, code, dict.fromkeys(columns, Variable()))

    def _capture(self, name: str, *, called: bool) -> bool:
        n, m = len(self.sample), len(self.survey)
        return self.scope.capture(name, self.caller, called=called, lengths=(n, m, n + m))
