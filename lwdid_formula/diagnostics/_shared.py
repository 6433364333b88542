"""What the checks share: their level, the leads, and contrasts with the controls."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Notes
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.estimate import estimate_cells
from ..estimators.task import Model
from ..formula import Spec
from ..inference.aggregate import Grouping, group
from ..inference.analysis import Analysis
from ..inference.effects import Effects
from ..inference.vcov.covariance import Covariance
from ..inference.wald import FTest, wald
from ..transform.controls import LEAD, Keys, compared_cohorts, first_cell
from ..transform.cross_sections import CrossSections, Outcome, slope_sections
from ..transform.rows import Rows, unit_rows

# A fit's leads, as a table of their own.


def lead_effects(analysis: Analysis) -> Effects:
    """A row for each event time that the pre-trend test can draw on."""
    cells = analysis.cells
    is_lead = cells.estimated & (cells.keys["kind"] == LEAD)
    if not is_lead.any():
        raise EstimationError(
            "There are no leads: no pre-treatment period is left beyond those that "
            f"rolling={analysis.spec.rolling} needs. It takes at least one more."
        )
    grouping = group("event", cells, analysis.panel, among=is_lead)
    return Effects(analysis.covariance, grouping)


# Any summary of a unit's outcomes, compared between each cohort and its controls.
#
# The fit's own estimator and joint covariance do the work, so a test holds its size
# wherever the fit's do.


# From outcomes and where they are observed (periods by units) and a cohort, to the
# summaries (a row each) and the units that have them; or None to pass over the cohort.
# It must be linear in the outcomes.
UnitStatistic = Callable[[Floats, Bools, int], tuple[Floats, Bools] | None]


def contrast(model: Model, summary: UnitStatistic, otherwise: str) -> Covariance:
    """A cell for each cohort and summary, whose `spell` numbers the summary.

    `otherwise` says why none exists.
    """
    rows = unit_rows(model.panel, model.spec)
    sections = list(_sections(rows, model, summary))
    cells = estimate_cells(sections, rows, model, Notes()) if sections else None
    if cells is None or not cells.estimated.any():
        raise EstimationError(otherwise)
    return Covariance(cells, model, _as_outcome(summary))


def _as_outcome(summary: UnitStatistic) -> Outcome:
    """So that the errors count short windows and estimated period effects."""

    def outcome(
        y: Floats, observed: Bools, keys: Keys, panel: Panel, spec: Spec
    ) -> Floats:
        made = summary(y, observed, int(keys["cohort"][0]))
        if made is None:
            return np.zeros((len(keys), y.shape[1]))
        return made[0][keys["spell"]]

    return outcome


def _sections(
    rows: Rows, model: Model, summary: UnitStatistic
) -> Iterator[CrossSections]:
    for section in slope_sections(rows, model.panel, model.spec):
        units = section.rows
        observed = np.broadcast_to(rows.observed, rows.y.shape)[:, units]
        cohort = int(section.keys["cohort"][0])
        made = summary(rows.for_cohort(cohort).y[:, units], observed, cohort)
        if made is not None:
            values, defined = made
            keys = np.repeat(section.keys, len(values))
            keys["spell"] = np.arange(len(values))
            yield replace(
                section,
                keys=keys,
                y=values,
                sample=np.zeros(len(values), dtype=int),
                member=defined[None],
            )


def pooled(covariance: Covariance, row: Ints) -> Effects:
    """The cells averaged by size into these rows, where -1 leaves a cell out."""
    return Effects(
        covariance,
        Grouping("simple", {}, row, np.zeros(max(int(row.max()), 0) + 1, dtype=bool)),
    )


def all_zero(effects: Effects, hypothesis: str) -> FTest:
    """The joint test of these rows, refused where it would reject too often."""
    if effects.covariance.overloaded(effects.combination):
        raise EstimationError("The restrictions are too many for a robust test.")
    return wald(effects.covariance, effects.combination, 0.0, hypothesis)


def with_common_controls(model: Model) -> Model:
    """The model with the last cohort's controls for all, while they are untreated."""
    panel, spec = model.panel, model.spec
    start = int(
        first_cell(compared_cohorts(panel, spec)[-1], panel, spec)["controls_from"][0]
    )
    stop = int(panel.calendar.shift(start, -spec.exclude_pre))
    panel = panel.take(np.flatnonzero((panel.cohort < stop) | (panel.cohort >= start)))
    by_period: dict[str, Any] = {
        "time": panel.time[:stop],
        "periods": panel.periods[:stop],
        "season": None if panel.season is None else panel.season[:stop],
    }
    panel = replace(
        panel,
        y=panel.y[:, :stop],
        cohort=np.minimum(panel.cohort, stop),
        status=None,
        dose=None if panel.dose is None else panel.dose[:, :stop],
        varying=panel.varying and panel.varying.at(slice(None), slice(stop)),
        **by_period,
    )
    spec = replace(spec, control="never", paths=False)
    return replace(model, panel=panel, spec=spec).with_slopes()


def baseline_note(model: Model) -> tuple[str, ...]:
    if not model.spec._learns_baseline:
        return ()
    return (
        f"This check uses the usual baseline of rolling={model.spec.rolling}, not the "
        "learned one.",
    )


def require_finite(analysis: Analysis) -> None:
    if np.isinf(analysis.headline.estimate[0]):
        raise EstimationError(
            "The treated have no events after treatment, so there is no log ratio to "
            "check. For the model in levels, use lw.update(fit, family=None)."
        )


def leak_note(model: Model) -> tuple[str, ...]:
    if model.panel.balanced or model.spec.unbalanced == "adjust":
        return ()
    remedy = "rolling=longdiff" if model.spec._is_poisson else "unbalanced=adjust"
    return (
        "Units are observed in different periods, so period effects can bias this "
        f"check. {remedy} removes them.",
    )


# The level at which the checks reject, and the correction for several tests.


ALPHA = 0.05


def holm(pvalues: Any) -> Floats:
    """Holm's (1979) adjusted p-values, valid under any dependence.

    A NaN is a test that was not made.
    """
    pvalues = np.asarray(pvalues, dtype=float)
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum(
        np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1
    )
    return adjusted


def any_of(pvalues: Any) -> float:
    """The p-value for the hypothesis that all these nulls hold, if any was tested."""
    return float(np.fmin.reduce(holm(pvalues), initial=np.nan))


def qualified(verdict: str, notes: Notes) -> str:
    """The verdict, with any doubt that `check_rejection` has noted. It warns too."""
    notes.raise_warnings()
    if notes.has("may-reject-falsely"):
        return f"{verdict} But vce=adaptive does not confirm every test: see the notes."
    return verdict
