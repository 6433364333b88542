"""The synthetic weights, effects and errors, on arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import scipy

from ..._utils.arrays import Bools, Floats, Ints, ratio, totals
from ...inference.resampling.assignments import count_assignments, enumerator
from ...inference.resampling.refits import batches

# Ridge regression with weights that are not negative and sum to one.


# Up to this many columns, the square matrix that NNLS needs is the quicker way.
_FEW_COLUMNS = 120
# These are relative to the columns' mean squared distance from the target.
_ROUNDING = 1e-13
_TIED = 1e-8


def simplex_weights(a: Floats, b: Floats, zeta: float, *, centred: bool) -> Floats:
    """The x on the simplex that minimises |Ax - b|^2 / n + zeta^2 |x|^2, exactly.

    `a` is (n, k), `b` is (n,) and x is (k,). `centred` allows a free intercept. Of
    several minima it gives the most even, which is the limit as zeta falls to 0. The
    literal twin is `tests.postestimation.test_synthetic_weights.quadratic_programme`.
    """
    gaps = a - b[:, None]  # Ax - b is gaps @ x, since x sums to one
    if centred:
        gaps -= gaps.mean(axis=0)
    rows, columns = gaps.shape
    scale = np.vdot(gaps, gaps) / columns
    if scale == 0:
        return np.full(columns, 1 / columns)
    gaps /= np.sqrt(scale)
    penalty = rows * zeta**2 / scale
    if penalty < _ROUNDING:
        return _most_even(gaps, _any_best_fit(gaps))
    if columns <= max(_FEW_COLUMNS, rows):
        return _by_nnls(gaps, penalty)
    return _by_dual(gaps, penalty)


def _any_best_fit(gaps: Floats) -> Floats:
    """Some weights that minimise |Gx|^2, starting from the columns nearest to 0."""
    nearest = np.argsort(np.linalg.norm(gaps, axis=0))[:_FEW_COLUMNS]
    used = np.zeros(gaps.shape[1], dtype=bool)
    used[nearest] = True
    return _by_working_set(gaps, 0.0, used)


def _most_even(gaps: Floats, best: Floats) -> Floats:
    """Of all the weights that fit as well as `best`, those with the least |x|^2.

    With more columns than rows a perfect fit is common, and many weights give it. Which
    of them NNLS finds depends on its version and on the order of the columns. But all
    have the same residual r = Gx, and use only columns with g'r = r'r. So the rule is
    to minimise |x|^2 subject to Qx = 0, where the orthonormal rows of Q span those of
    G - r. That has one solution, and its dual is well conditioned.
    """
    residual = gaps @ best
    tied = (residual @ gaps < residual @ residual + _TIED) | (best > 0)
    _, sizes, rows = np.linalg.svd(gaps[:, tied] - residual[:, None], False)
    constraints, even = rows[sizes > 1e-10], np.ones(np.count_nonzero(tied))
    if len(constraints) < len(even) - 1:  # else the sum of one leaves no choice
        for penalty in (1e-3, 1e-6, 1e-9, 1e-12):
            even = _newton(constraints, penalty, even > 0)
        best[tied] = even
    return best


def _by_nnls(gaps: Floats, penalty: float) -> Floats:
    """Minimise |Bx|^2, with B = [gaps; sqrt(penalty) I].

    The u >= 0 that minimises |Bu|^2 + (sum(u) - 1)^2 is a multiple of that x.
    """
    rows, columns = gaps.shape
    stacked = np.zeros((rows + (columns if penalty else 0) + 1, columns))
    stacked[:rows] = gaps
    np.fill_diagonal(stacked[rows:-1], np.sqrt(penalty))
    stacked[-1] = 1
    target = np.zeros(len(stacked))
    target[-1] = 1
    multiple = _nnls(stacked, target)
    return multiple / multiple.sum()


def _nnls(a: Floats, b: Floats) -> Floats:
    most = 100 * a.shape[1]
    if not scipy.__version__.startswith(("1.12.", "1.13.", "1.14.")):
        return scipy.optimize.nnls(a, b, maxiter=most)[0]
    # Their nnls solves the normal equations, and fails on columns that are dependent.
    x = scipy.optimize.lsq_linear(a, b, (0, np.inf), "bvls", 1e-15, max_iter=most).x
    return np.maximum(x, 0)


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
    along[np.abs(along) < _ROUNDING] = 0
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
        lowers = gradient < gradient @ weights - (0 if penalty else _ROUNDING)
        better = np.flatnonzero(~used & lowers)
        if not len(better):
            return weights
        used[better[np.argsort(gradient[better])[: len(gaps)]]] = True


# The estimators of Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021), on arrays.
#
# The donors are the never-treated units. Each cohort is compared with them by itself.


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
    units and T1 treated periods: equations (4) to (6) of the paper. The paper's other
    penalties, of 1e-6 sigma, only break ties, as `simplex_weights` does without them.
    The literal twin is
    `tests.postestimation.test_synthetic_weights.weighted_two_way_regression`.
    """
    before = donors[:, adoption.window]
    after = donors[:, adoption.first :]
    time_weights, zeta = np.zeros(donors.shape[1]), 0.0
    if method.differenced:
        time_weights[adoption.window] = simplex_weights(
            before, after.mean(axis=1), 0.0, centred=True
        )
        zeta = (adoption.size * after.shape[1]) ** 0.25 * _noise_level(before)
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
    # Of a jackknife, whose samples leave out each treated unit and then each donor.
    donor_df: float | None = None

    def errors(self, row: Ints) -> tuple[Floats, Floats]:
        """Each row's standard error and degrees of freedom.

        The jackknife's are Welch's, from the parts of the variance that each cohort and
        the donors give. Literal twin:
        `tests.postestimation.test_synthetic.test_the_jackknife_has_welchs_df`.
        """
        means = averaged(self.effects, self.sizes, row)
        if self.donor_df is None:
            return means.std(axis=0), np.full(means.shape[1], np.inf)
        squares = (means - means.mean(axis=0)) ** 2 * (1 - 1 / len(means))
        sizes = self.sizes[-1]
        side = np.searchsorted(np.cumsum(sizes), np.arange(len(means)), side="right")
        parts, variance = totals(squares.T, side), squares.sum(axis=0)
        spread = parts**2 @ (1 / np.append(sizes - 1, self.donor_df))
        return np.sqrt(variance), ratio(variance**2, spread)


def placebo_labels(n_donors: int, adoptions: Sequence[CohortDesign]) -> Ints:
    """One way to give the cohorts' numbers to donors. The rest get the next number."""
    sizes = [adoption.size for adoption in adoptions]
    return np.repeat(np.arange(len(sizes) + 1), [*sizes, n_donors - sum(sizes)])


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
    effects = []
    for order in _orders(placebo_labels(len(donors), adoptions), reps, seed):
        treated, others = np.split(donors[order], [sum(sizes)])
        effects.append(cohort_effects(treated, others, adoptions, method)[0])
    return Replicates(np.array(effects), np.tile(sizes, (len(effects), 1)))


def _orders(labels: Ints, reps: int, seed: int) -> Iterator[Ints]:
    """For each assignment, the donors in the order of the labels that they get."""
    possible, rng = count_assignments(labels), np.random.default_rng(seed)
    deal = enumerator(labels)
    for _ in batches(int(min(possible, reps)), None, "Placebo"):
        if possible <= reps:
            yield np.argsort(deal(1)[0], kind="stable")
        else:
            yield rng.permutation(len(labels))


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
    pooled = np.average([each.unit_weights for each in syntheses], 0, sizes[-1])
    return Replicates(effects, sizes, donor_df=max(1 / (pooled @ pooled) - 1, 1))
