"""Ridge regression with weights that are not negative and sum to one."""

from __future__ import annotations

import numpy as np
import scipy

from ..._utils.arrays import Bools, Floats

# Up to this many columns, the square matrix that NNLS needs is the quicker way.
_FEW_COLUMNS = 120
# Relative to the data. Without any penalty, ties between columns would go by position.
_LEAST_PENALTY = 1e-18


def simplex_weights(a: Floats, b: Floats, zeta: float, *, centred: bool) -> Floats:
    """The x on the simplex that minimises |Ax - b|^2 / n + zeta^2 |x|^2, exactly.

    `a` is (n, k), `b` is (n,) and x is (k,). `centred` allows a free intercept. The
    literal twin is `quadratic_programme` in tests/test_synthetic_weights.py.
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
