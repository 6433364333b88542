"""The cross-sections that a transformation leaves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from .._utils.arrays import (
    Bools,
    Floats,
    Ints,
    by_code,
    distinct_rows,
    each_row,
    numbered,
    ratio,
    runs,
    totals,
)
from ..data.panel import Panel
from ..formula import Spec
from .controls import (
    ANCHOR,
    Keys,
    cohort_cells,
    compared_cohorts,
    first_cell,
    from_treatment_on,
    split_by_path,
)
from .rolling import Windows, cohort_outcomes, residuals, transform
from .rows import Rows
from .unit_fits import slope_weights, unit_slopes

# The cross-sections that a transformation leaves.
#
# These are steps 1 and 2 of Procedures 4.1 and 5.1.


@dataclass(frozen=True)
class CrossSections:
    """One cohort's cells. Columns are its own rows, then its pool of controls."""

    keys: Keys
    own: slice
    pool: slice
    y: Floats  # (cells, columns), meaningful only for the cell's members
    # (cells,) cells with the same members share a sample, and so a regression design
    sample: Ints
    member: Bools  # (samples, columns)
    learned: bool = False  # the cells from treatment on have a learned baseline
    # (units,) where doses change over time. The cohort then has several sections.
    dose: Floats | None = None

    @classmethod
    def of(
        cls,
        keys: Keys,
        own: slice,
        pool: slice,
        y: Floats,
        member: Bools,
        learned: bool,
    ) -> CrossSections:
        """Sort the cells into samples, given each one's members: (cells, columns)."""
        pattern = member
        if learned:  # a lead has other regressors, even with the same members
            pattern = np.column_stack([member, from_treatment_on(keys)])
        first, sample = distinct_rows(pattern)
        distinct = member if len(first) == len(member) else member[first]
        return cls(keys, own, pool, y, sample, distinct, learned)

    @property
    def learning(self) -> Bools:
        """The samples that have a learned baseline."""
        learning = np.zeros(len(self.member), dtype=bool)
        if self.learned:
            learning[self.sample] = from_treatment_on(self.keys)
        return learning

    @property
    def arms(self) -> tuple[slice, slice]:
        """The columns of the cohort, and those of its possible controls."""
        return slice(self.n_own), slice(self.n_own, None)

    @property
    def n_own(self) -> int:
        return self.own.stop - self.own.start

    @cached_property
    def rows(self) -> Ints:
        return np.concatenate(
            [np.arange(arm.start, arm.stop) for arm in (self.own, self.pool)]
        )

    def treatment(self, units: Ints, panel: Panel) -> Floats:
        """For these units: a dummy for the cohort's own, or their doses."""
        is_own = units < self.own.stop
        if panel.dose is None:
            return is_own.astype(int)
        doses = panel.dose[:, 0] if self.dose is None else self.dose
        return np.where(is_own, doses[units], 0.0)

    def columns(self, by_row: Floats) -> Floats:
        """The entries for `rows`, along the last axis."""
        return columns_of(by_row, self.own, self.pool)


def cell_sections(rows: Rows, panel: Panel, spec: Spec) -> Iterator[CrossSections]:
    """Every cell, a cohort at a time. Literal twin: `tests.literal.cells`."""
    for cohort in compared_cohorts(panel, spec):
        keys = cohort_cells(cohort, panel, spec)
        own, pool = _arms(rows, keys)
        y, defined = _transformed(rows, own, pool, cohort, panel, spec)
        in_state = None
        if panel.status is not None:
            keys, in_state = split_by_path(keys, panel.status[own], panel.time)
        if len(keys) != len(y) or in_state is not None:
            y, defined = y[keys["period"]], defined[keys["period"]]
        member = _eligible(rows, keys, own, pool)
        member &= defined
        if in_state is not None:
            member[:, : own.stop - own.start] &= in_state
        for at, dose in _with_the_same_doses(keys, own, panel):
            section = CrossSections.of(
                keys[at], own, pool, y[at], member[at], spec._learns_baseline
            )
            yield section if dose is None else replace(section, dose=dose)


def _with_the_same_doses(
    keys: Keys, own: slice, panel: Panel
) -> list[tuple[slice, Floats | None]]:
    """Runs of a cohort's cells, with their doses if those change over time."""
    if not panel.dose_changes:
        return [(slice(None), None)]
    doses = panel.dose_in(slice(None))[own, keys["period"]]
    changes = np.r_[0, np.cumsum(np.diff(doses, axis=1).any(axis=0))]
    return [(at, panel.dose_in(keys["period"][at.start])) for at in runs(changes)]


def collapsed_section(rows: Rows, panel: Panel, spec: Spec) -> list[CrossSections]:
    """The single cross-section of (3.13), (3.26) and (3.46), against the never treated.

    With m_ig the mean of unit i's transformed outcomes from period g on, and s_g cohort
    g's share of the treated, the outcome is

        m_ig in cohort g      sum over g of s_g m_ig among the never treated

    Its `y` is (1, rows). Literal twin: `tests.literal.collapsed`.
    """
    n_treated = int(np.searchsorted(rows.cohort, panel.n_periods))
    y, member = (
        np.zeros((1, len(rows.cohort))),
        np.ones((1, len(rows.cohort)), dtype=bool),
    )
    for cohort in panel.cohorts.tolist():
        own, pool = _arms(rows, first_cell(cohort, panel, spec))
        mean, periods = post_mean(
            *_transformed(rows, own, pool, cohort, panel, spec), cohort
        )
        n_own, share = (
            own.stop - own.start,
            rows.weight[own].sum() / rows.weight[:n_treated].sum(),
        )
        y[0, own] = mean[:n_own]
        y[0, pool] += share * mean[n_own:]
        member[0, np.r_[own, pool]] &= periods > 0
    keys = first_cell(panel.cohorts[0], panel, spec)
    learned = spec._learns_baseline
    return [CrossSections.of(keys, slice(0, n_treated), pool, y, member, learned)]


def after_window(rows: Rows, at: slice, keys: Keys, panel: Panel, spec: Spec) -> Floats:
    """These rows' transformed outcomes in some post-treatment cells of one cohort."""
    observed = rows.observed if rows.observed.shape[1] == 1 else rows.observed[:, at]
    cohort = int(keys["cohort"][0])
    y, window = rows.for_cohort(cohort).y[:, at], panel.window(cohort, spec)
    return transform(y, observed, window, panel, spec, keys["period"])[0]


def post_mean(y: Floats, defined: Bools, cohort: int) -> tuple[Floats, Ints]:
    """Each unit's mean transformed outcome from `cohort` on (3.37), and of how many.

    `y` is (periods, units), and `defined` is the same or (periods, 1).
    """
    periods = defined[cohort:].sum(axis=0)
    return ratio(np.sum(y[cohort:] * defined[cohort:], axis=0), periods), periods


def slope_sections(rows: Rows, panel: Panel, spec: Spec) -> Iterator[CrossSections]:
    """One cell a cohort, whose outcome is each unit's pre-treatment slope."""
    for cohort in compared_cohorts(panel, spec):
        keys = first_cell(cohort, panel, spec)
        own, pool = _arms(rows, keys)
        window = slope_periods(cohort, panel, spec)
        at = slice(window.start, window.stop)
        used, y = (
            columns_of(each[at], own, pool)
            for each in (rows.observed, rows.for_cohort(cohort).y)
        )
        slopes, defined = unit_slopes(y, used, panel, at)
        member = _eligible(rows, keys, own, pool) & defined
        yield CrossSections(
            keys, own, pool, slopes[None], np.zeros(1, dtype=int), member
        )


def slope_periods(cohort: int, panel: Panel, spec: Spec) -> range:
    """The window, or all the periods up to it where it is a single period."""
    window = panel.window(cohort, spec)
    return window if len(window) > 1 else range(window.stop)


def _arms(rows: Rows, keys: Keys) -> tuple[slice, slice]:
    cohort, controls_from = keys["cohort"][0], keys["controls_from"].min()
    start, stop, pool = np.searchsorted(
        rows.cohort, [cohort, cohort + 1, controls_from]
    ).tolist()
    return slice(start, stop), slice(pool, len(rows.cohort))


def _eligible(rows: Rows, keys: Keys, own: slice, pool: slice) -> Bools:
    """(2.37): the cohort itself and each cell's controls. An anchor compares nobody."""
    first_control = np.searchsorted(rows.cohort[pool], keys["controls_from"])
    n_own = own.stop - own.start
    position = np.arange(-n_own, pool.stop - pool.start, dtype=np.int32)
    eligible = position >= first_control.astype(np.int32)[:, None]
    eligible[:, :n_own] = True
    eligible[keys["kind"] == ANCHOR] = False
    return eligible


def _transformed(
    rows: Rows, own: slice, pool: slice, cohort: int, panel: Panel, spec: Spec
) -> tuple[Floats, Bools]:
    rows = rows.for_cohort(cohort)
    y, observed = columns_of(rows.y, own, pool), columns_of(rows.observed, own, pool)
    return cohort_outcomes(y, observed, cohort, panel, spec)


def columns_of(array: Floats, own: slice, pool: slice) -> Floats:
    if array.shape[-1] == 1:
        return array
    if own.stop == pool.start:
        return array[..., own.start : pool.stop]
    return np.concatenate([array[..., own], array[..., pool]], axis=-1)


# Who is left to compare when comparisons are made within regions.


def within_regions(section: CrossSections, panel: Panel) -> tuple[CrossSections, Bools]:
    """Keep, in each sample, the regions that hold a treated unit and a control, or
    treated units with unequal doses.

    The second result marks the members that this leaves out: (samples, columns).
    """
    assert panel.region is not None
    codes = panel.region[section.rows]
    treated = section.member.copy()
    treated[:, section.n_own :] = False
    control = section.member & ~treated
    compared = (totals(treated, codes) > 0) & (totals(control, codes) > 0)
    if panel.dose is not None:
        dose = section.treatment(section.rows, panel)
        n, sums, squares = (totals(treated * dose**k, codes) for k in range(3))
        compared |= n * squares - sums**2 > 1e-10 * n * squares
    member = section.member & compared[:, codes]
    return replace(section, member=member), section.member & ~member


# A cell's outcome as a weighted sum of a unit's own outcomes, a_ci'y_i.
#
# Every transformation is linear, so applying it to the identity matrix gives its
# weights.


# From outcomes and where they are observed, periods by units, to those of some cells of
# one cohort, cells by units.
Outcome = Callable[[Floats, Bools, Keys, Panel, Spec], Floats]

_ENTRIES_AT_ONCE = 500_000


def in_each_period(
    y: Floats, observed: Bools, keys: Keys, panel: Panel, spec: Spec
) -> Floats:
    """The outcome of `cell_sections`."""
    cohort = int(keys["cohort"][0])
    return cohort_outcomes(y, observed, cohort, panel, spec)[0][keys["period"]]


def mean_after(
    y: Floats, observed: Bools, keys: Keys, panel: Panel, spec: Spec
) -> Floats:
    """The outcome of `collapsed_section`, under common timing."""
    cohort = int(keys["cohort"][0])
    return post_mean(
        *transform(y, observed, panel.window(cohort, spec), panel, spec), cohort
    )[0][None]


def slope_before(
    y: Floats, observed: Bools, keys: Keys, panel: Panel, spec: Spec
) -> Floats:
    """The outcome of `slope_sections`."""
    window = slope_periods(int(keys["cohort"][0]), panel, spec)
    used = observed & np.isin(np.arange(len(y)), window)[:, None]
    return unit_slopes(y, used, panel)[0][None]


def outcome_weights(
    outcome: Outcome,
    keys: Keys,
    panel: Panel,
    spec: Spec,
    observed: Bools,
    weights: Floats,
    code: Ints,
    n_codes: int,
) -> Floats:
    """Weighted sums of the units' a_ci: (sets of weights, cells, codes, periods).

        sum over the units i with each code of weights[m, c, i] a_ci

    `observed` is (periods, units), and a unit outside a cell has no weight in it. A
    slope and a deviation from a mean have plain weights. Others are read off once for
    each pattern of gaps. Literal twin:
    `test_the_adjusted_error_counts_each_units_influence_on_the_period_effects`.
    """
    n_periods, cohort = len(observed), int(keys["cohort"][0])
    shape = (*weights.shape[:2], n_codes, n_periods)
    if outcome is slope_before:
        window, sums = slope_periods(cohort, panel, spec), np.zeros(shape)
        at = slice(window.start, window.stop)
        a = slope_weights(observed[at], panel, at)
        sums[..., at] = _weighted_sums(a, weights, code, n_codes)
        return sums
    if outcome is in_each_period:
        window = panel.window(cohort, spec)
        if spec._transformation.function is residuals and not spec._trend_degree:
            windows = Windows(window, nested=spec.lead_base != "window")
            fitted_on = windows.taken(keys["period"], n_periods, panel.season)
            seen = observed.astype(float)
            count = fitted_on @ seen  # where it is 0, so is the weight
            shares = weights / np.maximum(count, 1, out=count)
            sums = -_weighted_sums(seen, shares, code, n_codes) * fitted_on[:, None]
            own = _weighted_sums(np.ones((1, len(code))), weights, code, n_codes)
            return sums + own * np.eye(n_periods)[keys["period"], None]
        observed = observed.copy()
        observed[window.stop :] = True  # later gaps change no member's a
    first, pattern = distinct_rows(observed.T)
    alike, number = numbered(pattern * n_codes + code)
    pattern, code = pattern[alike], code[alike]
    summed = totals(weights.reshape(-1, weights.shape[2]), number)
    series = np.arange(len(summed))[:, None]  # a set of weights and a cell
    sums = np.zeros((len(summed) * n_codes, n_periods))
    step = max(_ENTRIES_AT_ONCE // n_periods**2, 1)
    for start in range(0, len(first), step):
        patterns = first[start : start + step]
        seen = np.repeat(observed[:, patterns], n_periods, axis=1)
        identities = np.tile(np.eye(n_periods), len(patterns)) * seen
        a = outcome(identities, seen, keys, panel, spec).reshape(-1, n_periods)
        at = slice(*np.searchsorted(pattern, [start, start + step]))
        rows = series * n_codes + code[at]
        columns = series % len(keys) * len(patterns) + pattern[at] - start
        entries = summed[:, at].ravel(), (rows.ravel(), columns.ravel())
        sums += scipy.sparse.coo_array(entries, shape=(len(sums), len(a))) @ a
    return sums.reshape(shape)


def _weighted_sums(values: Floats, weights: Floats, code: Ints, n_codes: int) -> Floats:
    """Of the units' `values`, by code: (sets of weights, cells, codes, periods)."""
    flat = weights.reshape(-1, len(code))
    if n_codes == 1:
        sums = flat @ values.T
    else:
        sums = each_row(by_code(values, code, n_codes), flat)
    return sums.reshape(*weights.shape[:2], n_codes, -1)
