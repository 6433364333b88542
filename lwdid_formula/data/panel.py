"""The checked panel: arrays of units by periods, which all the statistics read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.labels import label_text
from .._utils.notes import some
from ..errors import FormulaError
from ..formula import Spec
from .time.adoption import sides
from .time.timeline import Timeline


@dataclass(frozen=True)
class Covariates:
    """Unit-level model columns, without an intercept."""

    values: Floats  # (units, columns)
    names: tuple[str, ...]
    # Under last(x): for each cohort's first treated column, `values` as that cohort and
    # its controls have them, finite for every unit. `values` is the earliest cohort's.
    by_cohort: Mapping[int, Floats] | None = None

    @cached_property
    def centre_and_scale(self) -> tuple[Floats, Floats]:
        """Medians, of the values and of their distances from it: one cohort's outlier
        must not flatten the rest.
        """
        centre = np.median(self.values, axis=0)
        distances = np.abs(self.values - centre).T
        away = [
            column[column > 1e-13 * abs(middle)]
            for column, middle in zip(distances, centre, strict=True)
        ]
        return centre, np.array(
            [np.median(column) if len(column) else 1.0 for column in away]
        )

    def for_cohort(self, cohort: int) -> Covariates:
        """The columns as this cohort and its controls have them, on the same scale."""
        if not self.by_cohort:
            return self
        dated = Covariates(self.by_cohort[cohort], self.names)
        # Slopes are averaged over cohorts, so all must be in the same units.
        vars(dated)["centre_and_scale"] = self.centre_and_scale
        return dated

    def take(self, rows: Ints) -> Covariates:
        by_cohort = self.by_cohort and {
            cohort: values[rows] for cohort, values in self.by_cohort.items()
        }
        return Covariates(self.values[rows], self.names, by_cohort)


@dataclass(frozen=True)
class Varying:
    """The columns of varying(), and how much of each the outcome is net of."""

    values: Floats  # (columns, units, periods), centred, and finite even if unobserved
    names: tuple[str, ...]
    removed: Floats  # (columns,) the slopes, or 0 before they are estimated

    def at(self, units: Ints | slice, periods: slice = slice(None)) -> Varying:
        return replace(self, values=self.values[:, units, periods])


@dataclass(frozen=True)
class Calendar:
    """Counts periods before and after a column, as pre= and exclude_pre= do."""

    time: Ints
    has_data: Bools
    regular: bool

    def shift(self, columns: Any, steps: int) -> Any:
        """The first column at or after so many periods from each of these.

        A period that the data skip counts too, unless the waves are irregular. The
        number of periods, which stands for never, stays as it is.
        """
        if not steps:
            return columns
        n_periods = len(self.time)
        clock = self.time if self.regular else np.arange(n_periods)
        return np.append(np.searchsorted(clock, clock + steps), n_periods)[columns]

    def first_seen(self, columns: Any) -> Any:
        """The first column with data at or after each of these."""
        seen = np.append(np.flatnonzero(self.has_data), len(self.time))
        return seen[np.searchsorted(seen, columns)]

    def window(self, cohort: int, spec: Spec) -> range:
        """It begins and ends with data, and pre= counts the periods that have some."""
        stop = self.shift(cohort, -spec.exclude_pre)
        used = self.has_data[:stop].nonzero()[0]
        used = used[-(spec._transformation.window or spec.pre or 0) :]
        return range(used[0], used[-1] + 1) if len(used) else range(0)


@dataclass(frozen=True)
class Panel:
    """Units are sorted by cohort, the never treated last, so that every cohort is a
    slice of rows.
    """

    y: Floats  # (units, periods), NaN where the outcome is not observed
    # (units,) the column of first treatment; the number of periods if never treated
    cohort: Ints
    # (periods,) calendar position in steps from 0, with a jump where a period is
    # missing
    time: Ints
    units: pd.Index  # the user's labels
    periods: pd.Index  # the user's labels, in time order
    timeline: Timeline  # where the periods lie, for reading a user's labels
    x: Covariates
    ps: Covariates  # the propensity model's columns: `x` unless ps= was given
    # (periods,) codes from 0, under the seasonal transformations
    season: Ints | None = None
    weights: Floats | None = None  # (units,)
    cluster: Ints | None = None  # (units,) codes from 0
    cluster_labels: pd.Index | None = None  # by code, where cluster= names a column
    coords: Floats | None = None  # (units, 2) latitude and longitude in degrees
    status: Bools | None = None  # (units, periods) treated now, under paths=true
    # (units, periods) rows behind each mean, under repeated=mean
    counts: Floats | None = None
    freq: str | None = None  # Y, Q, M, W or D where the calendar is known
    region: Ints | None = None  # (units,) codes from 0, under region^time
    region_labels: pd.Index | None = None  # by code
    # Columns with no data, NaN in `y`. Each holds the date of a cohort that adopts in a
    # period which the data skip, so that a cohort is always a column.
    skipped: tuple[int, ...] = ()
    regular: bool = True  # False for waves at irregular distances
    # The rows were chosen for not-yet-treated controls, so no other default will do.
    for_notyet: bool = False
    # Under dose(x): (units, periods), or one column if no unit's dose changes. Before
    # its treatment a unit has its first dose here, and the never treated have 0.
    dose: Floats | None = None
    # Once the model is estimated, `y` is net of these controls; see `with_slopes`.
    varying: Varying | None = None
    exposure: Floats | None = None  # (units, periods), positive wherever y is observed

    @property
    def n_units(self) -> int:
        return self.y.shape[0]

    @property
    def n_periods(self) -> int:
        return self.y.shape[1]

    @cached_property
    def observed(self) -> Bools:
        return ~np.isnan(self.y)

    @cached_property
    def balanced(self) -> bool:
        """Whether every unit is observed in every period that has data."""
        return self.nobs == self.n_units * int(self.has_data.sum())

    @cached_property
    def has_data(self) -> Bools:
        """(periods,) False in the `skipped` columns."""
        return np.array([at not in self.skipped for at in range(self.n_periods)])

    @property
    def complete(self) -> Bools:
        """(periods, 1) where a unit that misses nothing is observed."""
        return self.has_data[:, None]

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.time, self.has_data, self.regular)

    def window(self, cohort: int, spec: Spec) -> range:
        """The columns of a cohort's pre-treatment fit."""
        return self.calendar.window(cohort, spec)

    @cached_property
    def nobs(self) -> int:
        return int(np.count_nonzero(self.observed))

    @cached_property
    def cohorts(self) -> Ints:
        """The treated cohorts' first columns, in order."""
        return np.flatnonzero(
            np.bincount(self.cohort, minlength=self.n_periods)[: self.n_periods]
        )

    @cached_property
    def n_never(self) -> int:
        return self.n_units - int(np.searchsorted(self.cohort, self.n_periods))

    @property
    def treated_now(self) -> Bools:
        """(units, periods) whether each unit is under treatment."""
        if self.status is not None:
            return self.status
        return np.arange(self.n_periods) >= self.cohort[:, None]

    @property
    def treatment(self) -> Floats:
        """(units, periods) the regressor of two-way fixed effects: 0/1, or the dose."""
        return self.treated_now * (1.0 if self.dose is None else self.dose)

    def dose_in(self, periods: Any) -> Floats:
        """Each unit's dose in a period, or (units, periods) in several."""
        assert self.dose is not None
        return np.broadcast_to(self.dose, self.y.shape)[:, periods]

    @property
    def dose_changes(self) -> bool:
        return self.dose is not None and self.dose.shape[1] > 1

    @cached_property
    def arm(self) -> Ints:
        """(units,) a code for units that are treated alike, in the order of cohorts.

        It is the cohort itself, unless there are doses.
        """
        if self.dose is None:
            return self.cohort
        order = np.lexsort((*self.dose.T, self.cohort))
        is_new = np.diff(self.dose[order], axis=0).any(axis=1)
        is_new |= np.diff(self.cohort[order]) > 0
        arm = np.zeros(self.n_units, dtype=np.intp)
        arm[order[1:]] = np.cumsum(is_new)
        return arm

    def holders_of(self, arms: Ints) -> Ints:
        """A unit of each of these arms, under doses."""
        holder = np.empty(self.n_units, dtype=np.intp)
        holder[self.arm] = np.arange(self.n_units)
        return holder[arms]

    @cached_property
    def has_unequal_doses(self) -> bool:
        """Whether the treated have more than one dose, in any cohorts or periods."""
        given = np.zeros(0) if self.dose is None else self.dose[self.dose != 0]
        return bool(np.any(given != given[:1]))

    @cached_property
    def doses_differ(self) -> bool:
        """Whether some cohort's units have different doses."""
        if self.dose is None:
            return False
        same_cohort = self.cohort[1:] == self.cohort[:-1]
        return bool(np.any((self.dose[1:] != self.dose[:-1]) & same_cohort[:, None]))

    @property
    def region_codes(self) -> Ints:
        """`region`; without regions, all the units are in one."""
        return np.zeros(self.n_units, dtype=int) if self.region is None else self.region

    @property
    def clusters_hold_regions(self) -> bool:
        """Whether every region lies within one cluster."""
        if self.cluster is None or self.region is None:
            return False
        cluster = np.zeros(self.region.max() + 1, dtype=int)
        cluster[self.region] = self.cluster
        return bool(np.all(cluster[self.region] == self.cluster))

    @property
    def has_dated_covariates(self) -> bool:
        """Whether some covariate is read at each cohort's own date."""
        return bool(self.x.by_cohort or self.ps.by_cohort)

    def for_cohort(self, cohort: int) -> Panel:
        """The panel with its covariates as of this cohort's date."""
        return replace(self, x=self.x.for_cohort(cohort), ps=self.ps.for_cohort(cohort))

    def with_slopes(self, slopes: Floats | float) -> Panel:
        """With an outcome that is net of `varying` times these. 0 gives the user's."""
        if self.varying is None:
            return self
        removed = np.zeros(len(self.varying.names)) + slopes
        y = np.tensordot(self.varying.removed - removed, self.varying.values, 1)
        y += self.y
        return replace(self, y=y, varying=replace(self.varying, removed=removed))

    def period_name(self, column: int) -> str:
        return label_text(self.periods[int(column)])

    def sides(self, label: Any) -> Ints | None:
        """Whether each period is before a user's label (-1), in it (0), or after."""
        return sides(label, self.timeline)

    def column_of(
        self, label: Any, keyword: str, among: Sequence[int] | Ints | None = None
    ) -> int:
        """The one period that a user's label names, which must be `among` these."""
        choices = np.arange(self.n_periods) if among is None else np.asarray(among)
        side = self.sides(label)
        found = [] if side is None else choices[side[choices] == 0].tolist()
        if len(found) != 1:
            raise FormulaError(
                f"{keyword}= must be one of {some(self.periods[choices], 8)}; "
                f"{label!r} names {'several' if found else 'none'} of them."
            )
        return int(found[0])

    def take(self, rows: Ints) -> Panel:
        """The panel of these units; `rows` must keep them sorted by cohort."""
        by_unit = (
            "y",
            "cohort",
            "units",
            "weights",
            "cluster",
            "coords",
            "status",
            "counts",
            "region",
            "dose",
            "exposure",
        )
        taken = {
            name: getattr(self, name)[rows]
            for name in by_unit
            if getattr(self, name) is not None
        }
        if self.varying is not None:
            taken["varying"] = self.varying.at(rows)
        return replace(self, x=self.x.take(rows), ps=self.ps.take(rows), **taken)
