"""Which units and periods stay in the panel, and why the others went."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.labels import label_text
from .._utils.notes import Notes, counted, some
from ..errors import DataError
from ..formula import Spec
from .cohorts import Timing
from .doses import OUTSIDE_THE_METHOD
from .hints import advise_on_cross_sections, advise_on_two_groups
from .layout import Layout
from .panel import Calendar
from .time.seasons import read_seasons
from .time.timeline import Timeline


def default_control(cohort: Ints, n_periods: int) -> str:
    """The never treated, if there are two, or if there is one and no later cohort."""
    is_never = cohort == n_periods
    treated = cohort[~is_never]
    is_staggered = len(treated) > 0 and treated.min() < treated.max()
    return "never" if is_never.sum() > is_staggered else "notyet"


class Selection:
    """The rows and columns of the layout that remain, as `units` and `periods`.

    The panel's columns are those periods, and an empty one for each date of adoption
    that they skip.
    """

    def __init__(
        self, layout: Layout, observed: Bools, timing: Timing, spec: Spec, notes: Notes
    ) -> None:
        self._layout, self._spec, self._notes = layout, spec, notes
        self._observed = None if observed.all() else observed
        self._timing, self._cohort = timing, timing.cohort
        self._date_of_unit, self._dates = pd.factorize(timing.date)
        self._drops: list[str] = []
        if not isinstance(layout.rows, slice):
            self._drops.append(
                f"Dropped {counted(int(np.sum(~layout.rows)), 'row')} with no "
                f"{spec.unit} or no {spec.time}."
            )
        self.units: Ints = np.arange(layout.shape[0])
        self.periods: Ints = np.arange(layout.shape[1])
        self._arrange()

    def _arrange(self) -> None:
        """Lay out the panel's columns anew, after a drop."""
        line = self._layout.timeline.take(self.periods)
        date_of_unit = self._date_of_unit[self.units]
        dates = self._dates[np.flatnonzero(np.bincount(date_of_unit))]
        dates += (line.position[0] - dates) % line.step  # up to the next on the grid
        position = np.union1d(line.position, dates[line.skips(dates)])
        at = np.searchsorted(line.position, position)
        time = (position - position[0]) // line.step
        self._positions = position
        self.calendar = Calendar(time, line.position[at] == position, line.is_regular)
        # For each of the panel's columns, the layout's; the next one if it is empty.
        self.columns: Ints = self.periods[at]
        # The remaining units' first treated columns of the panel.
        self.cohort: Ints = np.searchsorted(position, self._dates)[date_of_unit]

    def timeline(self) -> Timeline:
        """The panel's columns, with the user's labels."""
        line, position, stated = (
            self._layout.timeline,
            self._positions,
            self._timing.stated,
        )
        for column in np.flatnonzero(~self.calendar.has_data):
            if position[column] in line.position:  # its outcomes are blank
                continue
            unit = self.units[np.argmax(self.cohort == column)]
            label = position[column] if stated is None else stated.iloc[unit]
            line = line.with_period(position[column], label)
        return line.take(np.searchsorted(line.position, position))

    def note_gaps(self, labels: pd.Index) -> None:
        """Say what became of the cohorts whose date or window meets a gap."""
        calendar, cohort, spec = self.calendar, self.cohort, self._spec
        n_periods = len(labels)
        dates = np.append(self._positions, 0)[cohort]
        is_moved = (cohort < n_periods) & (dates != self._timing.date[self.units])
        if is_moved.any():
            self._notes.add(
                "cohort-reading",
                f"For {self._layout.name_units(self.units[is_moved])}, treatment "
                "begins between two periods with outcomes, and counts from the next.",
            )
        if len(empty := np.flatnonzero(~calendar.has_data)):
            self._notes.add(
                "skipped-adoption",
                f"Treatment begins in {some(labels[empty])}, when no "
                "outcome is seen. Cohorts keep their dates, and event time counts from "
                "them.",
            )
        length = spec._transformation.window or spec.pre
        if (
            not (length or spec.exclude_pre)
            or calendar.has_data.sum() > calendar.time[-1]
        ):
            return
        used, names = [], list(map(label_text, labels))
        for first in np.unique(cohort[cohort < n_periods]):
            window = calendar.window(first, spec)
            begins = window.start if length else window.stop - 1
            seen = calendar.has_data[begins:first].sum()
            if len(window) and calendar.time[first] - calendar.time[begins] > seen:
                ends = dict.fromkeys([names[window[0]], names[window[-1]]])
                used.append(f"{' to '.join(ends)} for cohort {names[first]}")
        if used:
            self._notes.add(
                "window-across-gap",
                f"Since {spec.time} skips periods before treatment, the pre-treatment "
                f"fit uses {some(used)}.",
            )

    def drop(self, which: Bools, reason: str, warn: bool = False) -> None:
        """Drop some of the remaining units; `reason` follows the word 'units'."""
        if not which.any():
            return
        sentence = f"Dropped {self._layout.name_units(self.units[which])} {reason}."
        loses_treated = (self.cohort[which] < len(self._positions)).any()
        warn = warn or bool(loses_treated or which.mean() > 0.1)
        self._notes.add("dropped-units", sentence, warn=warn)
        self._drops.append(sentence)
        self.units = self.units[~which]
        self._arrange()

    def leave_out_anticipation(self, y: Floats) -> Floats:
        """The outcomes, less those of controls that anticipate an adoption to come.

        A unit that adopts within exclude_pre periods after the last is not yet
        treated, rather than never treated. Call this before anything is dropped.
        """
        spec, line = self._spec, self._layout.timeline
        periods_ahead = self._timing.periods_ahead
        if (
            periods_ahead is None
            or not (soon := periods_ahead <= spec.exclude_pre).any()
        ):
            return y
        why = (
            f"just after the last period, and under exclude_pre={spec.exclude_pre} "
            "may respond before it ends"
        )
        code = f"if their {spec.gvar} is a code for never treated, name it with never="
        if spec.control == "never":
            self.drop(
                soon,
                f"whose treatment begins {why}. control=notyet keeps them as controls "
                f"until then; {code}",
                warn=True,
            )
            return y
        clock = line.time if line.is_regular else np.arange(len(line.time))
        starts = clock[-1] + periods_ahead - spec.exclude_pre
        y = np.where(clock >= starts[:, None], np.nan, y)
        self._observed = ~np.isnan(y)
        self._notes.warn(
            "anticipating-controls",
            f"For {self._layout.name_units(soon)}, treatment begins {why}. They are "
            f"controls only until then; {code}.",
        )
        return y

    def settle(self, keep_early: bool = False) -> None:
        """Drop what cannot be used, until no drop calls for another; check the rest.

        `keep_early` keeps the cohorts that have too few periods before treatment.
        """
        if self._observed is not None:
            self.drop(
                ~np.asarray(self._observed.any(axis=1))[self.units],
                "with no usable outcome in any period",
            )
        before = None
        while len(self.units) and before != len(self.units):
            before = len(self.units)
            self._drop_empty_periods()
            if not keep_early:
                self._drop_early_cohorts()
        self._check_for_cross_section()
        self._check_design()
        self._warn_of_assumed_steps()

    def _warn_of_assumed_steps(self) -> None:
        spec = self._spec
        if self._layout.timeline.categories is not None and spec._trend_degree:
            self._notes.warn(
                "time-doubt",
                f"The trends take the categories of {spec.time} to be evenly spaced. "
                "If they are not, give the periods as numbers or dates.",
            )

    def _drop_empty_periods(self) -> None:
        if self._observed is None:
            return
        observed = self._observed.take(self.units, axis=0)
        seen = np.asarray(observed.any(axis=0))[self.periods]
        if not seen.all():
            labels = self._layout.timeline.labels[self.periods[~seen]]
            sentence = (
                f"Dropped {counted(len(labels), 'period')} with no outcome for any "
                f"unit ({some(labels)})."
            )
            self._notes.add("dropped-periods", sentence)
            self._drops.append(sentence)
            self.periods = self.periods[seen]
            self._arrange()

    def _drop_early_cohorts(self) -> None:
        spec = self._spec
        hint = ""
        if spec.treatment == "1":
            hint = " (never= names a code for never treated)"
        if self._timing.dose is not None and np.mean(self.cohort == 0) > 0.5:
            self._notes.warn("dosed-from-the-start", OUTSIDE_THE_METHOD)
            self._drops.append(OUTSIDE_THE_METHOD)
        self.drop(
            self.cohort == 0, f"treated from the first period observed, or before{hint}"
        )
        season = read_seasons(self._layout, self.periods, spec, Notes())
        needed = spec._periods_needed(1 if season is None else int(season.max()) + 1)
        calendar, n_periods = self.calendar, len(self._positions)
        sizes = (
            calendar.has_data[calendar.window(g, spec)].sum() for g in range(n_periods)
        )
        earliest = next(
            (g for g, size in enumerate(sizes) if size >= needed), n_periods
        )
        after = f" after exclude_pre={spec.exclude_pre}" if spec.exclude_pre else ""
        self.drop(
            self.cohort < earliest,
            f"with too few periods before treatment: rolling={spec.rolling} needs "
            f"{needed}{after}",
        )

    def _check_for_cross_section(self) -> None:
        """A survey in which a few ids recur is still no panel."""
        layout = self._layout
        if self._observed is None or not layout.is_cross_section:
            return
        advice = advise_on_cross_sections(layout.frame, self._spec)
        sentence = f"Most units appear in only one period. {advice}"
        seen = self._observed[self.units]
        is_after = np.arange(layout.shape[1]) >= self._cohort[self.units, None]
        if not ((seen & is_after).any(axis=1) & (seen & ~is_after).any(axis=1)).any():
            raise DataError(sentence)
        self._notes.warn("cross-section", sentence)

    def _check_design(self) -> None:
        sizes = np.bincount(self.cohort, minlength=len(self._positions) + 1)
        if not sizes[:-1].any():
            problem = "No unit is treated within the periods observed"
            way_out = self._where_timing_comes_from()
        elif np.count_nonzero(sizes) == 1 and not self._doses_differ():
            problem = (
                "There are no control units: all units are first treated in the same "
                "period"
            )
            way_out = "Add units that are treated later or never."
            if self._timing.dose is not None:
                problem += ", with the same dose"
        elif len(self.units) < 3:
            problem = "There are only 2 units"
            way_out = "The method needs at least 3."
            if self._spec._averages_rows and self._layout.shape[0] == 2:
                way_out = (
                    f"The method cannot be used. {advise_on_two_groups(self._spec)}"
                )
        else:
            return
        if self._drops:
            raise DataError(
                f"{problem}, after these drops. {' '.join(self._drops)} {way_out}"
            )
        raise DataError(f"{problem}. {way_out}")

    def _doses_differ(self) -> bool:
        dose = self._timing.dose
        return dose is not None and bool(np.ptp(dose[self.units], axis=0).any())

    def _where_timing_comes_from(self) -> str:
        spec, labels = self._spec, self._layout.timeline.labels
        is_inside = (self._cohort > 0) & (self._cohort < len(labels))
        if spec.gvar is None or (self._drops and is_inside.any()):
            return (
                "A treated unit needs outcomes both before and after its treatment "
                "begins."
            )
        return (
            f"Check that {spec.gvar} is on the scale of {spec.time} "
            f"({label_text(labels[0])} to {label_text(labels[-1])})."
        )
