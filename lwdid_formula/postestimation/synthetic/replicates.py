"""Placebo and jackknife errors: algorithms 4 and 3 of Arkhangelsky et al. (2021)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..._utils.arrays import Floats, Ints
from .donors import CohortDesign, Synthesis, SyntheticMethod, by_cohort, cohort_effects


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
