"""`estimator=ra` on a cohort's cells, and why a regression gave no estimate."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._utils.notes import counted, some
from ..transform.keys import Keys
from ..transform.sections import CrossSections
from .cell_notes import CellNotes
from .cells import CohortEstimates
from .ra import EFFECT, Design, regress
from .task import CohortEstimator, Task


def ra(task: Task) -> CohortEstimator:
    return partial(_estimate_cohort, task)


def _estimate_cohort(task: Task, sections: CrossSections) -> CohortEstimates:
    design, estimate, residuals = regress(sections, task.rows, task.target)
    _explain(design, sections, task.notes, task.target)
    estimate = np.where(design.usable[sections.sample], estimate, np.nan)
    return CohortEstimates(sections, estimate, design, residuals)


def _explain(
    design: Design, sections: CrossSections, notes: CellNotes, target: int
) -> None:
    usable, enough = design.usable, design.has_units
    notes.too_few(sections.keys[~enough[sections.sample]])
    for sample in np.flatnonzero(enough & ~(usable & design.kept.all(axis=1))).tolist():
        keys = sections.keys[sections.sample == sample]
        if usable[sample]:
            _remark_on_regressors(design, sample, keys, notes)
        else:
            notes.fail(
                _why_unidentified(design, sample, notes.panel.x.names, target), keys
            )


def _remark_on_regressors(
    design: Design, sample: int, keys: Keys, notes: CellNotes
) -> None:
    if not design.interacted[sample]:
        sentence = (
            "In {}, the treated or the controls are too few for separate slopes, "
            "so both share the same slopes."
        )
        notes.add("common-slopes", sentence, keys)
    main, interaction = np.split(design.kept[sample, 1:-1], 2)
    for column, name in enumerate(notes.panel.x.names):
        if not main[column]:
            notes.add(
                "collinear",
                f"{name} is constant or collinear in {{}}, and is dropped there.",
                keys,
            )
        elif design.interacted[sample] and not interaction[column]:
            notes.add(
                "collinear",
                f"The interaction of treatment with {name} is collinear in {{}}, and "
                "is dropped there.",
                keys,
            )


def _why_unidentified(
    design: Design, sample: int, names: tuple[str, ...], target: int
) -> str:
    if target != EFFECT:
        return (
            f"{names[target]} has too few units, or too little variation, for a slope"
        )
    if not names:
        return "one side's weights are negligible beside the other's. Check the weights"
    if design.n[sample].sum() <= design.kept[sample, : 1 + len(names)].sum() + 1:
        return (
            f"{counted(int(design.n[sample].sum()), 'unit')} are too few for the "
            f"covariates {some(names)}. Use fewer covariates"
        )
    return (
        "no controls overlap with the treated in "
        f"{some(_aliases_of_treatment(design, sample, names))}, so the effect is not "
        "identified. Drop or coarsen that covariate"
    )


def _aliases_of_treatment(
    design: Design, sample: int, names: tuple[str, ...]
) -> list[str]:
    """The covariates in the combination that equals the treatment dummy."""
    # D lies in the span of the basis Q, so D = Q Q'D; among the controls that
    # combination of covariates is 0.
    treated, control = design.basis[sample]
    coefficients = np.abs(control @ (design.treated_sums[sample] @ treated))[1:]
    return [
        name
        for name, size in zip(names, coefficients, strict=True)
        if size >= 1e-3 * coefficients.max()
    ]
