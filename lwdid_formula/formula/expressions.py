"""An expression once its names are known, and the rules that every evaluator shares."""

from __future__ import annotations

import ast
import operator
import re
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, FormulaError, LwdidError

COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_ASKS_ABOUT_MISSING = re.compile(r" is None\b|\.(fillna|isna|notna|isnan|nan_to_num)\b")
_AS_NUMBER = "_as_number"


@dataclass(frozen=True)
class UnitSummary:
    """first(x), premean(x), last(x) or at(x, period)."""

    kind: str
    of: Expression
    period: str | None = None

    @property
    def text(self) -> str:
        period = "" if self.period is None else f", {self.period}"
        return f"{self.kind}({self.of.text}{period})"


@dataclass(frozen=True)
class Expression:
    text: str
    # Python, in which aliases stand for the inputs, so that no name can clash with a
    # function
    code: str
    inputs: dict[str, Hashable | UnitSummary] = field(hash=False)
    namespace: dict[str, Any] = field(hash=False)
    # alias: the (code, label) pairs of a column from Stata or SPSS
    labels: dict[str, Sequence[tuple[float, str]]] = field(
        default_factory=dict, hash=False
    )
    role: str = "expression"  # in messages

    @property
    def tree(self) -> ast.expr:
        """Without the I() around it."""
        return unwrapped(ast.parse(self.code, mode="eval").body)

    @property
    def asks_about_missing(self) -> bool:
        """If it does not, it is missing wherever one of its columns is."""
        return _ASKS_ABOUT_MISSING.search(self.code) is not None

    def part(self, node: ast.expr) -> Expression:
        """One branch of the tree, with only the inputs that it reads."""
        used = (each.id for each in ast.walk(node) if isinstance(each, ast.Name))
        inputs = {alias: self.inputs[alias] for alias in used if alias in self.inputs}
        return replace(self, code=ast.unparse(node), inputs=inputs)

    @property
    def is_bare(self) -> bool:
        return self.code in self.inputs

    @property
    def summaries(self) -> list[UnitSummary]:
        return [of for of in self.inputs.values() if isinstance(of, UnitSummary)]

    @property
    def columns(self) -> list[Hashable]:
        nested = (
            of.of.columns if isinstance(of, UnitSummary) else [of]
            for of in self.inputs.values()
        )
        return [column for columns in nested for column in columns]

    def calculate(self, node: ast.expr, values: Mapping[str, Any]) -> Any:
        """Run a branch that has no tests left in it, as Python."""
        names = {"np": np, **self.namespace, **values, _AS_NUMBER: _as_number}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return eval(self._compiled(ast.unparse(node)), names)
        except LwdidError:
            raise
        # a formula is the user's own code, and can raise anything
        except Exception as error:
            raise DataError(
                f"{self.text} could not be computed ({plain_reason(error)}). Check its "
                "arguments and the types of its columns, or compute it as a column "
                "first."
            ) from None

    def _compiled(self, code: str) -> Any:
        """With true and false as 1 and 0 in a sum, which numpy would take for `or`."""
        tree = ast.parse(code, mode="eval")
        for node in list(ast.walk(tree)):
            match node:
                case ast.BinOp(op=ast.Add() | ast.Sub()):
                    node.right = _counted(node.right)
                case ast.UnaryOp(op=ast.USub()):
                    node.operand = _counted(node.operand)
                case ast.Call(func=ast.Name(id=name)):
                    self._refuse_further_arguments(node, name)
        return compile(tree, "<formula>", "eval")

    def _refuse_further_arguments(self, call: ast.Call, name: str) -> None:
        """numpy would take a further argument for the place to write its result."""
        function = self.namespace.get(name)
        if not isinstance(function, np.ufunc) or function.nin != 1:
            return
        if len(call.args) > 1 or any(each.arg == "base" for each in call.keywords):
            sentence = f"In {self.text}, {name}() takes one argument."
            if function is np.log:
                sentence += " For another base, write log10(x) or I(log(x) / log(5))."
            raise FormulaError(sentence)


def _counted(node: ast.expr) -> ast.expr:
    function = ast.copy_location(ast.Name(_AS_NUMBER, ast.Load()), node)
    return ast.copy_location(ast.Call(function, [node], []), node)


def _as_number(values: Any) -> Any:
    is_boolean = getattr(getattr(values, "dtype", None), "kind", None) == "b"
    return values * 1 if is_boolean else values


def unwrapped(node: ast.expr) -> ast.expr:
    match node:
        case ast.Call(ast.Name("I"), [inner], []):
            return unwrapped(inner)
    return node


def is_test(node: ast.AST) -> bool:
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return is_negation or isinstance(node, ast.BoolOp | ast.Compare)


def mirrored(sign: ast.cmpop) -> ast.cmpop:
    """The sign that says the same with its sides exchanged."""
    opposite = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
    return opposite.get(type(sign), type(sign))()


def compare_dates(sign: ast.cmpop, left: Sequence[Any], right: Sequence[Any]) -> Any:
    """Each side is a first and a last moment. Dates that overlap are equal."""
    (first, last), (start, end) = left, right
    before, after = last < start, first > end
    return {
        ast.Lt: before,
        ast.LtE: first <= end,
        ast.Gt: after,
        ast.GtE: last >= start,
        ast.Eq: (first <= end) & (last >= start),
        ast.NotEq: before | after,
    }[type(sign)]


def stored_forms(number: Any) -> list[Any]:
    """A number, and then what single precision makes of it, if that is another.

    Stata stores 0.2 as 0.20000000298, which stays so when it is read as a double. What
    single precision holds exactly, such as 1 for 0.99999999, is a number of its own.
    """
    if not isinstance(number, float) or not abs(number) < 2**23:
        return [number]
    single = np.float32(number)
    is_own = float(single) in (number, float(str(single)))
    return [number] if is_own else [number, float(single)]


# Stata's dates, which count months, quarters or days from 1960.


class DateCode(int):
    """A count beside numbers, and a period beside dates."""

    period: pd.Period

    @classmethod
    def of(cls, text: str, freq: str) -> DateCode:
        period = pd.Period(text, freq)
        code = cls(period.ordinal - pd.Period("1960-01-01", freq).ordinal)
        code.period = period
        return code


def _month(year: Any, month: Any) -> Any:
    if np.ndim(year) or np.ndim(month):
        return 12 * (year - 1960) + month - 1
    return DateCode.of(f"{year:.0f}-{month:02.0f}-01", "M")


def _quarter(year: Any, quarter: Any) -> Any:
    if np.ndim(year) or np.ndim(quarter):
        return 4 * (year - 1960) + quarter - 1
    return DateCode.of(f"{year:.0f}Q{quarter:.0f}", "Q")


DATE_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "ym": _month,
    "yq": _quarter,
    "mdy": lambda month, day, year: DateCode.of(f"{year}-{month:02}-{day:02}", "D"),
    "tm": lambda text: _month(*map(int, text.lower().split("m"))),
    "tq": partial(DateCode.of, freq="Q"),
    "td": partial(DateCode.of, freq="D"),
}


def plain_reason(error: Exception) -> str:
    """Another library's message, on one line and without colour codes."""
    return (
        " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split())[:200].rstrip(".")
        or type(error).__name__
    )


# A limit on the columns of bases and categories, checked before they are built.


MAX_MODEL_COLUMNS = 500
# How many of each one's leading arguments are a degree, a df or knots.
_SIZED_ARGUMENTS = {"poly": 1, "bs": 3, "cr": 2, "cs": 2, "cc": 2, "C": 0}
_SIZED_KEYWORDS = ("degree", "df", "knots", "levels")


def limited(name: str, transform: Callable[..., Any]) -> Callable[..., Any]:
    """One of formulaic's transforms, refusing a basis that no model could hold."""
    return partial(_checked, name, transform) if name in _SIZED_ARGUMENTS else transform


def _checked(
    name: str, transform: Callable[..., Any], values: Any, /, *rest: Any, **named: Any
) -> Any:
    sizes = [*rest[: _SIZED_ARGUMENTS[name]], *map(named.get, _SIZED_KEYWORDS)]
    for size in sizes:
        width = len(size) if isinstance(size, Sized) else size
        if isinstance(width, Real) and float(width) > MAX_MODEL_COLUMNS:
            raise DataError(
                f"{name}() would make about {width:,} columns; the limit is "
                f"{MAX_MODEL_COLUMNS}. A few are enough, as in poly(x, 3) or "
                "bs(x, df=5)."
            )
    return transform(values, *rest, **named)
