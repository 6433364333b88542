"""Numbers such as -999, which surveys write in place of a missing value."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Floats
from .._utils.notes import Notes

_CODES = {sign * (10**digits - 1) for digits in range(2, 10) for sign in (-1, 1)}


def doubt_missing_codes(values: Floats, name: str, notes: Notes) -> None:
    """Warn if the least or greatest value is all nines, and far from all others."""
    for extreme in (np.fmin.reduce(values, None), np.fmax.reduce(values, None)):
        if extreme not in _CODES:
            continue
        others = values[np.isfinite(values) & (values != extreme)]
        if len(others) and np.abs(others - extreme).min() > np.ptp(others) > 0:
            notes.warn(
                "missing-code",
                f"{name} takes the value {extreme:.0f}, far from all its others, and "
                "it was used as a number. If it is a code for a missing value, "
                f"replace it with NaN, or give lw.read missing=[{extreme:.0f}].",
            )
