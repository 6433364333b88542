"""Runs an estimator of one sample over all of a cohort's cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from ..transform.cross_sections import CrossSections
from ..transform.regressors import DF_PER_SLOPE, RECENT_NAMES, region_dummies
from .cells import CohortEstimates, Influence
from .ols import regress, single_orthonormalizer
from .task import CohortEstimator, NotEstimable, Sample, SampleEstimate, Task

SampleEstimator = Callable[[Sample], SampleEstimate]


def by_sample(task: Task, estimator: SampleEstimator) -> CohortEstimator:
    return partial(_estimate_cohort, task, estimator)


def _estimate_cohort(
    task: Task, estimator: SampleEstimator, sections: CrossSections
) -> CohortEstimates:
    member, root = sections.member.copy(), task.rows.z[0]
    estimate = np.full(len(sections.keys), np.nan)
    influence = Influence(
        values=np.zeros((len(estimate), len(root))),
        weights=np.zeros((len(member), len(root))),
        corrections=[],
    )
    slopes = np.zeros((len(estimate), task.regressors.counts.recent))
    learning = sections.learning
    for number, inside in enumerate(sections.member):
        cells = np.flatnonzero(sections.sample == number)
        keys, sample = sections.keys[cells], _sample(task, sections, cells, inside)
        if not 0 < sample.n1 < len(sample.units) or len(sample.units) < 3:
            task.notes.too_few(keys)
            continue
        recent = np.zeros(0, dtype=int)
        if learning[number]:
            sample, recent = _with_recent(sample, task)
        try:
            result = estimator(sample)
        except NotEstimable as reason:
            task.notes.fail(str(reason), keys)
            continue
        task.notes.extend(sample.notes, keys)
        if len(result.sample.units) < len(sample.units):
            member[number] = np.isin(sections.rows, result.sample.units)
            gone = ~member[number, inside]
            task.notes.set_aside[(~sample.d[gone]).astype(int), sample.units[gone]] = (
                True
            )
        estimate[cells] = result.estimate
        if len(recent):
            slopes[np.ix_(cells, recent)] = _last_coefficients(result, len(recent))
        _record(influence, result, cells, number, root)
    # The regression's residuals serve the classical form, where a cohort of one unit
    # needs it.
    sections = replace(sections, member=member)
    fitted = regress(sections, task.rows, task.regressors)
    if sections.learned:
        estimated = np.count_nonzero(influence.weights, axis=1) > 0
        task.notes.nothing_learned(sections, slopes, estimated)
    linear = sections.learned and not np.isnan(slopes).any()
    return CohortEstimates(
        sections,
        estimate,
        fitted.design,
        fitted.residuals,
        task.regressors.z,
        influence,
        baseline_slopes=slopes / task.regressors.recent_scale if linear else None,
    )


def _last_coefficients(result: SampleEstimate, number: int) -> Floats | float:
    """Of the outcome model; NaN if that is not linear."""
    return np.nan if result.coefficients is None else result.coefficients[:, -number:]


def _sample(task: Task, sections: CrossSections, cells: Ints, inside: Bools) -> Sample:
    everyone, units = task.everyone, sections.rows[inside]
    sample = Sample(
        y=sections.y[cells].compress(inside, axis=1) / task.rows.z[0][units],
        x=everyone.x.take(units, axis=1),
        ps=everyone.ps.take(units, axis=1),
        weight=everyone.weight[units],
        units=units,
        n1=int(np.count_nonzero(inside[: sections.n_own])),
        x_names=everyone.x_names,
        ps_names=everyone.ps_names,
    )
    return sample if task.model.panel.region is None else _with_regions(sample, task)


def _with_regions(sample: Sample, task: Task) -> Sample:
    """Dummies for the sample's regions join the outcome and the propensity model."""
    panel = task.model.panel
    assert panel.region is not None and panel.region_labels is not None
    codes, dummies = region_dummies(panel.region[sample.units])
    names = tuple(f"region {label}" for label in panel.region_labels[codes])
    return replace(
        _with_shared(sample, dummies, names),
        ps=np.vstack([sample.ps, dummies]),
        ps_names=sample.ps_names + names,
    )


def _with_recent(sample: Sample, task: Task) -> tuple[Sample, Ints]:
    """The recent residuals join the outcome model; also say which of them did.

    That model is fitted to the controls, so it is their degrees of freedom that count.
    """
    recent = task.regressors.recent[:, sample.units] / task.rows.z[0, sample.units]
    among_controls = np.vstack([sample.x, recent])[:, sample.control]
    gram = (among_controls * sample.weight[sample.control]) @ among_controls.T
    kept = single_orthonormalizer(gram).diagonal() > 0
    df_without = among_controls.shape[1] - kept[: len(sample.x)].sum()
    chosen = np.flatnonzero(kept[len(sample.x) :])[: df_without // DF_PER_SLOPE]
    names = tuple(RECENT_NAMES[row] for row in chosen)
    return _with_shared(sample, recent[chosen], names), chosen


def _with_shared(sample: Sample, columns: Floats, names: tuple[str, ...]) -> Sample:
    return replace(
        sample,
        x=np.vstack([sample.x, columns]),
        x_names=sample.x_names + names,
        n_shared=sample.n_shared + len(columns),
    )


def _record(
    influence: Influence, result: SampleEstimate, cells: Ints, number: int, root: Floats
) -> None:
    units = result.sample.units
    # A row at a time, which is several times faster than indexing by both axes.
    for cell, values in zip(cells, result.influence, strict=True):
        influence.values[cell][units] = values
    if result.first_stage is not None:
        fitted_on, further = result.first_stage
        for cell, values in zip(cells, further, strict=True):
            influence.values[cell][fitted_on] += values
    influence.weights[number][units] = result.weights / root[units]
    if result.covariance is not None:
        influence.corrections.append(
            (cells, result.covariance - result.influence @ result.influence.T)
        )
