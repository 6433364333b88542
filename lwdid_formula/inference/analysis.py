"""Estimate once, aggregate many ways."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._utils import checks
from .._utils.limits import check_cells
from .._utils.notes import Notes
from ..data.panel import Panel
from ..errors import EstimationError, FormulaError
from ..estimators.cells import Cells
from ..estimators.estimate import estimate_cells
from ..estimators.ols import EFFECT
from ..estimators.task import Model
from ..formula import Spec
from ..transform.cross_sections import (
    CrossSections,
    Outcome,
    cell_sections,
    collapsed_section,
    in_each_period,
    mean_after,
    slope_before,
    slope_sections,
)
from ..transform.rows import Rows, unit_rows
from .aggregate import group
from .compression import stand_in_rows
from .effects import Effects
from .pretrends import pretrend_test
from .vcov.covariance import Covariance
from .wald import FTest

Sections = Callable[[Rows, Panel, Spec], Iterable[CrossSections]]
_OUTCOMES: dict[Sections, Outcome] = {
    cell_sections: in_each_period,
    collapsed_section: mean_after,
    slope_sections: slope_before,
}
Window = tuple[int, int] | None


@dataclass(frozen=True, eq=False)
class Analysis:
    """The estimated cells of one model, and the tables made from them. See
    `analyse`.
    """

    model: Model  # as it was asked for, which is what a resample repeats
    # as it was carried out: `overall` is joint if the cells rule out collapse
    spec: Spec
    covariance: Covariance  # of the cells
    collapsed: Covariance | None  # of the single regression, under overall=collapse
    has_stand_ins: bool  # the rows are `stand_in_rows`, not the units
    _tables: dict[tuple[str, Window], Effects] = field(default_factory=dict)
    _in_logs: Analysis | None = None  # what `on_scale` made this from
    # The same estimates under vce=adaptive, by whether they have their leads.
    checks: dict[bool, Analysis] = field(default_factory=dict, init=False)

    @property
    def panel(self) -> Panel:
        return self.model.panel

    @property
    def cells(self) -> Cells:
        return self.covariance.cells

    @property
    def rows(self) -> Rows:
        return self.cells.rows

    def effects(self, by: str, window: Window = None) -> Effects:
        # With several cohorts the regressions (3.38) are the equally weighted cells,
        # number for number.
        single = by == "overall" or (by == "cohort" and len(self.panel.cohorts) == 1)
        if (by, window) not in self._tables:
            covariance = (
                self.collapsed if single and self.collapsed else self.covariance
            )
            self._tables[by, window] = Effects(
                covariance, group(by, covariance.cells, self.panel, window)
            )
        return self._tables[by, window]

    @property
    def headline(self) -> Effects:
        """The overall ATT."""
        return self.effects("overall")

    @cached_property
    def joint_headline(self) -> Effects:
        """The overall ATT as the weighted mean of the cells, whatever `overall`
        says.
        """
        if self.collapsed is None:
            return self.headline
        return Effects(self.covariance, group("overall", self.cells, self.panel))

    @cached_property
    def used_panel(self) -> Panel:
        """The units that enter some cell."""
        used = self.cells.members(self.cells.estimated)
        if self.has_stand_ins:  # a balanced cohort is in or out as a whole
            used = np.isin(self.panel.cohort, self.rows.cohort[used])
        return self.panel if used.all() else self.panel.take(np.flatnonzero(used))

    @cached_property
    def pretrends(self) -> FTest:
        if self._in_logs is not None:
            return self._in_logs.pretrends
        return pretrend_test(self.effects("event"))

    @property
    def as_fitted(self) -> Analysis:
        """On the scale of the fit, which is that of its tests."""
        return self._in_logs or self

    def on_scale(self, scale: Any) -> Analysis:
        """With the ratios of `family=poisson` as logs, in percent or in levels."""
        if scale is None:
            return self
        scale = checks.choice("scale", scale, ("log", "percent", "level"))
        if not self.spec._is_poisson:
            raise FormulaError(
                "scale= is for family=poisson, whose effects are ratios. This fit's "
                f"are in the units of {self.spec.outcome}: leave scale= out."
            )
        covariance = self.covariance.on_scale(scale)
        return replace(self, covariance=covariance, _tables={}, _in_logs=self.as_fitted)


def analyse(
    model: Model, notes: Notes, *, target: int = EFFECT, by_unit: bool = False
) -> Analysis:
    """Estimate every cell: Procedure 4.1.

    `target` picks the coefficient, and `by_unit` keeps a row for each unit where
    stand-ins would do.
    """
    model = model.with_slopes()
    panel, spec = model.panel, model.spec
    check_cells(len(panel.cohorts), panel.n_periods)
    stand_ins = None if by_unit or spec._is_poisson else stand_in_rows(model)
    rows = stand_ins or unit_rows(panel, spec)
    check_cells(len(panel.cohorts), panel.n_periods, len(rows.cohort))
    if spec._is_poisson:
        from .vcov.ratio import estimate_ratios

        covariance: Covariance = estimate_ratios(rows, model, notes)
    else:
        covariance = estimated(cell_sections, rows, model, notes, target)
    if not covariance.cells.first_spell.any():
        reasons = " ".join(notes.sentences[-1:])
        raise EstimationError(
            f"No post-treatment cell can be estimated. {reasons}".strip()
        )
    collapsed = None
    # post-period means would count a period that has no comparison
    if covariance.cells.has_gaps:
        spec = replace(spec, overall="joint")
    elif spec.overall == "collapse":
        collapsed = estimated(collapsed_section, rows, model, Notes(), target)
    return Analysis(model, spec, covariance, collapsed, stand_ins is not None)


def estimated(
    sections: Sections, rows: Rows, model: Model, notes: Notes, target: int = EFFECT
) -> Covariance:
    """The model's estimator and variance estimator, on some cross-sections of these
    rows.
    """
    made = sections(rows, model.panel, model.spec)
    return Covariance(
        estimate_cells(made, rows, model, notes, target), model, _OUTCOMES.get(sections)
    )


def by_unit(analysis: Analysis) -> Analysis:
    """The analysis with a row for each unit, estimated again if it has none."""
    if analysis.has_stand_ins:
        return analyse(analysis.model, Notes(), by_unit=True)
    return analysis


def on_panel(analysis: Analysis, panel: Panel) -> Analysis:
    """The same resolved model, estimated on other arrays."""
    return analyse(replace(analysis.model, panel=panel), Notes())
