"""A subset's condition, rewritten for an engine: true, false, or null if undecided."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from ...errors import DataError
from ...formula.expressions import Expression
from .frame import EngineFrame
from .pushdown import COMPARISONS, translate

# The same test on a pandas frame, giving one nullable boolean a row.
Judge = Callable[[pd.DataFrame, Expression], pd.Series]
_MAX_LABELS = 50_000
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")


def engine_condition(
    table: EngineFrame, condition: Expression, judge: Judge
) -> nw.Expr:
    tree = ast.parse(condition.code, mode="eval").body
    return _Filter(table, condition, judge).truth(tree)


@dataclass(frozen=True)
class _Filter:
    table: EngineFrame
    condition: Expression
    judge: Judge

    def truth(self, node: ast.expr) -> nw.Expr:
        match node:
            case ast.BoolOp(op=word, values=tests):
                join = operator.and_ if isinstance(word, ast.And) else operator.or_
                return reduce(join, map(self.truth, tests))
            case ast.UnaryOp(op=ast.Not(), operand=test):
                return ~self.truth(test)
        columns = set(self._part(node).columns)
        if len(columns) == 1 and self.table.is_text(column := columns.pop()):
            return self._by_labels(node, column)
        match node:
            case ast.Call(func=ast.Name(id="missing"), args=[value]):
                return self._value(value)[1].is_null()
            case ast.Compare(ops=[ast.In()], comparators=[ast.Tuple(elts=choices)]):
                return self._among(node.left, choices)
            case ast.Compare(ops=[sign], comparators=[right]) if (
                type(sign) in COMPARISONS
            ):
                operands = self._value(node.left), self._value(right)
                return COMPARISONS[type(sign)](*self._alike(*operands))
        return operator.ne(*self._alike(self._value(node), ("number", 0)))

    def _by_labels(self, node: ast.expr, column: Hashable) -> nw.Expr:
        """pandas judges the distinct labels, so text means what it does in a frame."""
        labels = self.table.distinct(column, _MAX_LABELS + 1).dropna().tolist()
        if len(labels) > _MAX_LABELS:
            raise self._error(f"{column} has more than {_MAX_LABELS:,} distinct values")
        frame = pd.DataFrame({column: pd.Series([*labels, None], dtype=object)})
        *verdicts, if_missing = self.judge(frame, self._part(node))
        text = self.table.comparable(column)

        def is_judged(outcome: bool) -> nw.Expr:
            pairs = zip(labels, verdicts, strict=True)
            chosen = [
                x for x, truth in pairs if truth is not pd.NA and truth == outcome
            ]
            found = ~text.is_null() & (text.is_in(chosen) if chosen else text.is_null())
            is_too = if_missing is not pd.NA and if_missing == outcome
            return found | text.is_null() if is_too else found

        return nw.when(is_judged(True) | is_judged(False)).then(is_judged(True))

    def _among(self, node: ast.expr, choices: list[ast.expr]) -> nw.Expr:
        left, tests = self._value(node), []
        for kind, choice in map(self._value, choices):
            listed = map(_constant, choice) if kind == "list" else [(kind, choice)]
            # One at a time, since Polars will not look for 2 among floats.
            tests += [operator.eq(*self._alike(left, right)) for right in listed]
        while len(tests) > 1:  # in pairs, which keeps the engine's expression shallow
            tests = [
                reduce(operator.or_, tests[k : k + 2]) for k in range(0, len(tests), 2)
            ]
        return tests[0] if tests else left[1] != left[1]

    def _value(self, node: ast.expr) -> tuple[str, Any]:
        """Its kind, and an engine's expression or a constant."""
        part = self._part(node)
        if not part.inputs:
            return _constant(part.evaluate({}))
        if isinstance(node, ast.BoolOp | ast.Compare) or part.code.startswith(
            ("not ", "missing(")
        ):
            return "number", self.truth(node).cast(nw.Float64)
        match node:
            case ast.Name(id=alias):
                column = part.inputs[alias]
                value = self.table.comparable(column)
                if self.table.is_date(column):
                    instant = (
                        value
                        if self.table.has_clock(column)
                        else value.cast(nw.Datetime)
                    )
                    parts = (getattr(instant.dt, name)() for name in _DATE_PARTS)
                    return "date", _packed(part.cast(nw.Int64) for part in parts)
                return "text" if self.table.is_text(column) else "number", value
            case ast.Attribute(
                value=ast.Attribute(value=ast.Name(id=alias), attr="dt")
            ):
                if node.attr in _DATE_PARTS:
                    dates = self.table.comparable(part.inputs[alias])
                    return "number", getattr(dates.dt, node.attr)()
        inputs = {column: self.table.number(column) for column in part.columns}
        value = translate(part, inputs, self.table.engine, "condition")
        return "number", value.fill_nan(None)

    def _alike(self, *operands: tuple[str, Any]) -> list[Any]:
        kinds = {kind for kind, _ in operands}
        values = [value for _, value in operands]
        if not any(isinstance(value, nw.Expr) for value in values):
            raise self._error("a part of it names no column")
        if "date" in kinds and kinds <= {"date", "text"}:
            return [self._as_date(*operand) for operand in operands]
        if len(kinds) > 1 or "list" in kinds:
            raise self._error(
                f"it compares values of different kinds ({', '.join(sorted(kinds))})"
            )
        return values

    def _as_date(self, kind: str, value: Any) -> Any:
        if kind == "date" and isinstance(value, nw.Expr):
            return value
        try:
            instant = pd.Timestamp(value)
        except (TypeError, ValueError):
            raise self._error("it compares a date with text that is no date") from None
        return _packed(getattr(instant, name) for name in _DATE_PARTS)

    def _part(self, node: ast.expr) -> Expression:
        used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        inputs = {k: column for k, column in self.condition.inputs.items() if k in used}
        return replace(self.condition, code=ast.unparse(node), inputs=inputs)

    def _error(self, reason: str) -> DataError:
        return DataError(
            f"The condition {self.condition.text} cannot be sent to "
            f"{self.table.engine}: {reason}. Correct it, or filter the rows there "
            "first."
        )


def _constant(value: Any) -> tuple[str, Any]:
    if pd.api.types.is_list_like(value):
        return "list", list(value)
    if isinstance(value, bool | np.bool_ | int | np.integer):
        return "number", int(value)
    if isinstance(value, float | np.floating):
        return "number", float(value)
    return "text" if isinstance(value, str) else "date", value


def _packed(parts: Iterable[Any]) -> Any:
    """An instant as the number 20051231235959, which no time zone can shift."""
    return reduce(lambda total, part: total * 100 + part, parts)
