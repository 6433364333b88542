"""`verify`: each identity, the numbers that it says are equal, and the report."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from .._utils.notes import Notes, warn_user
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from ..inference.analysis import Analysis, analyse, by_unit
from ..model.regressions import regression
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report.labels import outcome_name
from ..report.result import Result
from ..report.tables import Block, grid
from ..report.tables.numbers import MISSING, number
from ..transform.controls import cell_name
from ..transform.rows import standardized
from . import verify_sides

# The identities: for each, its conditions, and the numbers that it says are equal.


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
        theirs = verify_sides.two_way_coefficient(analysis.used_panel, analysis.spec)
        return [Pair(self._name, self._att, theirs)]

    def two_stage(self) -> list[Pair]:
        analysis = self.analysis
        theirs = verify_sides.two_stage_coefficient(analysis.used_panel, analysis.spec)
        return [Pair(self._name, self._att, theirs)]

    def pooled(self) -> list[Pair]:
        effects = self._against_pooled(np.flatnonzero(self.analysis.cells.first_spell))
        return effects + self._slopes()

    def first_periods(self) -> list[Pair]:
        return self._against_pooled(self._first_cells)

    def triple_difference(self) -> list[Pair]:
        panel, keys = self.analysis.panel.with_slopes(0), self.analysis.cells.keys
        pairs = []
        for cell in self._first_cells:
            controls = panel.cohort >= keys["controls_from"][cell]
            first = int(keys["cohort"][cell])
            theirs = verify_sides.triple_difference(panel, first, controls)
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
        return [Pair(self._name, self._att, np.average(means, weights=shares))]

    @property
    def _name(self) -> str:
        return f"overall {self.analysis.spec._effect}"

    @property
    def _att(self) -> float:
        return float(self.analysis.headline.estimate[0])

    @property
    def _first_cells(self) -> Ints:
        cells = self.analysis.cells
        first = self.analysis.panel.calendar.first_seen(cells.keys["cohort"])
        at_once = cells.keys["period"] == first
        return np.flatnonzero(cells.first_spell & at_once)

    @cached_property
    def _pooled(self) -> dict[tuple[int, int], Floats]:
        return verify_sides.pooled_coefficients(self.analysis.used_panel.with_slopes(0))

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
            plain = replace(spec, vce="ols", cluster=None, varying=())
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
    needs: Sequence[verify_sides.Condition]
    is_for: Callable[[Spec], Any] = lambda spec: True  # else the report omits it

    def failures(self, analysis: Analysis) -> list[str]:
        return [clause for need in self.needs if (clause := need(analysis))]


def _is_dummy(spec: Spec) -> bool:
    return spec._dose is None


_AS_IN_LEVELS = (
    verify_sides.balanced,
    verify_sides.lasting_treatment,
    verify_sides.fixed_doses,
    verify_sides.demeaned,
    verify_sides.equal_baseline,
)
_AS_TWO_WAY = (verify_sides.common_timing, *_AS_IN_LEVELS, verify_sides.no_covariates)
_AS_POOLED = (
    *_AS_IN_LEVELS,
    verify_sides.regression_adjustment,
    verify_sides.own_slopes,
    verify_sides.no_varying,
    verify_sides.no_regions,
)
POOLED = Identity(
    "pooled regression",
    Sides.pooled,
    (verify_sides.common_timing, *_AS_POOLED),
    _is_dummy,
)
IDENTITIES = (
    Identity(
        "two-way fixed effects",
        Sides.two_way,
        (*_AS_TWO_WAY, verify_sides.no_varying),
    ),
    Identity(
        "two-stage regression",
        Sides.two_stage,
        (*_AS_TWO_WAY, verify_sides.no_regions),
        is_for=lambda spec: spec.varying,
    ),
    POOLED,
    Identity(
        "first-period effects",
        Sides.first_periods,
        (verify_sides.not_yet_treated_controls, *_AS_POOLED),
        _is_dummy,
    ),
    Identity(
        "triple difference",
        Sides.triple_difference,
        (
            verify_sides.detrended_on_two_periods,
            verify_sides.equal_baseline,
            verify_sides.no_covariates,
            verify_sides.no_varying,
            verify_sides.no_regions,
        ),
        _is_dummy,
    ),
    Identity("weighted cells", Sides.weighted_cells, (verify_sides.cells_share_units,)),
)


# `verify`, and the report that it returns.


@dataclass(frozen=True, repr=False, eq=False)
class Verification(Result):
    """Which identities hold on a fit's data, as `lw.verify` returns it.

    Attributes
    ----------
    table : DataFrame
        A row for each `identity`. `ours` is the fit's number, `theirs` is that of
        linearmodels, and `holds` says whether they agree. `applies` says whether the
        identity's conditions are met, and `reason` which are not. An identity about
        several numbers counts them in `compared`, and shows the one named in `at`: the
        first if all agree, and else the one with the largest `difference`.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered({4: 10, 6: 10}, periods=7, seed=0)
    >>> table = lw.verify(lw.fit(sim.formula, sim.data)).table
    >>> table["reason"][0]
    'Timing is staggered, with 2 cohorts.'
    """

    table: pd.DataFrame


@checks_support
def verify(fit: Fit) -> Verification:
    """Check the identities of Lee (2025) on a fit's own data, against linearmodels.

    - two-way fixed effects: the overall ATT is the coefficient on treatment. So is
      the slope of a fixed ``dose(x)``.
    - two-stage regression, for a fit with ``varying()``: it is Gardner's estimate.
    - pooled regression (Theorem 2.2): each period's effect, and its slopes in the
      covariates, are coefficients of Wooldridge's regression (2.24).
    - first-period effects: so is each cohort's first effect, under staggered timing.
    - triple difference: each cohort's first detrended effect is (2.47).
    - weighted cells: the overall ATT is the mean of the cohort-by-period effects, with
      the weights of (3.30) and (3.39).

    Each holds exactly under its own conditions. Where they are not met, both numbers
    are still computed, and the report says which condition fails.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    Verification

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered({4: 10}, periods=6, seed=0)
    >>> lw.verify(lw.fit(sim.formula, sim.data)).table[["identity", "applies", "holds"]]
                    identity  applies  holds
    0  two-way fixed effects     True   True
    1      pooled regression     True   True
    2   first-period effects     True   True
    3      triple difference    False  False
    4         weighted cells     True   True
    """
    analysis, notes = state_of(fit).analysis, Notes()
    sides, tolerance = Sides(analysis, notes), _tolerance(analysis.panel)
    identities = [each for each in IDENTITIES if each.is_for(analysis.spec)]
    table = pd.DataFrame([_row(each, sides, tolerance) for each in identities])
    broken = table["identity"][
        table["applies"] & ~table["holds"] & table["compared"].gt(0)
    ]
    verdict = _verdict(table, broken.tolist())
    if len(broken):
        warn_user("identity-fails", verdict)
    return Verification(
        table,
        notes=notes.sentences,
        verdict=verdict,
        _title=f"Identities for {outcome_name(analysis.spec)}, against linearmodels",
        _body=_body(table),
    )


def _tolerance(panel: Panel) -> float:
    """Eight digits of the outcome's movements, and the rounding of its level."""
    movements = panel.y - np.nanmean(panel.y, axis=1, keepdims=True)
    tolerance = 1e-8 * np.nanstd(movements) + 1e-12 * np.nanmax(np.abs(panel.y))
    if panel.dose is not None:
        tolerance /= panel.treatment.std()
    return float(tolerance)


def _row(identity: Identity, sides: Sides, tolerance: float) -> dict[str, Any]:
    failures = identity.failures(sides.analysis)
    reasons = [_sentence("; ".join(failures))] if failures else []
    pairs: list[Pair] = []
    try:
        pairs = identity.pairs(sides)
        if not pairs:
            reasons.append("No estimated effect has the periods that it needs.")
    except EstimationError as error:
        reasons.append(f"It was not checked. {_sentence(str(error))}")
    gaps = np.array([abs(pair.ours - pair.theirs) * pair.scale for pair in pairs])
    holds = bool(pairs) and bool(np.all(gaps <= tolerance))
    shown = Pair("", np.nan, np.nan)
    if pairs:
        # The first of the largest gaps, so that rounding does not choose among them.
        gaps = np.nan_to_num(gaps, nan=-1)
        shown = pairs[int(np.argmax(gaps >= gaps.max() - tolerance))]
    return {
        "identity": identity.name,
        "ours": shown.ours,
        "theirs": shown.theirs,
        "holds": holds,
        "difference": shown.ours - shown.theirs,
        "applies": not failures,
        "reason": " ".join(reasons),
        "compared": len(pairs),
        "at": shown.at,
    }


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:].rstrip('.')}."


def _body(table: pd.DataFrame) -> list[Block]:
    figures = {
        "Identity": table["identity"],
        "Ours": map(number, table["ours"]),
        "linearmodels": map(number, table["theirs"]),
        "Difference": [
            MISSING if np.isnan(gap) else f"{gap:.2g}" for gap in table["difference"]
        ],
        "Applies": table["applies"],
        "Holds": table["holds"].astype(object).where(table["compared"] > 0, None),
    }
    remarks = [_remark(row) for row in table.itertuples()]
    return [grid(figures), *filter(None, remarks)]


def _remark(row: Any) -> str:
    sentences = [row.reason] if row.reason else []
    if row.holds and not row.applies:
        sentences.append("The numbers agree on these data even so.")
    if row.compared > 1 and row.holds:
        sentences.append(
            f"All {row.compared:,} pairs of numbers agree; the row shows {row.at}."
        )
    elif row.compared > 1:
        sentences.append(
            f"Of {row.compared:,} pairs of numbers, the row shows the one that differs "
            f"most: {row.at}."
        )
    if not sentences:
        return ""
    lead = row.identity if row.applies else f"{row.identity} (does not apply)"
    return f"{lead[0].upper()}{lead[1:]}: {' '.join(sentences)}"


def _verdict(table: pd.DataFrame, broken: list[str]) -> str:
    if broken:
        return (
            f"An identity that should hold does not: {', '.join(broken)}. Either the "
            "covariates are nearly collinear, or this is a fault in lwdid_formula, "
            "which we ask you to report."
        )
    held = table["identity"][table["applies"] & table["holds"]]
    unchecked = table["identity"][table["applies"] & ~table["holds"]]
    if len(unchecked):
        return (
            f"Of the identities that apply, these hold: {', '.join(held) or 'none'}. "
            f"These could not be checked: {', '.join(unchecked)}."
        )
    if held.empty:
        return "None of the identities applies to this fit."
    return f"Every identity that applies holds: {', '.join(held)}."
