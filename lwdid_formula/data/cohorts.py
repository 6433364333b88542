"""Each unit's first treated period, from the treatment term, gvar=, or both."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Notes
from ..errors import DataError
from ..formula import Spec
from .columns import UNKNOWN
from .layout import Layout
from .shapes import advise_on_cross_sections
from .stated_cohorts import settle_cohorts
from .time.adoption import read_adoption
from .time.order import doubt_about_order
from .treatment import Treatment, last_true, read_treatment


@dataclass(frozen=True)
class Timing:
    cohort: Ints  # (units,) a column; the number of periods if never treated
    status: Bools | None  # (units, periods) treated now, under paths=true
    # (units, periods) where nothing says whether the unit was treated
    unknown: Bools | None
    # (units,) how many periods after the last a unit adopts; infinite for the others
    periods_ahead: Floats | None


def read_timing(layout: Layout, spec: Spec, notes: Notes) -> Timing:
    if doubt := doubt_about_order(layout, spec):
        notes.warn("time-order", doubt)
    treatment = read_treatment(layout, spec, notes)
    if treatment is not None:
        _check_shape(treatment, layout, spec)
    if treatment is not None and spec.gvar is None:
        cohort, ahead = _from_treatment(treatment, layout, spec, notes), None
    else:
        adoption = read_adoption(layout, spec, notes)
        last_off = None if treatment is None else _last_off_before(treatment, spec)
        cohort = settle_cohorts(adoption, treatment, last_off, layout, spec, notes)
        ahead = np.where(cohort == layout.shape[1], adoption.periods_ahead, np.inf)
    if treatment is None or (spec.gvar is not None and not spec.paths):
        return Timing(cohort, None, None, ahead)
    columns = np.arange(layout.shape[1])
    unknown = treatment.status == UNKNOWN
    if spec.paths:
        after_start = columns > cohort[:, None]
        if spec.gvar is not None:
            unknown &= after_start
        status = _carried_forward(treatment.status, cohort)
        _warn_of_unseen_switches(
            status, unknown & after_start, treatment.name, layout, notes
        )
        return Timing(cohort, status, unknown, ahead)
    if unknown.any():
        unknown &= columns > treatment.last_off[:, None]
        unknown &= columns < treatment.first_on[:, None]
    return Timing(cohort, None, unknown, ahead)


def _check_shape(treatment: Treatment, layout: Layout, spec: Spec) -> None:
    name = treatment.name
    if spec.gvar is None and not treatment.ever.any():
        raise DataError(f"There are no treated units: {name} is never 1.")
    if not treatment.has_timing and spec.gvar is None and layout.is_cross_section:
        advice = advise_on_cross_sections(layout.frame, spec)
        raise DataError(f"Most units appear in only one period. {advice}")
    if (
        spec.gvar is None
        and (treatment.last_off < 0).all()
        and (treatment.status == UNKNOWN).any()
    ):
        raise DataError(
            f"{name} is 1 or missing, and never 0. If missing means untreated, fill "
            "in 0."
        )
    if not treatment.has_timing and spec.paths:
        raise DataError(
            f"paths=true needs the indicator of being treated now, but {name} changes "
            "in no unit. Give that indicator, or leave paths= out."
        )
    if not treatment.has_timing and spec.gvar is None:
        raise DataError(
            f"{name} changes within no unit, so it says who is treated but not when. "
            "Give the timing: gvar= for a column of first treated periods, or post= "
            "for an indicator of the periods after (or write the treatment as "
            "d:post)."
        )
    switches_off = treatment.last_off > treatment.first_on
    if switches_off.any() and not spec.paths:
        raise DataError(
            f"{name} switches off again in {layout.name_units(switches_off)}. "
            + _why_it_switches_off(treatment, layout, spec)
        )


def _why_it_switches_off(treatment: Treatment, layout: Layout, spec: Spec) -> str:
    if doubt := doubt_about_order(layout, spec):
        return f"{doubt} If treatment really ends, use paths=true."
    stays_on = "make it 1 in every period from the first treated one"
    if (treatment.status == 1).sum(axis=1).max() == 1:
        return (
            "It is 1 in a single period, so it may mark only the start of treatment. "
            f"If so, {stays_on}. If treatment lasts one period, use paths=true."
        )
    return f"If treatment really ends, use paths=true; otherwise {stays_on}."


def _last_off_before(treatment: Treatment, spec: Spec) -> Ints:
    """The last column seen untreated before the first seen treated."""
    if not spec.paths:
        return treatment.last_off
    before = np.arange(treatment.status.shape[1]) < treatment.first_on[:, None]
    return last_true((treatment.status == 0) & before)


def _from_treatment(
    treatment: Treatment, layout: Layout, spec: Spec, notes: Notes
) -> Ints:
    last_off = _last_off_before(treatment, spec)
    unseen = treatment.ever & (last_off >= 0) & (treatment.first_on - last_off > 1)
    if unseen.any():
        notes.warn(
            "uncertain-adoption",
            f"For {layout.name_units(unseen)}, {treatment.name} is missing just "
            "before it is first 1, so treatment may have begun earlier; the first "
            "period seen treated was used. gvar= settles it.",
        )
    return np.where(treatment.ever & (last_off < 0), 0, treatment.first_on)


def _carried_forward(status: Ints, cohort: Ints) -> Bools:
    columns = np.arange(status.shape[1], dtype=np.int16)
    status = np.where(columns == cohort[:, None], np.int8(1), status)
    last_known = np.maximum.accumulate(np.where(status != UNKNOWN, columns, 0), axis=1)
    return np.take_along_axis(status, last_known, axis=1) == 1


def _warn_of_unseen_switches(
    status: Bools, unknown: Bools, name: str, layout: Layout, notes: Notes
) -> None:
    unseen = (unknown[:, :-1] & (status[:, 1:] != status[:, :-1])).any(axis=1)
    if unseen.any():
        notes.warn(
            "uncertain-spell",
            f"For {layout.name_units(unseen)}, {name} is missing just before an exit "
            "or a re-entry, which may have come earlier; the spell is counted from "
            "the first period seen in it.",
        )
