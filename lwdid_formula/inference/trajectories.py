"""The treated units' transformed outcome beside its counterfactual, in every period:
(3.27) and (3.28).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._utils.arrays import Floats, Ints, ratio
from .._utils.notes import Notes
from ..errors import EstimationError
from ..estimators.cells import Cells
from ..estimators.estimate import estimate_cells
from ..estimators.task import Model
from ..transform.controls import ANCHOR, CONTRAST, LEAD
from ..transform.cross_sections import CrossSections, cell_sections
from ..transform.rolling import transform
from ..transform.rows import Rows, unit_rows
from .aggregate import group


@dataclass(frozen=True)
class Trajectories:
    event_time: Ints
    treated: Floats
    gap: Floats  # from treatment on, the estimated effect

    @property
    def control(self) -> Floats:
        """The controls' mean, as the estimator adjusts it to the treated units'
        covariates.
        """
        return self.treated - self.gap


def average_trajectories(model: Model, cohort: int | None = None) -> Trajectories:
    """Of one cohort, or of them all with the event study's weights."""
    sections, cells = _estimated(model, cohort)
    sums, done = [], 0
    for section in sections:
        treated = cells.treated[
            cells.sample[done : done + len(section.keys)], section.own
        ]
        sums.append(
            (section.y[:, : section.n_own] * treated) @ cells.rows.z[0, section.own]
        )
        done += len(section.keys)
    events = group("event", cells, model.panel)
    combination = events.combination(cells)
    means = ratio(np.concatenate(sums), cells.size)
    return Trajectories(
        events.labels["event_time"], combination @ means, combination @ cells.estimate
    )


def unit_trajectories(model: Model, unit: int) -> Trajectories:
    """Of one treated unit, against what its cells' regressions predict for a control
    with its covariates.

    Over a cell's treated units these gaps average to the cell's estimate.
    """
    panel = model.panel
    (section,), cells = _estimated(model, int(panel.cohort[unit]))
    own = np.flatnonzero(
        cells.estimated
        & cells.treated[cells.sample, unit]
        & (cells.keys["kind"] != CONTRAST)
    )
    if not len(own):
        raise EstimationError(
            f"Unit {panel.units[unit]} enters no estimated cell: see the fit's notes."
        )
    treated, control = np.full((2, panel.n_periods), np.nan)
    for cell in own:
        sample, period = cells.sample[cell], cells.keys["period"][cell]
        z, basis = cells.regressors(sample)[:, unit], cells.design.basis[sample]
        coefficients = cells.basis(sample)[:, section.rows] @ section.y[cell]
        treated[period] = section.y[cell, unit - section.own.start] / z[0]
        residual = cells.blocks[0][1].values[cell, unit - section.own.start]
        effect = z @ (basis[0] - basis[1]) @ coefficients
        control[period] = treated[period] - (effect + residual) / z[0]
    return Trajectories(
        panel.time - panel.time[panel.cohort[unit]], treated, treated - control
    )


def _estimated(model: Model, cohort: int | None) -> tuple[list[CrossSections], Cells]:
    rows = unit_rows(model.panel, model.spec)
    sections = [
        _with_whole_window(section, rows, model)
        for section in cell_sections(rows, model.panel, model.spec)
        if cohort in (None, section.keys["cohort"][0])
    ]
    return sections, estimate_cells(
        [replace(each, y=each.y.copy()) for each in sections], rows, model, Notes()
    )


def _with_whole_window(
    section: CrossSections, rows: Rows, model: Model
) -> CrossSections:
    """The cohort's cells, with its leads and anchors replaced by the residuals of the
    whole window's fit.
    """
    keys, columns = section.keys.copy(), section.rows
    cohort, early = keys["cohort"][0], np.isin(keys["kind"], (LEAD, ANCHOR))
    observed = rows.observed if model.panel.balanced else rows.observed[:, columns]
    rows, window = rows.for_cohort(int(cohort)), model.panel.window(cohort, model.spec)
    y, defined = transform(
        rows.y[:, columns], observed, window, model.panel, model.spec, keys["period"]
    )
    eligible = (rows.cohort[columns] == cohort) | (
        rows.cohort[columns] >= keys["controls_from"][:, None]
    )
    member = np.where(
        early[:, None], eligible & defined, section.member[section.sample]
    )
    keys["kind"][early] = LEAD
    return CrossSections.of(keys, section.own, section.pool, y, member, section.learned)
