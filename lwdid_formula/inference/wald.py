"""Tail areas, critical values, and Wald tests in their small-sample F form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .._utils.arrays import Floats
from .._utils.notes import warn_user
from ..errors import EstimationError
from .combination import Combination
from .vcov.covariance import Covariance

# Tail areas and critical values. Infinite degrees of freedom give the normal limit.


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


# Wald tests in their small-sample F form.


@dataclass(frozen=True, repr=False)
class FTest:
    """An F test. `leads` holds the event times of a pre-trend test, and is empty
    otherwise.
    """

    statistic: float
    df1: int
    df2: float
    pvalue: float
    hypothesis: str
    leads: tuple[int, ...] = ()

    @property
    def _distribution(self) -> str:
        return f"F({self.df1}, {round(self.df2, 1):.10g})"

    def __repr__(self) -> str:
        return (
            f"{self.hypothesis}:  {self._distribution} = {self.statistic:.2f}   Prob "
            f"> F = {self.pvalue:.4f}"
        )


def wald(
    covariance: Covariance,
    combination: Combination,
    null: Floats | float,
    hypothesis: str,
) -> FTest:
    """The test that these combinations of the cells equal `null`."""
    return f_test(
        covariance.tested(combination) - null,
        *checked_joint(covariance, combination),
        hypothesis,
    )


def checked_joint(
    covariance: Covariance, combination: Combination
) -> tuple[Floats, float]:
    """The joint covariance and df of restrictions that the user chose, with a warning
    if they are too many.
    """
    joint = covariance.joint(combination)
    if covariance.overloaded(combination):
        warn_user(
            "many-restrictions",
            f"{len(combination)} restrictions are many for the smallest cohorts, and "
            "a robust test of so many rejects too often. Test fewer, or use vce=ols.",
        )
    return joint


def f_test(gap: Floats, matrix: Floats, nu: float, hypothesis: str) -> FTest:
    """F = b'V^-1 b (nu - K + 1) / (nu K), on K and nu - K + 1 degrees of freedom:
    Hotelling's, if V is Wishart.
    """
    size, nu = len(gap), float(nu)
    if nu - size + 1 <= 1e-9:
        raise EstimationError(
            f"{size} restrictions are too many for {nu:.1f} degrees of freedom. Test "
            "fewer of them."
        )
    scale = np.sqrt(matrix.diagonal())
    distance = (gap / scale) @ np.linalg.solve(
        matrix / np.outer(scale, scale), gap / scale
    )
    statistic = float(distance * (1 - (size - 1) / nu) / size)
    return FTest(
        statistic,
        size,
        nu - size + 1,
        f_tail(statistic, size, nu - size + 1),
        hypothesis,
    )
