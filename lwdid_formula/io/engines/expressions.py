"""An expression, rewritten for an engine if it means there what it means on a frame.

It follows data/expressions.py, with null for missing and for undecided.
"""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral, Real
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from ...errors import DataError
from ...formula.expressions import (
    COMPARISONS,
    DateCode,
    Expression,
    compare_dates,
    is_test,
    mirrored,
    stored_forms,
    unwrapped,
)
from ..dtypes import LARGEST_EXACT_FLOAT
from .frame import EngineFrame

_MAX_LABELS = 50_000
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")


def _log1p(x: nw.Expr) -> nw.Expr:
    # Goldberg's correction for the rounding of 1 + x.
    return nw.when(x + 1 == 1).then(x).otherwise((x + 1).log() * (x / ((x + 1) - 1)))


def _arcsinh(x: nw.Expr) -> nw.Expr:
    size = _log1p(x.abs() + x * x / (1 + (1 + x * x).sqrt()))
    return nw.when(x < 0).then(0 - size).otherwise(size)


def _divide(top: nw.Expr, bottom: nw.Expr) -> nw.Expr:
    """Some engines make x / 0 missing, where numpy makes it infinite."""
    infinite = top * nw.lit(math.inf, nw.Float64)
    return nw.when(bottom == 0).then(infinite).otherwise(top / bottom)


def _remainder(top: nw.Expr, bottom: nw.Expr) -> nw.Expr:
    """With the sign of the divisor, where SQL gives it that of the dividend."""
    rest = top % nw.when(bottom != 0).then(bottom)
    return nw.when(rest * bottom < 0).then(rest + bottom).otherwise(rest)


_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Pow: operator.pow,
    ast.Div: _divide,
    ast.Mod: _remainder,
}
_FUNCTIONS: dict[object, Callable[[nw.Expr], nw.Expr]] = {
    np.log: lambda x: x.log(),
    np.log2: lambda x: x.log() / math.log(2),
    np.log10: lambda x: x.log() / math.log(10),
    np.log1p: _log1p,
    np.exp: lambda x: x.exp(),
    np.sqrt: lambda x: x.sqrt(),
    np.abs: lambda x: x.abs(),
    np.arcsinh: _arcsinh,
}


@dataclass(frozen=True)
class Translator:
    """`judge` tests a pandas frame, and `span_of` reads a constant as a date."""

    table: EngineFrame
    expression: Expression
    judge: Callable[[pd.DataFrame, Expression], pd.Series]
    span_of: Callable[[Any, Any], tuple[pd.Timestamp, pd.Timestamp] | None]

    def condition(self) -> nw.Expr:
        return self._truth(self.expression.tree)

    def term(self) -> nw.Expr:
        """True or false for a test, and otherwise a number."""
        expression, tree = self.expression, self.expression.tree
        if expression.summaries or not expression.inputs:
            raise self._error("it needs the rows of the data, one at a time")
        value = self._truth(tree) if is_test(tree) else self._number(tree)
        if expression.is_bare or expression.asks_about_missing:
            return value
        known = [~self.table.comparable(each).is_null() for each in expression.columns]
        return nw.when(_joined(operator.and_, known)).then(value)

    def _truth(self, node: ast.expr) -> nw.Expr:
        part = self.expression.part(node := unwrapped(node))
        columns = set(part.columns)
        if not columns:
            return nw.lit(bool(self.judge(pd.DataFrame(index=[0]), part).all()))
        if len(columns) == 1 and self.table.is_text(column := columns.pop()):
            return self._by_labels(part, column)
        match node:
            case ast.BoolOp(op=word, values=tests):
                join = operator.and_ if isinstance(word, ast.And) else operator.or_
                return _joined(join, list(map(self._truth, tests)))
            case ast.UnaryOp(op=ast.Not(), operand=test):
                return ~self._truth(test)
            case ast.Compare(left, [ast.Is()]):
                return self._side(left)[1].is_null()
            case ast.Compare(left, [ast.In()], [ast.Tuple(choices)]):
                return self._among(left, choices)
            case ast.Compare(left, [sign], [right]):
                return self._compare(left, sign, right)
        return self._compare(node, ast.NotEq(), ast.Constant(0))

    def _by_labels(self, test: Expression, column: Hashable) -> nw.Expr:
        """pandas judges the distinct labels, so text means what it does in a frame."""
        labels = self.table.distinct(column, _MAX_LABELS + 1).dropna().tolist()
        if len(labels) > _MAX_LABELS:
            raise self._error(f"{column} has more than {_MAX_LABELS:,} distinct values")
        frame = pd.DataFrame({column: pd.Series([*labels, None], dtype=object)})
        *verdicts, if_missing = self.judge(frame, test)
        text = self.table.comparable(column)

        def is_judged(outcome: bool) -> nw.Expr:
            pairs = zip(labels, verdicts, strict=True)
            chosen = [
                x for x, truth in pairs if truth is not pd.NA and truth == outcome
            ]
            among = self.table.is_in(text, chosen) if chosen else text.is_null()
            found = ~text.is_null() & among
            is_too = if_missing is not pd.NA and if_missing == outcome
            return found | text.is_null() if is_too else found

        holds = is_judged(True)
        return nw.when(holds | is_judged(False)).then(holds)

    def _among(self, node: ast.expr, choices: list[ast.expr]) -> nw.Expr:
        (kind, value), tests, wanted = self._side(node), [], []
        for choice in choices:
            if not self.expression.part(choice).inputs:
                constant = self._constant(choice)
                is_list = pd.api.types.is_list_like(constant)
                wanted += list(constant) if is_list else [constant]
            elif isinstance(choice, ast.Starred):
                raise self._error("it looks for values among those of a column")
            else:
                equal = self._compare(node, ast.Eq(), choice)
                tests.append(equal & ~equal.is_null())
        wanted = [each for each in wanted if not pd.isna(each)]
        if kind == "date":
            spans = (self._span(each, node) for each in wanted)
            tests += [compare_dates(ast.Eq(), (value, value), span) for span in spans]
        elif wanted:
            stored = self._stored(wanted, node, kind)
            # Polars will not look for 2 among floats, and floats would merge long ids.
            if max(map(abs, stored)) < LARGEST_EXACT_FLOAT or not self._is_whole(node):
                value, stored = value.cast(nw.Float64), list(map(float, stored))
            else:
                stored = [int(number) for number in stored if number % 1 == 0]
            tests.append(self.table.is_in(value, stored))
        found = _joined(operator.or_, tests or [value.is_null()])
        return nw.when(~value.is_null()).then(found)

    def _compare(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> nw.Expr:
        if not self.expression.part(left).inputs:
            return self._compare(right, mirrored(sign), left)
        kind, value = self._side(left)
        compare = COMPARISONS[type(sign)]
        if self.expression.part(right).inputs:
            other_kind, other = self._side(right)
            is_order = not isinstance(sign, ast.Eq | ast.NotEq)
            if kind != other_kind or kind == "text" and is_order:
                raise self._error(f"it compares a column of {kind} with {other_kind}")
            return compare(value, other)
        constant = self._constant(right)
        if kind == "date":
            return compare_dates(sign, (value, value), self._span(constant, left))
        number, *same = self._stored([constant], left, kind)
        if same:
            value = value.cast(nw.Float64)
            value = nw.when(value == same[0]).then(nw.lit(number)).otherwise(value)
        return compare(value, number)

    def _side(self, node: ast.expr) -> tuple[str, nw.Expr]:
        """Its kind, and its values. Integers stay exact."""
        if (column := self._column(node)) is None:
            return "number", self._number(node).fill_nan(None)
        value = self.table.comparable(column)
        if not self.table.is_date(column):
            return "text" if self.table.is_text(column) else "number", value
        instant = (
            value.cast(nw.Datetime) if self.table.dtype(column) == nw.Date else value
        )
        parts = (getattr(instant.dt, name)() for name in _DATE_PARTS)
        return "date", _packed(part.cast(nw.Int64) for part in parts)

    def _number(self, node: ast.expr) -> nw.Expr:
        if (column := self._column(node)) is not None:
            return self.table.number(column)
        if is_test(node := unwrapped(node)):
            return self._truth(node).cast(nw.Float64)
        match node:
            case _ if not self.expression.part(node).inputs:
                if isinstance(constant := self._constant(node), Real | np.bool_):
                    return nw.lit(float(constant), nw.Float64)
            case ast.UnaryOp(ast.USub(), value):
                return self._number(value) * -1.0
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return _ARITHMETIC[type(sign)](self._number(left), self._number(right))
            case ast.Attribute(ast.Attribute(ast.Name(alias), "dt"), name):
                if name in _DATE_PARTS:
                    dates = self.table.comparable(self.expression.inputs[alias])
                    return getattr(dates.dt, name)().cast(nw.Float64)
            case ast.Call(f, [value], []) if not self.expression.part(f).inputs:
                if (function := self._constant(f)) in _FUNCTIONS:
                    return _FUNCTIONS[function](self._number(value))
        raise self._error(
            "only arithmetic, tests, log, log1p, exp, sqrt, abs and asinh can be"
        )

    def _stored(self, constants: list, node: ast.expr, kind: str) -> list[int | float]:
        """Numbers as a column may hold them."""
        if kind != "number" or not all(
            isinstance(x, Real | np.bool_) for x in constants
        ):
            raise self._error("it compares numbers with what is not one number")
        if isinstance(constants[0], DateCode):
            self._try_on_a_frame(node, constants[0])
        plain = (int(x) if isinstance(x, Integral) else float(x) for x in constants)
        return [form for number in plain for form in stored_forms(number)]

    def _try_on_a_frame(self, node: ast.expr, code: DateCode) -> None:
        """Only its values show whether a column counts dates as Stata does."""
        if (column := self._column(node)) is not None:
            inputs, names = {"_input0": column}, {"code": code}
            test = replace(
                self.expression, code="_input0 < code", inputs=inputs, namespace=names
            )
            self.judge(pd.DataFrame({column: self.table.distinct(column, 100)}), test)

    def _span(self, constant: Any, node: ast.expr) -> list[int]:
        if not (span := self.span_of(constant, self.table.zone(self._column(node)))):
            raise self._error('it compares a date with no date in quotes, like "2005"')
        return [_packed(getattr(end, name) for name in _DATE_PARTS) for end in span]

    def _column(self, node: ast.expr) -> Hashable | None:
        return self.expression.inputs.get(getattr(unwrapped(node), "id", ""))

    def _is_whole(self, node: ast.expr) -> bool:
        column = self._column(node)
        return column is not None and self.table.dtype(column).is_integer()

    def _constant(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        inner = node.value if isinstance(node, ast.Starred) else node
        return self.expression.calculate(inner, {})

    def _error(self, reason: str) -> DataError:
        role, text = self.expression.role, self.expression.text
        way_out = "compute it there as a column first, and name that column"
        if role == "condition":
            way_out = "filter the rows there first"
        return DataError(
            f"The {role} {text} cannot be sent to {self.table.engine}: {reason}. "
            f"Correct it, or {way_out}."
        )


def _joined(join: Callable[[Any, Any], Any], tests: list[nw.Expr]) -> nw.Expr:
    """In pairs, which keeps the engine's expression shallow."""
    while len(tests) > 1:
        tests = [reduce(join, tests[k : k + 2]) for k in range(0, len(tests), 2)]
    return tests[0]


def _packed(parts: Iterable[Any]) -> Any:
    """An instant as the number 20051231235959, which no time zone can shift."""
    return reduce(lambda total, part: total * 100 + part, parts)
