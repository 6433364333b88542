"""Applies the chosen estimator to every cross-section: Procedure 4.1, step 3."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from .._utils.notes import Notes
from ..errors import EstimationError
from ..methods import ESTIMATORS, names
from ..transform.cross_sections import CrossSections, within_regions
from ..transform.regressors import check_dummies, cohort_regressors
from ..transform.rows import Rows
from .cells import Cells, stack
from .ols import EFFECT
from .task import CellNotes, CohortEstimator, Model, Task


def estimate_cells(
    sections: Iterable[CrossSections],
    rows: Rows,
    model: Model,
    notes: Notes,
    target: int = EFFECT,
    strict: bool = True,
    method: Callable[[Task], CohortEstimator] | None = None,
) -> Cells:
    """Estimate each cohort's cells, and join them.

    A cell of the headline that the covariates leave unidentified is an error, if
    `strict`; other failures are listed. The sections are used up: their outcomes become
    the residuals. `method` takes the place of the model's estimator.
    """
    if method is None and model.spec._is_poisson:
        raise EstimationError("This needs a linear model, and family=poisson is none.")
    _check_support(model)
    panel = model.panel
    log = CellNotes(panel, strict=strict and target == EFFECT)
    parts, estimator = [], None
    for section in sections:
        has_own_z = section.learned or section.dose is not None
        if estimator is None or has_own_z or panel.has_dated_covariates:
            task = _task(section, rows, model, log, target)
            estimator = (method or model.spec._estimator.function)(task)
        if panel.region is not None:
            section, left_out = within_regions(section, panel)
            log.outside_regions(section, left_out)
        parts.append(estimator(section))
    if not parts:
        raise EstimationError("No cohort has a control.")
    log.write(notes)
    return stack(parts, rows)


def _task(
    section: CrossSections, rows: Rows, model: Model, log: CellNotes, target: int
) -> Task:
    """The model as this section's cohort sees it."""
    panel, cohort = model.panel, int(section.keys["cohort"][0])
    regressors = cohort_regressors(
        rows, cohort, panel, model.spec, section.learned, section.dose
    )
    if panel.has_dated_covariates:
        model = replace(model, panel=panel.for_cohort(cohort))
        rows = rows.for_cohort(cohort)
    return Task(model, rows, log, target, regressors)


def _check_support(model: Model) -> None:
    panel, spec = model.panel, model.spec
    if panel.region is not None and (
        spec._estimator.matching or spec._estimator.learners
    ):
        others = names(ESTIMATORS, lambda other: not (other.matching or other.learners))
        raise EstimationError(
            f"estimator={spec.estimator} cannot compare within regions. Use one of "
            f"{', '.join(others)}, or fit each region with lw.subgroups."
        )
    if panel.region is not None and spec.pscore is not None:
        advice = "Use estimator=ra, which absorbs any number."
        check_dummies(panel.region, f"estimator={spec.estimator}", advice)
    if spec.pscore == "multinomial" and panel.region is not None:
        raise EstimationError(
            "pscore=multinomial fits one model to all the units, and a comparison "
            "within regions keeps different regions in each cell. Use pscore=logit."
        )
    if spec.pscore == "multinomial" and panel.ps.by_cohort and len(panel.cohorts) > 1:
        raise EstimationError(
            "pscore=multinomial fits one model to all the cohorts, and last() gives "
            "each cohort its own covariates. Use pscore=logit."
        )
