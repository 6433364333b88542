"""The choices that depend on the data: estimator, control group, standard errors and
headline.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils.arrays import totals
from .._utils.notes import Notes, counted, naming_the_condition
from ..data.panel import Panel
from ..data.sample import default_control
from ..errors import EstimationError
from ..formula import Spec, revise
from ..inference.analysis import Analysis
from ..transform.controls import compared_cohorts

_GAPS = "some cells have no estimate"
_CHANGING_CONTROLS = "the controls differ from cell to cell"


def resolve(spec: Spec, panel: Panel, notes: Notes) -> Spec:
    """The specification with every default that applies filled in."""
    spec = replace(
        spec,
        vce=spec.vce or _default_vce(spec, panel),
        degree=spec._trend_degree or None,
    )
    spec = _with_estimator(spec, panel, notes)
    with naming_the_condition(notes):
        spec = replace(spec, control=_control(spec, panel, notes))
        _check_comparisons(spec, panel, notes)
    if panel.dose is not None:
        _note_doses(panel, notes)
    if spec._transformation.caution:
        notes.add("transformation-limit", spec._transformation.caution)
    obstacle = _collapse_obstacle(spec, panel)
    if notes.has("anticipating-controls"):
        obstacle = _CHANGING_CONTROLS
    return replace(spec, overall=_overall(spec, panel, obstacle))


def _note_doses(panel: Panel, notes: Notes) -> None:
    if not panel.has_unequal_doses:
        return
    notes.add(
        "dose-slope",
        "The slope is a causal response only if the effect is linear in the dose, or "
        "if doses were not chosen by their effects. fit.doses() gives what needs less.",
    )
    if panel.dose_changes:
        notes.add(
            "dose-changes",
            "Doses change after they start. Each period's slope is on that period's "
            "dose, and includes any lasting effect of the earlier ones.",
        )


def _default_vce(spec: Spec, panel: Panel) -> str:
    """The papers' classical errors, unless their assumptions are plainly false."""
    if not spec._estimator.regression:
        return "hc1"
    if panel.weights is not None or spec._is_poisson or spec.estimand == "population":
        return "adaptive"
    return "ols"


def _with_estimator(spec: Spec, panel: Panel, notes: Notes) -> Spec:
    adjusted = panel.x.names or panel.ps.names or panel.region is not None
    if not spec._estimator.regression and not adjusted:
        notes.add(
            "no-covariates",
            f"Without covariates, estimator={spec.estimator} is the same as "
            "regression adjustment, which is used.",
        )
        return revise(spec, {"estimator": "ra", "vce": spec.vce}, notes)
    if not spec._estimator.outcome_model and not set(panel.x.names) <= set(
        panel.ps.names
    ):
        notes.warn(
            "no-outcome-model",
            f"estimator={spec.estimator} has no outcome model: only the ps= terms are "
            "adjusted for.",
        )
    defaults = spec._estimator.options.items()
    unstated = {key: value for key, value in defaults if getattr(spec, key) is None}
    return replace(spec, **unstated) if unstated else spec


def _control(spec: Spec, panel: Panel, notes: Notes) -> str:
    if spec.control == "never" and not panel.n_never:
        raise EstimationError(
            "control=never needs never-treated units, and there are none. Use "
            "control=notyet."
        )
    if spec.control is not None:
        return spec.control
    control = default_control(panel.cohort, panel.n_periods)
    if control == "never" and not panel.for_notyet:
        return control
    if not notes.has("anticipating-controls") and panel.cohort[0] < panel.cohort[-1]:
        notes.add(
            "not-yet-controls",
            f"With {counted(panel.n_never, 'never-treated unit')}, the not yet "
            "treated serve as controls.",
        )
    return "notyet"


def _check_comparisons(spec: Spec, panel: Panel, notes: Notes) -> None:
    if not len(panel.cohorts):
        raise EstimationError("There are no treated units.")
    compared = compared_cohorts(panel, spec)
    if not compared and panel.doses_differ:
        raise EstimationError(
            "No cohort has a control, and a slope among the treated alone takes three "
            "units, in three clusters if there are clusters. Add untreated units."
        )
    if not compared:
        raise EstimationError(
            "No cohort has a control: all units are treated at once, or within "
            "exclude_pre periods of one another. Add untreated units, or lower "
            "exclude_pre."
        )
    for cohort in sorted(set(panel.cohorts) - {*compared, panel.cohort[-1]}):
        notes.warn(
            "cohort-without-control",
            f"Cohort {panel.period_name(cohort)} has no effect of its own: "
            "exclude_pre leaves it no control.",
        )


def _collapse_obstacle(spec: Spec, panel: Panel) -> str | None:
    """Why the papers' single regression cannot give the headline, if it cannot."""
    one_cohort = len(panel.cohorts) == 1
    if panel.status is not None and np.any(panel.status[:, 1:] < panel.status[:, :-1]):
        return "some units leave treatment"
    if panel.dose_changes:
        return "the doses change over time"
    if panel.has_unequal_doses and not (one_cohort and panel.balanced):
        return "there are unequal doses, with several cohorts or an unbalanced panel"
    if spec.control != "never" and not one_cohort:
        return _CHANGING_CONTROLS
    if not one_cohort and not panel.balanced:
        return "there are several cohorts in an unbalanced panel"
    if not one_cohort and (panel.x.names or panel.ps.names or spec.varying):
        return "there are several cohorts and covariates"
    if not one_cohort and spec._learns_baseline:
        return "each cohort learns its own baseline"
    if not one_cohort and panel.region is not None:
        return "there are several cohorts, compared within regions"
    if spec.unbalanced == "adjust" and _region_loses_its_controls(panel):
        return "a region's controls are all missing in a period after treatment"
    return None


def _region_loses_its_controls(panel: Panel) -> bool:
    """That period's effect is then unknown, and would stay in a treated unit's mean."""
    if panel.region is None or panel.balanced:
        return False
    after = panel.observed[:, panel.cohorts[0] :].T
    is_treated = panel.cohort == panel.cohorts[0]
    treated, controls = (
        totals((after & side).astype(float), panel.region) > 0
        for side in (is_treated, ~is_treated)
    )
    return bool(np.any(treated & ~controls & controls.any(axis=0)))


def headline_obstacle(analysis: Analysis) -> str | None:
    """The same, once the cells are known."""
    return _collapse_obstacle(analysis.spec, analysis.panel) or (
        _GAPS if analysis.cells.has_gaps else None
    )


def review_headline(analysis: Analysis, stated: Spec, notes: Notes) -> None:
    """Say so if the cells turned out to rule the single regression out, or refuse if
    the user insisted on it.
    """
    if analysis.spec.overall != analysis.model.spec.overall:
        notes.add(
            "joint-headline",
            f"The overall {stated._effect} is the weighted mean of the cells "
            f"(overall={_overall(stated, analysis.panel, _GAPS)}), since {_GAPS}.",
        )


def _overall(spec: Spec, panel: Panel, obstacle: str | None) -> str:
    if spec.overall == "collapse" and obstacle:
        raise EstimationError(
            f"overall=collapse needs a single regression, but {obstacle}. Use "
            "overall=joint."
        )
    if spec.overall:
        return spec.overall
    if spec._is_poisson:
        return "joint"
    if obstacle or not spec._estimator.regression or spec.estimand == "population":
        return "joint"
    # With several cohorts (3.47) is not exact, and is kept only for the papers' sake.
    adaptive = spec.vce is not None and spec._variance.adaptive
    return "joint" if adaptive and len(panel.cohorts) > 1 else "collapse"
