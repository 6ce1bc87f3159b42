"""Evaluating a query in pandas' syntax, with three-valued logic as in R and SQL."""

import ast
import datetime
import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.data.column_arguments import find_column
from drsurvey.data.dtype_inference import Views
from drsurvey.data.queries.calls import Call, Partial, has_rows, is_truth, lists_missing
from drsurvey.data.queries.syntax import is_negation
from drsurvey.exceptions import DataError

# With unknown between false and true, "and" is the least, "or" the greatest and "not" the mirror.
_UNKNOWN = 0.5
_NUMPY = (
    "abs sqrt exp expm1 log log1p log10 floor ceil sin cos tan sinh cosh tanh arcsin arccos "
    "arctan arctan2 arcsinh arccosh arctanh inf"
)
_WORDS: dict[str, Any] = {name: getattr(np, name) for name in _NUMPY.split()} | {
    "Inf": np.inf,
    "Timestamp": pd.Timestamp,
    "datetime": datetime.datetime,
    "list": list,
    "tuple": tuple,
}
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def as_truth(data: pd.DataFrame, mask: Any, owner: str) -> Floats:
    """A mask as 1 for true, 0 for false and a half for missing."""
    values = find_column(data, mask, "subset", owner).values
    known = values.notna().to_numpy()
    if values.dtype.kind != "b" and not values[known].isin([True, False, 0, 1]).all():
        raise DataError(
            f"The subset of the {owner} must be true or false in each row. Give a comparison, "
            f"such as 'age >= 65' or {owner}['age'] >= 65."
        )
    truth = np.full(len(data), _UNKNOWN)
    truth[known] = values[known].to_numpy(dtype=bool)
    return truth


class Evaluator:
    """Evaluates a tree on a frame. A subclass says what the columns look like."""

    def __init__(self, data: pd.DataFrame, owner: str, scope: Mapping[str, Any]) -> None:
        self.data, self.owner, self.scope = data, owner, scope
        self.overruled: dict[str, int] = {}  # by function, rows that it called true on no evidence

    def column(self, name: str) -> pd.Series:
        raise NotImplementedError

    def views(self, node: ast.expr) -> Views:
        """The columns that one condition sees otherwise than `column` gives them."""
        raise NotImplementedError

    def decide(self, node: ast.expr) -> Floats:
        """The truth of a condition in each row."""
        if isinstance(node, ast.BoolOp):
            combine = np.minimum if isinstance(node.op, ast.And) else np.maximum
            return functools.reduce(combine, map(self.decide, node.values))
        if is_negation(node):
            return 1 - self.decide(node.operand)  # type: ignore[attr-defined]
        if isinstance(node, ast.Compare) and len(node.ops) > 1:
            steps = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            pairs: list[ast.expr] = [ast.Compare(a, [op], [b]) for a, op, b in steps]
            return self.decide(ast.BoolOp(ast.And(), pairs))
        if isinstance(node, ast.Compare) and _asks_if_missing(node):
            known = np.broadcast_to(self.value(node.left, {})[1], len(self.data))
            return 1.0 * (known == isinstance(node.ops[0], ast.Eq))
        return self.test(node, self.views(node))

    def test(self, node: ast.expr, views: Views) -> Floats:
        """The truth of a condition that has no "and", "or" or "not" at its top."""
        if isinstance(node, ast.Compare):
            sides = self.value(node.left, views), self.value(node.comparators[0], views)
            value, known = self._compare(node.ops[0], *sides)
        else:
            value, known = self.value(node, views)
        if np.ndim(value) == 0:
            value = np.full(len(self.data), value)
        return np.where(known, as_truth(self.data, value, self.owner), _UNKNOWN)

    def value(self, node: Any, views: Views) -> Partial:
        """A node's value, and the rows in which it is known. In the others it is missing."""
        known: Any = True

        def of(child: Any) -> Any:
            nonlocal known
            value, there = self.value(child, views)
            known = known & there
            return value

        if node is None or isinstance(node, ast.Constant):
            return getattr(node, "value", None), True
        if isinstance(node, ast.Name):
            value = views[node.id] if node.id in views else self._name(node.id)
        elif isinstance(node, ast.BoolOp) and any(_is_flag(part) for part in node.values):
            combine = operator.and_ if isinstance(node.op, ast.And) else operator.or_
            value = functools.reduce(combine, map(of, node.values))
        elif isinstance(node, ast.BoolOp | ast.Compare) or is_negation(node):
            truth = self.decide(node)
            value = pd.Series(
                pd.arrays.BooleanArray(truth == 1, truth == _UNKNOWN), self.data.index
            )
        elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            value = _OPERATORS[type(node.op)](_counted(of(node.left)), _counted(of(node.right)))
        elif isinstance(node, ast.UnaryOp):
            value = _OPERATORS[type(node.op)](of(node.operand))
        elif isinstance(node, ast.List | ast.Tuple | ast.Set):
            value = [of(item) for item in node.elts]
            value = tuple(value) if isinstance(node, ast.Tuple) else value
        elif isinstance(node, ast.Attribute):
            value = getattr(of(node.value), node.attr)
            if not has_rows(value, self.data.index):  # as x.str, whose methods read the rows of x
                return value, known
        elif isinstance(node, ast.Subscript):
            value = of(node.value)[of(node.slice)]
        elif isinstance(node, ast.Slice):
            value = slice(of(node.lower), of(node.upper), of(node.step))
        elif isinstance(node, ast.Call):
            value, known = self._call(node, views)
        else:
            raise SyntaxError(f"a query cannot hold {ast.unparse(node)!r}")
        if not has_rows(value, self.data.index):
            return value, True
        there = np.asarray(pd.notna(value))
        if (there & np.logical_not(known)).any():
            value = value if isinstance(value, pd.Series) else pd.Series(value, self.data.index)
            value = (value.astype("boolean") if is_truth(value) else value).where(there & known)
        return value, there & known

    def _call(self, node: ast.Call, views: Views) -> Partial:
        path: list[str] = []
        root: Any = node.func
        while isinstance(root, ast.Attribute):
            path, root = [root.attr, *path], root.value
        subject = _WORDS[root.id] if _is_word(node.func) else self.value(root, views)[0]
        given = [self.value(x, views)[0] for x in (*node.args, *(k.value for k in node.keywords))]
        call = Call(path, [subject, *given], [k.arg for k in node.keywords], self.data.index)
        result = call.result()
        if call.overruled:
            self.overruled[call.name] = call.overruled
        return result

    def _name(self, name: str) -> Any:
        index = self.data.index
        if name.startswith("@") and name[1:] in self.scope:
            return self.scope[name[1:]]
        if name in self.data.columns:
            return self.column(name)
        levels = [f"ilevel_{k}" if n is None else n for k, n in enumerate(index.names)]
        if name in levels:
            return pd.Series(index.get_level_values(levels.index(name)), index)
        if name == "index":
            return index.to_series()
        if name in _WORDS:
            return _WORDS[name]
        raise NameError(f"name {name!r} is not defined", name=name)

    def _compare(self, op: ast.cmpop, left: Any, right: Any) -> Partial:
        if isinstance(op, ast.Is | ast.IsNot):
            raise SyntaxError("'is' does not compare rows. For missing values write x.isna()")
        is_member = isinstance(op, ast.In | ast.NotIn) or (
            isinstance(op, ast.Eq | ast.NotEq) and list in (type(left[0]), type(right[0]))
        )
        if is_member and not isinstance(left[0], pd.Series) and isinstance(right[0], pd.Series):
            left, right = right, left
        (a, known), (b, also) = left, right
        if not is_member:
            return _OPERATORS[type(op)](_as_time(a, b), _as_time(b, a)), known & also
        members = [_as_time(item, a) for item in (b if pd.api.types.is_list_like(b) else [b])]
        found = a.isin(members) if isinstance(a, pd.Series) else np.isin(a, members)
        if lists_missing(b):
            found, known = found | np.logical_not(known), True
        return ~found if isinstance(op, ast.NotIn | ast.NotEq) else found, known


def _asks_if_missing(node: ast.Compare) -> bool:
    """Whether a node is ``x != x`` or ``x == x``, as pandas' queries often put it."""
    is_same = isinstance(node.left, ast.Name) and ast.dump(node.left) == ast.dump(
        node.comparators[0]
    )
    return is_same and isinstance(node.ops[0], ast.Eq | ast.NotEq)


def _is_flag(node: ast.AST) -> bool:
    """Whether a node is like the 4 in ``(flags & 4) > 0``."""
    return isinstance(node, ast.Constant) and type(node.value) is int


def _is_word(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and node.id in _WORDS


def _counted(value: Any) -> Any:
    """Truth values as numbers, since NumPy adds them as "or"."""
    return value.astype("Int64") if isinstance(value, pd.Series) and is_truth(value) else value


def _as_time(value: Any, other: Any) -> Any:
    """Read '2020-01-31' or 20200131 as a time, if it is compared with times."""
    if isinstance(other, pd.Series) and other.dtype.kind == "M" and type(value) in (str, int):
        time = pd.Timestamp(str(value))
        return time if time.tz else time.tz_localize(other.dt.tz)
    return value
