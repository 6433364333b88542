"""Applies the chosen estimator to every cross-section: Procedure 4.1, step 3."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from ..notes import Notes
from ..transform.rows import Rows, standardized
from ..transform.sections import CrossSections
from . import weighting
from .cells import Cells, CohortEstimates, Influence, stack
from .dml import CrossFitter, Learners
from .log import Log, log_regression
from .matching import Matcher
from .propensity import Logit, MultinomialLogit, Score, overlap
from .ra import EFFECT, regress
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
    log = Log(model.panel, strict=target == EFFECT)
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


def _by_regression(sections: CrossSections, rows: Rows, log: Log, target: int) -> CohortEstimates:
    design, estimate, residuals = regress(sections, rows, target)
    log_regression(design, sections, log, target)
    return CohortEstimates(sections, np.where(design.usable[sections.sample], estimate, np.nan), design, residuals)


def _by_sample(
    sections: CrossSections,
    rows: Rows,
    everyone: Sample,
    estimator: Callable[[Sample], SampleEstimate],
    log: Log,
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


def _record(influence: Influence, result: SampleEstimate, cells: Ints, number: int, root: Floats) -> None:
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
