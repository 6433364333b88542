"""`fit`, and the functions that start from a fit's model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .data.panel import Panel
from .data.source import Source, capture
from .defaults import resolve, review_headline
from .errors import FormulaError
from .estimators.dispatch import Model
from .estimators.dml import Learners
from .formula import Spec, parse, revise
from .inference.analysis import Analysis
from .inference.cautions import review
from .notes import Notes, warn_user
from .regressions import panel_ols
from .report.names import effect_name
from .results import Fit


def fit(
    formula: str | Spec,
    data: Any,
    *,
    context: Mapping[str, Any] | None = None,
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    **options: Any,
) -> Fit:
    """Estimate a rolling difference-in-differences model.

        lw.fit("y ~ treat + x | unit + year, rolling=detrend, gvar=cohort", data).summary()

    `data` is a frame or a file's path, and is never changed. Every option of the formula is also a
    keyword, and a keyword wins. `context` holds further names that the formula's expressions may
    use. The two learners are scikit-learn estimators, for `estimator=dml`.
    """
    spec, notes = parse(formula, **options), Notes()
    learners = _checked(Learners(outcome_learner, propensity_learner), spec)
    source = capture(data, spec, context)
    result = estimate(source.panel(spec, notes), spec, source, learners, notes)
    notes.raise_warnings()
    return result


def estimate(panel: Panel, spec: Spec, source: Source, learners: Learners, notes: Notes) -> Fit:
    """From a checked panel to a fit. Warnings stay in `notes` until the caller raises them."""
    analysis = Analysis(Model(panel, resolve(spec, panel, notes), learners), notes)
    review_headline(analysis, spec, notes)
    review(analysis, notes)
    return Fit(notes.sentences, analysis, source, spec)


def update(fit: Fit, **options: Any) -> Fit:
    """The same model with other options, on the data as they were when it was fitted.

    An option set to None returns to its default.
    """
    notes = Notes()
    result = refit(fit, options, notes)
    notes.raise_warnings()
    return result


def refit(fit: Fit, options: Mapping[str, Any], notes: Notes) -> Fit:
    """`update`, with its warnings left in `notes`."""
    options = dict(options)
    given = {side: options.pop(f"{side}_learner") for side in ("outcome", "propensity") if f"{side}_learner" in options}
    spec = revise(checked_fit(fit)._stated, options, notes)
    inherited = fit._analysis.model.learners if spec.estimator == "dml" else Learners()
    learners = _checked(replace(inherited, **given), spec)
    return estimate(fit._source.panel(spec, notes), spec, fit._source, learners, notes)


def twfe(fit: Fit) -> Any:
    """Two-way fixed effects on the fit's sample, as linearmodels' `PanelOLS` result.

    Errors are clustered by the fit's cluster, or else by unit. The unit effects absorb any covariates.
    """
    panel = checked_fit(fit)._analysis.used_panel
    if min(fit.n_treated, fit.n_control) == 1 and len(panel.cohorts) == 1:
        warn_user("Clustered errors cannot see the variance of a single unit: use this result's estimate only.")
    return panel_ols(panel, fit.spec, {effect_name(fit.spec): panel.treated_now.astype(float)})


def checked_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise FormulaError(f"This takes the result of lw.fit, not a {type(fit).__name__}.")
    return fit


def _checked(learners: Learners, spec: Spec) -> Learners:
    if spec.estimator != "dml" and (learners.outcome is not None or learners.propensity is not None):
        raise FormulaError("outcome_learner and propensity_learner apply only to estimator=dml.")
    learners.check()
    return learners
