"""One factor of a formula, once its names are known: its columns and its value."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Callable, Hashable, Mapping, Sized
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np

from ..errors import DataError, FormulaError, LwdidError
from .text import Span

# Where Python's arithmetic differs from Stata's and R's, theirs is followed.


_GROUP = re.compile(r"[(\[]_+[)\]]")
# What lies between commas and the names of keyword arguments.
_ARGUMENT = re.compile(r"(?:[<>=!]=|[^,=])+")
_COMPARISON = re.compile(r"[<>]|[=!]=")
_LOGICAL_OPERAND = re.compile(r"[^&|]+")
_AS_NUMBER = "_as_number"


def with_comparisons_first(code: str) -> str:
    """`a == 1 | b > 0` as `(a == 1) | (b > 0)`, which Python would read as
    `a == (1 | b) > 0`.
    """
    if not re.search("[&|]", code):
        return code
    code = code.strip()
    for group in reversed([*_GROUP.finditer(Span.of(code).outline())]):
        start, stop = group.start() + 1, group.end() - 1
        code = code[:start] + with_comparisons_first(code[start:stop]) + code[stop:]
    outline = Span.of(code).outline()
    comparisons = [
        operand.span()
        for argument in _ARGUMENT.finditer(outline)
        if re.search("[&|]", argument.group())
        for operand in _LOGICAL_OPERAND.finditer(outline, *argument.span())
        if _COMPARISON.search(operand.group())
    ]
    for start, stop in reversed(comparisons):
        code = f"{code[:start]}({code[start:stop]}){code[stop:]}"
    return code


def calculate(code: str, names: dict[str, Any]) -> Any:
    """Run the code, with a comparison counting as 0 or 1 in a sum or a difference.

    numpy would take the sum of two comparisons for their logical or.
    """
    return eval(_compiled(code, names), {**names, _AS_NUMBER: _as_number})


def _compiled(code: str, names: dict[str, Any]) -> CodeType:
    tree = ast.parse(f"({code})", mode="eval")
    for node in list(ast.walk(tree)):
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                node.right = _counted(node.right)
            case ast.UnaryOp(op=ast.USub()):
                node.operand = _counted(node.operand)
            case ast.Call(func=ast.Name(id=name)):
                _refuse_further_arguments(node, name, names.get(name))
    return compile(tree, "<formula>", "eval")


def _counted(node: ast.expr) -> ast.expr:
    function = ast.copy_location(ast.Name(_AS_NUMBER, ast.Load()), node)
    return ast.copy_location(ast.Call(function, [node], []), node)


def _as_number(values: Any) -> Any:
    is_boolean = getattr(getattr(values, "dtype", None), "kind", None) == "b"
    return values * 1 if is_boolean else values


class TooManyArguments(Exception):
    """numpy would take a further argument for the place to write its result."""


def _refuse_further_arguments(call: ast.Call, name: str, function: object) -> None:
    if not isinstance(function, np.ufunc) or function.nin != 1:
        return
    if len(call.args) > 1 or any(each.arg == "base" for each in call.keywords):
        sentence = f"{name}() takes one argument."
        if function is np.log:
            sentence += " For another base, write log10(x) or I(log(x) / log(5))."
        raise TooManyArguments(sentence)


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

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        if self.is_bare:
            return values[self.code]
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return calculate(self.code, {**self.namespace, **values})
        except LwdidError:
            raise
        except TooManyArguments as error:
            raise FormulaError(f"In {self.text}, {error}") from None
        # a formula is the user's own code, and can raise anything
        except Exception as error:
            advice = (
                "Check its arguments and the types of its columns, or compute it as a "
                "column first."
            )
            if isinstance(error, TypeError) and re.search("[&|]", self.code):
                advice = (
                    "Each side of & and | must be a comparison, as in "
                    "I(d == 1 & year >= 2005)."
                )
            raise DataError(
                f"{self.text} could not be computed ({plain_reason(error)}). {advice}"
            ) from None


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
