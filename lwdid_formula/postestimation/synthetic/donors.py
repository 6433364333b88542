"""The estimators of Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021), on arrays.

The donors are the never-treated units. Each cohort is compared with them by itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from ..._utils.arrays import Floats
from .simplex import simplex_weights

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
    `weighted_two_way_regression` in tests/test_synthetic_weights.py.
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
