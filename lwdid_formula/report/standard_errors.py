"""How reports state a fit's standard errors, and what `vce=adaptive` would give."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

from ..errors import EstimationError
from ..formula import Spec
from ..inference.adaptive_check import adaptive_analysis, pretrends_are_costly
from ..inference.analysis import Analysis
from ..inference.pretrends import lead_span
from .tables import p_text


@dataclass(frozen=True)
class ErrorsUsed:
    name: str  # "classical", "HC1", "cluster", "adaptive", ...
    clustered_by: str | None
    exact: bool  # the overall ATT's t test is exact under normal, equal errors
    borrowed: bool  # a robust form has borrowed the variance of a lone unit or cluster

    @property
    def label(self) -> str:
        """Short enough for a table's cell; it leaves the clusters to be named."""
        if self.exact:
            return "exact"
        return f"{self.name} + borrowed" if self.borrowed else self.name


def errors_used(analysis: Analysis) -> ErrorsUsed:
    spec = analysis.spec
    borrowed = not spec._variance.adaptive and analysis.covariance.form.borrows
    return ErrorsUsed(_name(spec), spec._clustered_by, _is_exact(analysis), borrowed)


def _name(spec: Spec) -> str:
    if spec._estimator.matching:
        return "Abadie-Imbens"
    is_regression = spec._estimator.regression and not spec._is_poisson
    if spec._variance.sandwich_label and not is_regression:
        return spec._variance.sandwich_label
    return spec._variance.label


def _is_exact(analysis: Analysis) -> bool:
    """(3.10) needs one regression whose units all have the same variance."""
    panel = analysis.panel
    same_rows = panel.counts is None or panel.counts.min() == panel.counts.max()
    alike = panel.balanced and panel.weights is None and same_rows
    single = analysis.collapsed is not None or not analysis.spec.paths
    one_regression = len(panel.cohorts) == 1 and single
    one_regression &= not (analysis.spec.varying or panel.dose_changes)
    return bool(analysis.spec._variance.classical and one_regression and alike)


def with_distribution(analysis: Analysis) -> str:
    """Such as "exact t(37)". The clusters and a borrowed variance are stated apart."""
    used, df = errors_used(analysis), float(analysis.headline.df[0])
    name = "exact" if used.exact else used.name
    if not math.isfinite(df):
        return name
    return f"{name} t({round(df, 1 if df < 100 else None):,})".replace(".0)", ")")


def with_clusters(analysis: Analysis) -> str:
    """Such as "CR2 by: state", which is how maketables writes other packages'."""
    used = errors_used(analysis)
    if used.clustered_by is None:
        return "exact" if used.exact else used.name
    return f"{used.name} by: {used.clustered_by}".removeprefix("cluster ")


def in_full(analysis: Analysis) -> str:
    """For a data file, which has one cell to say it in."""
    used = errors_used(analysis)
    clusters = f", clustered by {used.clustered_by}" if used.clustered_by else ""
    return used.label + clusters


def borrowed_variance(analysis: Analysis) -> tuple[str, str] | None:
    """A label and its value, if a robust formula could not see some variance."""
    if not errors_used(analysis).borrowed:
        return None
    noun = "units" if analysis.spec.cluster is None else "clusters"
    return f"Lone {noun}", "variance borrowed"


@dataclass(frozen=True)
class AdaptiveCheck:
    """The tests of the overall ATT and of pre-trends, under `vce=adaptive`."""

    se: float
    pvalue: float
    pretrend_pvalue: float  # NaN if there is no such test, or the design is very large
    pretrend_leads: tuple[int, ...]


def adaptive_check(analysis: Analysis) -> AdaptiveCheck | None:
    """None if the fit has adaptive errors already, or its estimator has none."""
    with_leads = not pretrends_are_costly(analysis)
    other = adaptive_analysis(analysis, leads=with_leads)
    if other is None:
        return None
    pvalue, leads = math.nan, tuple[int, ...]()
    if with_leads:
        with suppress(EstimationError):
            pvalue, leads = other.pretrends.pvalue, other.pretrends.leads
    overall = other.headline
    return AdaptiveCheck(float(overall.se[0]), float(overall.pvalue[0]), pvalue, leads)


def adaptive_lines(analysis: Analysis) -> list[str]:
    """The line beneath the fit's own pre-trend test, where there is one."""
    check = adaptive_check(analysis)
    if check is None:
        return []
    if math.isnan(check.se):
        return [f"With vce=adaptive the {analysis.spec._effect} has no standard error."]
    line = f"With vce=adaptive: std. err. = {check.se:.4g}, {p_text(check.pvalue)}"
    if leads := check.pretrend_leads:
        line += f", pre-trend {p_text(check.pretrend_pvalue)}"
        if leads != _own_leads(analysis):
            line += f" (lead{'s' * (len(leads) > 1)} {lead_span(leads)})"
    if pretrends_are_costly(analysis) and _own_leads(analysis):
        spatial = ", coords=None, cutoff=None" * (analysis.spec.coords is not None)
        call = f'lw.update(fit, vce="adaptive"{spatial}).pretrends()'
        return [line, f"For its pre-trend test: {call}"]
    return [line]


def _own_leads(analysis: Analysis) -> tuple[int, ...]:
    try:
        return analysis.pretrends.leads
    except EstimationError:
        return ()
