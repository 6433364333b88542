"""What a cohort's cells are regressed on, besides treatment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.arrays import Bools, Floats, Ints, ratio
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from .rolling import transform
from .rows import Rows, dose_scale, regressors_of

# The regressors of `baseline=learned`: each unit's recent pre-treatment residuals.


SPANS = (1, 3, 9)  # the numbers of last periods that are averaged
RECENT_NAMES = tuple(f"recent_{span}" for span in SPANS)
DF_PER_SLOPE = 5  # a slope is fitted for every so many residual degrees of freedom


def recent_residuals(
    y: Floats, observed: Bools, cohort: int, panel: Panel, spec: Spec
) -> Floats:
    """Z_k, a unit's mean residual over the last k periods of the cohort's window.

        Z_ik = mean of e_is over the observed s among the window's last k periods

    Here e_is is the residual from the unit's own fit on the whole window. A unit with
    no observation in those periods gets its latest residual, and 0 if it has none.

    `y` is (periods, units), and `observed` is the same or (periods, 1). The result is
    (len(SPANS), units). Literal twin: `tests.literal_baseline.recent`.
    """
    window = panel.window(cohort, spec)
    recent = np.zeros((len(SPANS), y.shape[1]))
    if not len(window):
        return recent
    complete = observed.shape[1] == 1
    with_data = np.array(window)[panel.has_data[window]]
    periods = with_data[-max(SPANS) :] if complete else with_data
    residuals, defined = transform(y, observed, window, panel, spec, periods)
    residuals *= defined
    latest = _latest(residuals, np.broadcast_to(defined, residuals.shape))
    for row, span in enumerate(SPANS):
        if span < len(with_data):  # over the whole window, residuals average to zero
            seen = defined[-span:].sum(axis=0)
            mean = ratio(residuals[-span:].sum(axis=0), seen)
            recent[row] = np.where(seen > 0, mean, latest)
    return recent


def _latest(residuals: Floats, defined: Bools) -> Floats:
    """Each unit's last residual that is defined."""
    latest, missed = residuals[-1].copy(), np.flatnonzero(~defined[-1])
    periods_back = defined[::-1, missed].argmax(axis=0)
    latest[missed] = residuals[-1 - periods_back, missed]
    return latest


# What a cohort's cells are regressed on, besides treatment.
#
# Covariates are interacted with treatment, and may be read at each cohort's own date.
# The learned baseline's recent residuals have one slope for the treated and the
# controls. A dose takes the place of the treatment dummy, and nothing is interacted
# with it. Regions are absorbed, and so have no rows of z.

MOST_DUMMIES = 500


@dataclass(frozen=True)
class RegressorCounts:
    """How many rows of z each kind of regressor has. They follow the constant."""

    covariates: int
    recent: int = 0
    dose_scale: float = 0.0  # what the dose's row was divided by; 0 if there is none

    @property
    def total(self) -> int:
        """p, which counts the constant."""
        return 1 + self.covariates + bool(self.dose_scale) + self.recent


@dataclass(frozen=True)
class Regressors:
    z: Floats  # (regressors, rows), multiplied by the root of the weight
    counts: RegressorCounts
    recent_scale: float = 1.0  # what the recent residuals were divided by
    region: Ints | None = None  # (rows,)

    @property
    def recent(self) -> Floats:
        return self.z[len(self.z) - self.counts.recent :]


def cohort_regressors(
    rows: Rows,
    cohort: int,
    panel: Panel,
    spec: Spec,
    learned: bool,
    dose: Floats | None = None,
) -> Regressors:
    """z = (1, covariates, dose, recent residuals), for every row.

    A fit with plain covariates alone gets `rows.z` itself. So does one with doses,
    unless `dose` gives each unit another than its first.
    """
    root = rows.z[0]
    parts = [rows.z]
    if panel.x.by_cohort:
        parts = [regressors_of(panel.for_cohort(cohort)) * root]
    per_dose = 0.0
    if dose is not None:
        per_dose = dose_scale(dose)
        parts = [parts[0][:-1], dose[None] * (root / per_dose)]
    elif panel.dose is not None:
        per_dose = dose_scale(panel.dose[:, 0])
    scale = 1.0
    if learned:
        recent, scale = _standardized_recent(rows, cohort, panel, spec)
        parts.append(recent)
    counts = RegressorCounts(len(panel.x.names), len(SPANS) * learned, per_dose)
    z = parts[0] if len(parts) == 1 else np.vstack(parts)
    return Regressors(z, counts, scale, panel.region)


def check_dummies(region: Ints, asked: str, advice: str) -> None:
    """Refuse what cannot absorb the regions, if their dummies would be too many."""
    if (number := len(np.unique(region))) > MOST_DUMMIES:
        raise EstimationError(
            f"{asked} needs a dummy for each of the {number:,} regions, and takes at "
            f"most {MOST_DUMMIES}. {advice}"
        )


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
    root, window = rows.z[0, untreated], panel.window(cohort, spec)
    total = root @ root
    recent -= np.outer(recent[:, untreated] @ root / total, rows.z[0])
    spread = np.linalg.norm(recent[:, untreated], axis=1).max()
    floor = 1e-4 * np.linalg.norm(rows.y[window.stop - 1, untreated])
    scale = float(max(spread, floor) / np.sqrt(total)) or 1.0
    return recent / scale, scale
