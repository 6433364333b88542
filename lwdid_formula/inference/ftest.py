"""Wald tests in their small-sample F form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.arrays import Floats
from .._utils.notes import warn_user
from ..errors import EstimationError
from .combination import Combination
from .distributions import f_tail
from .vcov.covariance import Covariance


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
        combination @ covariance.cells.estimate - null,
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
            f"{len(combination)} restrictions are many for the smallest cohorts, and "
            "a robust test of so many rejects too often. Test fewer, or use vce=ols."
        )
    return joint


def f_test(gap: Floats, matrix: Floats, nu: float, hypothesis: str) -> FTest:
    """F = b'V^-1 b (nu - K + 1) / (nu K), on K and nu - K + 1 degrees of freedom:
    Hotelling's, if V is Wishart.
    """
    size, nu = len(gap), float(nu)
    if nu - size + 1 <= 0:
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
