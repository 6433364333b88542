"""Which standard errors a fit really has, for every report that names them."""

from __future__ import annotations

from dataclasses import dataclass

from ..formula import Spec
from .analysis import Analysis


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
    if spec._variance.sandwich_label and not spec._estimator.regression:
        return spec._variance.sandwich_label
    return spec._variance.label


def _is_exact(analysis: Analysis) -> bool:
    """(3.10) needs one regression whose units all have the same variance."""
    panel = analysis.panel
    same_rows = panel.counts is None or panel.counts.min() == panel.counts.max()
    alike = panel.balanced and panel.weights is None and same_rows
    single = analysis.collapsed is not None or not analysis.spec.paths
    one_regression = len(panel.cohorts) == 1 and single
    return bool(analysis.spec._variance.classical and one_regression and alike)
