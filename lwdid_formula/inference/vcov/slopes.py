"""What the sampling of the slopes of varying() adds to the cells' covariance.

A cell's estimate is that at the true slopes, less D (estimated - true slopes), where D
is its estimate with the controls in place of the outcome. Arrays by slope are in the
coordinates of `Slopes.x`. Literal twin: `tests.literal_varying`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._utils.arrays import Bools, Floats, ratio, runs, totals
from ...estimators.cells import Cells
from ...estimators.task import Model
from ...transform.controls import from_treatment_on
from ...transform.cross_sections import Outcome
from ...transform.regressors import recent_residuals
from ...transform.rows import Rows, as_adjusted, regressors_of
from ...transform.varying import Slopes
from ..combination import Combination


def responses(cells: Cells, model: Model, outcome: Outcome | None) -> Floats:
    """D: (cells, slopes)."""
    slopes = model.slopes
    assert slopes is not None
    if responses not in cells.shared:
        each = [
            _response(_on_rows(slopes, cells.rows, at), cells, model, outcome)
            for at in range(len(slopes.x))
        ]
        cells.shared[responses] = np.column_stack(each) @ slopes.back
    return cells.shared[responses]


def _response(
    rows: Rows, cells: Cells, model: Model, outcome: Outcome | None
) -> Floats:
    """How far each cell moves if the outcome of `rows` is added to its own.

    The estimator's weights, and the slopes of a learned baseline, are held as they are.
    """
    assert model.slopes is not None and outcome is not None
    panel, spec = model.slopes.panel, model.spec
    rows, response = as_adjusted(rows, panel, spec), np.zeros(len(cells.keys))

    def transformed(y: Floats, seen: Bools, at: slice) -> Floats:
        made = outcome(y, seen, cells.keys[at], panel, spec)
        if cells.baseline_slopes is None:
            return made
        cohort = int(cells.keys["cohort"][at.start])
        recent = recent_residuals(y, seen, cohort, panel, spec)
        return made - cells.baseline_slopes[at] @ recent

    for (at, block), (run, _) in zip(cells.blocks, cells.regressor_runs, strict=True):
        if at.start == at.stop:
            continue
        y, seen = rows.for_cohort(int(cells.keys["cohort"][at.start])).y, rows.observed
        numbers = np.arange(at.start, at.stop)
        if panel.balanced:  # all have one transformation, so sum over the units first
            made = transformed(y @ cells.weights(run).T, seen, at)
            response[at] = made[numbers - at.start, cells.sample[at] - run.start]
            continue
        for arm in (block.own, block.pool):
            if arm.start < arm.stop:
                made = transformed(y[:, arm], seen[:, arm], at)
                response[at] += cells.apply(numbers, made, arm)
    return response * cells.estimated


def _on_rows(slopes: Slopes, rows: Rows, at: int, net: bool = False) -> Rows:
    """The rows with a control as their outcome; if `net`, as `Slopes.x` has it.

    A cell's weights are linear in z, so stand-ins need only its projection on z.
    """
    panel, x = slopes.panel, (slopes.x if net else slopes.columns)[at]
    if len(rows.cohort) == panel.n_units:
        return rows.with_outcome(x)
    if (key := (_on_rows, at, net)) not in slopes.shared:
        z, slopes.shared[key] = regressors_of(panel), []
        for units in runs(panel.cohort):
            weighted = z[:, units] * slopes.weight[units]
            moments = weighted @ z[:, units].T, weighted @ x[:, units].T
            slopes.shared[key].append(np.linalg.lstsq(*moments, rcond=1e-13)[0].T)
    pairs = zip(slopes.shared[key], runs(rows.cohort), strict=True)
    return replace(rows, y=np.hstack([each @ rows.z[:, own] for each, own in pairs]))


def pass_on(cells: Cells, fewer: Cells) -> None:
    """Give the cells without their leads what is known of D."""
    if fewer is not cells and responses in cells.shared:
        fewer.shared[responses] = cells.shared[responses][from_treatment_on(cells.keys)]


class ClassicalSlopes:
    """All units have one serial covariance S, as the classical errors assume.

    The slopes have the covariance B, the sum of v_i x_i'S x_i. Their covariance C with
    a cell is that cell's estimate for the outcome S x_i.
    """

    def __init__(self, cells: Cells, model: Model, outcome: Outcome | None) -> None:
        assert model.slopes is not None
        slopes = model.slopes
        self._d = responses(cells, model, outcome)
        c = []
        for at in range(len(slopes.x)):
            rows = _on_rows(slopes, cells.rows, at, net=True)
            rows = replace(rows, y=slopes.serial_covariance @ rows.y * rows.observed)
            c.append(_response(rows, cells, model, outcome))
        self._half = self._d @ slopes.classical_covariance / 2 - np.column_stack(c)

    def variances(self, combination: Combination) -> Floats:
        return 2 * np.sum((combination @ self._d) * (combination @ self._half), axis=1)

    def covariance(self, combination: Combination) -> Floats:
        """D B D' - C D' - D C'."""
        half = (combination @ self._d) @ (combination @ self._half).T
        return half + half.T


class RobustSlopes:
    """Each unit's or cluster's influence on the slopes."""

    def __init__(self, slopes: Slopes, plain: bool) -> None:
        # Not `slopes` itself, which holds this: a cycle would keep both in memory.
        self._cluster, self._plain = slopes.panel.cluster, plain
        self._scores = self._sums(slopes.scores)
        self.shares = self._sums(slopes.information)  # H: (slopes, slopes, clusters)
        parts = self._sums(slopes.information * np.sqrt(slopes.weight))
        self._variance_parts = parts.reshape(-1, parts.shape[-1])

    @classmethod
    def of(cls, model: Model) -> RobustSlopes:
        assert model.slopes is not None
        shared, plain = model.slopes.shared, model.spec.vce == "hc0"
        if (cls, plain) not in shared:
            shared[cls, plain] = cls(model.slopes, plain)
        return shared[cls, plain]

    def on(self, rows: Rows) -> Floats:
        """The influence, with a column for each cluster, or else for each row."""
        return self.influence if rows.carried is None else rows.carried

    @cached_property
    def influence(self) -> Floats:
        """(slopes, clusters). Unless plain, each is scaled by (I - H)^(-1/2), as under
        cr2, where H is the cluster's share of the information.
        """
        scores = self._scores
        if self._plain:
            return scores
        if len(scores) == 1:
            return scores * _inflation(self.shares[0])
        leverage, directions = np.linalg.eigh(self.shares.T)
        along = np.einsum("gkj,kg->gj", directions, scores) * _inflation(leverage)
        return np.einsum("gkj,gj->kg", directions, along)

    def df(self, loadings: Floats) -> Floats:
        return np.maximum(self.sizes(loadings) - 1, 1)

    def sizes(self, loadings: Floats) -> Floats:
        """The effective number of clusters behind each combination of the slopes.

        It is 1 over the sum of their squared shares of its variance. A unit's noise is
        taken to fall with the root of its weight: on real panels, equal noise gives
        intervals that are too long, and inverse variances ones that are too short.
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

    def _sums(self, by_unit: Floats) -> Floats:
        if self._cluster is None:
            return by_unit
        sums = totals(by_unit.reshape(-1, by_unit.shape[-1]), self._cluster)
        return sums.reshape(*by_unit.shape[:-1], -1)


def _inflation(leverage: Floats) -> Floats:
    """A cluster that has all the information has no residual to scale."""
    return np.where(leverage < 1 - 1e-9, 1 - leverage, 1.0) ** -0.5
