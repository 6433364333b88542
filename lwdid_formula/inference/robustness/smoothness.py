"""Rambachan and Roth's (2023) fixed-length confidence interval under smoothness.

The violation's slope may change by at most M from one period to the next. With D the
second-difference matrix, an estimator a'b with a = D'h has worst-case bias M |h|_1.
Matching the target l fixes the last T entries of h,

    h_j = sum over r >= j of (r - j + 1) l_r,

and the other K - 1 minimise the half-length s cv(M |h|_1 / s), where s^2 = a' Sigma a
and cv(t) is the 1 - alpha quantile of |N(t, 1)|.

The least variance for each |h|_1 is a lasso. Its solutions lie on a path of straight
segments that does not depend on M, so the path is traced once and serves every bound.

Literal twin: `tests.literal_sensitivity.shortest_interval`.
"""

from __future__ import annotations

import numpy as np
import scipy

from ..._utils.arrays import Floats
from .event_study import EventVector, least_bound_covering_zero


class Frontier:
    """The estimators that have the least variance for their worst-case bias."""

    def __init__(self, study: EventVector, alpha: float) -> None:
        self._alpha = alpha
        # In units of the target's standard error, so that tolerances are relative.
        self._unit = study.std_error
        second = study.differences(2) / self._unit
        self._bends = second @ study.estimate
        self._gram = second @ study.covariance @ second.T
        fixed = np.cumsum(np.cumsum(study.target[::-1]))[::-1]
        free = study.n_leads - 1
        self._penalties, path = _lasso_path(
            self._gram[:free, :free], self._gram[:free, free:] @ fixed
        )
        self._path = np.hstack([path, np.tile(fixed, (len(path), 1))])

    def interval(self, bound: float) -> tuple[float, float]:
        """The shortest interval that covers under every violation within `bound`."""
        bound = bound / self._unit
        h = self._weights(self._best_penalty(bound))
        sd, shift = self._sd_and_shift(h, bound)
        half = sd * folded_quantile(shift, self._alpha)
        centre = float(h @ self._bends)
        return self._unit * (centre - half), self._unit * (centre + half)

    def breakdown(self) -> float:
        """The least M at which the interval holds zero."""
        positive = self.interval(0.0)[0] > 0

        def distance(bounds: Floats) -> Floats:
            ends = np.array([self.interval(bound) for bound in bounds])
            return ends[:, 0] if positive else -ends[:, 1]

        # Beyond this bound the bias alone outweighs any estimate on the path.
        largest = np.abs(self._path @ self._bends).max()
        guess = max(largest, 1.0) / np.abs(self._path[-1]).sum()
        return least_bound_covering_zero(distance, self._unit * guess)

    def _weights(self, penalty: float) -> Floats:
        """h, by interpolation between the path's knots."""
        knots = np.arange(len(self._path))
        position = float(np.interp(penalty, self._penalties, knots))
        before = int(position)
        after = min(before + 1, knots[-1])
        share = position - before
        return (1 - share) * self._path[before] + share * self._path[after]

    def _sd_and_shift(self, h: Floats, bound: float) -> tuple[float, float]:
        """The estimator's standard deviation, and its worst bias in those units."""
        sd = max(float(h @ self._gram @ h), 1e-24) ** 0.5
        return sd, bound * float(np.abs(h).sum()) / sd

    def _best_penalty(self, bound: float) -> float:
        """The half-length is convex in h, so its first-order condition finds it."""

        def excess(penalty: float) -> float:
            sd, shift = self._sd_and_shift(self._weights(penalty), bound)
            critical = folded_quantile(shift, self._alpha)
            by_bias = np.tanh(shift * critical)  # the derivative of cv
            by_sd = critical - shift * by_bias
            return penalty * by_sd - sd * bound * by_bias

        most = self._penalties[-1]
        if excess(most) <= 0:
            return most
        return scipy.optimize.brentq(excess, 0, most, xtol=1e-13 * most)


def folded_quantile(shift: float, alpha: float) -> float:
    """cv(t): the 1 - alpha quantile of |N(t, 1)|, for t >= 0."""
    ndtr = scipy.special.ndtr
    one_sided, two_sided = -scipy.special.ndtri([alpha, alpha / 2])
    return shift + scipy.optimize.brentq(
        lambda beyond: ndtr(-beyond) + ndtr(-beyond - 2 * shift) - alpha,
        one_sided - 1e-6,
        two_sided + 1e-6,
    )


def largest_plausible_bend(study: EventVector, alpha: float) -> float:
    """Where the default bounds end, as in R's HonestDiD: the greatest one-sided upper
    confidence limit of a pre-treatment second difference's size.

    One lead has no second difference, and its standard error stands in.
    """
    if study.n_leads == 1:
        return float(np.sqrt(study.covariance[0, 0]))
    before = study.differences(2)[: study.n_leads - 1]
    margin = -scipy.special.ndtri(alpha) * study.sd(before)
    return float(np.max(np.abs(before @ study.estimate) + margin))


def _lasso_path(gram: Floats, linear: Floats) -> tuple[Floats, Floats]:
    """The minimisers of x'Gx / 2 + g'x + penalty |x|_1, by Osborne, Presnell and
    Turlach's (2000) homotopy: (knots,) rising penalties from 0, and (knots, n) x.
    """
    x, sign = np.zeros(len(linear)), np.zeros(len(linear))
    penalty = float(np.abs(linear).max(initial=0))
    penalties, path = [penalty], [x]
    while penalty > 0:
        active = np.flatnonzero(sign)
        direction = np.zeros(len(x))
        direction[active] = np.linalg.solve(gram[np.ix_(active, active)], sign[active])
        pull, change = -(linear + gram @ x), gram @ direction
        # How far the penalty can fall before an entry leaves, or joins with each sign.
        steps = np.array(
            [
                _time_to_close(sign * x, -sign * direction),
                _time_to_close(penalty - pull, (1 - change) * (sign == 0)),
                _time_to_close(penalty + pull, (1 + change) * (sign == 0)),
            ]
        )
        event, entry = np.unravel_index(steps.argmin(), steps.shape)
        step = min(steps[event, entry], penalty)
        x, penalty = x + step * direction, penalty - step
        sign[entry] = (0, 1, -1)[event]
        penalties.append(penalty)
        path.append(x)
    return np.array(penalties[::-1]), np.array(path[::-1])


def _time_to_close(gap: Floats, speed: Floats) -> Floats:
    closing = speed > 1e-10
    return np.where(closing, np.maximum(gap, 0) / np.where(closing, speed, 1), np.inf)
