"""One factor of a formula: which columns it names, and its value."""

from __future__ import annotations

import builtins
import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, FormulaError
from .algebra import NAME, OPERATOR_WORDS, TOKEN
from .text import Span, suggestion, unquoted

SUMMARIES = ("first", "premean")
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
_ROW_ORDER = re.compile(
    r"(^|\.)(lag|lead|shift|diff|pct_change|cumsum|rolling|roll|ffill|bfill)$"
)


@dataclass(frozen=True)
class UnitSummary:
    """first(x) or premean(x)."""

    kind: str
    of: Expression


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
                return eval(f"({self.code})", {**self.namespace, **values})
        # a formula is the user's own code, and can raise anything
        except Exception as error:
            raise DataError(
                f"{self.text} could not be computed ({plain_reason(error)}). Check "
                "its arguments and the types of its columns, or compute it as a "
                "column first."
            ) from None


def plain_reason(error: Exception) -> str:
    """Another library's message, on one line and without colour codes."""
    return (
        " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split())[:200].rstrip(".")
        or type(error).__name__
    )


class Scope:
    """What the names in a formula mean: a column first, then the user's context, then
    our functions.
    """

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
            listed = ", ".join(list(self._columns)[:12]) + ", ..." * (
                len(self._columns) > 12
            )
            hint = suggestion(name, self._columns) or f" The columns are {listed}."
            raise self.error(name, f"The data have no column {name!r}.{hint}")
        return found[0]

    def error(self, piece: str, sentence: str) -> FormulaError:
        formula = self._formula()
        found = re.search(rf"(?<![\w.]){re.escape(piece)}(?!\w|=[^=])", formula)
        return (Span(formula, *found.span()) if found else Span.of(formula)).error(
            sentence
        )

    def expression(self, text: str) -> Expression:
        inputs: dict[str, Hashable | UnitSummary] = {}
        namespace: dict[str, Any] = {}
        if text in self._columns and re.fullmatch(NAME, text):
            return Expression(
                text, "_input0", {"_input0": self.column(text)}, namespace
            )
        code, position = "", 0
        while token := TOKEN.search(text, position):
            code += text[position : token.start()]
            piece, position = self._translate(token, inputs, namespace)
            code += piece
        return Expression(text, code + text[position:], inputs, namespace)

    def _translate(
        self, token: re.Match[str], inputs: dict, namespace: dict
    ) -> tuple[str, int]:
        """The code for one token, and where the next one may start."""
        word, rest = token.group(), token.string[token.end() :]
        is_called = rest.lstrip().startswith("(")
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
        if is_called and word in SUMMARIES:
            length = _closing(rest)
            inner = self.expression(rest[:length].strip()[1:-1].strip())
            return _alias(UnitSummary(word, inner), inputs), token.end() + length
        return self._resolve(word, is_called, inputs, namespace), token.end()

    def _resolve(
        self, word: str, is_called: bool, inputs: dict, namespace: dict
    ) -> str:
        if word in self._columns and not is_called:
            return _alias(self.column(word), inputs)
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
        if is_called:
            hint = suggestion(
                word,
                [*_SIMPLE, *_FROM_FORMULAIC, *SUMMARIES, *_SYNONYMS, *self._context],
            )
            raise self.error(
                word, f"There is no function {word}().{hint} Pass your own in context=."
            )
        return _alias(self.column(word), inputs)

    def _meaning(self, name: str, is_used_as_function: bool) -> Any:
        """A bare `scale` or `log` that is no column is a misspelt column, not the
        function.
        """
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


def _alias(
    source: Hashable | UnitSummary, inputs: dict[str, Hashable | UnitSummary]
) -> str:
    alias = f"_input{len(inputs)}"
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

    return TRANSFORMS[name]
