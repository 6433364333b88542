"""The slopes of varying() with their errors, and the reasons to doubt them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, runs
from .._utils.notes import Notes, some
from ..errors import EstimationError
from ..estimators.estimate import estimate_cells
from ..estimators.task import Model
from ..transform.controls import in_first_spell
from ..transform.cross_sections import (
    CrossSections,
    cell_sections,
    collapsed_section,
    in_each_period,
)
from ..transform.rows import relative_weights, unit_rows
from ..transform.unit_fits import demeaned
from .aggregate import group
from .analysis import Analysis, estimated
from .compression import FEWEST_UNITS, stand_in_rows
from .effects import Effects, t_columns
from .vcov.clusters import Clusters
from .vcov.covariance import Covariance
from .vcov.robust import smooth
from .vcov.slopes import RobustSlopes
from .wald import two_sided_p

_FEW = 5  # units or clusters, in effect
_MARGIN = 1.3  # by which the fit's own error may be smaller than the robust one


def slope_table(analysis: Analysis) -> pd.DataFrame | None:
    """A row for each column of varying(), indexed by its name; None without any."""
    panel, spec, slopes = analysis.panel, analysis.spec, analysis.model.slopes
    if slopes is None:
        return None
    if spec._variance.classical:
        covariance = slopes.back @ slopes.classical_covariance @ slopes.back.T
        variance = covariance.diagonal()
        df = np.full(len(variance), analysis.cells.design.df.max(), dtype=float)
    else:
        robust = RobustSlopes.of(analysis.model)
        influence = other = slopes.back @ robust.influence
        if panel.coords is not None and spec.cutoff is not None:
            other = smooth(influence, panel.coords, spec.cutoff)
        variance, df = np.sum(influence * other, axis=1), robust.df(slopes.back)
    usable = variance > (1e-12 * slopes.estimate) ** 2
    se, df = np.sqrt(np.where(usable, variance, np.nan)), np.where(usable, df, np.nan)
    return pd.DataFrame(t_columns(slopes.estimate, se, df, spec.level), slopes.names)


def review_slopes(analysis: Analysis, notes: Notes) -> None:
    panel, slopes = analysis.panel, analysis.model.slopes
    if slopes is None or panel.varying is None:
        return
    if not slopes.kept.all():
        names = some(np.array(panel.varying.names)[~slopes.kept], 20)
        notes.add(
            "dropped-covariates",
            f"Dropped from varying() as collinear with the rest of the model: {names}.",
        )
    _few_units(analysis, notes)
    _moved_by_treatment(analysis, notes)


def _few_units(analysis: Analysis, notes: Notes) -> None:
    spec, slopes = analysis.spec, analysis.model.slopes
    assert slopes is not None
    sizes = RobustSlopes.of(analysis.model).sizes(slopes.back)
    if not (few := sizes < _FEW).any():
        return
    noun = "unit" if spec.cluster is None else "cluster"
    names, fewest = some(np.array(slopes.names)[few], 3), round(sizes.min())
    consequence = (
        "The standard errors take those units to be as variable as the others."
        if spec._variance.classical
        else "The standard errors count its sampling poorly, and may be too small. "
        "fit.ritest() estimates the slope anew in every draw."
    )
    notes.add(
        "few-identify-slope",
        f"The slope on {names} comes from the changes in about {fewest} "
        f"{noun}{'s' * (fewest > 1)}. {consequence}",
        warn=not spec._variance.classical,
    )


def _moved_by_treatment(analysis: Analysis, notes: Notes) -> None:
    """Each control takes the outcome's place, under regression adjustment."""
    panel, slopes = analysis.panel, analysis.model.slopes
    assert slopes is not None
    spec = replace(analysis.spec, estimator="ra", baseline="equal", varying=())
    findings = []
    row = analysis.headline
    moves = np.linalg.solve(
        slopes.back.T, (row.combination @ row.covariance.responses)[0]
    )
    for name, x, move in zip(slopes.names, slopes.columns, moves, strict=True):
        if _is_clearly_unmoved(x, move, analysis):
            continue
        y = x.T if panel.nobs == x.size else np.where(panel.observed, x.T, np.nan)
        try:
            effect = _overall(Model(replace(panel, y=y, varying=None), spec))
        except EstimationError:
            continue
        # Bonferroni's correction, or a category's many dummies would always raise it.
        if effect.pvalue[0] * len(slopes.names) < 1 - spec.level:
            findings.append(
                f"{name} ({effect.estimate[0]:.4g}, {_p(effect.pvalue[0])})"
            )
    if findings:
        notes.add(
            "varying-moved",
            "varying() assumes that treatment does not move the control, but the "
            f"control's own rolling estimate is significant: {some(findings, 3)}. If "
            "treatment is the cause, the estimate leaves out the part of the effect "
            "that works through it; last() would not.",
        )


def _is_clearly_unmoved(x: Floats, estimate: float, analysis: Analysis) -> bool:
    """A shortcut where large groups' means are compared: a robust test, with a margin.

    The estimate is then a sum over the cohorts of c_h' times their mean x. For its
    error, a few gaps are filled with the unit's and the period's means.
    """
    panel, spec, cells = analysis.panel, analysis.spec, analysis.cells
    is_plain = len(cells.regressors(0)) == 1 and panel.region is None
    can_fill = panel.nobs > 0.8 * x.size and not (spec._trend_degree or spec._seasonal)
    if panel.n_units < FEWEST_UNITS or not (is_plain and (panel.balanced or can_fill)):
        return False
    if not panel.balanced:
        seen = panel.observed.T
        x = demeaned(demeaned(x.T * seen.T, seen.T, None).T, seen, None)
    weight, influence = relative_weights(panel), []
    for c, units in zip(_on_cohorts(analysis), runs(panel.cohort), strict=True):
        values, share = c @ x[:, units], weight[units] / weight[units].sum()
        influence.append(share * (values - share @ values))
    se = np.linalg.norm(np.bincount(Clusters(panel).code, np.concatenate(influence)))
    return bool(se and two_sided_p(_MARGIN * estimate / se, np.inf) > 1 - spec.level)


def _on_cohorts(analysis: Analysis) -> Floats:
    """The overall ATT's weights on the cohorts' means: (cohorts, periods)."""
    panel, spec, cells = analysis.panel, analysis.spec, analysis.cells
    row, starts = analysis.joint_headline.combination, runs(cells.rows.cohort)
    periods, total = np.diag(1.0 * panel.has_data), np.zeros(1)
    for at in runs(cells.keys["cohort"][row.cells]):
        used = row.cells[at]
        weights = cells.weights(cells.sample[used])
        sums = np.array([weights[:, own] @ cells.rows.z[0, own] for own in starts])
        a = in_each_period(
            periods, panel.has_data[:, None], cells.keys[used], panel, spec
        )
        total = total + (sums * row.weights[at]) @ a
    return total


def _overall(model: Model) -> Effects:
    """The headline of `analyse`, without the work on cells that it does not use."""
    panel, spec = model.panel, model.spec
    rows = stand_in_rows(model) or unit_rows(panel, spec)
    if spec.overall == "collapse":
        covariance = estimated(collapsed_section, rows, model, Notes())
    else:
        sections = filter(None, map(_first_spell, cell_sections(rows, panel, spec)))
        cells = estimate_cells(sections, rows, model, Notes())
        covariance = Covariance(cells, model, in_each_period)
    return Effects(covariance, group("overall", covariance.cells, panel))


def _first_spell(section: CrossSections) -> CrossSections | None:
    if not (kept := in_first_spell(section.keys)).any():
        return None
    used, sample = np.unique(section.sample[kept], return_inverse=True)
    keys, y, member = section.keys[kept], section.y[kept], section.member[used]
    return replace(section, keys=keys, y=y, sample=sample, member=member)


def _p(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
