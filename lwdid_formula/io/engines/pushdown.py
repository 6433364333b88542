"""An expression, rewritten for an engine if it means the same in every engine."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np

from ...errors import DataError
from ...formula.expressions import Expression, UnitSummary

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Pow: operator.pow,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
}


def _log1p(x: nw.Expr) -> nw.Expr:
    # Goldberg's correction for the rounding of 1 + x.
    return nw.when(x + 1 == 1).then(x).otherwise((x + 1).log() * (x / ((x + 1) - 1)))


def _arcsinh(x: nw.Expr) -> nw.Expr:
    size = _log1p(x.abs() + x * x / (1 + (1 + x * x).sqrt()))
    return nw.when(x < 0).then(0 - size).otherwise(size)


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


class _CannotSend(Exception):
    pass


def translate(
    expression: Expression,
    numbers: Mapping[Any, nw.Expr],
    engine: str,
    role: str = "outcome",
) -> nw.Expr:
    """`numbers` gives each column in float64. A missing input leaves no value."""
    try:
        if not expression.inputs or any(
            isinstance(source, UnitSummary) for source in expression.inputs.values()
        ):
            raise _CannotSend
        inputs = {alias: numbers[column] for alias, column in expression.inputs.items()}
        tree = ast.parse(f"({expression.code})", mode="eval").body
        value = _Translator(inputs, expression.namespace).number(tree)
    except (_CannotSend, SyntaxError, RecursionError):
        raise DataError(
            f"The {role} {expression.text} cannot be sent to {engine}, which takes "
            "arithmetic, comparisons, log, log1p, exp, sqrt, abs and asinh: compute "
            "it there as a column first, and name that column."
        ) from None
    if expression.is_bare:
        return value
    return nw.when(
        reduce(operator.and_, (_is_known(column) for column in inputs.values()))
    ).then(value)


def _is_known(value: nw.Expr) -> nw.Expr:
    return ~value.is_null() & ~value.is_nan()


class _Translator:
    def __init__(
        self, inputs: Mapping[str, nw.Expr], namespace: Mapping[str, Any]
    ) -> None:
        self._inputs = inputs
        self._namespace = namespace

    def number(self, node: ast.expr) -> nw.Expr:
        match node:
            case ast.Name(id=name) if name in self._inputs:
                return self._inputs[name]
            case ast.UnaryOp(op=ast.USub()):
                return self.number(node.operand) * -1.0
            case ast.BinOp(op=ast.Div()):
                return _divide(self.number(node.left), self.number(node.right))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return _ARITHMETIC[type(node.op)](
                    self.number(node.left), self.number(node.right)
                )
            case ast.Call(args=[argument], keywords=[]):
                return self._call(node.func, self.number(argument))
        if self._is_condition(node):
            return self._condition(node).cast(nw.Float64)
        constant = self._meaning(node)
        if not isinstance(constant, Real):
            raise _CannotSend
        return nw.lit(float(constant), nw.Float64)

    def _call(self, function: ast.expr, argument: nw.Expr) -> nw.Expr:
        meaning = self._meaning(function)
        if isinstance(function, ast.Name) and function.id == "I":
            return argument
        if not isinstance(meaning, np.ufunc) or meaning not in _FUNCTIONS:
            raise _CannotSend
        return _FUNCTIONS[meaning](argument)

    def _is_condition(self, node: ast.expr) -> bool:
        return (
            isinstance(node, ast.Compare)
            or isinstance(node, ast.BinOp)
            and type(node.op) in _LOGIC
        )

    def _condition(self, node: ast.expr) -> nw.Expr:
        match node:
            case ast.BinOp() if type(node.op) in _LOGIC:
                return _LOGIC[type(node.op)](
                    self._condition(node.left), self._condition(node.right)
                )
            case ast.Compare(ops=[sign], comparators=[other]) if (
                type(sign) in COMPARISONS
            ):
                left, right = self.number(node.left), self.number(other)
                # The engines rank NaN above every number; in numpy it is only ever
                # unequal.
                compared = COMPARISONS[type(sign)](left, right)
                comparable = _is_known(left) & _is_known(right)
                return (
                    compared | ~comparable
                    if isinstance(sign, ast.NotEq)
                    else compared & comparable
                )
        raise _CannotSend

    def _meaning(self, node: ast.expr) -> object:
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                return self._namespace.get(node.id)
            case ast.Attribute() if self._meaning(node.value) is np:
                return getattr(np, node.attr, None)
        raise _CannotSend


def _divide(top: nw.Expr, bottom: nw.Expr) -> nw.Expr:
    """Some engines make x / 0 missing, where numpy makes it infinite."""
    return (
        nw.when(bottom == 0)
        .then(top * nw.lit(math.inf, nw.Float64))
        .otherwise(top / bottom)
    )
