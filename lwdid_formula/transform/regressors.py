"""What a cohort's cells are regressed on, besides treatment.

Covariates are interacted with treatment, and may be read at each cohort's own date.
Region dummies and the learned baseline's recent residuals are shared: they have one
slope for the treated and the controls.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.arrays import Floats, Ints
from ..data.panel import Panel
from ..formula import Spec
from .learned_baseline import SPANS, recent_residuals
from .rows import Rows, standardized


@dataclass(frozen=True)
class RegressorCounts:
    """How many rows of z each kind of regressor has. They follow the constant."""

    covariates: int
    regions: int = 0
    recent: int = 0

    @property
    def total(self) -> int:
        """p, which counts the constant."""
        return 1 + self.covariates + self.regions + self.recent


@dataclass(frozen=True)
class Regressors:
    z: Floats  # (regressors, rows), multiplied by the root of the weight
    counts: RegressorCounts
    recent_scale: float = 1.0  # what the recent residuals were divided by

    @property
    def recent(self) -> Floats:
        return self.z[len(self.z) - self.counts.recent :]


def cohort_regressors(
    rows: Rows, cohort: int, panel: Panel, spec: Spec, learned: bool
) -> Regressors:
    """z = (1, covariates, region dummies, recent residuals), for every row.

    A fit with plain covariates alone gets `rows.z` itself.
    """
    root = rows.z[0]
    parts = [rows.z]
    if panel.x.by_cohort:
        parts = [standardized(panel.x.for_cohort(cohort)) * root]
    n_regions, scale = 0, 1.0
    if panel.region is not None:
        parts.append(region_dummies(panel.region)[1] * root)
        n_regions = len(parts[-1])
    if learned:
        recent, scale = _standardized_recent(rows, cohort, panel, spec)
        parts.append(recent)
    counts = RegressorCounts(len(rows.z) - 1, n_regions, len(SPANS) if learned else 0)
    return Regressors(parts[0] if len(parts) == 1 else np.vstack(parts), counts, scale)


def region_dummies(region: Ints) -> tuple[Ints, Floats]:
    """The codes present but the first, and their dummies: (codes, units)."""
    codes = np.unique(region)[1:]
    return codes, (region == codes[:, None]).astype(float)


def _standardized_recent(
    rows: Rows, cohort: int, panel: Panel, spec: Spec
) -> tuple[Floats, float]:
    """Centred and rescaled on the units that are untreated in the cohort's window.

    All share one scale, which has a floor, so that a residual that is only rounding
    error stays small and counts as collinear.
    """
    rows = rows.for_cohort(cohort)
    recent = recent_residuals(rows.y, rows.observed, cohort, panel, spec)
    untreated = slice(int(np.searchsorted(rows.cohort, cohort)), None)
    root, window = rows.z[0, untreated], spec._window(cohort)
    total = root @ root
    recent -= np.outer(recent[:, untreated] @ root / total, rows.z[0])
    spread = np.linalg.norm(recent[:, untreated], axis=1).max()
    floor = 1e-4 * np.linalg.norm(rows.y[window.stop - 1, untreated])
    scale = float(max(spread, floor) / np.sqrt(total)) or 1.0
    return recent / scale, scale
