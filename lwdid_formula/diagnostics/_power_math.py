"""What a test can detect, and what an estimate can rule out."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from .._utils.arrays import Floats


def f_power(noncentrality: float, df1: float, df2: float, alpha: float) -> float:
    """The chance that an F test of size alpha rejects.

    A two-sided t test is the case df1 = 1, with the square of the t's noncentrality.
    """
    if noncentrality == 0:
        return alpha
    if df2 > 1e7:
        critical = scipy.special.chdtri(df1, alpha)
        return float(1 - scipy.special.chndtr(critical, df1, noncentrality))
    critical = scipy.special.fdtri(df1, df2, 1 - alpha)
    return float(scipy.stats.ncf.sf(critical, df1, df2, noncentrality))


def detectable_shift(power: float, df1: float, df2: float, alpha: float) -> float:
    """The root of the noncentrality at which an F test has this power.

    For a t test, it is the minimum detectable effect in standard errors.
    """
    return _rising_root(lambda shift: f_power(shift**2, df1, df2, alpha) - power)


def drift_precision(moves: Floats, covariance: Floats, df: float) -> float:
    """d'V^-1 d: the noncentrality of a joint test of K leads that move by d.

    An estimated V on nu degrees of freedom overstates it, since the true value over
    the estimated one is chi-squared(nu - K + 1) / nu. That factor's mean is taken out,
    which makes the square of a detectable drift unbiased. `moves` is (K,).
    """
    scale = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(scale, scale)
    precision = (moves / scale) @ np.linalg.solve(correlation, moves / scale)
    return float(precision * (1 - (len(moves) - 1) / df))


def least_excluded(estimate: float, se: float, df: float, alpha: float) -> float:
    """The least B for which a test of size alpha rejects |truth| >= B.

    With F the t distribution and x the estimate, Dette and Schumann's (2024) B solves

        F((|x| - B) / se) - F((-|x| - B) / se) = alpha,

    and is 0 if x is so near zero that the left side never reaches alpha.
    """
    size = abs(estimate) / se

    def excess(bound: float) -> float:
        upper, lower = scipy.special.stdtr(df, [size - bound, -size - bound])
        return alpha - (upper - lower)

    return se * _rising_root(excess)


def lone_critical_value(ratio: Floats, controls: int, alpha: float) -> Floats:
    """Lau and Li's (2025) t(m - 1) sqrt(rho^2 + 1/m), for one treated unit whose
    standard deviation is at most rho times that of the m controls.
    """
    t = scipy.special.stdtrit(controls - 1, 1 - alpha / 2)
    return t * np.sqrt(ratio**2 + 1 / controls)


def lone_breakdown(statistic: float, controls: int, alpha: float) -> float:
    """The rho at which that critical value reaches |statistic|, or 0."""
    t = scipy.special.stdtrit(controls - 1, 1 - alpha / 2)
    return float(np.sqrt(max((statistic / t) ** 2 - 1 / controls, 0)))


def _rising_root(function: Callable[[float], float]) -> float:
    """Where a rising function on [0, inf) reaches zero; 0 if it starts above."""
    if function(0.0) >= 0:
        return 0.0
    stop = 4.0
    while function(stop) < 0:
        stop *= 2
    return scipy.optimize.brentq(function, 0, stop, xtol=1e-12)
