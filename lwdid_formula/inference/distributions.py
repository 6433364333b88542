"""Tail areas and critical values. Infinite degrees of freedom give the normal limit."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .._utils.arrays import Floats

_BAND_DRAWS = 40_000


def two_sided_p(statistic: Any, df: Any) -> Any:
    return 2 * scipy.special.stdtr(df, -np.abs(statistic))


def t_interval(estimate: Any, se: Any, df: Any, level: float) -> tuple[Any, Any]:
    half = scipy.special.stdtrit(df, (1 + level) / 2) * se
    return estimate - half, estimate + half


def f_tail(statistic: float, df1: float, df2: float) -> float:
    if np.isinf(df2):
        return float(scipy.special.chdtrc(df1, df1 * statistic))
    return float(scipy.special.fdtrc(df1, df2, statistic))


def simultaneous_level(covariance: Floats, level: float) -> float:
    """The pointwise level at which the intervals cover together: a sup-t band.

        P(max_k |Z_k| <= c) = level,  and the result is P(|Z_1| <= c)

    Z is normal with the correlations of `covariance` (rows, rows), and is simulated,
    always from the same seed. Returning a level, not a critical value, lets each row
    keep its own degrees of freedom.
    """
    if len(covariance) < 2:
        return level
    scale = np.sqrt(covariance.diagonal())
    values, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    # The symmetric root does not depend on the signs that the eigenvectors happen to
    # get.
    root = (directions * np.sqrt(np.maximum(values, 0))) @ directions.T
    root /= np.linalg.norm(root, axis=0)
    rng = np.random.default_rng(0)
    largest = [
        np.abs(rng.standard_normal((_BAND_DRAWS // 20, len(root))) @ root).max(axis=1)
        for _ in range(20)
    ]
    return max(level, float(2 * scipy.special.ndtr(np.quantile(largest, level)) - 1))
