"""A condition on a pandas frame: true, false or undecided for each row.

pandas' nullable booleans have the logic that is wanted: `undecided | true` is true, and
`undecided & false` is false.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._utils.notes import Notes, some
from ..errors import DataError
from ..formula.expressions import Expression, plain_reason
from .columns import as_floats, factorize, is_numeric, read_numbers
from .terms import evaluate_rows, operand

_SIGNS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
# With each digit as 0: codes of one width, and dates that begin with the year.
_SORTABLE = re.compile(r"0+|0000[-/.QqMmWw]+0[-/.0]*")


def judge(frame: pd.DataFrame, condition: Expression, notes: Notes) -> pd.Series:
    """One nullable boolean a row."""
    tree = ast.parse(condition.code, mode="eval").body
    return _Judge(frame, condition, notes).truth(tree)


@dataclass(frozen=True)
class _Judge:
    frame: pd.DataFrame
    condition: Expression
    notes: Notes

    def truth(self, node: ast.expr) -> pd.Series:
        match node:
            case ast.BoolOp(op=sign, values=tests):
                join = operator.and_ if isinstance(sign, ast.And) else operator.or_
                return reduce(join, map(self.truth, tests))
            case ast.UnaryOp(op=ast.Not(), operand=test):
                return ~self.truth(test)
            case ast.Call(func=ast.Name(id="missing"), args=[value]):
                return self._is_missing(value).astype("boolean")
            case ast.Compare(ops=[ast.In()], comparators=[ast.Tuple(elts=choices)]):
                return self._among(node.left, choices)
            case ast.Compare(ops=[sign], comparators=[right]):
                return self._compare(node.left, sign, right)
        return self._compare(node, ast.NotEq(), ast.Constant(0))

    def _is_missing(self, node: ast.expr) -> pd.Series:
        values = self._as_rows(self._value(node))
        if _kind(values) == "text":
            # NA is missing among numbers, but among names it is North America.
            as_numbers = _as_numbers(values)
            values = values if as_numbers is None else as_numbers
        return values.isna()

    def _among(self, node: ast.expr, choices: list[ast.expr]) -> pd.Series:
        values = self._as_rows(self._value(node))
        wanted = [self._value(choice) for choice in choices]
        found = pd.Series(False, index=values.index, dtype="boolean")
        constants = []
        for choice, each in zip(choices, wanted, strict=True):
            if isinstance(each, pd.Series):
                found |= self._compare(node, ast.Eq(), choice)
            else:
                constants += list(each) if pd.api.types.is_list_like(each) else [each]
        for kind in dict.fromkeys(map(_kind, constants)):
            alike = [each for each in constants if _kind(each) == kind]
            column = self._comparable(values, alike[0], node)
            if _kind(column) == "date":
                hits = reduce(
                    operator.or_, (self._apply(operator.eq, column, at) for at in alike)
                )
            else:
                hits = column.isin(alike)
            self._warn_of_absent(column, alike, node)
            found |= hits.astype("boolean").mask(column.isna())
        return found

    def _compare(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> pd.Series:
        first, second = self._value(left), self._value(right)
        if type(sign) not in _SIGNS or first is None or second is None:
            raise self._error("to test for a missing value, write missing(x)")
        if pd.api.types.is_list_like(second) and not isinstance(second, pd.Series):
            raise self._error(
                "to test for one of several values, write inlist(x, 1, 2)"
            )
        if not isinstance(second, pd.Series):
            first = self._as_rows(first)
        first = self._comparable(first, second, left)
        second = self._comparable(second, first, right)
        if not isinstance(sign, ast.Eq | ast.NotEq):
            self._check_order(first, second, left)
        elif isinstance(second, str):
            self._warn_of_absent(first, [second], left)
        result = self._apply(_SIGNS[type(sign)], first, second)
        return result.astype("boolean").mask(pd.isna(first) | pd.isna(second))

    def _apply(self, sign: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
        try:
            for side, other in ((first, second), (second, first)):
                if _kind(side) == "date" and isinstance(other, str):
                    pd.Period(other)  # or pandas would call a misspelt date unequal
            return sign(first, second)
        except (TypeError, ValueError) as error:
            raise self._error(plain_reason(error)) from None

    def _value(self, node: ast.expr) -> Any:
        """A Series with a fresh index, or a constant."""
        if _is_test(node):
            return pd.Series(as_floats(self.truth(node)))
        part = self._part(node)
        if not part.inputs:
            value = part.evaluate({})
            return pd.Timestamp(value) if isinstance(value, date) else value
        if _is_statistic(node):
            return part.evaluate(
                {
                    alias: operand(self.frame[column], str(column), part)
                    for alias, column in part.inputs.items()
                }
            )
        return _plain(evaluate_rows(self.frame, part), part.text)

    def _part(self, node: ast.expr) -> Expression:
        used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        inputs = {
            alias: column
            for alias, column in self.condition.inputs.items()
            if alias in used
        }
        return replace(self.condition, code=ast.unparse(node), inputs=inputs)

    def _as_rows(self, value: Any) -> pd.Series:
        if isinstance(value, pd.Series):
            return value
        return pd.Series([value] * len(self.frame))

    def _comparable(self, values: Any, other: Any, node: ast.expr) -> Any:
        """Text never equals a number, so a mismatch would silently keep all or none."""
        if not isinstance(values, pd.Series):
            return values
        kinds = (_kind(values), _kind(other))
        if kinds == ("text", "number"):
            if (as_numbers := _as_numbers(values)) is not None:
                return as_numbers
            advice = "compare it with text in quotes"
        elif kinds == ("number", "text") and not isinstance(other, pd.Series):
            advice = "compare it with a number, without quotes"
        elif kinds == ("date", "number"):
            advice = 'compare it with a date in quotes, such as "2005-01-01"'
        else:
            return values
        examples = some(values.dropna().unique(), 3)
        raise self._error(f"{self._name(node)} holds {examples}, so {advice}")

    def _check_order(self, first: Any, second: Any, node: ast.expr) -> None:
        """The alphabet puts 2005m10 before 2005m9, and college before primary."""
        if not _kind(first) == _kind(second) == "text":
            return
        texts = pd.concat([pd.Series(first), pd.Series(second)]).dropna().unique()
        shapes = {re.sub(r"\d", "0", text) for text in texts}
        if len(shapes) > 1 or not all(map(_SORTABLE.fullmatch, shapes)):
            raise self._error(
                f"{self._name(node)} holds text such as {some(texts, 3)}, which has no "
                "reliable order. List the values with inlist(), or convert the column "
                "to dates or numbers"
            )

    def _warn_of_absent(self, values: pd.Series, wanted: list, node: ast.expr) -> None:
        if _kind(values) != "text":
            return
        present = set(values.dropna().unique())
        if absent := [repr(each) for each in wanted if each not in present]:
            self.notes.warn(
                "absent-value",
                f"{self._name(node)} is never {some(absent)}, which the condition "
                f"names; its values include {some(sorted(present), 3)}.",
            )

    def _name(self, node: ast.expr) -> str:
        return some(self._part(node).columns) or ast.unparse(node)

    def _error(self, reason: str) -> DataError:
        return DataError(
            f"The condition {self.condition.text} cannot be tested: {reason}."
        )


def _is_test(node: ast.expr) -> bool:
    match node:
        case ast.UnaryOp(op=ast.Not()) | ast.Call(func=ast.Name(id="missing")):
            return True
    return isinstance(node, ast.BoolOp | ast.Compare)


def _is_statistic(node: ast.expr) -> bool:
    """One number from a whole column, such as x.median()."""
    match node:
        case ast.Call(func=ast.Attribute(attr=name)):
            return name in ("mean", "median", "quantile", "min", "max", "std")
    return False


def _plain(column: pd.Series, name: str) -> pd.Series:
    """Numbers, dates or text, with no categories. Integers stay exact."""
    if is_numeric(column) and column.dtype.kind not in "iu":
        return pd.Series(as_floats(column))
    if is_numeric(column):
        return column.reset_index(drop=True)
    codes, labels = factorize(column, name)
    if labels.inferred_type in ("date", "datetime"):
        labels = pd.DatetimeIndex(labels)
    elif labels.inferred_type == "boolean":
        labels = labels.astype(np.float64)
    elif _kind(labels) == "text":
        return pd.Series(
            labels.map(str).astype("string").array.take(codes, allow_fill=True)
        )
    return pd.Series(labels.array.take(codes, allow_fill=True))


def _as_numbers(text: pd.Series) -> pd.Series | None:
    codes, labels = factorize(text, "")
    values, stray = read_numbers(labels)
    return None if stray.any() else pd.Series(np.append(values, np.nan)[codes])


def _kind(value: Any) -> str:
    if isinstance(value, pd.Series | pd.Index):
        if value.dtype.kind == "M" or isinstance(value.dtype, pd.PeriodDtype):
            return "date"
        return "number" if is_numeric(value) else "text"
    if isinstance(value, date | pd.Period | np.datetime64):
        return "date"
    return "text" if isinstance(value, str) else "number"
