"""Randomization inference (section 3.2.1): cohort labels are dealt anew, and the
headline is recomputed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from ..._utils.arrays import Floats, Ints
from ...errors import EstimationError
from ...transform.keys import in_first_spell
from ...transform.unit_fits import time_effects
from ..analysis import Analysis, by_unit, on_panel
from ..other_outcomes import headline_for
from ..vcov.clusters import Clusters
from .batches import batches
from .linear import LinearRefits, is_linear

_TIE = 1e-9


@dataclass(frozen=True)
class Reassignments:
    """Under a constant effect c the untreated outcome is y - c W, so a draw's statistic
    is a - c b.
    """

    estimate: float
    on_outcome: Floats  # a
    on_treatment: Floats  # b
    exact: bool
    failed: int
    by_cluster: bool

    def _p(self, count: Ints | int) -> Floats | float:
        """An enumeration holds the actual assignment already; random draws have it
        added.
        """
        return (count + (not self.exact)) / (len(self.on_outcome) + (not self.exact))

    @property
    def _tolerance(self) -> float:
        return _TIE * float(np.abs(self.on_outcome).max())

    @property
    def pvalue(self) -> float:
        return float(
            self._p(
                int(
                    np.sum(
                        np.abs(self.on_outcome) >= abs(self.estimate) - self._tolerance
                    )
                )
            )
        )

    def interval(self, level: float) -> tuple[float, float]:
        """The least and greatest constant effects that the test does not reject."""
        b = np.where(
            np.abs(np.abs(self.on_treatment) - 1) < _TIE,
            np.sign(self.on_treatment),
            self.on_treatment,
        )
        centred = self.on_outcome - self.estimate * b
        centred = np.where(np.abs(centred) > self._tolerance, centred, 0.0)
        return self.estimate - self._reach(
            centred, b, 1 - level
        ), self.estimate + self._reach(-centred, b, 1 - level)

    def _reach(self, c: Floats, b: Floats, alpha: float) -> float:
        """The largest d at which enough draws have |c + d b| >= d. Each draw changes
        sides at most twice.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            crossings = np.array([c / (1 - b), -c / (1 + b)])
        crossings = np.sort(np.where(crossings > 0, crossings, np.inf), axis=0)
        crossings[0, (c == 0) & (np.abs(b) < 1)] = 0
        steps = np.broadcast_to([[-1], [1]], crossings.shape)[np.isfinite(crossings)]
        crossings = crossings[np.isfinite(crossings)]
        order = np.argsort(crossings)
        counts = len(c) + np.r_[0, np.cumsum(steps[order])]
        accepted = np.flatnonzero(self._p(counts) > alpha + 1e-12)
        return float(np.r_[crossings[order], np.inf][accepted[-1]])


def reassign(
    analysis: Analysis, reps: int, rng: np.random.Generator, with_replacement: bool
) -> Reassignments:
    analysis, panel = by_unit(analysis), analysis.panel
    clusters, everyone = Clusters(panel), np.ones(panel.n_units, dtype=bool)
    by_cluster = panel.cluster_labels is not None and not clusters.split_treatment(
        everyone
    )
    labels, holder = panel.cohort, np.arange(panel.n_units)
    if by_cluster:
        _, first, holder = np.unique(
            clusters.code, return_index=True, return_inverse=True
        )
        labels = panel.cohort[first]
    possible = math.inf if with_replacement else _count_assignments(labels)
    draw = (
        _enumerator(labels)
        if possible <= reps
        else _sampler(labels, rng, with_replacement)
    )
    statistics, width = (
        _by_moments(analysis) if is_linear(analysis) else (_by_refits(analysis), None)
    )
    sizes = batches(int(min(possible, reps)), width, "Randomization")
    a, b = np.concatenate([statistics(draw(size)[:, holder]) for size in sizes], axis=1)
    usable = ~np.isnan(a)
    if not usable.any():
        raise EstimationError(
            "No reassignment could be estimated. Use fewer covariates, or more reps."
        )
    estimate = float(analysis.headline.estimate[0])
    return Reassignments(
        estimate,
        a[usable],
        b[usable],
        possible <= reps,
        int(np.sum(~usable)),
        by_cluster,
    )


def _by_moments(analysis: Analysis) -> tuple[Callable[[Ints], Floats], int]:
    rows, keys = analysis.rows, analysis.cells.keys
    refits = LinearRefits(
        analysis,
        keys[in_first_spell(keys)],
        [rows, rows.with_outcome(analysis.panel.treated_now.T)],
    )
    return lambda labels: refits(labels, np.ones((1, 1)))[1], refits.width


def _by_refits(analysis: Analysis) -> Callable[[Ints], Floats]:
    panel = analysis.panel

    def statistics(labels: Ints) -> Floats:
        order = np.argsort(labels[0], kind="stable")
        try:
            refit = on_panel(
                analysis, replace(panel.take(order), cohort=labels[0, order])
            )
        except EstimationError:
            return np.full((2, 1), np.nan)
        treatment = panel.treated_now[order].T.astype(float)
        if refit.spec.unbalanced == "adjust" and not panel.balanced:
            treatment -= time_effects(
                treatment, refit.rows.observed, refit.panel, refit.spec
            )[:, None]
        return np.array([refit.headline.estimate, [headline_for(refit, treatment)]])

    return statistics


def _count_assignments(labels: Ints) -> float:
    counts = np.unique(labels, return_counts=True)[1].tolist()
    if (
        math.lgamma(len(labels) + 1) - sum(math.lgamma(count + 1) for count in counts)
        > 40
    ):
        return math.inf
    return math.prod(
        math.comb(sum(counts[: position + 1]), count)
        for position, count in enumerate(counts)
    )


def _sampler(
    labels: Ints, rng: np.random.Generator, with_replacement: bool
) -> Callable[[int], Ints]:
    if with_replacement:
        return lambda size: rng.choice(labels, (size, len(labels)))
    return lambda size: rng.permuted(np.tile(labels, (size, 1)), axis=1)


def _enumerator(labels: Ints) -> Callable[[int], Ints]:
    """Places all but the commonest label, which fills what is left."""
    values, counts = np.unique(labels, return_counts=True)
    *placed, filler = np.argsort(counts, kind="stable")
    placements = _placements(tuple(range(len(labels))), counts[placed].tolist())

    def draw(size: int) -> Ints:
        assignments = np.full((size, len(labels)), values[filler])
        positions = np.array(list(islice(placements, size)))
        assignments[np.arange(size)[:, None], positions] = np.repeat(
            values[placed], counts[placed]
        )
        return assignments

    return draw


def _placements(free: tuple[int, ...], counts: list[int]) -> Iterator[tuple[int, ...]]:
    for chosen in combinations(free, counts[0]):
        if len(counts) == 1:
            yield chosen
        else:
            rest = tuple(position for position in free if position not in chosen)
            yield from (chosen + others for others in _placements(rest, counts[1:]))
