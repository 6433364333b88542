"""What both of Rambachan and Roth's (2023) intervals start from, and the search for
the breakdown value that they share.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from ..._utils.arrays import Floats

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
