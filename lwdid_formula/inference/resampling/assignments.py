"""Who holds the cohort labels that randomization deals anew, and the ways to deal."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations, groupby, islice

import numpy as np

from ..._utils.arrays import Floats, Ints
from ..._utils.notes import Notes, counted, some
from ...data.panel import Panel
from ...errors import EstimationError
from ...transform.rows import relative_weights

# Of the units outside the largest cohort, the share that may differ from their cluster.
_FEW_EXCEPTIONS = 0.2
_CHANCE_DRAWS = 199
_FEW_STRATA = 100

# From a number of draws to that many assignments: (draws, holders of a label).
Dealer = Callable[[int], Ints]


@dataclass(frozen=True)
class Holders:
    """The units or clusters among which cohorts are dealt, with any doses."""

    noun: str
    labels: Ints  # (holders,) their `Panel.arm`
    holder: Ints  # (units,)
    exceptions: Ints  # the units that keep their own cohort in every draw
    own_labels: Ints  # (exceptions,)

    def to_units(self, dealt: Ints) -> Ints:
        """(draws, holders) to (draws, units)."""
        labels = dealt[:, self.holder]
        labels[:, self.exceptions] = self.own_labels
        return labels


def label_holders(panel: Panel, cluster_name: str | None, notes: Notes) -> Holders:
    """The clusters if cohorts follow them, and the units if cohorts ignore them."""
    nobody = np.zeros(0, dtype=int)
    units = Holders("units", panel.arm, np.arange(panel.n_units), nobody, nobody)
    if panel.cluster is None or panel.cluster_labels is None:
        return units
    cluster = np.unique(panel.cluster, return_inverse=True)[1]
    arms, arm = np.unique(panel.arm, return_inverse=True)
    labels = arms[_commonest(arm, cluster)]
    exceptions = np.flatnonzero(labels[cluster] != panel.arm)
    noun = "cohort" if panel.dose is None else "dose"
    sizes = (np.ones(panel.n_units), relative_weights(panel))
    if all(_are_few(exceptions, arm, size) for size in sizes):
        if len(exceptions):
            notes.add(
                "exceptions-kept",
                f"A unit whose {noun} differs from the rest of its {cluster_name} "
                f"keeps that {noun} in every draw. This applies to "
                f"{counted(len(exceptions), 'unit')} "
                f"({some(panel.units[exceptions])}).",
            )
        return Holders("clusters", labels, cluster, exceptions, panel.arm[exceptions])
    plural = f"{noun.title()}s"
    if any(_bunched(cluster, code) for code in _coarse_arms(panel)):
        raise EstimationError(
            f"{plural} are bunched by {cluster_name}, but too many units differ from "
            f"the rest of their {cluster_name} ({len(exceptions):,}) to reassign whole "
            "clusters, and reassigning units would ignore the clusters. Use "
            "fit.wildboot() or vce=adaptive. If treatment was assigned unit by unit, "
            "use lw.update(fit, cluster=None).ritest()."
        )
    notes.warn(
        "reassigned-units",
        f"{plural} do not follow {cluster_name}, so they are reassigned across units, "
        "not clusters. That is valid only if treatment was assigned unit by unit.",
    )
    return units


def _commonest(arm: Ints, cluster: Ints) -> Ints:
    """Each cluster's commonest arm; the first of them, if several tie."""
    width = int(arm.max()) + 1
    pairs, sizes = np.unique(cluster * width + arm, return_counts=True)
    ranked = pairs[np.lexsort((-sizes, pairs // width))]
    return ranked[np.unique(ranked // width, return_index=True)[1]] % width


def _coarse_arms(panel: Panel) -> Iterator[Ints]:
    """The cohorts, and then the quartiles of any doses, as codes from 0."""
    yield np.unique(panel.cohort, return_inverse=True)[1]
    if panel.doses_differ:
        last = panel.dose_in(-1)
        cuts = np.quantile(last[last != 0], [0.25, 0.5, 0.75])
        quartile = np.where(last == 0, -1, np.searchsorted(cuts, last))
        yield np.unique(quartile, return_inverse=True)[1]


def _crosstab(cluster: Ints, cohort: Ints) -> Ints:
    """The number of units: (clusters, cohorts)."""
    shape = (cluster.max() + 1, cohort.max() + 1)
    counts = np.bincount(cluster * shape[1] + cohort, minlength=shape[0] * shape[1])
    return counts.reshape(shape)


def _are_few(exceptions: Ints, cohort: Ints, size: Floats) -> bool:
    outside_largest = size.sum() - np.bincount(cohort, size).max()
    return bool(size[exceptions].sum() <= _FEW_EXCEPTIONS * outside_largest)


def _bunched(cluster: Ints, cohort: Ints) -> bool:
    """Whether cohorts depend on clusters, at 0.5%, by a permuted chi-squared test."""
    expected = np.outer(np.bincount(cluster), np.bincount(cohort)) / len(cohort)

    def statistic(dealt: Ints) -> float:
        return float(np.sum(_crosstab(cluster, dealt) ** 2 / expected))

    rng = np.random.default_rng(0)
    actual = statistic(cohort) * (1 - 1e-12)
    return all(
        statistic(rng.permutation(cohort)) < actual for _ in range(_CHANCE_DRAWS)
    )


def count_assignments(labels: Ints) -> float:
    """The distinct orders of these labels; infinite if they are beyond all reach."""
    counts = np.unique(labels, return_counts=True)[1].tolist()
    log_repeats = sum(math.lgamma(count + 1) for count in counts)
    if math.lgamma(len(labels) + 1) - log_repeats > 40:
        return math.inf
    return math.prod(
        math.comb(sum(counts[: position + 1]), count)
        for position, count in enumerate(counts)
    )


def enumerator(labels: Ints) -> Dealer:
    """Each order in turn. The commonest label fills what the others leave."""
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


# Reassignments that keep each region's cohorts within that region.


def strata_of(panel: Panel, holder: Ints) -> list[Ints]:
    """The holders of labels (units or clusters) in each region; all, without regions.

    `holder` gives each unit's holder, numbered from 0.
    """
    region = np.zeros(int(holder.max()) + 1, dtype=int)
    if panel.region is not None:
        region[holder] = panel.region
        if np.any(region[holder] != panel.region):
            raise EstimationError(
                "Randomization reassigns whole clusters within each region, and some "
                "clusters span several regions. Use fit.wildboot()."
            )
    order = np.argsort(region, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(region[order])) + 1)


def count_within(labels: Ints, strata: list[Ints]) -> float:
    return math.prod(float(count_assignments(labels[stratum])) for stratum in strata)


def sampled_within(
    labels: Ints, strata: list[Ints], rng: np.random.Generator, with_replacement: bool
) -> Dealer:
    """Independent draws in each stratum."""

    def draws(own: Ints, size: int) -> Ints:
        if with_replacement:
            return rng.choice(own, (size, len(own)))
        return rng.permuted(np.tile(own, (size, 1)), axis=1)

    if len(strata) <= _FEW_STRATA:
        return lambda size: _joined(strata, [draws(labels[s], size) for s in strata])
    # Strata of the same size are the rows of one array, and are drawn together.
    alike = [np.array(list(same)) for _, same in groupby(sorted(strata, key=len), len)]

    def together(size: int) -> Ints:
        dealt = np.empty((size, len(labels)), dtype=labels.dtype)
        for holders in alike:
            own = np.tile(labels[holders], (size, 1, 1))
            if with_replacement:
                picks = rng.integers(own.shape[2], size=own.shape)
                dealt[:, holders] = np.take_along_axis(own, picks, axis=2)
            else:
                dealt[:, holders] = rng.permuted(own, axis=2)
        return dealt

    return together


def enumerated_within(labels: Ints, strata: list[Ints]) -> Dealer:
    """Every combination of the strata's own assignments."""
    if len(strata) == 1:
        return enumerator(labels)
    tables = []
    for own in (labels[stratum] for stratum in strata):
        count = int(count_assignments(own))
        tables.append(enumerator(own)(count) if count > 1 else own[None])
    done = 0

    def deal(size: int) -> Ints:
        nonlocal done
        number, parts = np.arange(done, done + size), []
        done += size
        for table in tables:
            number, digit = np.divmod(number, len(table))
            parts.append(table[digit])
        return _joined(strata, parts)

    return deal


def _joined(strata: list[Ints], parts: list[Ints]) -> Ints:
    if len(parts) == 1:
        return parts[0]
    return np.hstack(parts)[:, np.argsort(np.concatenate(strata))]
