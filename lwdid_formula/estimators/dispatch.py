"""Applies the chosen estimator to every cross-section: Procedure 4.1, step 3."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from ..notes import Notes, counted, some
from ..transform.layout import ANCHOR, POST, Keys, cell_name, in_first_spell
from ..transform.rows import Rows, standardized
from ..transform.sections import CrossSections
from . import weighting
from .cells import Cells, CohortEstimates, Influence, stack
from .dml import CrossFitter, Learners
from .matching import Matcher
from .propensity import Logit, MultinomialLogit, Score, overlap
from .ra import EFFECT, Design, regress
from .sample import NotEstimable, Sample, SampleEstimate


@dataclass(frozen=True)
class Model:
    """All that an estimate depends on. The specification has its defaults resolved."""

    panel: Panel
    spec: Spec
    learners: Learners = Learners()


def estimate_cells(
    sections: Iterable[CrossSections], rows: Rows, model: Model, notes: Notes, target: int = EFFECT
) -> Cells:
    """A cell of the headline that the covariates leave unidentified is an error; other failures are listed.

    The sections are used up: their outcomes become the residuals.
    """
    log = _Log(model.panel, strict=target == EFFECT)
    if model.spec.estimator == "ra":
        parts = [_by_regression(section, rows, log, target) for section in sections]
    else:
        everyone = _everyone(rows, model.panel)
        estimator = _estimator(model, everyone, target)
        parts = [_by_sample(section, rows, everyone, estimator, log) for section in sections]
    if not parts:
        raise EstimationError("No cohort has a control.")
    log.write(notes)
    return stack(parts, rows)


class _Log:
    """Collects what happened in which cells, so that each thing is said once."""

    def __init__(self, panel: Panel, strict: bool) -> None:
        self.panel, self._strict = panel, strict
        self._cells: dict[tuple[str, bool], list[Keys]] = defaultdict(list)
        self.set_aside = np.zeros((2, panel.n_units), dtype=bool)  # treated units, controls

    def remark(self, sentence: str, serious: bool, keys: Keys) -> None:
        keys = keys[keys["kind"] != ANCHOR]
        if len(keys):
            self._cells[sentence, serious].append(keys)

    def fail(self, reason: str, keys: Keys) -> None:
        post = keys[in_first_spell(keys)]
        if self._strict and len(post):
            raise EstimationError(f"The effect of {cell_name(post[0], self.panel)} cannot be estimated: {reason}.")
        self.remark(f"There is no estimate for {{}}, and the aggregates use the other cells: {reason}.", True, keys)

    def too_few(self, keys: Keys) -> None:
        self.remark(
            "There is no estimate for {}, and the aggregates use the other cells: a cell needs a treated unit, "
            "a control and three units in all, each with the outcome and enough pre-treatment periods.",
            True,
            keys,
        )

    def write(self, notes: Notes) -> None:
        for (sentence, serious), parts in self._cells.items():
            keys = np.concatenate(parts)
            keys = keys[np.argsort(keys["kind"] != POST, kind="stable")]
            names = some((cell_name(key, self.panel) for key in keys), 4)
            where = names if len(keys) == 1 else f"{counted(len(keys), 'cell')} ({names})"
            (notes.warn if serious and keys["kind"][0] == POST else notes.add)(sentence.replace("{}", where, 1))
        treated, controls = (self.panel.units[side] for side in self.set_aside)
        why = "set aside in at least one cell, by trim, by the caliper, or for want of overlap"
        if len(treated):
            notes.warn(f"{counted(len(treated), 'treated unit')} ({some(treated)}): {why}. The effect is for the rest.")
        if len(controls):
            notes.add(f"{counted(len(controls), 'control')} ({some(controls)}): {why}.")


def _by_regression(sections: CrossSections, rows: Rows, log: _Log, target: int) -> CohortEstimates:
    design, estimate, residuals = regress(sections, rows, target)
    usable, enough = design.usable, design.has_units
    log.too_few(sections.keys[~enough[sections.sample]])
    for sample in np.flatnonzero(enough & ~(usable & design.kept.all(axis=1))).tolist():
        keys = sections.keys[sections.sample == sample]
        if usable[sample]:
            _remark_on_regressors(design, sample, keys, log)
        else:
            log.fail(_why_unidentified(design, sample, log.panel.x.names, target), keys)
    return CohortEstimates(sections, np.where(usable[sections.sample], estimate, np.nan), design, residuals)


def _remark_on_regressors(design: Design, sample: int, keys: Keys, log: _Log) -> None:
    if not design.interacted[sample]:
        sentence = "In {}, the treated or the controls are too few for separate slopes, so they share the covariates'."
        log.remark(sentence, False, keys)
    main, interaction = np.split(design.kept[sample, 1:-1], 2)
    for column, name in enumerate(log.panel.x.names):
        if not main[column]:
            log.remark(f"{name} is constant or collinear in {{}}, and is dropped there.", False, keys)
        elif design.interacted[sample] and not interaction[column]:
            log.remark(
                f"The interaction of treatment with {name} is collinear in {{}}, and is dropped there.",
                False,
                keys,
            )


def _why_unidentified(design: Design, sample: int, names: tuple[str, ...], target: int) -> str:
    if target != EFFECT:
        return f"{names[target]} has too few units, or too little variation, for a slope"
    if not names:
        return "one side's weights are negligible beside the other's. Check the weights"
    if design.n[sample].sum() <= design.kept[sample, : 1 + len(names)].sum() + 1:
        return (
            f"{counted(int(design.n[sample].sum()), 'unit')} are too few for the covariates {some(names)}. "
            "Use fewer covariates"
        )
    return (
        f"no controls overlap with the treated in {some(_aliases_of_treatment(design, sample, names))}, "
        "so the effect is not identified. Drop or coarsen that covariate"
    )


def _aliases_of_treatment(design: Design, sample: int, names: tuple[str, ...]) -> list[str]:
    """The covariates in the combination that equals the treatment dummy."""
    # D lies in the span of the basis Q, so D = Q Q'D; among the controls that combination of covariates is 0.
    treated, control = design.basis[sample]
    coefficients = np.abs(control @ (design.treated_sums[sample] @ treated))[1:]
    return [name for name, size in zip(names, coefficients, strict=True) if size >= 1e-3 * coefficients.max()]


def _by_sample(
    sections: CrossSections,
    rows: Rows,
    everyone: Sample,
    estimator: Callable[[Sample], SampleEstimate],
    log: _Log,
) -> CohortEstimates:
    positions, member, root = sections.rows, sections.member.copy(), rows.z[0]
    estimate = np.full(len(sections.keys), np.nan)
    influence = Influence(np.zeros((len(estimate), len(root))), np.zeros((len(member), len(root))), [])
    for number, inside in enumerate(sections.member):
        cells, units = np.flatnonzero(sections.sample == number), positions[inside]
        keys, n1 = sections.keys[cells], int(inside[: sections.n_own].sum())
        if not 0 < n1 < len(units) or len(units) < 3:
            log.too_few(keys)
            continue
        y = sections.y[cells].compress(inside, axis=1) / root[units]
        x, ps = everyone.x.take(units, axis=1), everyone.ps.take(units, axis=1)
        sample = Sample(y, x, ps, everyone.weight[units], units, n1, everyone.x_names, everyone.ps_names)
        try:
            result = estimator(sample)
        except NotEstimable as reason:
            log.fail(str(reason), keys)
            continue
        for sentence, serious in dict.fromkeys(sample.remarks):
            log.remark(sentence, serious, keys)
        if len(result.sample.units) < len(units):
            member[number] = np.isin(positions, result.sample.units)
            gone = ~member[number, inside]
            log.set_aside[(~sample.d[gone]).astype(int), units[gone]] = True
        estimate[cells] = result.estimate
        _record(influence, result, cells, number, root)
    # The regression's residuals serve the classical form, where a cohort of one unit needs it.
    sections = replace(sections, member=member)
    design, _, residuals = regress(sections, rows)
    return CohortEstimates(sections, estimate, design, residuals, influence)


def _record(influence: Influence, result: SampleEstimate, cells: Floats, number: int, root: Floats) -> None:
    units = result.sample.units
    values = np.zeros((len(cells), len(root)))
    values[:, units] = result.influence
    if result.first_stage is not None:
        values[:, result.first_stage[0]] += result.first_stage[1]
    influence.values[cells] = values
    influence.weights[number, units] = result.weights / root[units]
    if result.covariance is not None:
        influence.corrections.append((cells, result.covariance - result.influence @ result.influence.T))


def _everyone(rows: Rows, panel: Panel) -> Sample:
    units = np.arange(panel.n_units)
    return Sample(
        rows.y,
        standardized(panel.x),
        standardized(panel.ps),
        rows.weight,
        units,
        0,
        panel.x.names,
        panel.ps.names,
    )


def _estimator(model: Model, everyone: Sample, target: int) -> Callable[[Sample], SampleEstimate]:
    spec = model.spec
    matcher = Matcher(spec.neighbors or 1, spec.caliper or np.inf, spec.replace is not False)
    if spec.estimator == "match":
        return matcher.on_covariates
    if spec.estimator == "dml":
        return CrossFitter(model.panel, model.learners, spec.folds or 5, spec.seed or 0, spec.trim)
    score = _scorer(model, everyone)
    by_name: dict[str, Callable[[Score], SampleEstimate]] = {
        "ipw": weighting.ipw,
        "ipwra": lambda fitted: weighting.ipwra(fitted, target),
        "aipw": weighting.aipw,
        "psm": matcher.on_score,
    }
    return lambda sample: by_name[spec.estimator](score(sample))


def _scorer(model: Model, everyone: Sample) -> Callable[[Sample], Score]:
    try:
        multinomial = model.spec.pscore == "multinomial"
        fit: Callable[[Sample], Score] = MultinomialLogit(everyone, model.panel.cohort) if multinomial else Logit()
    except NotEstimable as reason:
        raise EstimationError(f"No cell can be estimated: {reason}.") from None

    def score(sample: Sample) -> Score:
        fitted = fit(sample)
        keep = overlap(fitted.sample, fitted.log_odds, model.spec.trim)
        return fitted if keep.all() else fitted.subset(keep)

    return score
