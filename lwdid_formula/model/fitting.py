"""`fit` and `update`: the pipeline from a formula and data to a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._utils.notes import Notes
from ..data.panel import Panel
from ..data.source import Source, capture
from ..errors import FormulaError
from ..estimators.task import Learners, Model
from ..formula import Spec, parse, revise
from ..inference.analysis import analyse
from ..inference.cautions import review
from .defaults import resolve, review_headline
from .results import Fit, state_of
from .state import FitState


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

        lw.fit("y ~ treat + x | unit + year, rolling=detrend", data).summary()

    `data` is a frame or a file's path, and is never changed. Every option of the
    formula is also a keyword, and a keyword wins. `context` holds further names that
    the formula's expressions may use. The two learners are scikit-learn estimators, for
    `estimator=dml`.
    """
    spec, notes = parse(formula, **options), Notes()
    learners = _checked(Learners(outcome_learner, propensity_learner), spec)
    source = capture(data, spec, context)
    result = estimate(source.panel(spec, notes), spec, source, learners, notes)
    notes.raise_warnings()
    return result


def estimate(
    panel: Panel, spec: Spec, source: Source, learners: Learners, notes: Notes
) -> Fit:
    """From a checked panel to a fit. Warnings stay in `notes` until the caller raises
    them.
    """
    analysis = analyse(Model(panel, resolve(spec, panel, notes), learners), notes)
    review_headline(analysis, spec, notes)
    review(analysis, notes)
    return Fit(FitState(analysis, Notes(notes), source, spec))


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
    state, options = state_of(fit), dict(options)
    given = {
        side: options.pop(f"{side}_learner")
        for side in ("outcome", "propensity")
        if f"{side}_learner" in options
    }
    spec = revise(state.stated, options, notes)
    inherited = state.model.learners if spec._estimator.learners else Learners()
    learners = _checked(replace(inherited, **given), spec)
    return estimate(
        state.source.panel(spec, notes), spec, state.source, learners, notes
    )


def _checked(learners: Learners, spec: Spec) -> Learners:
    if not spec._estimator.learners and (
        learners.outcome is not None or learners.propensity is not None
    ):
        raise FormulaError(
            "outcome_learner and propensity_learner apply only to estimator=dml."
        )
    learners.check()
    return learners
