"""The amounts of dose(x), as units by periods, once the cohorts are known."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Notes
from ..errors import DataError
from ..formula import Spec
from ..formula.terms import dose_of
from .layout import Layout
from .treatment import Treatment, first_true

OUTSIDE_THE_METHOD = (
    "A design in which most units have some dose from the start is outside the method, "
    "which needs each unit's untreated past."
)


def check_shape(treatment: Treatment, layout: Layout, spec: Spec) -> None:
    """Refuse a dose that has no start, or that ends."""
    x = dose_of(spec.treatment)
    if not treatment.ever.any():
        raise DataError(f"There are no treated units: {treatment.name} is always 0.")
    if not treatment.has_timing and spec.gvar is None:
        if _changes(treatment).any():
            raise DataError(
                f"{x} changes over time, but starts from 0 in no unit. "
                f"{OUTSIDE_THE_METHOD} If {x} is steady at first and then moves, take "
                "its change from the unit's first value as the dose. If it is missing "
                "where a unit is untreated, fill in 0."
            )
        raise DataError(
            f"{x} changes within no unit, so it says how much each is treated but not "
            f"when. Give the timing: dose({x}):post with an indicator of the periods "
            "after, or gvar= for a column of first treated periods."
        )
    if (ends := treatment.last_off > treatment.first_on).any():
        raise DataError(
            f"{treatment.name} returns to 0 in {layout.name_units(ends)}, and a dose "
            "must stay on once it starts. Drop those units' rows from then on, or "
            f"estimate the effect of any dose, with I({x} != 0) and paths=true."
        )


def _changes(treatment: Treatment) -> Bools:
    """The units in which x takes several values."""
    assert treatment.dose is not None
    grid = treatment.dose
    return np.fmax.reduce(grid, axis=1) > np.fmin.reduce(grid, axis=1)


def without_zero_doses(
    cohort: Ints, treatment: Treatment, layout: Layout, spec: Spec, notes: Notes
) -> Ints:
    """gvar= may date every unit, but one whose fixed exposure is 0 is a control."""
    n_periods = layout.shape[1]
    unexposed = ~treatment.ever & (treatment.last_off >= 0) & (cohort < n_periods)
    if unexposed.any():
        notes.add(
            "cohort-reading",
            f"For {layout.name_units(unexposed)}, {spec.gvar} gives a date, but "
            f"{dose_of(spec.treatment)} is 0, which counts as never treated.",
        )
    return np.where(unexposed, n_periods, cohort)


def read_doses(
    treatment: Treatment, cohort: Ints, layout: Layout, spec: Spec, notes: Notes
) -> tuple[Floats, Bools]:
    """`Panel.dose` for the layout, and the rows whose dose is unknown."""
    grid, n_periods = treatment.dose, layout.shape[1]
    assert grid is not None
    units = np.arange(len(grid))
    is_treated, is_after = cohort < n_periods, np.arange(n_periods) >= cohort[:, None]
    missing = np.isnan(grid)
    given = (grid != 0) & ~missing
    first = grid[units, given.argmax(axis=1)]
    changes = (given & (grid != first[:, None])).any(axis=1) & is_treated
    if (unsteady := changes & (given & ~is_after).any(axis=1)).any():
        raise _not_an_exposure(unsteady, layout, spec)
    never_known = missing.all(axis=1) if spec.gvar is None else np.zeros_like(changes)
    never_known |= is_treated & ~given.any(axis=1)
    unknown = np.broadcast_to(never_known[:, None], grid.shape)
    first = np.where(is_treated & ~never_known, first, 0.0)
    if changes.any():
        known = given & is_after
        latest = np.maximum.accumulate(known * np.arange(n_periods), axis=1)
        is_early = np.arange(n_periods) < first_true(known)[:, None]
        doses = np.where(is_early, first[:, None], grid[units[:, None], latest])
        return doses, unknown | (missing & is_after)
    if (filled := missing & is_after & ~unknown).any():
        _note_filled(filled, layout, spec, notes)
    return first[:, None], unknown


def _not_an_exposure(units: Bools, layout: Layout, spec: Spec) -> DataError:
    x = dose_of(spec.treatment)
    return DataError(
        f"{x} changes over time in {layout.name_units(units)}, and is not 0 before "
        "their treatment, so it is neither a fixed exposure nor a dose that starts "
        "from 0. For an exposure, compute a column with one value a unit, such as its "
        "value before treatment. For a dose, set it to 0 until treatment starts."
    )


def _note_filled(cells: Bools, layout: Layout, spec: Spec, notes: Notes) -> None:
    with_a_row = cells.ravel()[layout.cell]
    if with_a_row.any():
        notes.add(
            "filled-dose",
            f"For {layout.name_units(np.unique(layout.unit[with_a_row]))}, "
            f"{dose_of(spec.treatment)} is missing in some rows. No unit's dose is "
            "seen to change, so it was taken from the others.",
        )


def from_first_dose(doses: Floats, cohort: Ints) -> Floats:
    """`Panel.dose` after units or periods have been dropped."""
    start = np.minimum(cohort, doses.shape[1] - 1)[:, None]
    columns = np.maximum(np.arange(doses.shape[1]), start)
    doses = np.take_along_axis(doses, columns, axis=1)
    return doses[:, :1] if np.all(doses == doses[:, :1]) else doses
