"""What the sampling of the slopes of varying() adds to the cells' covariance.

A cell's estimate is that at the true slopes, less D (estimated - true slopes), where D
is its estimate with the controls in place of the outcome. Arrays by slope are in the
coordinates of `Slopes.x`. Literal twin: `tests.literal_varying`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._utils.arrays import Floats, Ints, ratio, runs, totals
from ...estimators.cells import Cells
from ...estimators.task import Model
from ...transform.cross_sections import Outcome
from ...transform.regressors import recent_residuals
from ...transform.rows import Rows, as_adjusted, regressors_of
from ...transform.varying import Slopes
from ..combination import Combination


def responses(cells: Cells, model: Model, outcome: Outcome | None) -> Floats:
    """D: (cells, slopes)."""
    assert model.slopes is not None
    if responses not in cells.shared:
        each = [_response(x, cells, model, outcome) for x in model.slopes.columns]
        cells.shared[responses] = np.column_stack(each) @ model.slopes.back
    return cells.shared[responses]


def _response(x: Floats, cells: Cells, model: Model, outcome: Outcome | None) -> Floats:
    """How far each cell moves if `x`, periods by units, is added to the outcome.

    The estimator's weights, and the slopes of a learned baseline, are held as they are.
    """
    assert model.slopes is not None and outcome is not None
    panel, spec = model.slopes.panel, model.spec
    rows = as_adjusted(_on_rows(x, cells.rows, model.slopes), panel, spec)
    response = np.zeros(len(cells.keys))
    for (at, block), (run, _) in zip(cells.blocks, cells.regressor_runs, strict=True):
        keys, sample = cells.keys[at], cells.sample[at] - run.start
        cohort, weights = int(keys["cohort"][0]), cells.weights(run)
        y, seen = rows.for_cohort(cohort).y, rows.observed
        if panel.balanced:  # all have one transformation, so sum over the units first
            y, weights = y @ weights.T, np.eye(len(weights))
        else:
            units = np.r_[block.own, block.pool]
            y, seen, weights = y[:, units], seen[:, units], weights[:, units]
        made = outcome(y, seen, keys, panel, spec)
        if cells.baseline_slopes is not None:
            recent = recent_residuals(y, seen, cohort, panel, spec)
            made = made - cells.baseline_slopes[at] @ recent
        response[at] = np.einsum("ci,ci->c", made, weights[sample])
    return response * cells.estimated


def _on_rows(x: Floats, rows: Rows, slopes: Slopes) -> Rows:
    """A cell's weights are linear in z, so stand-ins need only x's projection on z."""
    panel = slopes.panel
    if len(rows.cohort) == panel.n_units:
        return rows.with_outcome(x)
    z, projections = regressors_of(panel), []
    for few, many in zip(runs(rows.cohort), runs(panel.cohort), strict=True):
        weighted = z[:, many] * slopes.weight[many]
        inverse = np.linalg.pinv(weighted @ z[:, many].T, rcond=1e-13, hermitian=True)
        projections.append(x[:, many] @ weighted.T @ inverse @ rows.z[:, few])
    return replace(rows, y=np.hstack(projections))


class ClassicalSlopes:
    """All units have one serial covariance S, as the classical errors assume.

    The slopes have the covariance B, the sum of v_i x_i'S x_i. Their covariance C with
    a cell is that cell's estimate for the outcome S x_i.
    """

    def __init__(self, cells: Cells, model: Model, outcome: Outcome | None) -> None:
        assert model.slopes is not None
        slopes = model.slopes
        self._d = responses(cells, model, outcome)
        c = [_response(x, cells, model, outcome) for x in slopes.smoothed]
        self._half = self._d @ classical_covariance(slopes) / 2 - np.column_stack(c)

    def variances(self, combination: Combination) -> Floats:
        return 2 * np.sum((combination @ self._d) * (combination @ self._half), axis=1)

    def covariance(self, combination: Combination) -> Floats:
        """D B D' - C D' - D C'."""
        half = (combination @ self._d) @ (combination @ self._half).T
        return half + half.T


def classical_covariance(slopes: Slopes) -> Floats:
    """B."""
    return np.einsum("kti,lti->kli", slopes.x, slopes.smoothed) @ slopes.weight


class RobustSlopes:
    """Each unit's or cluster's influence on the slopes."""

    def __init__(self, slopes: Slopes, cluster: Ints | None, plain: bool) -> None:
        self._slopes, self._cluster, self._plain = slopes, cluster, plain

    @classmethod
    def of(cls, model: Model) -> RobustSlopes:
        assert model.slopes is not None
        return cls(model.slopes, model.slopes.panel.cluster, model.spec.vce == "hc0")

    def on(self, rows: Rows) -> Floats:
        """The influence, with a column for each cluster, or else for each row."""
        return self.influence if rows.carried is None else rows.carried

    @cached_property
    def influence(self) -> Floats:
        """(slopes, clusters). Unless plain, each is scaled by (I - H)^(-1/2), as under
        cr2, where H is the cluster's share of the information.
        """
        scores = self.sums(self._slopes.scores)
        if self._plain:
            return scores
        if len(scores) == 1:
            return scores * _inflation(self.shares[0])
        leverage, directions = np.linalg.eigh(self.shares.T)
        along = np.einsum("gkj,kg->gj", directions, scores) * _inflation(leverage)
        return np.einsum("gkj,gj->kg", directions, along)

    @cached_property
    def shares(self) -> Floats:
        """H: (slopes, slopes, clusters)."""
        return self.sums(self._slopes.information)

    def df(self, loadings: Floats) -> Floats:
        return np.maximum(self.sizes(loadings) - 1, 1)

    def sizes(self, loadings: Floats) -> Floats:
        """The effective number of clusters behind each combination of the slopes.

        It is 1 over the sum of their squared shares of its variance, if all units were
        equally noisy.
        """
        pairs = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
        parts = self._variance_parts
        squares = np.linalg.multi_dot([pairs, parts, parts.T]) * pairs
        return ratio((pairs @ parts.sum(axis=1)) ** 2, squares.sum(axis=1))

    def lower_df(self, df: Floats, loadings: Floats, variance: Floats) -> Floats:
        """Satterthwaite's, where few clusters lie behind much of a row's variance."""
        squares = np.sum(loadings @ (self.influence @ self.influence.T) * loadings, 1)
        share = np.minimum(ratio(squares, variance), 1)
        spread = ratio((1 - share) ** 2, df) + share**2 / self.df(loadings)
        return np.where(np.isinf(df), df, np.minimum(df, ratio(np.ones(1), spread)))

    @cached_property
    def _variance_parts(self) -> Floats:
        parts = self.sums(self._slopes.information * self._slopes.weight)
        return parts.reshape(-1, parts.shape[-1])

    def sums(self, by_unit: Floats) -> Floats:
        if self._cluster is None:
            return by_unit
        sums = totals(by_unit.reshape(-1, by_unit.shape[-1]), self._cluster)
        return sums.reshape(*by_unit.shape[:-1], -1)


def _inflation(leverage: Floats) -> Floats:
    """A cluster that has all the information has no residual to scale."""
    return np.where(leverage < 1 - 1e-9, 1 - leverage, 1.0) ** -0.5
