"""Which units and periods stay in the panel, and why the others went."""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from .._utils.labels import label_text
from .._utils.notes import Notes, counted, some
from ..errors import DataError
from ..formula import Spec
from .hints import advise_on_cross_sections
from .layout import Layout
from .time.seasons import read_seasons


class Selection:
    """The rows and columns of the layout that remain, as `units` and `periods`."""

    def __init__(
        self, layout: Layout, observed: Bools, cohort: Ints, spec: Spec, notes: Notes
    ) -> None:
        self._layout, self._spec, self._notes = layout, spec, notes
        self._observed = None if observed.all() else observed
        self._cohort = cohort
        self._drops: list[str] = []
        if not isinstance(layout.rows, slice):
            self._drops.append(
                f"Dropped {counted(int(np.sum(~layout.rows)), 'row')} with no "
                f"{spec.unit} or no {spec.time}."
            )
        self.units: Ints = np.arange(layout.shape[0])
        self.periods: Ints = np.arange(layout.shape[1])

    @property
    def cohort(self) -> Ints:
        """The remaining units' first treated columns among the remaining periods."""
        columns = np.searchsorted(self.periods, np.arange(self._layout.shape[1] + 1))
        return columns[self._cohort[self.units]]

    def drop(self, which: Bools, reason: str, warn: bool = False) -> None:
        """Drop some of the remaining units; `reason` follows the word 'units'."""
        if not which.any():
            return
        sentence = f"Dropped {self._layout.name_units(self.units[which])} {reason}."
        loses_treated = (self.cohort[which] < len(self.periods)).any()
        warn = warn or bool(loses_treated or which.mean() > 0.1)
        self._notes.add("dropped-units", sentence, warn=warn)
        self._drops.append(sentence)
        self.units = self.units[~which]

    def leave_out_anticipation(self, y: Floats, periods_ahead: Floats | None) -> Floats:
        """The outcomes, less those of controls that anticipate an adoption to come.

        A unit that adopts within exclude_pre periods after the last is not yet
        treated, rather than never treated. Call this before anything is dropped.
        """
        spec, n_periods = self._spec, self._layout.shape[1]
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
        has_others = ((self._cohort == n_periods) & ~soon).any()
        if spec.control == "never" or (spec.control is None and has_others):
            self.drop(
                soon,
                f"whose treatment begins {why}. control=notyet keeps them as controls "
                f"until then; {code}",
                warn=True,
            )
            return y
        starts = n_periods - 1 + periods_ahead - spec.exclude_pre
        y = np.where(np.arange(n_periods) >= starts[:, None], np.nan, y)
        self._observed = ~np.isnan(y)
        self._notes.warn(
            "anticipating-controls",
            f"For {self._layout.name_units(soon)}, treatment begins {why}. They are "
            f"controls only until then; {code}.",
        )
        return y

    def settle(self) -> None:
        """Drop what cannot be used, until no drop calls for another; check the rest."""
        if self._observed is not None:
            self.drop(
                ~np.asarray(self._observed.any(axis=1))[self.units],
                "with no usable outcome in any period",
            )
        before = None
        while len(self.units) and before != len(self.units):
            before = len(self.units)
            self._drop_empty_periods()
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
                f"unit ({some(map(label_text, labels))})."
            )
            self._notes.add("dropped-periods", sentence)
            self._drops.append(sentence)
            self.periods = self.periods[seen]

    def _drop_early_cohorts(self) -> None:
        spec, n_periods = self._spec, len(self.periods)
        hint = ""
        if spec.treatment == "1":
            hint = " (never= names a code for never treated)"
        self.drop(
            self.cohort == 0, f"treated from the first period observed, or before{hint}"
        )
        season = read_seasons(self._layout, self.periods, spec, Notes())
        needed = spec._periods_needed(1 if season is None else int(season.max()) + 1)
        earliest = next(
            (g for g in range(n_periods) if len(spec._window(g)) >= needed), n_periods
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
        sizes = np.bincount(self.cohort, minlength=len(self.periods) + 1)
        if not sizes[:-1].any():
            problem = "No unit is treated within the periods observed"
            way_out = self._where_timing_comes_from()
        elif np.count_nonzero(sizes) == 1:
            problem = (
                "There are no control units: all units are first treated in the same "
                "period"
            )
            way_out = "Add units that are treated later or never."
        elif len(self.units) < 3:
            problem = "There are only 2 units"
            way_out = "The method needs at least 3."
        else:
            return
        if self._drops:
            raise DataError(
                f"{problem}, after these drops. {' '.join(self._drops)} {way_out}"
            )
        raise DataError(f"{problem}. {way_out}")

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
