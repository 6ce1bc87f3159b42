"""Surv() and offset() in a formula, which are alternatives to the keywords status and offset."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from patsy import PatsyError
from patsy.parse_formula import ParseNode, parse_formula

from drsurvey.arguments import ModelOptions
from drsurvey.exceptions import DataError

_SURV = ("time", "event")


@dataclass(frozen=True)
class FormulaCode:
    """A keyword's value that stood in the formula, and so is code."""

    code: str


def extract_specials(
    formula: Any, options: ModelOptions, caller: Mapping[str, Any]
) -> tuple[Any, ModelOptions]:
    """Move them from the formula to the options. A caller's own offset() stays a term."""
    if not isinstance(formula, str) or not re.search(r"\b(Surv|offset)\s*\(", formula):
        return formula, options
    try:
        *left, right = parse_formula(formula).args
    except (PatsyError, SyntaxError):
        return formula, options  # parse() explains
    edits, found = [], {}
    for node in left:
        if call := _call(node, "Surv"):
            time, found["status"] = _read_surv(call, node.token.extra)
            edits.append((node.origin, time))
    for node in () if callable(caller.get("offset")) else _added(right):
        if call := _call(node, "offset"):
            if "offset" in found or len(call.args) != 1 or call.keywords:
                raise DataError(
                    "A formula takes one offset() of one value, as in offset(np.log(years)). "
                    "Add up several inside it."
                )
            found["offset"] = ast.unparse(call.args[0])
            edits.append((node.origin, "1"))
    for name in found:
        if getattr(options, name) is not None:
            raise DataError(f"The {name} is given twice: in the formula, and as {name}=. Keep one.")
    for origin, text in sorted(edits, key=lambda edit: -edit[0].start):
        formula = formula[: origin.start] + text + formula[origin.end :]
    written: dict[str, Any] = {name: FormulaCode(code) for name, code in found.items()}
    return formula, replace(options, **written)


def _added(node: ParseNode) -> list[ParseNode]:
    """The operands that a sum adds."""
    found = []
    while node.type in ("+", "-") and len(node.args) == 2:
        found += [node.args[1]] * (node.type == "+")
        node = node.args[0]
    return [*found, node]


def _call(node: ParseNode, name: str) -> ast.Call | None:
    if node.type != "PYTHON_EXPR":
        return None
    try:
        root = ast.parse(node.token.extra, mode="eval").body
    except SyntaxError:
        return None
    return root if isinstance(root, ast.Call) and getattr(root.func, "id", None) == name else None


def _read_surv(call: ast.Call, text: str) -> tuple[str, str]:
    """The code of the time, as a term, and that of the status."""
    given = dict(zip(_SURV, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    n_given = len(call.args) + len(call.keywords)
    if "time2" in given or len(call.args) > 2:
        raise DataError(
            f"{text} has a start and a stop. Late entry and covariates that change over time are "
            "out of scope: measure every time from when the arm was assigned, and write "
            "Surv(time, event)."
        )
    if n_given != 2 or set(given) != set(_SURV):
        raise DataError(f"{text} cannot be read. Write Surv(time, event), with those two alone.")
    time, event = (ast.unparse(given[name]) for name in _SURV)
    return time if isinstance(given["time"], ast.Name | ast.Call) else f"I({time})", event
