"""Rambachan and Roth's (2023) confidence intervals, on arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from .._utils.arrays import Bools, Floats, ratio

# What both of Rambachan and Roth's (2023) intervals start from, and the search for
# the breakdown value that they share.


_SCAN = 17


@dataclass(frozen=True)
class EventVector:
    """A long-difference event study on consecutive periods.

    The K leads come first, in time order, and then the T periods after the reference
    period. The reference period itself is zero, and is left out.
    """

    estimate: Floats  # (K + T,) b
    covariance: Floats  # (K + T, K + T) Sigma
    target: Floats  # (T,) l, so that the effect of interest is l'b_post

    @property
    def n_leads(self) -> int:
        return len(self.estimate) - len(self.target)

    @property
    def loading(self) -> Floats:
        """(K + T,) the target's weights on all of b."""
        return np.concatenate([np.zeros(self.n_leads), self.target])

    @property
    def effect(self) -> float:
        return float(self.loading @ self.estimate)

    @property
    def std_error(self) -> float:
        return float(self.sd(self.loading))

    def sd(self, weights: Floats) -> Floats:
        """The standard deviation of weights @ b, for one row of weights or several."""
        variance = np.sum((weights @ self.covariance) * weights, axis=-1)
        return np.sqrt(np.maximum(variance, 0))

    def differences(self, order: int) -> Floats:
        """(K + T + 1 - order, K + T): the matrix that differences b through time."""
        periods = np.eye(len(self.estimate) + 1)
        return np.delete(np.diff(periods, order, axis=0), self.n_leads, axis=1)


def least_bound_covering_zero(
    distance: Callable[[Floats], Floats], guess: float
) -> float:
    """The least bound M at which `distance`, from zero to the interval, is not
    positive.

    An interval's end need not move one way as M grows, so the range is scanned for the
    first crossing before that is refined. `guess` is positive, and sets the scale.
    """
    start, stop = 0.0, guess
    for _ in range(60):
        bounds = np.linspace(start, stop, _SCAN)
        covering = np.flatnonzero(distance(bounds) <= 0)
        if len(covering):
            break
        start, stop = stop, 2 * stop
    else:
        return np.inf
    first = covering[0]
    if first == 0:
        return start
    return scipy.optimize.brentq(
        lambda bound: distance(np.array([bound]))[0],
        bounds[first - 1],
        bounds[first],
        xtol=1e-7 * stop,
    )


# Rambachan and Roth's (2023) hybrid confidence set under relative magnitudes.
#
# After treatment, the violation of parallel trends may move from one period to the next
# by at most M times its largest move before treatment. That set is a union of *pieces*:
# in each, p is one pre-treatment first difference, taken with either sign.
#
# Let e_t be the first differences after treatment, c_t the sum of l_r over r >= t, and
# s_t+ and s_t- the standard deviations of e_t - Mp and -e_t - Mp. The statistic of
# Andrews, Roth and Pakes (2023) is the value of a linear programme, which here has so
# few dual vertices that it is the largest of
#
#     Z_a = (a u - M p sum|c_t|) / sum(|c_t| s_t)    for a = +1 and -1
#     Z_t = -2 M p / (s_t+ + s_t-)                   for each t
#
# where u = l'b_post - theta, and s_t is s_t+ if a c_t > 0 and otherwise s_t-. All are
# linear in the pair (u, p), so the least favourable critical value is an integral over
# one angle, and nothing is simulated.
#
# Literal twin: `tests.literal_sensitivity.hybrid_accepts`, which solves the programme.


_FIRST_STAGE = 0.1  # the share of alpha that the least favourable test spends
_ANGLES = 256
_ARC_SCAN = 48
_ZOOM, _ZOOMS = 17, 6


@dataclass(frozen=True)
class Pieces:
    """The test of every piece at one bound. Each piece has four statistics: Z_+, Z_-,
    and the two Z_t of greatest and least variance, between which the others lie.
    """

    slope: Floats  # (pieces, 4) Z = slope * u + intercept
    intercept: Floats  # (pieces, 4)
    covariance: Floats  # (pieces, 4, 4) of the Z
    ceiling: Floats  # (pieces,) the least favourable critical value
    size: float  # of the conditional test that follows it

    def statistics(self, gaps: Floats) -> Floats:
        """(pieces, points, 4) from (pieces, points) values of u."""
        return gaps[..., None] * self.slope[:, None] + self.intercept[:, None]

    def accept(self, gaps: Floats) -> Bools:
        """Whether each piece's hybrid test accepts each of its values of u."""
        z = self.statistics(gaps)
        largest, at = z.max(axis=-1), z.argmax(axis=-1)
        with_largest = self.covariance[np.arange(len(z))[:, None], at]
        variance = np.take_along_axis(with_largest, at[..., None], axis=-1)
        r = ratio(with_largest, variance)
        # Given the rest of the data, Z_k overtakes the largest where that equals x_k.
        below, above = r < 1 - 1e-10, r > 1 + 1e-10
        x = (z - r * largest[..., None]) / np.where(below | above, 1 - r, 1)
        ceiling = self.ceiling[:, None]
        low = np.where(below, x, -np.inf).max(axis=-1)
        high = np.minimum(np.where(above, x, np.inf).min(axis=-1), ceiling)
        sd = np.sqrt(np.maximum(variance[..., 0], 1e-300))
        tail = _truncated_tail(largest / sd, low / sd, high / sd)
        return (largest <= 0) | ((largest <= ceiling) & (tail >= self.size))

    def greatest_accepted(self, start: float) -> float:
        """The greatest u that some piece accepts, given that one accepts `start`."""
        stop = (self.ceiling - self.intercept[:, 0]) / self.slope[:, 0]
        stop = np.maximum(stop, start)
        scan = np.linspace(start, stop, _ARC_SCAN, axis=1)
        ties = np.clip(self._beside_ties(), start, stop[:, None])
        points = np.sort(np.hstack([scan, ties]), axis=1)
        rows = np.arange(len(points))
        for _ in range(_ZOOMS + 1):
            columns = np.arange(points.shape[1])
            last = np.max(self.accept(points) * columns, axis=1)
            accepted = points[rows, last]
            rejected = points[rows, np.minimum(last + 1, columns[-1])]
            points = np.linspace(accepted, rejected, _ZOOM, axis=1)
        return float(accepted.max())

    def _beside_ties(self) -> Floats:
        """The u just either side of where Z_+ equals another statistic. The conditional
        test can accept an island there that is too narrow for a scan to find.
        """
        rise = self.slope[:, :1] - self.slope[:, 1:]
        ties = (self.intercept[:, 1:] - self.intercept[:, :1]) / rise
        step = 1e-9 / self.slope[:, :1]
        return np.hstack([ties - step, ties + step])


def pieces(study: EventVector, bound: float, alpha: float) -> Pieces:
    """The tests of the 2K pieces: each pre-treatment difference, then its negative."""
    differences, sigma = study.differences(1), study.covariance
    before, after = differences[: study.n_leads], differences[study.n_leads :]
    moves = bound * np.vstack([before, -before])  # M p = moves @ b
    move_sd = study.sd(moves)
    both = study.sd(after) ** 2 + move_sd[:, None] ** 2
    cross = 2 * moves @ sigma @ after.T
    plus = np.sqrt(np.maximum(both - cross, 0))
    minus = np.sqrt(np.maximum(both + cross, 0))

    c = _reach(study)
    rising, falling = np.maximum(c, 0), np.maximum(-c, 0)
    scales = [
        plus @ rising + minus @ falling,
        minus @ rising + plus @ falling,
        np.min(plus + minus, axis=1),
        np.max(plus + minus, axis=1),
    ]
    scale = np.maximum(np.column_stack(scales), 1e-12 * study.std_error)
    on_gap = np.array([1, -1, 0, 0]) / scale
    on_move = -np.array([np.abs(c).sum(), np.abs(c).sum(), 2, 2]) / scale

    # Write u and M p, and so each Z, in terms of two independent standard normals.
    shared = moves @ sigma @ study.loading / study.std_error
    own = np.sqrt(np.maximum(move_sd**2 - shared**2, 0))
    first = on_gap * study.std_error + on_move * shared[:, None]
    factors = np.stack([first, on_move * own[:, None]], axis=-1)
    kappa = _FIRST_STAGE * alpha
    return Pieces(
        slope=on_gap,
        intercept=on_move * (moves @ study.estimate)[:, None],
        covariance=factors @ factors.swapaxes(1, 2),
        ceiling=_quantile_of_largest(factors, kappa),
        size=(alpha - kappa) / (1 - kappa),
    )


def relative_interval(
    study: EventVector, bound: float, alpha: float
) -> tuple[float, float]:
    """The least and the greatest effect that some piece accepts."""
    mirrored = EventVector(-study.estimate, study.covariance, study.target)
    return _lower_end(study, bound, alpha), -_lower_end(mirrored, bound, alpha)


def relative_breakdown(study: EventVector, alpha: float) -> float:
    """The least M at which the interval holds zero."""
    sign = -1 if study.effect < 0 else 1
    positive = EventVector(sign * study.estimate, study.covariance, study.target)

    def distance(bounds: Floats) -> Floats:
        return np.array([_lower_end(positive, bound, alpha) for bound in bounds])

    bias = max(_worst_bias(study), study.std_error)
    guess = max(positive.effect, study.std_error) / bias
    return least_bound_covering_zero(distance, guess)


def _lower_end(study: EventVector, bound: float, alpha: float) -> float:
    """The search runs outward from the edge of the estimated identified set."""
    edge = bound * _worst_bias(study)
    return study.effect - pieces(study, bound, alpha).greatest_accepted(edge)


def _reach(study: EventVector) -> Floats:
    """(T,) c_t: how far a unit move of the violation in period t moves the target."""
    return np.cumsum(study.target[::-1])[::-1]


def _worst_bias(study: EventVector) -> float:
    """At M = 1, were the leads known without error."""
    before = study.differences(1)[: study.n_leads] @ study.estimate
    return float(np.abs(before).max() * np.abs(_reach(study)).sum())


def _quantile_of_largest(factors: Floats, tail: float) -> Floats:
    """The q that max_k f_k'x exceeds with chance `tail`, for x standard normal in the
    plane. `factors` is (pieces, statistics, 2).

    In polar coordinates that chance is the mean over angles of exp(-q^2 / 2h^2), where
    h > 0 is the largest f_k'x on the unit circle. Its logarithm is convex in q^2, so
    Newton's method converges from below.
    """
    angles = 2 * np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES
    support = np.max(factors @ np.array([np.cos(angles), np.sin(angles)]), axis=1)
    rate = 0.5 / np.maximum(support, 1e-6 * support.max(axis=1, keepdims=True)) ** 2
    square = 0.5 / rate.min(axis=1)
    for _ in range(50):
        terms = np.exp(-rate * square[:, None])
        chance = terms.mean(axis=1)
        step = np.log(chance / tail) * chance / np.mean(rate * terms, axis=1)
        square = square + step
        if np.all(np.abs(step) < 1e-10 * square):
            break
    return np.sqrt(square)


def _truncated_tail(value: Floats, low: Floats, high: Floats) -> Floats:
    """P(Z > value | low < Z < high) for a standard normal Z; 1 if that range is empty.

    It works in logarithms, since a statistic of tiny variance lies far in its tail.
    """
    with np.errstate(all="ignore"):
        at_value, at_low, at_high = (
            scipy.special.log_ndtr(-point) for point in (value, low, high)
        )
        beyond = np.exp(at_value - at_low) * -np.expm1(at_high - at_value)
        tail = beyond / -np.expm1(at_high - at_low)
    return np.where(np.isnan(tail), 1.0, tail)


# Rambachan and Roth's (2023) fixed-length confidence interval under smoothness.
#
# The violation's slope may change by at most M from one period to the next. With D the
# second-difference matrix, an estimator a'b with a = D'h has worst-case bias M |h|_1.
# Matching the target l fixes the last T entries of h,
#
#     h_j = sum over r >= j of (r - j + 1) l_r,
#
# and the other K - 1 minimise the half-length s cv(M |h|_1 / s), where s^2 = a' Sigma a
# and cv(t) is the 1 - alpha quantile of |N(t, 1)|.
#
# The least variance for each |h|_1 is a lasso. Its solutions lie on a path of straight
# segments that does not depend on M, so the path is traced once and serves every bound.
#
# Literal twin: `tests.literal_sensitivity.shortest_interval`.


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
