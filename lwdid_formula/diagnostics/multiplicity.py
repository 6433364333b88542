"""The level at which the checks reject, and the correction for several tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.arrays import Floats

ALPHA = 0.05


def holm(pvalues: Any) -> Floats:
    """Holm's (1979) adjusted p-values, valid under any dependence.

    A NaN is a test that was not made.
    """
    pvalues = np.asarray(pvalues, dtype=float)
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum(
        np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1
    )
    return adjusted


def any_of(pvalues: Any) -> float:
    """The p-value for the hypothesis that all these nulls hold, if any was tested."""
    return float(np.fmin.reduce(holm(pvalues), initial=np.nan))
