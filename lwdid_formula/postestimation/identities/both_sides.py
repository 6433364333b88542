"""The identities: for each, its conditions, and the numbers that it says are equal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.arrays import Floats, Ints
from ..._utils.notes import Notes
from ...inference.analysis import Analysis, analyse, by_unit
from ...model.regressions import regression
from ...transform.keys import cell_name
from ...transform.rows import standardized
from . import counterparts, requirements

# Beyond these, one linearmodels regression for each cell would take too long.
_MOST_CELLS = 60
_MOST_UNITS = 5_000


class Pair(NamedTuple):
    at: str  # which number this is
    ours: float
    theirs: float
    scale: float = 1.0  # turns it into units of the outcome


@dataclass(frozen=True)
class Sides:
    """Each method gives the pairs of numbers that one identity is about."""

    analysis: Analysis
    notes: Notes

    def two_way(self) -> list[Pair]:
        analysis = self.analysis
        theirs = counterparts.two_way_coefficient(analysis.used_panel, analysis.spec)
        return [Pair("overall ATT", self._att, theirs)]

    def pooled(self) -> list[Pair]:
        effects = self._against_pooled(np.flatnonzero(self.analysis.cells.first_spell))
        return effects + self._slopes()

    def first_periods(self) -> list[Pair]:
        return self._against_pooled(self._first_cells)

    def triple_difference(self) -> list[Pair]:
        panel, keys = self.analysis.panel, self.analysis.cells.keys
        pairs = []
        for cell in self._first_cells:
            controls = panel.cohort >= keys["controls_from"][cell]
            first = int(keys["cohort"][cell])
            theirs = counterparts.triple_difference(panel, first, controls)
            if not np.isnan(theirs):
                pairs.append(self._pair(cell, theirs))
        return pairs

    def weighted_cells(self) -> list[Pair]:
        """(3.30) within each cohort, and (3.39) across them."""
        cells = self.analysis.cells
        used = np.flatnonzero(cells.first_spell)
        estimates, cohort = self._cells_again(used), cells.keys["cohort"][used]
        treated = cells.rows.weight * cells.arms(used)[0]
        means, shares = [], []
        for first in np.unique(cohort):
            means.append(estimates[cohort == first].mean())
            shares.append(treated[cells.rows.cohort == first].sum())
        return [Pair("overall ATT", self._att, np.average(means, weights=shares))]

    @property
    def _att(self) -> float:
        return float(self.analysis.headline.estimate[0])

    @property
    def _first_cells(self) -> Ints:
        cells = self.analysis.cells
        at_once = cells.keys["period"] == cells.keys["cohort"]
        return np.flatnonzero(cells.first_spell & at_once)

    @cached_property
    def _pooled(self) -> dict[tuple[int, int], Floats]:
        return counterparts.pooled_coefficients(self.analysis.used_panel)

    def _pooled_at(self, cell: int, term: int) -> float:
        key = self.analysis.cells.keys[cell]
        found = self._pooled.get((int(key["cohort"]), int(key["period"])))
        return np.nan if found is None else float(found[term])

    def _pair(self, cell: int, theirs: float) -> Pair:
        cells = self.analysis.cells
        name = cell_name(cells.keys[cell], self.analysis.panel)
        return Pair(name, float(cells.estimate[cell]), theirs)

    def _against_pooled(self, cells: Ints) -> list[Pair]:
        return [self._pair(cell, self._pooled_at(cell, 0)) for cell in cells]

    def _slopes(self) -> list[Pair]:
        """The theorem's second sentence, where the treated identify every slope."""
        analysis, panel = self.analysis, self.analysis.used_panel
        among_treated = standardized(panel.x)[:, panel.cohort < panel.n_periods]
        identified = np.linalg.matrix_rank(among_treated) == len(among_treated)
        if not identified or POOLED.failures(analysis):
            return []
        pairs = []
        for target, name in enumerate(panel.x.names):
            slopes = analyse(analysis.model, Notes(), target=target).cells
            our_scale = analysis.panel.x.centre_and_scale[1][target]
            scale = panel.x.centre_and_scale[1][target]
            for cell in np.flatnonzero(analysis.cells.first_spell).tolist():
                at = f"slope in {name}, {cell_name(slopes.keys[cell], panel)}"
                ours = slopes.estimate[cell] / our_scale
                theirs = self._pooled_at(cell, 1 + target) / scale
                pairs.append(Pair(at, ours, theirs, scale))
        return pairs

    def _cells_again(self, used: Ints) -> Floats:
        """By linearmodels, if each cell is one regression and they are not too many."""
        analysis, panel, spec = self.analysis, self.analysis.panel, self.analysis.spec
        if not spec._estimator.regression:
            reason = f"linearmodels has no estimator={spec.estimator}"
        elif len(used) > _MOST_CELLS or panel.n_units > _MOST_UNITS:
            reason = "a regression for each would take too long"
        else:
            plain = replace(spec, vce="ols", cluster=None)
            analysis = replace(by_unit(analysis), spec=plain)
            keys, name = analysis.cells.keys[used], panel.period_name
            with np.errstate(all="ignore"):  # a perfect fit has no statistics
                results = [
                    regression(analysis, name(key["cohort"]), name(key["period"]))
                    for key in keys
                ]
            return np.array([result.params.iloc[1] for result in results])
        self.notes.add(
            "own-cells",
            f"The weighted cells are the fit's own, since {reason}. So that row checks "
            "the weights, and not the cells.",
        )
        return analysis.cells.estimate[used]


@dataclass(frozen=True)
class Identity:
    name: str
    pairs: Callable[[Sides], list[Pair]]
    needs: Sequence[requirements.Condition]

    def failures(self, analysis: Analysis) -> list[str]:
        return [clause for need in self.needs if (clause := need(analysis))]


_AS_IN_LEVELS = (
    requirements.balanced,
    requirements.lasting_treatment,
    requirements.demeaned,
    requirements.equal_baseline,
)
_AS_POOLED = (
    *_AS_IN_LEVELS,
    requirements.regression_adjustment,
    requirements.own_slopes,
    requirements.no_regions,
)
POOLED = Identity(
    "pooled regression", Sides.pooled, (requirements.common_timing, *_AS_POOLED)
)
IDENTITIES = (
    Identity(
        "two-way fixed effects",
        Sides.two_way,
        (requirements.common_timing, *_AS_IN_LEVELS, requirements.no_covariates),
    ),
    POOLED,
    Identity(
        "first-period effects",
        Sides.first_periods,
        (requirements.not_yet_treated_controls, *_AS_POOLED),
    ),
    Identity(
        "triple difference",
        Sides.triple_difference,
        (
            requirements.detrended_on_two_periods,
            requirements.equal_baseline,
            requirements.no_covariates,
            requirements.no_regions,
        ),
    ),
    Identity("weighted cells", Sides.weighted_cells, (requirements.cells_share_units,)),
)
