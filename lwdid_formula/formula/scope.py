"""What the names in a factor mean: columns, the user's context, or our functions."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.notes import some
from ..errors import DataError, FormulaError
from .expressions import DATE_FUNCTIONS, Expression, UnitSummary, limited
from .language import (
    CONSTANTS,
    FUNCTIONS,
    is_expression,
    normalised,
    read_expression,
    with_literals,
)
from .terms import FOREIGN_FUNCTIONS, advice_on_operator
from .text import NAME, OPERATOR_WORDS, TOKEN, Span, quoted, suggestion, unquoted

# The context's entry for a file's value labels: for each column, (code, label) pairs.
VALUE_LABELS = "<value labels>"
SUMMARIES = ("first", "premean", "last", "at")
_NUMPY_NAMES = (
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "exp2",
    "sqrt",
    "abs",
    "arcsinh",
    "floor",
    "ceil",
)
_SIMPLE: dict[str, Any] = {name: getattr(np, name) for name in _NUMPY_NAMES} | {
    "np": np,
    "ln": np.log,
    "asinh": np.arcsinh,
    "I": lambda values: values,
    "range": range,
    **DATE_FUNCTIONS,
}
_CONTRASTS = ("contr", "Treatment", "Poly", "Sum", "Helmert", "Diff")
_FROM_FORMULAIC = (
    "C",
    "bs",
    "cc",
    "cr",
    "cs",
    "poly",
    "center",
    "scale",
    "standardize",
    "exp10",
    *_CONTRASTS,
)
_SYNONYMS = {"factor": "C", "as.factor": "C"}
_BUILTIN_TYPES = ("int", "float", "str", "bool")
_CATEGORY = re.compile(r"(?s)C\s*\((.*)\)")
_ROW_ORDER = re.compile(
    r"(^|\.)(lag|lead|shift|diff|pct_change|cumsum|rolling|roll|ffill|bfill)$"
)


class Scope:
    """What a name means: a column first, then the user's context, then our function."""

    def __init__(
        self,
        available: Iterable[Hashable],
        context: Mapping[str, Any] | None,
        formula: Callable[[], str],
    ) -> None:
        if context is not None and not isinstance(context, Mapping):
            raise FormulaError(
                "context= must be a dictionary of names, such as {'deflate': deflate}."
            )
        self._columns: dict[str, list[Hashable]] = {}
        for column in available:
            self._columns.setdefault(str(column), []).append(column)
        self._context = context or {}
        self._formula = formula  # written out only for an error

    def column(self, name: str) -> Hashable:
        """The frame's own key for a name."""
        found = self._columns.get(name, [])
        if len(found) > 1:
            raise DataError(
                f"The data have {len(found)} columns named {name}: rename or drop all "
                "but one."
            )
        if not found:
            listed = some(self._columns, 12)
            hint = advice_on_operator(name, self._columns)
            hint = (
                hint or suggestion(name, self._columns) or f" The columns are {listed}."
            )
            raise self.error(name, f"The data have no column {name!r}.{hint}")
        return found[0]

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def lends(self, name: str) -> bool:
        """Whether the user's context has a function of this name."""
        return callable(self._context.get(name))

    def parts(self, name: str) -> list[str]:
        """The names in state^county, unless that is a column's own name."""
        return [name] if name in self else name.split("^")

    def error(self, piece: str, sentence: str) -> FormulaError:
        formula = self._formula()
        found = re.search(rf"(?<![\w.]){re.escape(piece)}(?!\w|=[^=])", formula)
        return (Span(formula, *found.span()) if found else Span.of(formula)).error(
            sentence
        )

    def column_or_expression(self, text: str) -> Expression:
        """Weights or groups, where a column's name needs no backticks."""
        if text not in self and text.startswith("~"):  # as fixest names a column
            return self.column_or_expression(text[1:].strip())
        if text in self or not (is_expression(text) or re.search("[(`=<>]", text)):
            return self._bare(text, quoted(text))
        found = self.expression(read_expression(Span.of(text)))
        return found if found.inputs else self._bare(text, text)

    def condition(self, text: str) -> Expression:
        found = self.expression(text, "condition")
        if not found.inputs:
            raise self.error(text, "A condition must read a column of the data.")
        for summary in found.summaries:
            raise self.error(
                summary.kind,
                f"A condition is tested row by row, so it cannot use "
                f"{summary.kind}(). Compute {summary.text} as a column first.",
            )
        return found

    def expression(self, text: str, role: str = "expression") -> Expression:
        if text in self._columns and re.fullmatch(NAME, text):
            return replace(self._bare(text, text), role=role)
        inputs: dict[str, Hashable | UnitSummary] = {}
        namespace: dict[str, Any] = {}
        source, code, position = with_literals(text), "", 0
        while token := TOKEN.search(source, position):
            code += source[position : token.start()]
            piece, position = self._translate(token, inputs, namespace)
            code += piece
        code += source[position:]
        try:
            code = normalised(code, frozenset(namespace), role == "condition")
        except FormulaError as error:
            raise self.error(text, str(error)) from None
        is_ours = "C" in namespace and "C" not in self._context
        if is_ours and _computes_with_category(code):
            raise self.error(
                text,
                f"{text} calculates with categories, which would turn them back into "
                "numbers. Put C() outermost, as in C(floor(x / 10)), or leave it out.",
            )
        return Expression(text, code, inputs, namespace, self._labels(inputs), role)

    def _bare(self, name: str, text: str) -> Expression:
        inputs: dict[str, Hashable | UnitSummary] = {"_input0": self.column(name)}
        return Expression(text, "_input0", inputs, {}, self._labels(inputs))

    def _labels(self, inputs: Mapping[str, Hashable | UnitSummary]) -> dict[str, Any]:
        labels, found = self._context.get(VALUE_LABELS, {}), {}
        for alias, source in inputs.items():
            if not isinstance(source, UnitSummary):
                found[alias] = labels.get(str(source))
            else:
                found[alias] = source.of.labels.get(source.of.code)
        return {alias: pairs for alias, pairs in found.items() if pairs}

    def _translate(
        self, token: re.Match[str], inputs: dict, namespace: dict
    ) -> tuple[str, int]:
        """The code for one token, and where the next one may start."""
        word, rest = token.group(), token.string[token.end() :]
        is_called = _is_called(token)
        if is_called and _ROW_ORDER.search(word) and word not in self._context:
            raise self.error(
                word,
                f"{word}() follows the rows and ignores units: compute that column "
                "first.",
            )
        if token.lastgroup == "quoted":
            name = unquoted(word[2:-1].strip() if word.startswith("Q") else word)
            return _alias(self.column(name), inputs), token.end()
        if (
            token.lastgroup != "name"
            or word in OPERATOR_WORDS
            or re.match(r"\s*=(?!=)", rest)
        ):
            return word, token.end()
        if is_called and word in FUNCTIONS and word not in self._context:
            return word.replace("is.na", "missing"), token.end()
        is_users_own = word in ("last", "at") and word in self._context
        if is_called and word in SUMMARIES and not is_users_own:
            length = _closing(rest)
            arguments = Span.of(rest[:length]).part(1, -1).split(",")
            code = self._summary(word, arguments, inputs, namespace)
            return code, token.end() + length
        return self._resolve(word, is_called, inputs, namespace), token.end()

    def _summary(
        self, kind: str, arguments: list[Span], inputs: dict, namespace: dict
    ) -> str:
        if len(arguments) != (2 if kind == "at" else 1) or not arguments[0].text:
            shape = "at(x, 2013)" if kind == "at" else f"{kind}(x)"
            raise self.error(kind, f"{kind}() is written {shape}.")
        period = self._period(arguments[1].text) if kind == "at" else None
        text = arguments[0].text
        # Microdata have a column for each test that was made before they were averaged.
        is_made = text in self and not text.startswith("`")
        inner = self._bare(text, text) if is_made else self.expression(text)
        category = _CATEGORY.fullmatch(inner.code)
        if category is None:
            return _alias(UnitSummary(kind, inner, period), inputs)
        if kind == "premean":
            raise self.error(
                kind,
                "Categories have no mean. Use last() or first() for one category a "
                "unit, or premean(I(x == 2)) for the share of periods in one.",
            )
        # first(C(x)) is C(first(x)): the coding belongs outside.
        value, *coding = Span.of(inner.code).part(category.start(1), -1).split(",")
        of = replace(inner, code=value.text)
        if of.is_bare:
            of = replace(of, text=quoted(str(of.inputs[of.code])))
        namespace.update(inner.namespace)
        alias = _alias(UnitSummary(kind, of, period), inputs)
        return f"C({', '.join([alias, *(part.text for part in coding)])})"

    def _period(self, text: str) -> str:
        """The period of at(): a number, text in quotes, or a name in the context."""
        text = re.sub(r"^\w+\s*=\s*", "", text)
        if text in self._context:
            return str(self._context[text])
        try:
            return str(ast.literal_eval(text))
        except (ValueError, SyntaxError, TypeError):
            raise self.error(
                text,
                'at() takes one period, as in at(x, 2013) or at(x, "2013-06").',
            ) from None

    def _resolve(
        self, word: str, is_called: bool, inputs: dict, namespace: dict
    ) -> str:
        if word in self._columns and not is_called:
            return _alias(self.column(word), inputs)
        if word in CONSTANTS and word not in self._context:
            return CONSTANTS[word]
        head, _, tail = _SYNONYMS.get(word, word).partition(".")
        if head == "i" and tail and not is_called:
            namespace["C"] = _formulaic("C")
            return f"C({_alias(self.column(tail), inputs)})"
        if head == "c" and tail in self._columns and not is_called:
            return f"(1 * {_alias(self.column(tail), inputs)})"
        if tail and head in self._columns and head not in ("np", "contr"):
            if is_called or tail.startswith("dt."):
                return f"{_alias(self.column(head), inputs)}.{tail}"
        elif (meaning := self._meaning(head, is_called or bool(tail))) is not None:
            namespace[head] = meaning
            return _SYNONYMS.get(word, word)
        if is_called and word in FOREIGN_FUNCTIONS:
            raise self.error(word, FOREIGN_FUNCTIONS[word])
        if is_called:
            hint = suggestion(
                word,
                [
                    *_SIMPLE,
                    *_FROM_FORMULAIC,
                    *SUMMARIES,
                    "varying",
                    *_SYNONYMS,
                    *FUNCTIONS,
                    *self._context,
                ],
            )
            raise self.error(
                word, f"There is no function {word}().{hint} Pass your own in context=."
            )
        return _alias(self.column(word), inputs)

    def _meaning(self, name: str, is_used_as_function: bool) -> Any:
        """A bare `scale` or `log` is a misspelt column, not the function."""
        if isinstance(self._context.get(name), pd.Series | pd.DataFrame):
            raise self.error(
                name,
                f"The rows of {name} cannot be matched to the data: make it a column.",
            )
        if name in self._context:
            return self._context[name]
        if name in _SIMPLE and is_used_as_function:
            return _SIMPLE[name]
        if name in _CONTRASTS or (name in _FROM_FORMULAIC and is_used_as_function):
            return _formulaic(name)
        return getattr(builtins, name) if name in (*_BUILTIN_TYPES, "round") else None


def _computes_with_category(code: str) -> bool:
    while wrapped := re.fullmatch(r"I\s*\((_*)\)", Span.of(code).outline()):
        code = code[slice(*wrapped.span(1))].strip()
    is_outermost = re.fullmatch(r"C\s*\(_*\)", Span.of(code).outline())
    return not is_outermost and re.search(r"(?<![\w.])C\s*\(", code) is not None


def _is_called(token: re.Match[str]) -> bool:
    return token.string[token.end() :].lstrip().startswith("(")


def _alias(
    source: Hashable | UnitSummary, inputs: dict[str, Hashable | UnitSummary]
) -> str:
    earlier = (alias for alias, other in inputs.items() if other is source)
    alias = next(earlier, f"_input{len(inputs)}")
    inputs[alias] = source
    return alias


def _closing(text: str) -> int:
    """The length of the bracketed group with which `text` begins."""
    depth = 0
    for mark in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|[()]""", text):
        depth += {"(": 1, ")": -1}.get(mark.group(), 0)
        if depth == 0:
            return mark.end()
    return len(text)


def _formulaic(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    return limited(name, TRANSFORMS[name])
