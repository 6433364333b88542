"""Where Python's arithmetic differs from Stata's and R's, theirs is followed."""

from __future__ import annotations

import ast
import re
from types import CodeType
from typing import Any

import numpy as np

from .text import Span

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
