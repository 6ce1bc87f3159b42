"""From the text of a formula to its terms.

patsy parses the text. The tree is expanded here, because patsy's own expansion recurses once for
each term and cannot be stopped before a power of a long sum fills the memory.
"""

import functools
import tokenize
from collections.abc import Iterable
from dataclasses import dataclass

from patsy import PatsyError
from patsy.parse_formula import ParseNode, parse_formula

from drsurvey.exceptions import DataError
from drsurvey.formulas.limits import check_size

Term = tuple[str, ...]  # the code of each factor; the empty term is the intercept


@dataclass(frozen=True)
class Formula:
    """The terms on each side of the tilde, the intercept left out."""

    left: tuple[Term, ...]
    right: tuple[Term, ...]
    has_intercept: bool


def parse(text: object, argument: str) -> Formula:
    """Parse the formula given as `argument`. Text without a tilde is a right side."""
    if not isinstance(text, str):
        raise DataError(
            f"{argument} must be a string, not {type(text).__name__}. Name the columns in it, "
            "or pass arrays to DRSurveyModel itself."
        )
    try:
        return _parse(text)
    except (PatsyError, SyntaxError, tokenize.TokenError) as error:
        cause = getattr(error, "message", None) or error.args[0]
        raise DataError(
            f"{argument}={text[:200]!r} cannot be read: {cause}. Join terms with +, : or *, put "
            'arithmetic inside I(), and write unusual column names as Q("name").'
        ) from None


def distinct(terms: Iterable[Term]) -> list[Term]:
    """Keep the first of terms that have the same factors, such as a:b and b:a."""
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


@functools.lru_cache(maxsize=32)
def _parse(text: str) -> Formula:
    *left, right = parse_formula(text).args
    terms = _expand(right, start=[()])
    outcomes = _expand(left[0]) if left else []
    return Formula(tuple(outcomes), tuple(term for term in terms if term), () in terms)


def _expand(node: ParseNode, start: Iterable[Term] = ()) -> list[Term]:
    """Expand a sum, walking down its left edge in a loop."""
    steps = []
    while node.type in ("+", "-") and len(node.args) == 2:
        steps.append((node.type, node.args[1]))
        node = node.args[0]
    steps.append(("+", node))
    terms = {frozenset(term): term for term in start}
    for sign, operand in reversed(steps):
        if operand.type in ("+", "-") and len(operand.args) == 1:
            sign, operand = "+" if sign == operand.type else "-", operand.args[0]
        adding = (sign == "+") != (operand.type == "ZERO")
        found, before = _expand_operand(operand), len(terms)
        for term in found:
            if adding:
                terms.setdefault(frozenset(term), term)
            else:
                terms.pop(frozenset(term), None)
        if not adding and len(terms) == before and any(found):
            name = ":".join(found[-1])
            raise PatsyError(f"- removes terms, but {name} is not among those before it")
    return list(terms.values())


def _expand_operand(node: ParseNode) -> list[Term]:
    if node.type in ("ZERO", "ONE"):
        return [()]
    if node.type == "PYTHON_EXPR":
        return [(node.token.extra,)]
    if node.type in ("+", "-"):
        return _expand(node)
    if node.type == "NUMBER":
        raise PatsyError(f"the number {node.token.extra} is not a term")
    if node.type == "~":
        raise PatsyError("it has more than one ~")
    left = _expand(node.args[0])
    if node.type == "**":
        return _power(left, node.args[1])
    right = _expand(node.args[1])
    if node.type == "/":
        return distinct(left + _interact([sum(left, ())], right))
    products = _interact(left, right)
    return products if node.type == ":" else distinct(left + right + products)


def _interact(left: list[Term], right: list[Term]) -> list[Term]:
    if () in left or () in right:
        raise PatsyError("the intercept cannot be part of an interaction")
    products: dict[frozenset[str], Term] = {}
    for a in left:
        for b in right:
            products.setdefault(frozenset(a + b), tuple(dict.fromkeys(a + b)))
        check_size(0, len(products))
    return list(products.values())


def _power(base: list[Term], exponent: ParseNode) -> list[Term]:
    text = exponent.token.extra if exponent.type in ("ONE", "NUMBER") else ""
    if not text.isdigit() or int(text) < 1:
        raise PatsyError("** needs a positive whole number")
    if len(base) == 1 and int(text) > 1:
        name = ":".join(base[0])
        raise PatsyError(f"{name}**{text} would mean {name} alone; the power is I({name}**{text})")
    terms = base
    for _ in range(1, min(int(text), len(base))):
        terms = distinct(terms + _interact(base, terms))
    return terms
