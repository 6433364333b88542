"""`estimator=ra` on a cohort's cells, and why a regression gave no estimate."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._utils.notes import counted, some
from ..transform.controls import Keys
from ..transform.cross_sections import CrossSections
from .cells import CohortEstimates
from .ols import EFFECT, Design, regress
from .task import CellNotes, CohortEstimator, Task


def ra(task: Task) -> CohortEstimator:
    return partial(_estimate_cohort, task)


def _estimate_cohort(task: Task, sections: CrossSections) -> CohortEstimates:
    regressors = task.regressors
    fitted = regress(sections, task.rows, regressors, task.target)
    _explain(fitted.design, sections, task.notes, task.target)
    treated_slopes, control_slopes = fitted.slopes.swapaxes(0, 1)
    baseline_slopes = None
    if sections.learned:
        on_recent = control_slopes[:, -regressors.counts.recent :]
        baseline_slopes = on_recent / regressors.recent_scale
        task.notes.nothing_learned(sections, baseline_slopes, fitted.design.usable)
    return CohortEstimates(
        sections,
        np.where(fitted.design.usable[sections.sample], fitted.estimate, np.nan),
        fitted.design,
        fitted.residuals,
        regressors.z,
        effect_slopes=treated_slopes - control_slopes
        if task.target == EFFECT and not fitted.design.positions.dose
        else None,
        baseline_slopes=baseline_slopes,
    )


def _explain(
    design: Design, sections: CrossSections, notes: CellNotes, target: int
) -> None:
    usable, enough, at = design.usable, design.has_units, design.positions
    notes.too_few(sections.keys.compress(~enough[sections.sample]))
    whole = design.kept[:, at.covariates.start : at.treatment].all(axis=1)
    for sample in np.flatnonzero(enough & ~(usable & whole)).tolist():
        keys = sections.keys[sections.sample == sample]
        if usable[sample]:
            _remark_on_regressors(design, sample, keys, notes)
        else:
            reason = _why_unidentified(design, sample, notes.panel.x.names, target)
            notes.fail(reason, keys, fatal=design.has_controls[sample])


def _remark_on_regressors(
    design: Design, sample: int, keys: Keys, notes: CellNotes
) -> None:
    if not design.interacted[sample]:
        sentence = (
            "In {}, the treated or the controls are too few for separate slopes, "
            "so both share the same slopes."
        )
        notes.add("common-slopes", sentence, keys)
    main = design.kept[sample, design.positions.covariates]
    interaction = design.kept[sample, design.positions.interactions]
    for column, name in enumerate(notes.panel.x.names):
        if not main[column]:
            notes.add(
                "collinear",
                f"{name} is constant or collinear in {{}}, and is dropped there.",
                keys,
            )
        elif design.interacted[sample] and len(interaction) and not interaction[column]:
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
    later_terms = design.kept[sample, design.positions.covariates.stop :].sum()
    if design.df[sample] + later_terms <= 1:
        return (
            f"{counted(int(design.n[sample].sum()), 'unit')} are too few for the "
            f"covariates {some(names)}. Use fewer covariates"
        )
    if design.positions.dose:
        return (
            f"the dose is collinear with the covariates {some(names)}. Leave out any "
            "that holds the dose or determines it"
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
    on_basis = design.treated_sums[sample] @ treated
    if (regions := design.regions) is not None:
        treated_weight = regions.means[sample, :, 0, 0] * regions.total[sample]
        means = regions.mean_of(np.array([sample]), design.basis[[sample]])[0]
        on_basis = on_basis - means @ treated_weight
    on_z = control @ on_basis
    coefficients = np.abs(on_z[1 : 1 + len(names)])
    return [
        name
        for name, size in zip(names, coefficients, strict=True)
        if size >= 1e-3 * coefficients.max()
    ]
