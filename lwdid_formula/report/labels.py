"""The words for a model's parts, shared by the summary, the tables and the plots."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Ints
from .._utils.labels import label_text
from ..data.panel import Panel
from ..formula import Spec
from ..formula.text import unquoted
from ..inference.analysis import Analysis
from ..inference.effects import Effects


def effect_name(spec: Spec) -> str:
    """The treatment term, so that a table lines it up with other packages' results."""
    if spec._dose is not None:
        return unquoted(spec._dose)
    return "treat" if spec.treatment == "1" else unquoted(spec.treatment)


# For each scale of family=poisson: an estimate's name, and what follows the outcome.
_SCALES = {
    "log": ("Log ratio", "as a log ratio"),
    "percent": ("Percent", "in percent"),
    "level": ("Level", "in levels"),
}


def scale_name(effects: Effects) -> str | None:
    scale = effects.covariance.scale
    return None if scale is None else _SCALES[scale][0]


def effect_on(analysis: Analysis) -> str:
    """What follows "Effect on", on the scale that is shown."""
    if (scale := analysis.covariance.scale) is None:
        return analysis.spec._effect_on
    return f"{outcome_name(analysis.spec)}, {_SCALES[scale][1]}"


def other_scales(analysis: Analysis) -> list[Effects]:
    """A ratio's overall effect in percent and in levels, which go beneath its log."""
    scales = ("percent", "level") if analysis.spec._is_poisson else ()
    return [analysis.on_scale(scale).headline for scale in scales]


def headline_name(spec: Spec) -> str:
    """The label of the overall estimate."""
    if spec._dose is None:
        return spec._effect
    return f"Slope per unit of {effect_name(spec)}"


def transformation_name(spec: Spec) -> str:
    degree = spec._trend_degree
    shape = {1: "linear", 2: "quadratic", 3: "cubic"}.get(degree, f"degree-{degree}")
    return spec._transformation.label.format(trend=f"{shape} trend")


def design_name(panel: Panel) -> str:
    if len(panel.cohorts) == 1:
        return f"common timing, from {panel.period_name(panel.cohorts[0])}"
    return f"staggered, {len(panel.cohorts)} cohorts"


def control_name(spec: Spec) -> str:
    return "never treated" if spec.control == "never" else "not yet treated"


class StatedOption(NamedTuple):
    """An option that changes what is estimated, and that no report may leave unsaid."""

    label: str
    brief: str  # for a table's column
    in_full: str


def stated_options(spec: Spec) -> list[StatedOption]:
    """Those that differ from the default."""
    region = " by ".join(spec.region or ())
    window = [f"last {spec.pre}"] if spec.pre else []
    if spec.exclude_pre:
        window.append(f"{spec.exclude_pre} left out")
    periods, varying = ", ".join(window), ", ".join(spec.varying)
    rate = spec.exposure or (spec.offset and f"exp({spec.offset})")
    population = f"population {spec._effect}"
    candidates = [
        (spec._is_poisson, "Family", "Poisson", "Poisson, effects as log ratios"),
        (rate, "Exposure", rate, rate),
        (spec.subset, "Subset", spec.subset, spec.subset),
        (varying, "Varying controls", varying, varying),
        (region, "Comparisons", f"within {region}", f"within {region}"),
        (window, "Pre-periods", periods, periods),
        (spec._learns_baseline, "Baseline", "learned", "learned from the data"),
        (spec.lead_base == "window", "Leads", "window", "against the whole window"),
        (spec.estimand == "population", "Estimand", "population", population),
        (spec.bias_adjust, "Matching", "bias-adjusted", "bias-adjusted by regression"),
        (
            spec.unbalanced == "adjust",
            "Unbalanced",
            "adjusted",
            "adjusted for period effects",
        ),
        (spec.repeated == "mean", "Repeated rows", "means", "means, units weigh alike"),
        (spec.repeated == "pool", "Repeated rows", "pooled", "pooled, units by size"),
    ]
    return [StatedOption(*map(str, words)) for used, *words in candidates if used]


def persons(panel: Panel) -> int | None:
    """The rows behind a survey's means, or None if the data were a panel already."""
    return None if panel.counts is None else int(panel.counts[panel.observed].sum())


def pre_treatment_mean(panel: Panel, cohorts: Ints | None = None) -> float:
    """The weighted mean outcome of these cohorts' observations before their
    adoption.
    """
    treated = np.isin(panel.cohort, panel.cohorts if cohorts is None else cohorts)
    before = np.arange(panel.n_periods) < panel.cohort[treated, None]
    weights = (before & panel.observed[treated]).astype(float)
    if panel.weights is not None:
        weights *= panel.weights[treated, None]
    return float(np.nansum(weights * panel.with_slopes(0).y[treated]) / weights.sum())


# How the exports, regression tables and plots name outcomes, rows and cohorts.


_DATES = ("cohort", "period")
_NAMES = {
    "overall": "{headline}",
    "simple": "{headline}, cells weighted by size",
    "cohort": "Cohort {cohort}",
    "period": "Period {period}",
    "event": "Event time {event_time}",
    "cell": "Cohort {cohort} in {period}",
    "path": "{state}, spell time {spell_time}",
    "contrast": "Contrast of cohort {cohort} in {period}",
}


def outcome_name(spec: Spec) -> str:
    """Without the backticks that protect a name in the formula."""
    return spec.outcome.replace("`", "")


def net_outcome_name(spec: Spec) -> str:
    """For a plot of the outcome as the cells see it."""
    net = f", net of {', '.join(spec.varying)}" if spec.varying else ""
    return outcome_name(spec) + net.replace("`", "")


def named_rows(effects: Effects, panel: Panel, level: float) -> pd.DataFrame:
    """The table of effects, with a `label` first.

    Its periods are numbers, dates without a time zone, or text.
    """
    table, by = effects.table(level), effects.grouping.by
    names = {key: period_names(table[key]) for key in _DATES if key in table}
    template = _NAMES[by]
    if by == "cell" and "state" in table:
        template += " ({state}, spell time {spell_time})"
    headline = scale_name(effects) or headline_name(effects.covariance.model.spec)
    rows = table.assign(**names, headline=headline).to_dict("records")
    labels = [template.format(**row) for row in rows]
    table.insert(0, "label", [label[0].upper() + label[1:] for label in labels])
    periods = panel.periods
    portable = pd.api.types.is_numeric_dtype(periods) or (
        isinstance(periods, pd.DatetimeIndex) and periods.tz is None
    )
    return table if portable else table.assign(**names)


def period_names(labels: pd.Series | pd.Index) -> list[str]:
    return list(map(label_text, labels.array))


def in_overall_att(analysis: Analysis) -> Bools:
    """The units that the summary counts, as treated or as controls."""
    cells = analysis.headline.covariance.cells
    used = cells.members(analysis.headline.combination.cells)
    if analysis.has_stand_ins:  # a balanced cohort is in or out as a whole
        return np.isin(analysis.panel.cohort, cells.rows.cohort[used])
    return used


def groups(panel: Panel) -> Iterator[tuple[str, int, Bools]]:
    """Each cohort's name, first treated column and units, then the never treated."""
    for cohort in np.unique(panel.cohort).tolist():
        yield (
            "never" if cohort == panel.n_periods else panel.period_name(cohort),
            cohort,
            panel.cohort == cohort,
        )
