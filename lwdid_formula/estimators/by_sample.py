"""Runs an estimator of one sample over all of a cohort's cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Notes
from ..transform.sections import CrossSections
from .cells import CohortEstimates, Influence
from .ra import regress
from .sample import NotEstimable, Sample, SampleEstimate
from .task import CohortEstimator, Task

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
    for number, inside in enumerate(sections.member):
        cells = np.flatnonzero(sections.sample == number)
        keys, sample = sections.keys[cells], _sample(task, sections, cells, inside)
        if not 0 < sample.n1 < len(sample.units) or len(sample.units) < 3:
            task.notes.too_few(keys)
            continue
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
        _record(influence, result, cells, number, root)
    # The regression's residuals serve the classical form, where a cohort of one unit
    # needs it.
    sections = replace(sections, member=member)
    design, _, residuals = regress(sections, task.rows)
    return CohortEstimates(sections, estimate, design, residuals, influence)


def _sample(task: Task, sections: CrossSections, cells: Ints, inside: Bools) -> Sample:
    everyone, units = task.everyone, sections.rows[inside]
    return replace(
        everyone,
        y=sections.y[cells].compress(inside, axis=1) / task.rows.z[0, units],
        x=everyone.x.take(units, axis=1),
        ps=everyone.ps.take(units, axis=1),
        weight=everyone.weight[units],
        units=units,
        n1=int(inside[: sections.n_own].sum()),
        notes=Notes(),
    )


def _record(
    influence: Influence, result: SampleEstimate, cells: Ints, number: int, root: Floats
) -> None:
    units = result.sample.units
    values = np.zeros((len(cells), len(root)))
    values[:, units] = result.influence
    if result.first_stage is not None:
        values[:, result.first_stage[0]] += result.first_stage[1]
    influence.values[cells] = values
    influence.weights[number, units] = result.weights / root[units]
    if result.covariance is not None:
        influence.corrections.append(
            (cells, result.covariance - result.influence @ result.influence.T)
        )
