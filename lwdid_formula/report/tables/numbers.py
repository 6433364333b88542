"""How numbers are written in tables and sentences."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

MISSING = "."
_MOST_DECIMALS = 15


def as_text(value: Any) -> str:
    """Any value as a cell; a float gets four significant digits."""
    if value is None or value is pd.NA or value is pd.NaT:
        return MISSING
    if isinstance(value, (bool, np.bool_)):
        return "yes" if value else "no"
    if isinstance(value, float):
        return MISSING if math.isnan(value) else f"{value:.4g}"
    return str(value)


def fixed(values: Iterable[float], digits: int = 3) -> list[str]:
    """A column with a fixed number of decimals, and no negative zero."""
    return [
        MISSING if math.isnan(value) else f"{round(value, digits) + 0.0:.{digits}f}"
        for value in values
    ]


def decimals(errors: ArrayLike) -> int:
    """Three, or as many as show two digits of the smallest standard error."""
    sizes = np.abs(np.asarray(errors, dtype=float))
    smallest = sizes[sizes > 0].min(initial=1.0)
    return min(max(3, 1 - math.floor(math.log10(smallest))), _MOST_DECIMALS)


def statistic(value: Any) -> Any:
    """A float with three decimals, or three digits if it is small; others unchanged."""
    if not isinstance(value, float) or not math.isfinite(value):
        return value
    return f"{value:,.{decimals([value / 10])}f}"


def p_value(value: float) -> str:
    """A p-value as a cell."""
    if math.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def p_text(pvalue: float) -> str:
    """A p-value in a sentence."""
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"


def number(value: float) -> str:
    """Stata's %9.0g: seven digits, and no zero before the point."""
    if math.isnan(value):
        return MISSING
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:.0f}"
    if not 1e-5 <= abs(value) < 1e7:
        return f"{value:.2e}"
    if abs(value) >= 0.99999995:
        return f"{value:.7g}"
    return f"{value:.7f}".replace("0.", ".", 1)


def shortened(label: str, room: int) -> str:
    """Stata's abbreviation of a name that does not fit."""
    return label if len(label) <= room else f"{label[: room - 4]}~{label[-3:]}"
