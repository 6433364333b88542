"""Each unit's first treated period, from the treatment term, gvar=, or both."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.labels import FAR_NEVER_CODE, label_text
from .._utils.notes import Notes
from ..errors import DataError
from ..formula import Spec
from . import doses
from .columns import UNKNOWN, factorize, is_numeric
from .hints import advise_on_cross_sections, doubt_about_roles
from .layout import Layout
from .time.adoption import Adoption, read_adoption
from .treatment import Treatment, last_true, read_treatment

_FAR_AHEAD = 1000  # periods


def _settle_cohorts(
    adoption: Adoption,
    treatment: Treatment | None,
    last_off: Ints | None,
    layout: Layout,
    spec: Spec,
    notes: Notes,
) -> Ints:
    """Each unit's first treated column; the number of periods if it is never treated.

    `last_off` is the last column seen untreated before the first seen treated.
    """
    is_timed = treatment is not None and treatment.has_timing
    is_open = adoption.is_on_other_calendar
    if treatment is None or last_off is None:
        _refuse_unclear_codes(adoption, layout, spec)
        _warn_of_nines(adoption, layout, spec, notes)
        cohort = adoption.column
    else:
        earliest, latest = adoption.earliest, adoption.latest
        if is_timed:
            earliest = np.maximum(earliest, last_off + 1)
            latest = np.minimum(latest, treatment.first_on)
            is_open = is_open & (earliest < latest)
        closest = np.clip(adoption.column, earliest, latest)
        closest = np.where(earliest <= latest, closest, adoption.column)
        cohort = _reconcile(closest, adoption, treatment, last_off, layout, spec)
    if is_open.any():
        raise _other_calendar(is_open, adoption, layout, spec)
    _note_readings(adoption, cohort, layout, spec, notes)
    _note_blanks(adoption, cohort, is_timed, layout, spec, notes)
    return cohort


def _stated(adoption: Adoption, units: Bools) -> str:
    """The cohort of the first of these units, as the user wrote it."""
    return label_text(adoption.stated.iloc[int(units.argmax())])


def _refuse_unclear_codes(adoption: Adoption, layout: Layout, spec: Spec) -> None:
    unclear = adoption.is_unclear_code
    if unclear.any():
        code = _stated(adoption, unclear)
        raise DataError(
            f"{spec.gvar} is {code} for {layout.name_units(unclear)}, and {code} lies "
            f"within {spec.time}. Say never={code} if they are never treated, or "
            f"never=missing if they are first treated in period {code}."
        )


def _warn_of_nines(
    adoption: Adoption, layout: Layout, spec: Spec, notes: Notes
) -> None:
    nines = adoption.is_nines_period
    if nines.any() and spec.never is None and not adoption.is_never_code.any():
        code = _stated(adoption, nines)
        notes.warn(
            "nines-as-period",
            f"For {layout.name_units(nines)}, {spec.gvar} is {code}, which was read "
            f"as a period of {spec.time}. Say never={code} if it means never treated.",
        )


def _other_calendar(
    units: Bools, adoption: Adoption, layout: Layout, spec: Spec
) -> DataError:
    labels = layout.timeline.labels
    start = adoption.earliest[units.argmax()]
    choices = " or ".join(map(label_text, labels[min(start, len(labels) - 1) :][:2]))
    return DataError(
        f"It is unclear in which period of {spec.time} the cohort "
        f"{_stated(adoption, units)} falls, because {adoption.doubt}. Write "
        f"{spec.gvar} as {spec.time} is written (such as {choices}), or give an "
        "indicator of being treated now as the treatment."
    )


def _reconcile(
    closest: Ints,
    adoption: Adoption,
    treatment: Treatment,
    last_off: Ints,
    layout: Layout,
    spec: Spec,
) -> Ints:
    n_periods = layout.shape[1]

    def agrees(cohort: Ints) -> Bools:
        if treatment.has_timing:
            return (last_off < cohort) & (cohort <= treatment.first_on)
        is_dated = (cohort < n_periods) | ~adoption.is_never_code
        is_untreated = (cohort == n_periods) | (last_off < 0)
        return np.where(treatment.ever, is_dated, is_untreated)

    cohort = np.where(agrees(closest), closest, adoption.as_period)
    wrong = ~agrees(cohort)
    if wrong.any():
        raise DataError(
            f"{spec.gvar} contradicts {treatment.name} in {layout.name_units(wrong)}: "
            f"{_disagreement(wrong, adoption, treatment, layout)}. Correct one of "
            "them, or use only one: leave gvar= out, or write 1 as the treatment. "
            "never= names a code for never treated."
        )
    return cohort


def _disagreement(
    wrong: Bools, adoption: Adoption, treatment: Treatment, layout: Layout
) -> str:
    unit = int(wrong.argmax())
    stated = f"cohort {_stated(adoption, wrong)}"
    if adoption.stated.isna().iloc[unit]:
        stated = "no cohort"
    seen = "never seen treated"
    if treatment.ever[unit]:
        period = layout.timeline.labels[treatment.first_on[unit]]
        seen = f"first seen treated in {label_text(period)}"
    return f"{label_text(layout.units[unit])} has {stated} but is {seen}"


def _note_readings(
    adoption: Adoption, cohort: Ints, layout: Layout, spec: Spec, notes: Notes
) -> None:
    def note(units: Bools, reading: str) -> None:
        if units.any():
            reading = reading.replace("CODE", _stated(adoption, units))
            sentence = f"For {layout.name_units(units)}, {spec.gvar} {reading}."
            notes.add("cohort-reading", sentence)

    is_never = cohort == layout.shape[1]
    is_moved = cohort != adoption.column
    is_code = adoption.is_unclear_code | adoption.is_read_as_code
    is_foreign = adoption.is_on_other_calendar
    is_within = adoption.is_within & ~is_foreign
    is_skipped = _dates(cohort, layout, adoption) != _dates(cohort, layout)
    anticipates = adoption.steps_after <= spec.exclude_pre  # told of on their own
    as_treated = f"as {spec.treatment} has it"
    note(is_code & is_never, "is CODE, which was read as never treated")
    note(
        adoption.is_never_code & is_moved,
        f"is CODE, which was read as a period, {as_treated}",
    )
    is_late = is_never & ~adoption.is_never_code & ~anticipates
    is_misspelt = _doubt_far_cohorts(adoption, is_late, layout, spec, notes)
    note(
        is_late & ~is_misspelt,
        "lies after the last period, which counts as never treated",
    )
    note(is_foreign, f"is on another calendar, and was placed {as_treated}")
    note(
        adoption.is_between & ~is_foreign & ~is_skipped,
        "falls between two periods; treatment counts from the next one",
    )
    note(
        is_within & ~is_moved,
        "falls within a period; treatment counts from that period",
    )
    note(
        is_within & is_moved,
        f"falls within a period; treatment counts from the next, {as_treated}",
    )


def _dates(cohort: Ints, layout: Layout, adoption: Adoption | None = None) -> Ints:
    """Each unit's first treated period as a position, which the data may skip."""
    line = layout.timeline
    date = np.append(line.position, line.position[-1] + 1)[cohort]
    if adoption is not None:
        is_placed = (cohort == adoption.column) & ~adoption.is_on_other_calendar
        at = np.flatnonzero(
            adoption.is_between & is_placed & (cohort < layout.shape[1])
        )
        steps = adoption.steps_after[at].astype(np.int64)
        own = np.minimum(line.position[cohort[at] - 1] + line.step * steps, date[at])
        date[at] = np.where(line.skips(own), own, date[at])
    return date


def _note_blanks(
    adoption: Adoption,
    cohort: Ints,
    is_timed: bool,
    layout: Layout,
    spec: Spec,
    notes: Notes,
) -> None:
    """A blank may be an omission, or may say that the unit had moved elsewhere."""
    column = layout.column(str(spec.gvar))
    if is_numeric(column):
        is_blank = column.isna().to_numpy()
    else:
        is_blank = factorize(column, str(spec.gvar), missing_text=True)[0] == UNKNOWN
    if not is_blank.any():
        return
    is_treated = cohort < layout.shape[1]
    is_filled = is_blank[layout.rows] & is_treated[layout.unit]
    if not is_filled.any():
        return
    unit, period = np.divmod(layout.cell[is_filled], layout.shape[1])
    # Blanks before adoption leave the unit untreated under either reading.
    counted_as_treated = np.unique(unit[period >= cohort[unit]])
    if len(counted_as_treated) and not is_timed:
        notes.warn(
            "filled-cohort",
            f"For {layout.name_units(counted_as_treated)}, {spec.gvar} is blank in "
            "rows that count as treated, since it was taken from the unit's other "
            "rows. If they had moved to an untreated place, take the timing from an "
            "indicator of being treated now in place of gvar=, or drop them.",
        )
    else:
        notes.add(
            "filled-cohort",
            f"For {layout.name_units(np.unique(unit))}, {spec.gvar} is blank in some "
            "rows, and was taken from the others.",
        )


def _doubt_far_cohorts(
    adoption: Adoption, is_late: Bools, layout: Layout, spec: Spec, notes: Notes
) -> Bools:
    """Among years, 20060701 or 20006 is neither a plan nor a code such as 9999."""
    is_odd = is_late & (adoption.steps_after > max(_FAR_AHEAD, 10 * layout.shape[1]))
    if is_odd.any():
        stated = adoption.stated[is_odd].astype(str)
        is_odd[is_odd] = ~stated.str.match(FAR_NEVER_CODE.pattern).to_numpy(bool)
    if is_odd.any():
        notes.warn(
            "cohort-reading",
            f"For {layout.name_units(is_odd)}, {spec.gvar} lies after the last period, "
            f"which counts as never treated. But {_stated(adoption, is_odd)} is far "
            f"beyond it: if that is a mistake, write it as {spec.time} is written.",
        )
    return is_odd


# Signs that the periods, though readable, are not the ones that the user means.


_RESTARTS_AFTER = {12: "months", 52: "weeks", 53: "weeks"}


def _doubt_about_order(layout: Layout, spec: Spec) -> str:
    """A caution with its way out; empty if there is no cause for one."""
    swapped = doubt_about_roles(layout.units, layout.timeline.labels, spec)
    return swapped or _doubt_about_new_year(layout, spec)


def _doubt_about_new_year(layout: Layout, spec: Spec) -> str:
    """October to March, numbered 10, 11, 12, 1, 2, 3."""
    line = layout.timeline
    last = int(line.anchor[-1])
    is_counter = not line.is_calendar and line.categories is None
    if not is_counter or line.anchor[0] != 1 or last not in _RESTARTS_AFTER:
        return ""
    has_wide_gap = len(line.anchor) > 2 and np.diff(line.anchor).max() > last / 2
    if not has_wide_gap and not _rows_wrap_around(layout):
        return ""
    return (
        f"{spec.time} was put in order from 1 to {last}, but may count "
        f"{_RESTARTS_AFTER[last]} that run past the end of a year. If so, add {last} "
        "to those of the second year, and to cohorts in it."
    )


def _rows_wrap_around(layout: Layout) -> bool:
    """Whether most units' rows run upwards, but from the last period to the first."""
    if layout.is_sorted:
        return False
    n_units, n_periods = layout.shape
    steps = np.diff(layout.cell)
    same_unit = layout.unit[1:] == layout.unit[:-1]
    n_wraps = np.count_nonzero(same_unit & (steps == 1 - n_periods))
    n_falls = np.count_nonzero(same_unit & (steps < 0))
    return bool(n_periods > 2 and n_wraps == n_falls > n_units / 2)


@dataclass(frozen=True)
class Timing:
    cohort: Ints  # (units,) a column; the number of periods if never treated
    date: Ints  # (units,) its position on the timeline, or that of a gap before it
    stated: pd.Series | None = None  # (units,) gvar= as the user wrote it
    # (units,) how many periods after the last a unit adopts; infinite for the others
    periods_ahead: Floats | None = None
    status: Bools | None = None  # (units, periods) treated now, under paths=true
    # (units, periods) where nothing says whether the unit was treated
    unknown: Bools | None = None
    dose: Floats | None = None  # as `Panel.dose`


def read_timing(layout: Layout, spec: Spec, notes: Notes) -> Timing:
    if doubt := _doubt_about_order(layout, spec):
        notes.warn("time-order", doubt)
    treatment = read_treatment(layout, spec, notes)
    if treatment is None:
        return _timing(None, layout, spec, notes)
    if treatment.dose is None:
        _check_shape(treatment, layout, spec)
        return _timing(treatment, layout, spec, notes)
    doses.check_shape(treatment, layout, spec)
    if treatment.has_timing:
        timing = _timing(treatment, layout, spec, notes)
    else:  # an exposure, which says nothing of when
        timing = _timing(None, layout, spec, notes)
        cohort = doses.without_zero_doses(timing.cohort, treatment, layout, spec, notes)
        date = np.where(cohort == timing.cohort, timing.date, _dates(cohort, layout))
        timing = replace(timing, cohort=cohort, date=date)
    dose, unknown = doses.read_doses(treatment, timing.cohort, layout, spec, notes)
    if timing.unknown is not None:
        unknown = unknown | timing.unknown
    return replace(timing, dose=dose, unknown=unknown)


def _timing(
    treatment: Treatment | None, layout: Layout, spec: Spec, notes: Notes
) -> Timing:
    if treatment is not None and spec.gvar is None:
        cohort = _from_treatment(treatment, layout, spec, notes)
        timing = Timing(cohort, _dates(cohort, layout))
    else:
        adoption = read_adoption(layout, spec, notes)
        last_off = None if treatment is None else _last_off_before(treatment, spec)
        cohort = _settle_cohorts(adoption, treatment, last_off, layout, spec, notes)
        is_late = (cohort == layout.shape[1]) & (cohort == adoption.column)
        ahead = np.where(is_late, adoption.steps_after, np.inf)
        timing = Timing(
            cohort, _dates(cohort, layout, adoption), adoption.stated, ahead
        )
    if treatment is None or (spec.gvar is not None and not spec.paths):
        return timing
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
        return replace(timing, status=status, unknown=unknown)
    if unknown.any():
        unknown &= columns > treatment.last_off[:, None]
        unknown &= columns < treatment.first_on[:, None]
    return replace(timing, unknown=unknown)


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
    if doubt := _doubt_about_order(layout, spec):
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
    cohort = np.where(treatment.ever & (last_off < 0), 0, treatment.first_on)
    line = layout.timeline
    follows_gap = np.append(line.skips(line.position - line.step), False)[cohort]
    if follows_gap.any():
        notes.warn(
            "uncertain-adoption",
            f"For {layout.name_units(follows_gap)}, {treatment.name} is first 1 just "
            f"after a gap in {spec.time}, so treatment may have begun within the gap; "
            "the first period seen treated was used. gvar= settles it.",
        )
    return cohort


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
