"""The value of an expression on a pandas frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._utils.notes import Notes
from ..formula.expressions import Expression
from .terms import evaluate_rows, missing_inputs, operand

__all__ = ["evaluate", "evaluate_columns", "evaluate_rows", "missing_inputs", "operand"]


def evaluate(
    expression: Expression, inputs: Mapping[str, pd.Series], notes: Notes | None = None
) -> Any:
    return expression.evaluate(inputs)


def evaluate_columns(
    expression: Expression, inputs: Mapping[str, pd.Series], notes: Notes | None = None
) -> pd.Series:
    return pd.Series(expression.evaluate(inputs))
