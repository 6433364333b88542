"""The synthetic weights, effects and errors, on arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, combinations, pairwise

import numpy as np
import scipy

from ..._utils.arrays import Bools, Floats, Ints

# Ridge regression with weights that are not negative and sum to one.


# Up to this many columns, the square matrix that NNLS needs is the quicker way.
_FEW_COLUMNS = 120
# Relative to the data. Without any penalty, ties between columns would go by position.
_LEAST_PENALTY = 1e-18


def simplex_weights(a: Floats, b: Floats, zeta: float, *, centred: bool) -> Floats:
    """The x on the simplex that minimises |Ax - b|^2 / n + zeta^2 |x|^2, exactly.

    `a` is (n, k), `b` is (n,) and x is (k,). `centred` allows a free intercept. The
    literal twin is
    `tests.postestimation.test_synthetic_weights.quadratic_programme`.
    """
    gaps = a - b[:, None]  # Ax - b is gaps @ x, since x sums to one
    if centred:
        gaps -= gaps.mean(axis=0)
    rows, columns = gaps.shape
    scale = np.vdot(gaps, gaps) / columns
    if scale == 0:
        return np.full(columns, 1 / columns)
    gaps /= np.sqrt(scale)
    penalty = max(rows * zeta**2 / scale, _LEAST_PENALTY)
    if columns <= max(_FEW_COLUMNS, rows):
        return _by_nnls(gaps, penalty)
    return _by_dual(gaps, penalty)


def _by_nnls(gaps: Floats, penalty: float) -> Floats:
    """Minimise |Bx|^2, with B = [gaps; sqrt(penalty) I].

    The u >= 0 that minimises |Bu|^2 + (sum(u) - 1)^2 is a multiple of that x.
    """
    rows, columns = gaps.shape
    stacked = np.zeros((rows + columns + 1, columns))
    stacked[:rows] = gaps
    np.fill_diagonal(stacked[rows:-1], np.sqrt(penalty))
    stacked[-1] = 1
    target = np.zeros(len(stacked))
    target[-1] = 1
    multiple = scipy.optimize.nnls(stacked, target, maxiter=100 * columns)[0]
    return multiple / multiple.sum()


def _by_dual(gaps: Floats, penalty: float) -> Floats:
    """The same minimum in memory that is linear in the columns.

    The dual problem has one unknown for each row. It is solved for a falling sequence
    of penalties, each from the last one's columns. A small penalty can leave few
    columns and a badly conditioned dual, and then NNLS takes over.
    """
    used = np.ones(gaps.shape[1], dtype=bool)
    current = max(penalty, 1.0)
    while True:
        weights = _newton(gaps, current, used)
        used = weights > 0
        if used.sum() <= _FEW_COLUMNS // 2:
            return _by_working_set(gaps, penalty, used)
        if current == penalty:
            return weights
        current = max(current / 30, penalty)


def _newton(gaps: Floats, penalty: float, used: Bools) -> Floats:
    """Maximise |x|^2 / 2 - v'Gx - penalty |v|^2 / 2 over v, with x = project(G'v)."""

    def evaluated(dual: Floats) -> tuple[float, Floats]:
        scores = dual @ gaps
        x = _project(scores)
        return x @ x / 2 - scores @ x - penalty * dual @ dual / 2, x

    dual = _dual_on(gaps[:, used], penalty)
    value, weights = evaluated(dual)
    while not np.array_equal(weights > 0, used):
        used = weights > 0
        step = _dual_on(gaps[:, used], penalty) - dual
        for halvings in range(60):
            trial = dual + step / 2**halvings
            trial_value, trial_weights = evaluated(trial)
            if trial_value > value:
                break
        else:  # no step gains anything: this is the maximum, to rounding
            return weights
        dual, value, weights = trial, trial_value, trial_weights
        if halvings:  # only a whole step that keeps its columns proves the maximum
            used = np.zeros_like(used)
    return weights


def _dual_on(gaps: Floats, penalty: float) -> Floats:
    """The dual solution if exactly these columns have positive weights."""
    mean = gaps.mean(axis=1)
    spread = gaps - mean[:, None]
    values, directions = np.linalg.eigh(spread @ spread.T)
    along = directions.T @ mean
    # Centring leaves a direction with no data in it, whose rounding must not count.
    along[np.abs(along) < 1e-13] = 0
    return -directions @ (along / (np.maximum(values, 0) + penalty))


def _project(scores: Floats) -> Floats:
    """The nearest point of the simplex."""
    scores = scores - scores.max()
    falling = np.sort(scores)[::-1]
    thresholds = (np.cumsum(falling) - 1) / np.arange(1, len(scores) + 1)
    return np.maximum(scores - thresholds.max(), 0)


def _by_working_set(gaps: Floats, penalty: float, used: Bools) -> Floats:
    """NNLS on a few columns, to which those that would lower the loss are added."""
    weights = np.zeros(len(used))
    while True:
        weights[used] = _by_nnls(gaps[:, used], penalty)
        gradient = (gaps @ weights) @ gaps + penalty * weights
        better = np.flatnonzero(~used & (gradient < gradient @ weights))
        if not len(better):
            return weights
        used[better[np.argsort(gradient[better])[: len(gaps)]]] = True


# The estimators of Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021), on arrays.
#
# The donors are the never-treated units. Each cohort is compared with them by itself.


# Times the noise level: a penalty that only chooses among equally good weights.
_TIE_BREAK = 1e-6


@dataclass(frozen=True)
class SyntheticMethod:
    name: str
    label: str
    differenced: bool  # it has time weights, and lets the treated differ by a constant


METHODS = {
    "sdid": SyntheticMethod("sdid", "synthetic DiD", differenced=True),
    "sc": SyntheticMethod("sc", "synthetic control", differenced=False),
}


@dataclass(frozen=True)
class CohortDesign:
    """A cohort's size and dates. Periods are columns of the outcome."""

    size: int
    window: slice  # the pre-treatment periods that the weights are fitted on
    first: int  # its first treated period


@dataclass(frozen=True)
class Synthesis:
    """One cohort's weights."""

    unit_weights: Floats  # (donors,)
    time_weights: Floats  # (periods,) 0 outside the window, and under synthetic control

    def net(self, paths: Floats) -> Floats:
        """Paths (..., periods), each less its time-weighted pre-treatment level."""
        return paths - (paths @ self.time_weights)[..., None]

    def effects(self, treated_mean: Floats, donors: Floats) -> Floats:
        """(periods,) the gap from the weighted donors, less the gap before."""
        return self.net(treated_mean - self.unit_weights @ donors)


def synthesize(
    treated_mean: Floats,
    donors: Floats,
    adoption: CohortDesign,
    method: SyntheticMethod,
) -> Synthesis:
    """The weights, from the cohort's mean (periods,) and the donors (donors, periods).

    With sigma the standard deviation of the donors' first differences in the window,
    synthetic DiD penalises the unit weights by (N1 T1)^(1/4) sigma, for N1 treated
    units and T1 treated periods: equations (4) to (6) of the paper. The literal twin is
    `weighted_two_way_regression` in tests/postestimation/test_synthetic_weights.py.
    """
    before = donors[:, adoption.window]
    after = donors[:, adoption.first :]
    sigma = _noise_level(before)
    time_weights = np.zeros(donors.shape[1])
    zeta = _TIE_BREAK * sigma
    if method.differenced:
        time_weights[adoption.window] = simplex_weights(
            before, after.mean(axis=1), zeta, centred=True
        )
        zeta = (adoption.size * after.shape[1]) ** 0.25 * sigma
    unit_weights = simplex_weights(
        before.T, treated_mean[adoption.window], zeta, centred=method.differenced
    )
    return Synthesis(unit_weights, time_weights)


def _noise_level(before: Floats) -> float:
    changes = (before[:, 1:] - before[:, :-1]).ravel()
    changes -= changes.mean()
    return float(np.sqrt(changes @ changes / max(len(changes) - 1, 1)))


def by_cohort(treated: Floats, adoptions: Sequence[CohortDesign]) -> list[Floats]:
    """Split the treated units' rows, which are sorted by cohort."""
    bounds = accumulate((adoption.size for adoption in adoptions), initial=0)
    return [treated[start:stop] for start, stop in pairwise(bounds)]


def cohort_effects(
    treated: Floats,
    donors: Floats,
    adoptions: Sequence[CohortDesign],
    method: SyntheticMethod,
) -> tuple[Floats, list[Synthesis]]:
    """The effects (cohorts, periods), and each cohort's weights."""
    effects, syntheses = [], []
    for units, adoption in zip(by_cohort(treated, adoptions), adoptions, strict=True):
        mean = units.mean(axis=0)
        syntheses.append(synthesize(mean, donors, adoption, method))
        effects.append(syntheses[-1].effects(mean, donors))
    return np.array(effects), syntheses


# Placebo and jackknife errors: algorithms 4 and 3 of Arkhangelsky et al. (2021).


def averaged(effects: Floats, sizes: Floats, row: Ints) -> Floats:
    """Means of the effects (..., cohorts, periods), as (..., rows).

    `row` (cohorts, periods) is the row that each effect enters, or -1. An effect counts
    by its cohort's size (..., cohorts).
    """
    means = []
    for number in range(row.max() + 1):
        cohort, period = np.nonzero(row == number)
        weights = sizes[..., cohort]
        means.append(np.average(effects[..., cohort, period], -1, weights))
    return np.stack(means, axis=-1)


@dataclass(frozen=True)
class Replicates:
    """The effects, estimated again on each of many samples."""

    effects: Floats  # (samples, cohorts, periods)
    sizes: Floats  # (samples, cohorts)
    factor: float  # turns the variance across the samples into the estimate's

    def standard_errors(self, row: Ints) -> Floats:
        means = averaged(self.effects, self.sizes, row)
        return np.sqrt(self.factor * means.var(axis=0))


def count_assignments(n_donors: int, adoptions: Sequence[CohortDesign]) -> int:
    """The ways to give the cohorts' dates to as many donors."""
    count, left = 1, n_donors
    for adoption in adoptions:
        count *= math.comb(left, adoption.size)
        left -= adoption.size
    return count


def placebo(
    donors: Floats,
    adoptions: Sequence[CohortDesign],
    method: SyntheticMethod,
    reps: int,
    seed: int,
) -> Replicates:
    """Give the cohorts' dates to donors, and fit the weights anew on the other donors.

    Every assignment is made if there are no more than `reps`.
    """
    sizes = [adoption.size for adoption in adoptions]
    everyone = np.arange(len(donors))
    if count_assignments(len(donors), adoptions) <= reps:
        orders = _every_order(everyone, sizes)
    else:
        rng = np.random.default_rng(seed)
        orders = (rng.permutation(everyone) for _ in range(reps))
    effects = []
    for order in orders:
        treated, others = donors[order[: sum(sizes)]], donors[order[sum(sizes) :]]
        effects.append(cohort_effects(treated, others, adoptions, method)[0])
    return Replicates(np.array(effects), np.tile(sizes, (len(effects), 1)), factor=1)


def _every_order(units: Ints, sizes: Sequence[int]) -> Iterator[Ints]:
    """Each way to choose groups of these sizes, with the units left over last."""
    if not sizes:
        yield units
        return
    for chosen in combinations(range(len(units)), sizes[0]):
        for rest in _every_order(np.delete(units, chosen), sizes[1:]):
            yield np.concatenate([units[list(chosen)], rest])


def jackknife(
    treated: Floats,
    donors: Floats,
    adoptions: Sequence[CohortDesign],
    syntheses: Sequence[Synthesis],
) -> Replicates:
    """Leave out each unit in turn. The weights stay, rescaled to sum to one.

    Every cohort needs two units, and two donors with some weight.
    """
    n_units = len(treated) + len(donors)
    effects = np.empty((n_units, len(adoptions), donors.shape[1]))
    sizes = np.tile([adoption.size for adoption in adoptions], (n_units, 1))
    start = 0
    for cohort, units in enumerate(by_cohort(treated, adoptions)):
        synthesis = syntheses[cohort]
        weights = synthesis.unit_weights[:, None]
        mean, synthetic = units.mean(axis=0), synthesis.unit_weights @ donors
        own = slice(start, start + len(units))
        gaps = np.tile(mean - synthetic, (n_units, 1))
        gaps[own] -= (units - mean) / (len(units) - 1)
        gaps[len(treated) :] += (donors - synthetic) * weights / (1 - weights)
        effects[:, cohort] = synthesis.net(gaps)
        sizes[own, cohort] -= 1
        start = own.stop
    return Replicates(effects, sizes, factor=n_units - 1)
