"""Newton's method with step halving, for the logit likelihoods."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._utils.arrays import Floats
from .least_squares import solve

_MOST_STEPS = 200
_LENGTHS = [0.5**halvings for halvings in range(50)]
# Log odds that the last step still moves by more than this have no limit.
DRIFT = 0.01
_FLAT = 1e-13  # an eigenvalue of the information that stands for 0


def maximize(
    terms: Callable[[Floats], tuple[float, Floats, Floats]],
    index: Callable[[Floats], Floats],
    start: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The maximum, the step that remains, and the inverse of the information matrix.

    `terms` gives minus the log likelihood, the score and the information, and `index`
    the log odds. Under separation the likelihood levels off while the steps do not
    shrink.
    """
    at, identity = start, np.eye(len(start))
    ridge = 1e-14 * identity
    loss, gradient, hessian = terms(at)
    for _ in range(_MOST_STEPS):
        step = solve(hessian + ridge, gradient)
        if gradient @ step < 1e-12:
            break
        for length in _LENGTHS:
            moved = at + length * step
            trial = terms(moved)
            if trial[0] <= loss * (1 + 1e-12):
                break
        at, (loss, gradient, hessian) = moved, trial
    inverse = solve(hessian + ridge, identity)
    if np.abs(inverse).sum() < 1 / _FLAT / 2:  # so no eigenvalue is flat
        return at + step, step, inverse
    return at + step, _runaway(step, hessian, index), inverse


def _runaway(
    step: Floats, hessian: Floats, index: Callable[[Floats], Floats]
) -> Floats:
    """The direction of any separation.

    It is the last step, unless probabilities have rounded to 0 or 1 and stopped it. The
    regressors are orthonormal, so an eigenvalue of the information is a weighted mean
    of p (1 - p).
    """
    values, directions = np.linalg.eigh(hessian)
    if values[0] > _FLAT or np.abs(index(step)).max() > DRIFT:
        return step
    return directions[:, 0] / np.abs(index(directions[:, 0])).max()
