"""Estimate once, aggregate many ways."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.dispatch import Model, estimate_cells
from ..estimators.ra import EFFECT
from ..formula import Spec
from ..notes import Notes
from ..transform.layout import in_first_spell
from ..transform.rows import Rows, moment_rows, unit_rows
from ..transform.sections import CrossSections, after_window, cell_sections, collapsed_section, slope_sections
from .aggregate import group
from .covariance import Covariance
from .effects import Effects
from .ftest import FTest, wald
from .pretrends import pretrend_test

Sections = Callable[[Rows, Panel, Spec], Iterable[CrossSections]]


class Analysis:
    """The cells of one model, and every table and test made from them."""

    def __init__(self, model: Model, notes: Notes, *, target: int = EFFECT, by_unit: bool = False) -> None:
        """`target` picks the coefficient; `by_unit` keeps a row for each unit where moments would do."""
        self.model, self.panel, self.spec = model, model.panel, model.spec
        self._from_moments = self.spec.vce == "ols" and self.panel.balanced and not (self.spec.paths or by_unit)
        self.rows = moment_rows(self.panel) if self._from_moments else unit_rows(self.panel, self.spec)
        self._target = target
        self.covariance = self._estimate(cell_sections, notes)
        self.cells = self.covariance.cells
        if not self.cells.first_spell.any():
            reasons = " ".join(notes.sentences[-1:])
            raise EstimationError(f"No post-treatment cell can be estimated. {reasons}".strip())
        self.has_gaps = bool(np.any(in_first_spell(self.cells.keys) & ~self.cells.estimated))
        if self.has_gaps:  # post-period means would count a period that has no comparison
            self.spec = replace(self.spec, overall="joint")
        self._collapsed = self._estimate(collapsed_section, Notes()) if self.spec.overall == "collapse" else None
        self._tables: dict[tuple[str, tuple[int, int] | None], Effects] = {}

    def _estimate(self, sections: Sections, notes: Notes) -> Covariance:
        made = sections(self.rows, self.panel, self.spec)
        return Covariance(estimate_cells(made, self.rows, self.model, notes, self._target), self.model)

    def effects(self, by: str, window: tuple[int, int] | None = None) -> Effects:
        # With several cohorts the regressions (3.38) are the equally weighted cells, number for number.
        single = by == "overall" or (by == "cohort" and len(self.panel.cohorts) == 1)
        if (by, window) not in self._tables:
            covariance = self._collapsed if single and self._collapsed else self.covariance
            self._tables[by, window] = Effects(covariance, group(by, covariance.cells, self.panel, window))
        return self._tables[by, window]

    @property
    def headline(self) -> Effects:
        return self.effects("overall")

    def headline_for(self, y: Floats) -> float:
        """The headline's own weights applied to another outcome, periods by units."""
        headline, rows = self.by_unit.headline, self.by_unit.rows.with_outcome(y)
        cells = headline.covariance.cells
        if self._collapsed:
            return float(cells.weights()[0] @ collapsed_section(rows, self.panel, self.spec)[0].y[0])
        estimates = np.zeros(len(cells.keys))
        for at, block in cells.blocks:
            used = at.start + np.flatnonzero(cells.first_spell[at])
            for arm in (block.own, block.pool) if len(used) else ():
                outcomes = after_window(rows, arm, cells.keys[used], self.panel, self.spec)
                estimates[used] += cells.apply(used, outcomes, arm)
        return float((headline.combination @ estimates)[0])

    @cached_property
    def joint_headline(self) -> Effects:
        return Effects(self.covariance, group("overall", self.cells, self.panel))

    @cached_property
    def by_unit(self) -> Analysis:
        """The same analysis with a row for each unit, as resampling and the diagnostics need."""
        return Analysis(self.model, Notes(), by_unit=True) if self._from_moments else self

    @cached_property
    def used_panel(self) -> Panel:
        """The units that enter some cell."""
        used = self.cells.members(self.cells.estimated)
        if self._from_moments:  # a balanced cohort is in or out as a whole
            used = np.isin(self.panel.cohort, self.rows.cohort[used])
        return self.panel if used.all() else self.panel.take(np.flatnonzero(used))

    @cached_property
    def pretrends(self) -> FTest:
        return pretrend_test(self.effects("event"))

    @cached_property
    def slopes(self) -> Covariance:
        """For each cohort, its mean pre-treatment slope less its controls'."""
        covariance = self._estimate(slope_sections, Notes())
        if not covariance.cells.estimated.any():
            raise EstimationError("There are no slopes to compare: a slope takes two pre-treatment periods.")
        return covariance

    def slopes_test(self) -> FTest:
        """One degree of freedom, for power against a steady drift: cohorts are weighted by size."""
        average = group("overall", self.slopes.cells, self.panel).combination(self.slopes.cells)
        return wald(self.slopes, average, 0.0, "Pre-trends, equal slopes")

    def moderation(self, by: str, notes: Notes) -> pd.DataFrame:
        """The coefficients on D(X - mean) of (2.21) and (4.11), per unit of each covariate."""
        tables, failure = [], None
        for target, (term, scale) in enumerate(zip(self.panel.x.names, self.panel.x.centre_and_scale[1], strict=True)):
            try:
                table = Analysis(self.model, notes, target=target).effects(by).table(self.spec.level)
            except EstimationError as error:
                failure = error
                continue
            table[["estimate", "std_error", "conf_low", "conf_high"]] /= scale
            table.insert(0, "term", term)
            tables.append(table)
        if not tables:
            raise EstimationError(f"No moderating effect can be estimated. {failure}")
        return pd.concat(tables, ignore_index=True)

    def with_panel(self, panel: Panel) -> Analysis:
        """The same resolved model on other arrays."""
        return Analysis(replace(self.model, panel=panel), Notes())
