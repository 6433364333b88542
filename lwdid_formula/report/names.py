"""The words for a model's parts, shared by the summary, the tables and the plots."""

from __future__ import annotations

from ..data.panel import Panel
from ..formula import Spec
from ..formula.text import unquoted

ESTIMATORS = {
    "ra": "regression adjustment",
    "ipw": "inverse probability weighting",
    "ipwra": "doubly robust IPWRA",
    "aipw": "doubly robust AIPW",
    "psm": "propensity-score matching",
    "match": "Mahalanobis matching",
    "dml": "double machine learning",
}


def effect_name(spec: Spec) -> str:
    """The treatment term, so that tables line the effect up with other packages' coefficient."""
    return "treat" if spec.treatment == "1" else unquoted(spec.treatment)


def transformation_name(spec: Spec) -> str:
    if spec.rolling in ("longdiff", "seconddiff"):
        return {"longdiff": "long difference", "seconddiff": "second difference"}[spec.rolling]
    degree = spec._trend_degree
    fit = {0: "mean", 1: "linear trend", 2: "quadratic trend", 3: "cubic trend"}.get(degree, f"degree-{degree} trend")
    return f"unit {fit}, seasons" if spec._seasonal else f"unit-specific {fit}"


def design_name(panel: Panel) -> str:
    if len(panel.cohorts) == 1:
        return f"common timing, from {panel.period_name(panel.cohorts[0])}"
    return f"staggered, {len(panel.cohorts)} cohorts"


def vce_name(spec: Spec) -> str:
    if spec.estimator in ("psm", "match"):
        return "Abadie-Imbens"
    if spec.vce in ("hc0", "hc1") and spec.estimator != "ra":
        return "robust"
    names = {"ols": "classical", "cluster": "cluster", "conley": "Conley"}
    return names.get(str(spec.vce), str(spec.vce).upper())
