"""What the synthetic estimators take from a fit, and what they refuse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints
from ..._utils.notes import Notes, counted, some
from ...data.panel import Panel
from ...errors import EstimationError
from ...formula import Spec
from ...formula.options import write_option
from ...formula.spec import DEFAULTS
from .weights import CohortDesign, SyntheticMethod

# The options of the rolling estimator that have no counterpart here.
_NOT_USED = ("rolling", "baseline", "control", "vce", "overall", "estimand")


@dataclass(frozen=True, eq=False)
class DonorPool:
    """A balanced panel, split into the treated and the donors.

    Its periods are those of the panel's `columns` that have data.
    """

    panel: Panel
    spec: Spec

    @property
    def columns(self) -> Ints:
        return np.flatnonzero(self.panel.has_data)

    @cached_property
    def treated(self) -> Floats:
        return self.panel.y[: -self.panel.n_never].take(self.columns, axis=1)

    @cached_property
    def donors(self) -> Floats:
        return self.panel.y[-self.panel.n_never :].take(self.columns, axis=1)

    @cached_property
    def adoptions(self) -> list[CohortDesign]:
        adoptions = []
        for cohort in self.panel.cohorts.tolist():
            responds = self.panel.calendar.shift(cohort, -self.spec.exclude_pre)
            stop, first = self.columns.searchsorted([responds, cohort]).tolist()
            start = max(stop - self.spec.pre, 0) if self.spec.pre else 0
            size = int(np.count_nonzero(self.panel.cohort == cohort))
            adoptions.append(CohortDesign(size, slice(start, stop), first))
        return adoptions

    @property
    def sizes(self) -> Floats:
        return np.array([adoption.size for adoption in self.adoptions])

    @property
    def shown(self) -> Bools:
        """(cohorts, periods) from the start of each cohort's window onward."""
        starts = np.array([adoption.window.start for adoption in self.adoptions])
        return np.arange(len(self.columns)) >= starts[:, None]


def donor_pool(panel: Panel, stated: Spec) -> DonorPool:
    """The fit's panel, if the method can honour all that the user asked for."""
    if obstacle := _model_obstacle(panel, stated) or _data_obstacle(panel):
        raise EstimationError(f"The synthetic estimators {obstacle}")
    pool = DonorPool(panel, stated)
    short = [
        panel.period_name(cohort)
        for cohort, adoption in zip(panel.cohorts, pool.adoptions, strict=True)
        if adoption.window.stop - adoption.window.start < 2
    ]
    if short:
        raise EstimationError(
            "The synthetic estimators need two pre-treatment periods, and cohort "
            f"{some(short)} has fewer. Leave that cohort out of the data, or widen "
            "the window if pre= or exclude_pre= cuts it."
        )
    return pool


def _model_obstacle(panel: Panel, spec: Spec) -> str | None:
    if names := dict.fromkeys((*spec.covariates, *(spec.ps or ()), *spec.varying)):
        return (
            f"cannot adjust for covariates ({some(names)}). Fit the model without them."
        )
    if panel.weights is not None:
        given, way_out = f"weights={spec.weights}", "without weights"
        if spec.repeated == "pool":
            given, way_out = "repeated=pool", "with repeated=mean"
        return (
            f"choose their own unit weights, and cannot take {given}. Fit the model "
            f"{way_out}."
        )
    if panel.region is not None:
        return (
            "cannot compare within regions. Fit the model without the region-by-period "
            "effects, or on one region at a time."
        )
    if panel.status is not None:
        return (
            "need treatment to last, and cannot take paths=true. Fit the model on the "
            "units that never leave treatment."
        )
    if panel.cluster is not None and len(np.unique(panel.cluster)) < panel.n_units:
        return (
            f"take units to be independent, and cannot take cluster={spec.cluster}. "
            "Make the clusters the units, with repeated=mean, or leave cluster= out."
        )
    if panel.coords is not None:
        return (
            "take units to be independent, and cannot give Conley errors. Fit the "
            "model without vce=conley."
        )
    return None


def _data_obstacle(panel: Panel) -> str | None:
    if not panel.balanced:
        gapped = panel.units[(panel.observed != panel.has_data).any(axis=1)]
        return (
            "need a balanced panel, and this one is unbalanced, with gaps in "
            f"{counted(len(gapped), 'unit')} ({some(gapped)}). Fit the model on the "
            "units that are seen in every period."
        )
    if not panel.n_never:
        return (
            "need never-treated units, and there are none. Fit the model on the "
            f"periods before {panel.period_name(panel.cohorts[-1])}, so that the last "
            "cohort is never treated."
        )
    return None


def note_differences(pool: DonorPool, method: SyntheticMethod, notes: Notes) -> None:
    """Say what the fit asked for that the method has no use for."""
    panel, stated = pool.panel, pool.spec
    unused = [
        write_option(name, getattr(stated, name))
        for name in _NOT_USED
        if getattr(stated, name) not in (DEFAULTS[name], "never")
    ]
    if unused:
        notes.add(
            "options-not-used",
            f"The fit's {', '.join(unused)} {'is' if len(unused) == 1 else 'are'} not "
            f"used: {method.label} weights the never-treated units' outcomes as they "
            "are, and has standard errors of its own.",
        )
    if np.any(np.diff(panel.time[pool.columns]) > 1):
        notes.add(
            "skipped-periods",
            "The panel skips some periods. The noise level, which sets the penalty on "
            "the weights, counts each skip as one step.",
        )
