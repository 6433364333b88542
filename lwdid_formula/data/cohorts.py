"""Each unit's first treated period, from the treatment term, from gvar=, or from
both.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.arrays import Bools, Ints
from .._utils.notes import Notes
from ..errors import DataError
from ..formula import Spec
from .columns import UNKNOWN
from .layout import Layout
from .time.adoption import Adoption, read_adoption
from .treatment import Treatment, last_true, read_treatment


@dataclass(frozen=True)
class Timing:
    cohort: Ints  # (units,) a column; the number of periods if never treated
    status: Bools | None  # (units, periods) treated now, under paths=true
    # (units, periods) where nothing says whether the unit was treated
    unknown: Bools | None


def read_timing(layout: Layout, spec: Spec, notes: Notes) -> Timing:
    treatment = read_treatment(layout, spec, notes)
    if treatment is not None:
        _check_shape(treatment, layout, spec)
    if treatment is not None and spec.gvar is None:
        cohort = _from_treatment(treatment, layout, spec, notes)
    else:
        cohort = _from_gvar(
            read_adoption(layout, spec, notes), treatment, layout, spec, notes
        )
    if treatment is None or (spec.gvar is not None and not spec.paths):
        return Timing(cohort, None, None)
    columns = np.arange(layout.shape[1])
    unknown = treatment.status == UNKNOWN
    if spec.paths:
        if spec.gvar is not None:
            unknown &= columns > cohort[:, None]
        status = _carried_forward(treatment.status, cohort)
        _warn_of_unseen_switches(
            status, unknown & (columns > cohort[:, None]), treatment.name, layout, notes
        )
        return Timing(cohort, status, unknown)
    if unknown.any():
        unknown &= (columns > treatment.last_off[:, None]) & (
            columns < treatment.first_on[:, None]
        )
    return Timing(cohort, None, unknown)


def _check_shape(treatment: Treatment, layout: Layout, spec: Spec) -> None:
    name = treatment.name
    if spec.gvar is None and not treatment.ever.any():
        raise DataError(f"There are no treated units: {name} is never 1.")
    if not treatment.has_timing and spec.paths:
        raise DataError(
            f"paths=true needs the indicator of being treated now, but {name} changes "
            "in no unit."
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
            f"{name} switches off again in {layout.name_units(switches_off)}. If "
            "treatment really ends, use paths=true; otherwise make it 1 in every "
            "period from the first treated one."
        )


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


def _from_gvar(
    adoption: Adoption,
    treatment: Treatment | None,
    layout: Layout,
    spec: Spec,
    notes: Notes,
) -> Ints:
    cohort = adoption.column
    if treatment is not None:
        cohort = _reconcile(adoption, treatment, layout, spec)
    elif adoption.zero_is_unclear:
        raise DataError(
            f"{spec.gvar} is 0 for {layout.name_units(adoption.is_zero)}, and 0 lies "
            f"within {spec.time}. Say never=0 if they are never treated, or "
            "never=missing if they are first treated in period 0."
        )
    _note_readings(adoption, cohort, layout, spec, notes)
    return cohort


def _reconcile(
    adoption: Adoption, treatment: Treatment, layout: Layout, spec: Spec
) -> Ints:
    n_periods = layout.shape[1]
    last_off, has_timing = _last_off_before(treatment, spec), treatment.has_timing

    def agrees(cohort: Ints) -> Bools:
        if has_timing:
            return (last_off < cohort) & (cohort <= treatment.first_on)
        is_dated = (cohort < n_periods) | ~adoption.is_never_code
        return np.where(
            treatment.ever, is_dated, (cohort == n_periods) | (last_off < 0)
        )

    cohort = np.where(agrees(adoption.column), adoption.column, adoption.other_reading)
    wrong = ~agrees(cohort)
    if wrong.any():
        example = _disagreement(int(wrong.argmax()), adoption, treatment, layout)
        raise DataError(
            f"{spec.gvar} contradicts {treatment.name} in {layout.name_units(wrong)}: "
            f"{example}. Correct one of them, or use only one: leave gvar= out, or "
            "write 1 as the treatment. never= names a code for never treated."
        )
    return cohort


def _disagreement(
    unit: int, adoption: Adoption, treatment: Treatment, layout: Layout
) -> str:
    stated = adoption.stated.iloc[unit]
    cohort = (
        "no cohort"
        if adoption.stated.isna().iloc[unit]
        else f"cohort {str(stated).removesuffix('.0')}"
    )
    if not treatment.ever[unit]:
        return f"{layout.units[unit]} has {cohort} but is never seen treated"
    first_seen = layout.timeline.labels[treatment.first_on[unit]]
    return (
        f"{layout.units[unit]} has {cohort} but is first seen treated in {first_seen}"
    )


def _note_readings(
    adoption: Adoption, cohort: Ints, layout: Layout, spec: Spec, notes: Notes
) -> None:
    def note(units: Bools, reading: str) -> None:
        if units.any():
            notes.add(
                "cohort-reading",
                f"For {layout.name_units(units)}, {spec.gvar} {reading}.",
            )

    is_never, is_moved = cohort == layout.shape[1], cohort != adoption.column
    as_treated = f"as {spec.treatment} has it"
    if adoption.zero_is_unclear or spec.never is not None:
        note(adoption.is_zero & is_never, "is 0, which was read as never treated")
    note(adoption.is_zero & is_moved, f"is 0, which was read as a period, {as_treated}")
    note(
        is_never & ~adoption.is_never_code,
        "lies after the last period, which counts as never treated",
    )
    note(
        adoption.is_between,
        "falls between two periods; treatment counts from the next one",
    )
    note(
        adoption.is_within & ~is_moved,
        "falls within a period; treatment counts from that period",
    )
    note(
        adoption.is_within & is_moved,
        f"falls within a period; treatment counts from the next, {as_treated}",
    )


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
