"""The rows of the regressions: the units, or a few stand-ins for each cohort."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._utils.arrays import Bools, Floats, Ints, runs
from .._utils.sharing import once
from ..data.panel import Covariates, Panel
from ..formula import Spec
from .period_effects import PeriodEffects


@dataclass(frozen=True)
class Rows:
    """Sorted by cohort, and times the root of the weight, so that OLS gives WLS."""

    y: Floats  # (periods, rows), 0 where not observed
    observed: Bools  # (periods, rows), or one column in a balanced panel
    z: Floats  # `regressors_of` the panel, by rows
    count: Floats  # (rows,) sums, over a cohort, to its number of units
    cohort: Ints
    groups: Panel | None = None  # if each row is a group's mean, the panel of those
    # Under last(x) and unbalanced=adjust, `y` net of each cohort's own period effects.
    by_cohort: Mapping[int, Floats] | None = None
    # Under family=poisson: a side's fitted values are in proportion to these.
    size: Floats | None = None
    carried: Floats | None = None  # (columns, rows): see `moment_rows`
    # Work that all the cells made from these rows share.
    shared: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def are_moments(self) -> bool:
        """Whether some cohort's rows are those of `moment_rows`."""
        return not self.count.all()

    @property
    def weight(self) -> Floats:
        """Sums, over a cohort, to its total weight."""
        return self.z[0] ** 2

    def with_outcome(self, y: Floats) -> Rows:
        """The same units with another outcome, periods by units."""
        scaled = np.multiply(y, self.z[0], order="C")
        scaled *= self.observed
        return replace(self, y=scaled, by_cohort=None)

    def for_cohort(self, cohort: int) -> Rows:
        """The rows with the outcome that this cohort's cells use."""
        if self.by_cohort is None:
            return self
        return replace(self, y=self.by_cohort[cohort], by_cohort=None)


def unit_rows(panel: Panel, spec: Spec) -> Rows:
    """One row a unit."""
    observed = (
        panel.complete if panel.balanced else np.ascontiguousarray(panel.observed.T)
    )
    # Every transformation removes a unit's level; doing so first saves the digits of
    # outcomes near 1e9.
    level = (
        panel.y[:, 0]
        if panel.balanced
        else panel.y[np.arange(panel.n_units), panel.observed.argmax(axis=1)]
    )
    y = np.subtract(panel.y.T, level, order="C")
    if not observed.all():
        np.copyto(y, 0.0, where=~observed)
    z = regressors_of(panel)
    if panel.weights is not None:
        root = np.sqrt(relative_weights(panel))
        y, z = y * root, z * root
    rows = Rows(y, observed, z, np.ones(panel.n_units), panel.cohort)
    return as_adjusted(rows, panel, spec)


def as_adjusted(rows: Rows, panel: Panel, spec: Spec) -> Rows:
    """The units' rows, less the period effects if `unbalanced=adjust` removes any."""
    if panel.balanced or spec.unbalanced != "adjust":
        return rows
    y = rows.y / rows.z[0]

    def net(cohort: int | None) -> Floats:
        effects = period_effects(rows, panel, spec, cohort).fitted(y)
        return rows.with_outcome(y - effects).y

    if not (panel.has_dated_covariates and len(panel.cohorts)):
        adjusted = replace(rows, y=net(None))
        adjusted.shared[PeriodEffects] = rows.shared[PeriodEffects]
        return adjusted
    by_cohort = {cohort: net(cohort) for cohort in panel.cohorts.tolist()}
    return replace(rows, y=by_cohort[min(by_cohort)], by_cohort=by_cohort)


def period_effects(
    rows: Rows, panel: Panel, spec: Spec, cohort: int | None
) -> PeriodEffects:
    """The estimate and its errors share them, unless each cohort has its own."""
    store = {} if panel.has_dated_covariates and cohort is not None else rows.shared
    return once(store, PeriodEffects, lambda: PeriodEffects(panel, spec, cohort), panel)


def allows_stand_ins(panel: Panel) -> bool:
    """Whether cells take whole cohorts, with the same covariates in every cell."""
    return panel.balanced and panel.region is None and not panel.has_dated_covariates


def moment_rows(panel: Panel, carried: Floats | None = None) -> Rows:
    """A balanced panel in which a few rows stand in for each large cohort.

    With A the cohort's (units, columns) array of z and y, and W its weights, the
    stand-ins R are (columns, columns), and

        R'R = A'WA

    Least squares and its classical covariance read the data only through A'WA, so they
    give the same answer on these rows as on the units. Where `allows_stand_ins` fails,
    every unit keeps its own row. `carried`, (columns, units), holds further columns of
    A. Literal twin: `tests.literal.cells`, on the units.
    """
    z, weights = regressors_of(panel), relative_weights(panel)
    if not allows_stand_ins(panel):
        root, y = (
            np.sqrt(weights),
            np.subtract(filled(panel).T, panel.y[:, 0], order="C"),
        )
        ones = np.ones(panel.n_units)
        return Rows(y * root, panel.complete, z * root, ones, panel.cohort)
    blocks, counts, p, y = [], [], len(z), filled(panel)
    if carried is not None:
        z = np.vstack([z, carried])
    for cohort in runs(panel.cohort):
        block, count = _stand_ins(z[:, cohort].T, y[cohort], weights[cohort])
        blocks.append(block)
        counts.append(count)
    stacked = np.concatenate(blocks).T
    y = np.concatenate([np.zeros((1, stacked.shape[1])), stacked[len(z) :]])
    cohort_of_row = np.repeat(np.unique(panel.cohort), [len(count) for count in counts])
    return Rows(
        y,
        panel.complete,
        stacked[:p].copy(),
        np.concatenate(counts),
        cohort_of_row,
        carried=None if carried is None else stacked[p : len(z)],
    )


def _stand_ins(z: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A row of means, then a triangular factor of the deviations from them."""
    data = np.empty((len(y), z.shape[1] + y.shape[1] - 1))
    data[:, : z.shape[1]] = z
    np.subtract(y[:, 1:], y[:, :1], out=data[:, z.shape[1] :])
    if len(data) <= 2 * data.shape[1]:
        return data * np.sqrt(weights)[:, None], np.ones(len(data))
    mean = weights @ data / weights.sum()
    data -= mean
    if np.ptp(weights) > 0 or weights[0] != 1:
        data *= np.sqrt(weights)[:, None]
    block = np.zeros((data.shape[1], data.shape[1]))
    block[0], block[1:, 1:] = (
        mean * np.sqrt(weights.sum()),
        _triangular_factor(data[:, 1:]),
    )
    block[0, 0] = np.sqrt(weights.sum())
    return block, np.r_[len(data), np.zeros(len(block) - 1)]


def _triangular_factor(data: Floats) -> Floats:
    """R with R'R = data'data: by Cholesky, unless squaring costs too many digits."""
    gram = data.T @ data
    zeros = np.diag(gram.diagonal() == 0)  # such as the controls' doses
    try:
        factor = np.linalg.cholesky(gram + zeros).T
        if np.all(np.diag(factor) ** 2 > 1e-4 * np.diag(gram)):
            return factor - zeros
    except np.linalg.LinAlgError:
        pass
    return np.asarray(np.linalg.qr(data, mode="r"))


def regressors_of(panel: Panel) -> Floats:
    """The constant, the standardized covariates, and any first dose over its scale."""
    z = standardized(panel.x)
    if panel.dose is None:
        return z
    return np.vstack([z, panel.dose[:, 0] / dose_scale(panel.dose[:, 0])])


def dose_scale(doses: Floats) -> float:
    return float(np.abs(doses).max()) or 1.0


def standardized(covariates: Covariates) -> Floats:
    """A constant and the centred, rescaled covariates, one column a unit."""
    z = np.ones((1 + len(covariates.names), len(covariates.values)))
    if covariates.names:
        centre, scale = covariates.centre_and_scale
        z[1:] = ((covariates.values - centre) / scale).T
    return z


def relative_weights(panel: Panel) -> Floats:
    """The weights, with mean 1."""
    return (
        np.ones(panel.n_units)
        if panel.weights is None
        else panel.weights / panel.weights.mean()
    )


def filled(panel: Panel) -> Floats:
    """A balanced panel's outcomes, which have no change in the columns without data."""
    return (
        np.where(panel.has_data, panel.y, panel.y[:, :1]) if panel.skipped else panel.y
    )
