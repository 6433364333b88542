"""The cross-sections as frames, and the same regressions run by linearmodels."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._utils import checks
from .._utils.arrays import Bools, Floats
from .._utils.notes import warn_user
from ..data.panel import Panel
from ..errors import EstimationError, FormulaError
from ..estimators.ols import Positions, regress
from ..formula import Spec
from ..inference.analysis import Analysis, by_unit
from ..report.labels import effect_name
from ..transform.controls import TREATED
from ..transform.cross_sections import CrossSections, cell_sections, collapsed_section
from ..transform.regressors import (
    RECENT_NAMES,
    check_dummies,
    cohort_regressors,
    recent_residuals,
    region_dummies,
)
from .defaults import headline_obstacle

# The results of linearmodels that we hand out.


_Result = TypeVar("_Result")


def with_checked_level(result: _Result) -> _Result:
    """Make its `conf_int` refuse level=0.05, as ours do.

    statsmodels' users write 0.05 for a 95% interval, and would get a 5% one. The result
    is amended, since the table packages would not recognize a subclass.
    """
    vars(result)["conf_int"] = partial(_conf_int, result)
    return result


def _conf_int(result: Any, level: float = 0.95) -> pd.DataFrame:
    return type(result).conf_int(result, checks.confidence_level(level, 0.95))


_LINEARMODELS: dict[str, dict[str, Any]] = {
    "ols": {"cov_type": "unadjusted", "debiased": True},
    "hc0": {"cov_type": "robust", "debiased": False},
    "hc1": {"cov_type": "robust", "debiased": True},
    "cluster": {"cov_type": "clustered", "debiased": True},
}


def cross_section(analysis: Analysis, cohort: Any, period: Any) -> pd.DataFrame:
    analysis = by_unit(analysis)
    return _frame(*_find(analysis, cohort, period), analysis, period is None)


def regression(analysis: Analysis, cohort: Any, period: Any) -> Any:
    from linearmodels.iv import IV2SLS

    panel, spec = analysis.panel, analysis.spec
    if not spec._estimator.regression:
        raise EstimationError(
            f"estimator={spec.estimator} is not a regression. Refit with "
            "lw.update(fit, estimator='ra')."
        )
    analysis = by_unit(analysis)
    section, cell = _find(analysis, cohort, period)
    frame = _frame(section, cell, analysis, period is None)
    units = _units(section, cell)
    outcome, weights = frame.iloc[:, 0], None
    if panel.weights is not None:
        weights = pd.Series(panel.weights[units], frame.index)
    regressors = _regressors(frame, weights, section, cell, analysis)
    try:
        result = IV2SLS(outcome, regressors, None, None, weights=weights).fit(
            **_covariance(spec, panel, units)
        )
    except ValueError:
        raise EstimationError(
            "linearmodels finds these regressors collinear. Centre and rescale the "
            "covariates."
        ) from None
    return with_checked_level(result)


def _regressors(
    frame: pd.DataFrame,
    weights: pd.Series | None,
    section: CrossSections,
    cell: int,
    analysis: Analysis,
) -> pd.DataFrame:
    """The columns that our own regression kept, in the user's units."""
    panel, units = analysis.panel, _units(section, cell)
    d, x = frame.iloc[:, 1], frame.iloc[:, 2 : 2 + len(panel.x.names)]
    kept, at = _kept(section, cell, analysis)
    columns = [d, x.loc[:, kept[at.covariates]]]
    if kept[at.interactions].any():
        centre = np.average(x, axis=0, weights=d if weights is None else d * weights)
        interactions = (x - centre).mul(d, axis=0).add_prefix(f"{d.name}:")
        columns.append(interactions.loc[:, kept[at.interactions]])
    if panel.region is not None and panel.region_labels is not None:
        advice = "fit.cross_section() gives its data, with the regions in one column."
        check_dummies(panel.region[units], "A linearmodels regression", advice)
        codes, dummies = region_dummies(panel.region[units])
        column = "^".join(analysis.spec.region or ())
        names = [f"{column}[{label}]" for label in panel.region_labels[codes]]
        columns.append(pd.DataFrame(dummies.T, frame.index, names))
    recent = _recent(section, cell, analysis)
    columns += [pd.Series(values, frame.index, name=name) for name, values in recent]
    regressors = pd.concat(columns, axis=1)
    regressors.insert(0, "Intercept", 1.0, allow_duplicates=True)
    return regressors


def _kept(
    section: CrossSections, cell: int, analysis: Analysis
) -> tuple[Bools, Positions]:
    """Which columns enter the cell's regression, and where each term lies."""
    rows, cohort = analysis.rows, int(section.keys["cohort"][0])
    regressors = cohort_regressors(
        rows, cohort, analysis.panel, analysis.spec, section.learned, section.dose
    )
    design = regress(replace(section, y=section.y.copy()), rows, regressors).design
    return design.kept[section.sample[cell]], design.positions


def _recent(
    section: CrossSections, cell: int, analysis: Analysis
) -> list[tuple[str, Floats]]:
    """The learned baseline's regressors that enter the cell, by name."""
    if not section.learned:
        return []
    rows, cohort = analysis.rows, int(section.keys["cohort"][0])
    recent = recent_residuals(
        rows.for_cohort(cohort).y, rows.observed, cohort, analysis.panel, analysis.spec
    )
    values = (recent / rows.z[0])[:, _units(section, cell)]
    kept, at = _kept(section, cell, analysis)
    return [(RECENT_NAMES[row], values[row]) for row in np.flatnonzero(kept[at.recent])]


def _covariance(spec: Spec, panel: Panel, units: Any) -> dict[str, Any]:
    nearest = spec._variance.linearmodels
    if spec._clustered_by:
        nearest = "cluster"
    if nearest != spec.vce:
        warn_user(
            "nearest-errors",
            f"linearmodels has no {spec.vce} standard errors; this result has "
            f"{nearest} ones.",
        )
    if spec.varying:
        warn_user(
            "slopes-as-known",
            "This regression's outcome is net of varying(), and its standard errors "
            "take the slopes as known. The fit's own count their sampling.",
        )
    settings = dict(_LINEARMODELS[nearest])
    if spec._clustered_by:
        settings["clusters"] = units if panel.cluster is None else panel.cluster[units]
    return settings


def _find(analysis: Analysis, cohort: Any, period: Any) -> tuple[CrossSections, int]:
    """A cross-section and a cell in it, without the units that the estimator set
    aside.
    """
    panel, spec, rows, cells = (
        analysis.panel,
        analysis.spec,
        analysis.rows,
        analysis.cells,
    )
    if cohort is None and period is None:
        obstacle = headline_obstacle(analysis)
        if obstacle:
            raise EstimationError(
                f"No single cross-section gives the overall {spec._effect}, since "
                f"{obstacle}. Pick a cell with cohort= and period=."
            )
        return _only(
            collapsed_section(rows, panel, spec)[0], cells.members(cells.first_spell)
        ), 0
    first = (
        panel.cohorts[0]
        if cohort is None and len(panel.cohorts) == 1
        else panel.column_of(cohort, "cohort", among=panel.cohorts)
    )
    column = panel.column_of(period, "period")
    keys = cells.keys
    found = (
        cells.estimated
        & (keys["cohort"] == first)
        & (keys["period"] == column)
        & (keys["state"] <= TREATED)
    )
    for section, (at, _) in zip(
        cell_sections(rows, panel, spec), cells.blocks, strict=True
    ):
        if found[at].any():
            return _only(section, cells.members(found)), int(found[at].argmax())
    raise FormulaError(
        f"There is no estimated cell for cohort {cohort} in {period}. effects('cell') "
        "lists the cells."
    )


def _units(section: CrossSections, cell: int) -> Any:
    return section.rows[section.member[section.sample[cell]]]


def _only(section: CrossSections, units: Bools) -> CrossSections:
    return replace(section, member=section.member & units[section.rows])


def _frame(
    section: CrossSections, cell: int, analysis: Analysis, collapsed: bool
) -> pd.DataFrame:
    spec, units = analysis.spec, _units(section, cell)
    panel = analysis.panel.for_cohort(int(section.keys["cohort"][0]))
    columns = [
        (
            spec.outcome,
            section.y[cell, section.member[section.sample[cell]]]
            / analysis.rows.z[0, units],
        ),
        (effect_name(spec), section.treatment(units, panel)),
        *zip(panel.x.names, panel.x.values[units].T, strict=True),
        *_recent(section, cell, analysis),
    ]
    clusters = (
        None if panel.cluster_labels is None else panel.cluster_labels[panel.cluster]
    )
    others = [
        *zip(panel.ps.names, panel.ps.values.T, strict=True),
        (spec.weights, panel.weights),
        (spec.cluster, clusters),
    ]
    if panel.region_labels is not None:
        others.append(("^".join(spec.region or ()), panel.region_labels[panel.region]))
    if panel.counts is not None:
        periods = slice(None) if collapsed else section.keys["period"][[cell]]
        others.append(("n_rows", panel.counts[:, periods].sum(axis=1).astype(int)))
    for name, values in others:
        if name is not None and values is not None and name not in dict(columns):
            columns.append((name, values[units]))
    index = panel.units[units].rename(spec.unit)
    return pd.concat(
        [pd.Series(values, index, name=name) for name, values in columns], axis=1
    )
