"""Numbers such as -999, which surveys write in place of a missing value."""

from __future__ import annotations

import re

import numpy as np

from .._utils.arrays import Floats
from .._utils.notes import Notes

# 99, 998, 999.9, 888, and the Census Bureau's -666666666 and -222222222.
_CODE = re.compile(r"-?(9+[6-9]|9{2,}\.9+|([6-8])\2+|([1-5])\3{4,})")
# Stata's missing values, where another program has taken them for numbers.
_ENORMOUS = 1e38


def doubt_missing_codes(values: Floats, name: str, notes: Notes) -> None:
    """Warn if the least or greatest values look like codes, and are far from the
    rest.
    """
    extremes = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    if not any(map(_looks_like_code, extremes)):
        return
    distinct = np.unique(values[np.isfinite(values)])
    low, high = 0, len(distinct) - 1
    while low < high and _looks_like_code(distinct[low]):
        low += 1
    while low < high and _looks_like_code(distinct[high]):
        high -= 1
    spread = distinct[high] - distinct[low]
    is_far = (distinct < distinct[low] - spread) | (distinct > distinct[high] + spread)
    if spread > 0 and is_far.any():
        codes = ", ".join(map(_written, distinct[is_far]))
        what = "value" if is_far.sum() == 1 else "values"
        notes.warn(
            "missing-code",
            f"{name} takes the {what} {codes}, far from all its others, and the fit "
            "used them all as numbers. Replace any code for a missing value with NaN, "
            f"or give lw.read missing=[{codes}].",
        )


def _looks_like_code(value: float) -> bool:
    return _ENORMOUS < abs(value) < np.inf or bool(_CODE.fullmatch(f"{value:.15g}"))


def _written(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
