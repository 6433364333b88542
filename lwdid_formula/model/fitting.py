"""`fit` and `update`: the pipeline from a formula and data to a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .._utils.limits import within_memory
from .._utils.notes import Notes, naming_the_condition
from ..data.panel import Panel
from ..data.source import Source, capture
from ..errors import FormulaError
from ..estimators.task import Learners, Model
from ..formula import Spec, parse, revise
from ..formula.keywords import FitOptions, document_options
from ..inference.analysis import analyse
from ..inference.fit_warnings import review
from ..inference.varying import review_slopes
from .defaults import resolve, review_headline
from .results import Fit, state_of
from .state import FitState

if TYPE_CHECKING:
    from typing_extensions import Unpack

_INHERITED: Any = ...  # None would mean the default learner


@document_options
def fit(
    formula: str | Spec,
    data: Any,
    *,
    context: Mapping[str, Any] | None = None,
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    **options: Unpack[FitOptions],
) -> Fit:
    """Estimate a rolling difference-in-differences model (Lee and Wooldridge).

    For each cohort, every unit's outcome is taken net of a fit to the unit's own
    periods before that cohort's treatment: its mean, or its trend. The cohort's effect
    in a period then comes from one cross-section of treated units and controls.

    Parameters
    ----------
    formula : str or Spec
        ``outcome ~ treatment + covariates | unit + time, option=value, ...``. The
        treatment is a 0/1 column, or ``dose(x)`` for an amount. If `gvar=` names each
        unit's first treated period, write 1 in its place. A covariate must be constant
        within a unit, unless it is written ``last(x)`` or ``varying(x)``. Every option
        below can be written in the formula or as a keyword, and a keyword wins.
    data : DataFrame or path
        A panel with a row for each unit and period: a pandas, Polars, Arrow or PySpark
        frame, a DuckDB relation, or the path of a file. It is never changed.
    context : dict, optional
        Further names that the formula's expressions may use.
    outcome_learner, propensity_learner : scikit-learn estimator, optional
        An unfitted regressor and classifier, for `estimator=dml`.
    {options}

    Returns
    -------
    Fit

    Raises
    ------
    FormulaError
        If the formula or an option cannot be understood.
    DataError
        If the data are ambiguous, or are not a difference-in-differences design.
    EstimationError
        If the data do not identify the effect.

    Warns
    -----
    LwdidWarning
        Once for each of `Fit.notes` that could change a conclusion.

    See Also
    --------
    update : The same model with other options.
    fit_many : Several outcomes, or a fit for each level of a column.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> castle = lw.datasets.castle()
    >>> fit = lw.fit("l_homicide ~ treat | state + year, rolling=detrend", castle)
    >>> print(f"{fit.att:.4f} ({fit.se:.4f})")
    0.0666 (0.0560)

    The same, from each state's date of adoption:

    >>> formula = "l_homicide ~ 1 | state + year"
    >>> round(lw.fit(formula, castle, gvar="cohort", rolling="detrend").att, 4)
    0.0666
    """
    spec, notes = parse(formula, **options), Notes()
    learners = checked_learners(Learners(outcome_learner, propensity_learner), spec)
    source = capture(data, spec, context)
    result = estimate(source.panel(spec, notes), spec, source, learners, notes)
    notes.raise_warnings()
    return result


@within_memory
def estimate(
    panel: Panel, spec: Spec, source: Source, learners: Learners, notes: Notes
) -> Fit:
    """From a checked panel to a fit. Warnings stay in `notes`, for the caller."""
    model = Model(panel, resolve(spec, panel, notes), learners)
    with naming_the_condition(notes):
        analysis = analyse(model, notes)
    review_headline(analysis, spec, notes)
    review(analysis, notes)
    review_slopes(analysis, notes)
    return Fit(FitState(analysis, Notes(notes), source, spec))


@document_options
def update(
    fit: Fit,
    *,
    outcome_learner: Any = _INHERITED,
    propensity_learner: Any = _INHERITED,
    **options: Unpack[FitOptions],
) -> Fit:
    """Refit a model with other options, on the data as they were when it was fitted.

    An option set to None returns to its default. An inherited option that no longer
    applies is dropped, with a note.

    Parameters
    ----------
    fit : Fit
        A result of `lw.fit`, which stays as it is.
    outcome_learner, propensity_learner : scikit-learn estimator, optional
        As in `lw.fit`. The default is the fit's own.
    {options}

    Returns
    -------
    Fit

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> round(lw.update(fit, vce="hc3").se, 4)
    0.0612
    """
    learners = {
        "outcome_learner": outcome_learner,
        "propensity_learner": propensity_learner,
    }
    given = {name: value for name, value in learners.items() if value is not _INHERITED}
    notes = Notes()
    result = refit(fit, {**options, **given}, notes)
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
    learners = checked_learners(replace(inherited, **given), spec)
    return estimate(
        state.source.panel(spec, notes), spec, state.source, learners, notes
    )


def checked_learners(learners: Learners, spec: Spec) -> Learners:
    if not spec._estimator.learners and (
        learners.outcome is not None or learners.propensity is not None
    ):
        raise FormulaError(
            "outcome_learner and propensity_learner apply only to estimator=dml."
        )
    learners.check()
    return learners
