"""The joint test that the event study's leads are zero."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from .._utils.arrays import Floats, Ints, runs
from .._utils.notes import counted, some
from ..errors import EstimationError, FormulaError
from ..transform.controls import LEAD
from .combination import Combination
from .effects import Effects
from .vcov.covariance import Covariance
from .wald import FTest, checked_joint, f_test

_Joint = tuple[Floats, float]


def pretrend_test(events: Effects, leads: int | Iterable[int] | None = None) -> FTest:
    """`leads` is a number of leads nearest to treatment, or their event times."""
    covariance = events.covariance
    times, combination = _leads(events)
    if leads is None:
        chosen, joint = _default_leads(covariance, combination)
    else:
        chosen = _chosen_leads(leads, times)
        joint = checked_joint(covariance, combination[chosen])
    tested = tuple(sorted(times[chosen].tolist()))
    gap = covariance.tested(combination)[chosen]
    return replace(f_test(gap, *joint, _hypothesis(tested, len(times))), leads=tested)


def _leads(events: Effects) -> tuple[Ints, Combination]:
    """The event times that have leads, nearest to treatment first, and their
    combinations of the cells.
    """
    cells, grouping = events.covariance.cells, events.grouping
    is_lead = cells.estimated & (cells.keys["kind"] == LEAD)
    rows = np.unique(grouping.row[is_lead])[::-1]
    leads_only = replace(grouping, row=np.where(is_lead, grouping.row, -1))
    if len(rows):
        combination = leads_only.combination(cells)
        # A ratio has no estimate where the treated have no events to compare with.
        rows = rows[~np.isnan(events.covariance.estimates(combination)[rows])]
    if not len(rows):
        raise EstimationError(
            "There are no leads to test: no pre-treatment period is left beyond "
            "those that the transformation needs. A pre-trend test takes at least "
            "one more."
        )
    return grouping.labels["event_time"][rows], combination[rows]


def _default_leads(
    covariance: Covariance, combination: Combination
) -> tuple[Ints, _Joint]:
    """The most leads, nearest first, that use at most half the degrees of freedom; and
    at least one.
    """
    cells = covariance.cells
    nu0 = np.minimum.accumulate(combination.row_df(cells, cells.design.df))
    most = int(np.sum(np.arange(1, len(nu0) + 1) <= nu0 / 2))
    if not covariance.form.affordable(combination):
        most = bisect_left(
            range(1, most + 1),
            True,
            key=lambda size: not covariance.form.affordable(combination[:size]),
        )
    low, high = 1, most
    best, size = None, high
    while low < high:  # the most nearly always do; otherwise bisect
        joint = _if_testable(covariance, combination[:size])
        if joint is None:
            high = size - 1
        else:
            low, best = size, joint
        size = (low + high + 1) // 2
    return np.arange(low), best or covariance.joint(combination[:1])


def _if_testable(covariance: Covariance, combination: Combination) -> _Joint | None:
    if covariance.overloaded(combination):
        return None
    try:
        matrix, nu = covariance.joint(combination)
    except EstimationError:
        return None
    enough = len(matrix) <= nu / 2 + 1e-9 or (
        covariance.model.spec._variance.classical and nu >= len(matrix)
    )
    return (matrix, nu) if enough else None


def _chosen_leads(leads: Any, times: Ints) -> Ints:
    available = (
        f"this fit has {counted(len(times), 'lead')}, at event times {some(times, 12)}"
    )
    if isinstance(leads, Integral) and not isinstance(leads, bool):
        if not 1 <= int(leads) <= len(times):
            raise FormulaError(f"leads={leads} is out of range: {available}.")
        return np.arange(int(leads))
    wanted = (
        list(leads)
        if isinstance(leads, Iterable) and not isinstance(leads, str)
        else []
    )
    if not wanted or not all(
        np.isscalar(lead) and lead in times.tolist() for lead in wanted
    ):
        raise FormulaError(
            "leads must be a number of leads or a list of their event times: "
            f"{available}."
        )
    return np.flatnonzero(np.isin(times, wanted))


def leads_in(events: Effects) -> int:
    """How many event times have a lead that could be tested."""
    return len(_leads(events)[0])


def lead_span(leads: Sequence[int]) -> str:
    """Sorted event times in words: "-9 to -5, -3, -2"."""
    parts = [leads[at] for at in runs(np.array(leads) - np.arange(len(leads)))]
    return ", ".join(
        f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run))
        for run in parts
    )


def _hypothesis(tested: tuple[int, ...], available: int) -> str:
    if len(tested) == available:
        return f"Pre-trends, all leads zero ({lead_span(tested)})"
    leads = f"lead{'s' * (len(tested) > 1)} {lead_span(tested)}"
    return f"Pre-trends, {leads} zero ({len(tested)} of {available})"
