"""Reassignments that keep each region's cohorts within that region."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._utils.arrays import Ints
from ...data.panel import Panel
from ...errors import EstimationError

# From a number of draws to that many assignments: (draws, holders of a label).
Dealer = Callable[[int], Ints]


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
    return [np.flatnonzero(region == code) for code in np.unique(region)]


def sampled_within(
    labels: Ints, strata: list[Ints], sampler: Callable[[Ints], Dealer]
) -> Dealer:
    """Independent draws in each stratum, by the sampler made from its labels."""
    dealers = [sampler(labels[stratum]) for stratum in strata]
    return lambda size: _joined(strata, [deal(size) for deal in dealers])


def enumerated_within(
    labels: Ints,
    strata: list[Ints],
    enumerator: Callable[[Ints], Dealer],
    counts: list[float],
) -> Dealer:
    """Every combination of the strata's own assignments, which number `counts`."""
    if len(strata) == 1:
        return enumerator(labels)
    tables = [
        enumerator(labels[stratum])(int(count)) if count > 1 else labels[None, stratum]
        for stratum, count in zip(strata, counts, strict=True)
    ]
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
