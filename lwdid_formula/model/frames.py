"""The data frames that a `Fit` hands out."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .._utils import checks
from .._utils.notes import Notes, counted, warn_user
from ..errors import EstimationError
from ..estimators.task import Model
from ..inference.analysis import Analysis, analyse
from ..inference.effects import Effects
from ..inference.select_effects import table_of
from ..inference.wald import FTest
from ..report.labels import effect_name, persons
from ..report.pretrends import Pretrends
from ..report.standard_errors import errors_used
from ..transform.controls import CONTRAST, STATES
from ..transform.cross_sections import CrossSections, cell_sections
from ..transform.rows import Rows, unit_rows

_OPTIONS = ("outcome", "rolling", "estimator", "control", "vce", "overall")


def _moderation(model: Model, by: str, notes: Notes) -> pd.DataFrame:
    """The coefficients on D(X - mean) of (2.21) and (4.11), per unit of each
    covariate.
    """
    covariates, tables, failure = model.panel.x, [], None
    for target, term in enumerate(covariates.names):
        try:
            table = (
                analyse(model, notes, target=target).effects(by).table(model.spec.level)
            )
        except EstimationError as error:
            failure = error
            continue
        scale = covariates.centre_and_scale[1][target]
        table[["estimate", "std_error", "conf_low", "conf_high"]] /= scale
        table.insert(0, "term", term)
        tables.append(table)
    if not tables:
        raise EstimationError(f"No moderating effect can be estimated. {failure}")
    return pd.concat(tables, ignore_index=True)


def effects_frame(
    analysis: Analysis, effects: Effects, uniform: bool = False
) -> pd.DataFrame:
    """A table of effects, with a warning if some of them have no standard error."""
    table = effects.table(analysis.spec.level, checks.flag("uniform", uniform))
    already_said = np.isnan(analysis.headline.se[0])
    if effects.without_variance and not already_said:
        rows = counted(effects.without_variance, "row")
        warn_user(
            "no-standard-error",
            f"No standard error for {rows}: the estimated variance is not positive.",
        )
    return table


def moderating_effects(
    analysis: Analysis, by: str, already_said: Collection[str]
) -> pd.DataFrame:
    if not analysis.spec._estimator.moderation or not analysis.panel.x.names:
        raise EstimationError(
            "Moderating effects need covariates, and estimator=ra or ipwra. For "
            "effects by group under any estimator, use lw.subgroups."
        )
    notes = Notes()
    table = _moderation(analysis.model, table_of(analysis, by).grouping.by, notes)
    notes.raise_warnings(already=already_said)
    return table


def tidy(analysis: Analysis, by: str) -> pd.DataFrame:
    effects = table_of(analysis, by)
    table = effects_frame(analysis, effects)
    term = pd.Series(effect_name(analysis.spec), table.index)
    for key in effects.grouping.labels:
        term += f":{key}=" + table[key].astype(str)
    table.insert(0, "term", term)
    return table


def glance(analysis: Analysis) -> pd.DataFrame:
    headline, pretrends = analysis.headline, Pretrends(analysis)
    joint = pretrends.joint
    figures = {
        "att": headline.estimate[0],
        "se": headline.se[0],
        "df": headline.df[0],
        "pvalue": headline.pvalue[0],
        "nobs": analysis.used_panel.nobs,
        "n_treated": headline.counts[0, 0],
        "n_control": headline.counts[0, 1],
        "n_cohorts": len(analysis.panel.cohorts),
        "n_periods": analysis.panel.has_data.sum(),
        "pretrend_pvalue": joint.pvalue if isinstance(joint, FTest) else np.nan,
    }
    options = {name: getattr(analysis.spec, name) for name in _OPTIONS}
    used = errors_used(analysis)
    errors = {"std_errors": used.label, "cluster": used.clustered_by}
    row = figures | options | errors | {"pretrend_leads": pretrends.leads}
    if (n_persons := persons(analysis.used_panel)) is not None:
        row["n_persons"] = n_persons
    return pd.DataFrame([row])


def transformed(analysis: Analysis) -> pd.DataFrame:
    """Every cell's cross-section before any trimming, one below the other."""
    panel, spec = analysis.panel, analysis.spec
    if spec._learns_baseline:
        warn_user(
            "usual-baseline",
            f"These outcomes have the usual baseline of rolling={spec.rolling}, not "
            "the learned one. fit.cross_section(cohort=, period=) also gives the "
            "regressors from which a cell learns its baseline.",
        )
    rows = unit_rows(panel, spec)
    parts = [
        _cohort_frame(section, rows, analysis)
        for section in cell_sections(rows, panel, spec)
    ]
    return pd.concat(parts, ignore_index=True)


def _cohort_frame(
    section: CrossSections, rows: Rows, analysis: Analysis
) -> pd.DataFrame:
    panel, spec = analysis.panel, analysis.spec
    member = section.member[section.sample]
    member[section.keys["kind"] == CONTRAST] = False
    cell, column = np.nonzero(member)
    keys, units = section.keys[cell], section.rows[column]
    columns: dict[str, Any] = {
        "cohort": panel.periods[keys["cohort"]],
        "period": panel.periods[keys["period"]],
        "event_time": panel.time[keys["period"]] - panel.time[keys["cohort"]],
    }
    if panel.status is not None:
        columns["state"] = np.array(STATES, dtype=object)[keys["state"]]
        columns["spell_time"] = keys["spell"]
    theirs = {
        spec.unit: panel.units[units].to_flat_index(),
        spec.outcome: section.y[cell, column] / rows.z[0, units],
        effect_name(spec): section.treatment(units, panel),
    }
    cohort = int(section.keys["cohort"][0])
    for name, values in _attributes(analysis, cohort).items():
        theirs.setdefault(name, values[units])
    for name, values in theirs.items():
        columns[f"{name}_" if name in columns else name] = values
    return pd.DataFrame(columns)


def _attributes(analysis: Analysis, cohort: int) -> dict[str, Any]:
    """What the model knows of each unit, as this cohort's cells use it."""
    panel, spec = analysis.panel, analysis.spec
    found: dict[str, Any] = {}
    for terms in (panel.x, panel.ps):
        found.update(zip(terms.names, terms.for_cohort(cohort).values.T, strict=True))
    if panel.weights is not None:
        found[spec.weights or "weight"] = panel.weights
    if spec.cluster is not None and panel.cluster_labels is not None:
        found[spec.cluster] = panel.cluster_labels[panel.cluster]
    if panel.region_labels is not None:
        found[panel.region_labels.name or "region"] = panel.region_labels[panel.region]
    return found
