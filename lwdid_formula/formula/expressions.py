"""One factor of a formula, once its names are known: its columns and its value."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import DataError, FormulaError, LwdidError
from .arithmetic import TooManyArguments, calculate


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
