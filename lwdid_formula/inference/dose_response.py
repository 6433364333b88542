"""What doses show without the assumption that the effect is linear in them.

Every figure is a combination of cells like the fit's own, with other members or with a
dummy for the dose, so it has the fit's `vce`. Literal twins: `tests.model.test_doses`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._utils import checks
from .._utils.arrays import Bools, Floats, Ints, ratio, totals
from .._utils.notes import Notes
from ..data.panel import Panel
from ..errors import EstimationError, FormulaError
from ..estimators.cells import Cells
from ..estimators.estimate import estimate_cells
from ..transform.controls import in_first_spell, needs_no_control
from ..transform.cross_sections import CrossSections, cell_sections, in_each_period
from ..transform.rows import relative_weights, unit_rows
from .aggregate import Grouping, event_times, group
from .analysis import Analysis
from .combination import Combination
from .effects import Effects, t_columns
from .select_effects import average
from .vcov.covariance import Covariance
from .wald import FTest, f_test

# From a section to the members of each new set of cells, as masks on its columns that
# broadcast to (cells, columns).
Subsets = Callable[[CrossSections], Iterable[Bools]]


@dataclass(frozen=True)
class Figures:
    """The rows shift + effects / scale."""

    effects: Effects
    dose: Floats  # each row's mean among its treated
    scale: float = 1.0
    shift: float = 0.0

    def columns(self, level: float) -> dict[str, Any]:
        effects = self.effects
        estimate = self.shift + effects.estimate / self.scale
        columns = t_columns(estimate, effects.se / abs(self.scale), effects.df, level)
        columns["n_treated"], columns["n_control"] = effects.counts.T
        return {"mean_dose": self.dose} | columns

    def under(self, other: Analysis) -> Figures:
        """With the `vce` of another analysis."""
        covariance = _under(self.effects.covariance, other)
        return replace(self, effects=Effects(covariance, self.effects.grouping))


@dataclass(frozen=True)
class Bends:
    """Combinations of cells that are 0 if the groups' effects lie on a line."""

    covariance: Covariance
    combination: Combination

    def test(self, other: Analysis | None = None) -> FTest:
        covariance = (
            self.covariance if other is None else _under(self.covariance, other)
        )
        gaps = self.combination @ covariance.cells.estimate
        return f_test(gaps, *covariance.joint(self.combination), "Groups lie on a line")


def _under(covariance: Covariance, other: Analysis) -> Covariance:
    return covariance.under(replace(covariance.model, spec=other.spec))


class DoseResponse:
    """A figure that cannot be estimated raises an `EstimationError` when it is read."""

    def __init__(self, analysis: Analysis, groups: Any, events: Any) -> None:
        self.analysis, self.notes = analysis, Notes()
        self._panel, self._by_size = analysis.panel, events is not None
        cells = analysis.cells
        self._slope = average(analysis, events) if self._by_size else analysis.headline
        used = self._slope.combination.cells if self._by_size else cells.first_spell
        self.events = np.unique(event_times(cells, self._panel)[used])
        if self.events[0] < 0:
            raise FormulaError(
                "events= must be from 0 on here, since no dose is given before "
                "treatment. fit.effects('event') has the leads."
            )
        self.has_controls = bool(cells.design.has_controls[cells.sample[used]].any())
        self.unit_dose, self.in_use = self._mean_doses()
        if not self.has_controls and len(self._panel.cohorts) > 1:
            self.in_use &= self._in_largest_cohort(cells.keys["cohort"][used])
        self.group = _dose_groups(self.unit_dose, self.in_use, self._panel, groups)

    @cached_property
    def slope(self) -> Figures:
        return Figures(self._slope, np.full(1, np.nan))

    @cached_property
    def among_treated(self) -> Figures:
        def treated(section: CrossSections) -> Iterator[Bools]:
            cohort, periods = int(section.keys["cohort"][0]), section.keys["period"]
            differ = needs_no_control(cohort, self._panel)[periods]
            yield differ[:, None] & (np.arange(len(section.rows)) < section.n_own)

        covariance, _ = self._estimated(self._panel, treated)
        return Figures(self._mean(covariance, self._by_size), np.full(1, np.nan))

    @cached_property
    def any_dose(self) -> Figures:
        effects = self._mean(self._as_dummy, self._by_size)
        return Figures(effects, effects.combination @ self._dose_means(effects))

    @cached_property
    def per_unit(self) -> Figures:
        """theta = sum of n_c tau_c / sum of n_c d_c, with d_c the cell's dose.

        Its error is that of the numerator with y - theta d as the outcome, over the
        denominator. That holds whether or not the doses are taken as given.
        """
        doses = self.unit_dose[self.in_use]
        if doses.min() < 0 < doses.max():
            raise EstimationError(
                "Doses of both signs would cancel in its denominator."
            )
        total = self._mean(self._as_dummy, by_size=True)
        dose = total.combination @ _dose_gaps(self._as_dummy.cells, self._panel)
        theta = float(total.estimate[0] / dose[0])
        net = replace(_net_of(self._panel, theta), dose=None)
        rest = self._mean(self._estimated(net)[0], by_size=True)
        return Figures(rest, dose, scale=float(dose[0]), shift=theta)

    @cached_property
    def by_group(self) -> tuple[Figures, Ints]:
        """Each group against the untreated or else the lowest, and their numbers."""
        covariance, group_of_cell, _ = self._grouped(self._panel)
        estimated = covariance.cells.estimated
        numbers, row = np.unique(group_of_cell[estimated], return_inverse=True)
        rows = np.full(len(estimated), -1)
        rows[estimated] = row
        grouping = Grouping("simple", {}, rows, np.zeros(len(numbers), dtype=bool))
        effects = Effects(covariance, grouping)
        means = self._dose_means(effects, self._order)
        return Figures(effects, effects.combination @ means), numbers

    @cached_property
    def bends(self) -> Bends:
        """A row for each two groups j and k that are neighbours in some cell:

            the sum over those cells of (d_j tau_k - d_k tau_j) / (1/n_j + 1/n_k)

        Here d is a group's dose less its controls'. The row is 0 if the effect is
        linear within each cell, however the cells' slopes differ. Taking the fitted
        line out of y leaves it as it is, and keeps the effect of the doses' spread
        within a group from counting as noise.
        """
        net = _net_of(self._panel, float(self._slope.estimate[0]))
        covariance, group_of, dosed = self._grouped(net)
        cells = covariance.cells
        d, keys = _dose_gaps(cells, dosed), cells.keys
        order = np.lexsort((group_of, keys["period"], keys["cohort"]))
        order = order[cells.estimated[order]]
        j, k = order[:-1], order[1:]
        same = (keys["cohort"][j] == keys["cohort"][k]) & (
            keys["period"][j] == keys["period"][k]
        )
        j, k = j[same], k[same]
        if not len(j):
            raise EstimationError(
                "It takes two groups of doses, besides those that they are compared "
                "with, in the same cohort."
            )
        row = np.unique(group_of[k], return_inverse=True)[1]
        size = 1 / (1 / cells.size[j] + 1 / cells.size[k])
        size /= np.bincount(row, size)[row]
        weights = np.zeros((row.max() + 1, len(keys)))
        weights[row, k], weights[row, j] = size * d[j], -size * d[k]
        return Bends(covariance, Combination.of(weights))

    def _in_largest_cohort(self, among: Ints) -> Bools:
        """A lowest group can stand in for the untreated only within one cohort."""
        panel = self._panel
        largest = among[np.bincount(panel.cohort, panel.weights)[among].argmax()]
        self.notes.add(
            "groups-of-one-cohort",
            "There are no controls, so the groups are those of the largest cohort, "
            f"{panel.period_name(largest)}.",
        )
        return panel.cohort == largest

    def _mean_doses(self) -> tuple[Floats, Bools]:
        """Each unit's mean dose at the chosen event times, and who has one."""
        panel = self._panel
        start = panel.time[np.minimum(panel.cohort, panel.n_periods - 1)]
        chosen = np.isin(panel.time - start[:, None], self.events)
        chosen &= panel.treated_now & panel.observed
        periods, first = chosen.sum(axis=1), panel.dose_in(0)
        # As changes from the first, so that a fixed dose comes back exactly.
        change = np.sum((panel.dose_in(slice(None)) - first[:, None]) * chosen, axis=1)
        return first + ratio(change, periods), periods > 0

    @cached_property
    def _as_dummy(self) -> Covariance:
        return self._estimated(replace(self._panel, dose=None))[0]

    @cached_property
    def _order(self) -> Ints:
        """The units, with the lowest group last if it stands in for the untreated."""
        if self.has_controls:
            return np.arange(self._panel.n_units)
        return np.r_[np.flatnonzero(self.group > 0), np.flatnonzero(self.group == 0)]

    def _grouped(self, panel: Panel) -> tuple[Covariance, Ints, Panel]:
        """A cell for each group in each of the fit's; their groups; and the panel with
        doses, in the order of their rows.
        """
        dosed, group_of = panel.take(self._order), self.group[self._order]
        plain = replace(dosed, dose=None)
        if not self.has_controls:
            if not group_of.max() > 0:
                raise EstimationError("Without controls it takes two groups of doses.")
            cohort = np.where(group_of == 0, panel.n_periods, plain.cohort)
            plain = replace(plain, cohort=cohort)

        def each_group(section: CrossSections) -> Iterator[Bools]:
            is_control = np.arange(len(section.rows)) >= section.n_own
            for number in range(group_of.max() + 1):
                yield is_control | (group_of[section.rows] == number)

        return (*self._estimated(plain, each_group), dosed)

    def _estimated(
        self, panel: Panel, subsets: Subsets = lambda section: [np.array(True)]
    ) -> tuple[Covariance, Ints]:
        """The cells at the chosen event times, and the number of each one's subset."""
        model = replace(self.analysis.model, panel=panel).with_slopes()
        panel = model.panel
        rows, sections, numbers = unit_rows(panel, model.spec), [], []
        for section in cell_sections(rows, panel, model.spec):
            keys, members = section.keys, section.member[section.sample]
            event = panel.time[keys["period"]] - panel.time[keys["cohort"]]
            chosen = in_first_spell(keys) & np.isin(event, self.events)
            member = np.array([members & subset for subset in subsets(section)])
            number, cell = np.nonzero(chosen & member[..., : section.n_own].any(axis=2))
            if len(cell):
                parts = section.own, section.pool, section.y[cell], member[number, cell]
                made = CrossSections.of(keys[cell], *parts, section.learned)
                sections.append(replace(made, dose=section.dose))
                numbers.append(number)
        cells = sections and estimate_cells(
            sections, rows, model, self.notes, strict=False
        )
        if not (cells and cells.estimated.any()):
            raise EstimationError("No cohort has enough units or clusters for it.")
        return Covariance(cells, model, in_each_period), np.concatenate(numbers)

    @staticmethod
    def _mean(covariance: Covariance, by_size: bool) -> Effects:
        by = "simple" if by_size else "overall"
        return Effects(covariance, group(by, covariance.cells, covariance.model.panel))

    def _dose_means(self, effects: Effects, order: Any = slice(None)) -> Floats:
        """Among each cell's treated units."""
        cells = effects.covariance.cells
        doses = self._panel.dose_in(cells.keys["period"])[order].T
        return ratio(
            (doses * cells.treated[cells.sample]) @ cells.rows.weight, cells.size
        )


def _net_of(panel: Panel, slope: float) -> Panel:
    return replace(panel, y=panel.y - slope * panel.treatment)


def _dose_gaps(cells: Cells, panel: Panel) -> Floats:
    """What each cell would estimate if the dose were its outcome."""
    doses = panel.treatment[:, cells.keys["period"]].T
    return (cells.weights()[cells.sample] * doses) @ cells.rows.z[0]


def _dose_groups(dose: Floats, in_use: Bools, panel: Panel, groups: Any) -> Ints:
    """Each unit's group from the lowest dose up, and -1 if it has no dose.

    A number of groups makes them as near equal in weight as ties allow. A group holds
    its upper cut.
    """
    values, value = np.unique(dose[in_use], return_inverse=True)
    if isinstance(groups, Integral):
        number, cuts = checks.whole_number("groups", groups, 2), values
        if len(values) > number:
            weight = totals(relative_weights(panel)[None, in_use], value)[0]
            shares = np.arange(1, number) / number - 1e-12
            at = np.searchsorted(np.cumsum(weight) / weight.sum(), shares)
            cuts = values[np.minimum(at, len(values) - 2)]
    else:
        cuts = _checked_cuts(groups)
    group_of = np.full(len(dose), -1)
    rank = np.searchsorted(cuts, dose[in_use])
    group_of[in_use] = np.unique(rank, return_inverse=True)[1]
    return group_of


def _checked_cuts(groups: Any) -> Floats:
    try:
        cuts = np.asarray(groups, dtype=float)
    except (TypeError, ValueError):
        cuts = np.zeros(0)
    if (
        cuts.ndim != 1
        or not len(cuts)
        or not np.all(np.diff(cuts, prepend=-np.inf) > 0)
    ):
        raise FormulaError(
            "groups must be a whole number, or a rising list of the doses at which "
            f"groups end, such as [0.5, 1]; it is {groups!r}."
        )
    return cuts
