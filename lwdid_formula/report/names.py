"""The words for a model's parts, shared by the summary, the tables and the plots."""

from __future__ import annotations

from ..data.panel import Panel
from ..formula import Spec
from ..formula.text import unquoted


def effect_name(spec: Spec) -> str:
    """The treatment term, so that tables line the effect up with other packages'
    coefficient.
    """
    return "treat" if spec.treatment == "1" else unquoted(spec.treatment)


def transformation_name(spec: Spec) -> str:
    degree = spec._trend_degree
    shape = {1: "linear", 2: "quadratic", 3: "cubic"}.get(degree, f"degree-{degree}")
    return spec._transformation.label.format(trend=f"{shape} trend")


def design_name(panel: Panel) -> str:
    if len(panel.cohorts) == 1:
        return f"common timing, from {panel.period_name(panel.cohorts[0])}"
    return f"staggered, {len(panel.cohorts)} cohorts"


def vce_name(spec: Spec) -> str:
    if spec._estimator.matching:
        return "Abadie-Imbens"
    if spec._variance.sandwich_label and not spec._estimator.regression:
        return spec._variance.sandwich_label
    return spec._variance.label
