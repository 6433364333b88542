"""The sandwich covariance, on which every form but the classical one builds."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, ratio, totals
from ..._utils.sharing import once
from ...estimators.cells import Cells
from ...estimators.task import Model
from ...transform.controls import LEAD
from ...transform.cross_sections import Outcome
from ..combination import Combination
from .borrowed import Borrowed, Visibility, short_windows
from .clusters import Clusters, GroupSums
from .first_stage import through_covariate_means, through_period_effects, treated_shares
from .slopes import RobustSlopes, responses


class Sandwich:
    """White's (1980) covariance, `vce=hc0`, summed over clusters if there are any.

        V = P P',  where P[c, i] = w_ci e_ci

    for a regression whose cell c is estimated by w_c'y_c with residuals e_c. For other
    estimators P is their own influence function. A unit or cluster that is alone on its
    side of a cell has no residual, so its variance is borrowed from the others.

    A subclass rescales P. Literal twin: `tests.literal.influence`.
    """

    def __init__(self, cells: Cells, model: Model, outcome: Outcome | None) -> None:
        self._cells, self._model, self._outcome = cells, model, outcome
        self._clusters = None if model.panel.cluster is None else Clusters(model.panel)
        self._population = model.spec.estimand == "population"
        self._shared: dict[str, Any] = {}  # a joint test asks often for the same rows
        self._known_windows: dict[bool, list[tuple[Ints, Floats]]] = {}

    def influence(self, combination: Combination) -> Floats:
        """L P: (rows, units or clusters)."""
        make = partial(self._combined, combination, self._scores)
        return once(self._shared, "influence", make, combination)

    def variances(self, combination: Combination) -> tuple[Floats, Floats]:
        variance = np.einsum("kg,kg->k", *self._sides(combination))
        for weights, correction in _on_cells(combination, self._corrections):
            variance += np.sum((weights @ correction) * weights, axis=1)
        borrowed = self._borrowed_variances(combination)
        variance += borrowed
        df = self._df(combination, ratio(borrowed, variance))
        if self._slopes:
            df = self._slopes.lower_df(df, combination @ self._responses, variance)
        return variance, df

    def covariance(self, combination: Combination) -> Floats:
        left, right = self._sides(combination)
        covariance = left @ right.T + self._borrowed_covariance(combination)
        for weights, correction in _on_cells(combination, self._corrections):
            covariance += weights @ correction @ weights.T
        return (covariance + covariance.T) / 2

    def joint_df(self, combination: Combination, covariance: Floats) -> float:
        """Krishnamoorthy and Yu's (2004), where A_h is cohort h's part of V, over V:

        nu = K (K + 1) / sum of (tr(A_h^2) + tr(A_h)^2) / (n_h - 1)
        """
        left, right = self._sides(combination)
        cohort, size = self._cohorts(combination), len(covariance)
        borrowed = self._borrowed_covariance(combination)
        inverse = np.linalg.pinv(left @ right.T + borrowed, hermitian=True)
        parts = [(borrowed, self._most_df(combination).min())] if borrowed.any() else []
        if parts and not parts[0][1] > 0:  # a row has no error of its own
            return 0.0
        for code in np.unique(cohort[cohort >= 0]):
            inside = cohort == code
            part = left[:, inside] @ right[:, inside].T
            parts.append(((part + part.T) / 2, max(self._counts[inside].sum() - 1, 1)))
        total = 0.0
        for part, df in parts:
            share = part @ inverse
            total += (np.sum(share * share.T) + np.trace(share) ** 2) / df
        return size * (size + 1) / total

    def load(self, combination: Combination) -> float:
        """The sum over the rows of 1 / nu, each row taken alone.

        K / nu would say the same, but the joint nu is estimated far too high once K
        nears a cohort's size.
        """
        products = np.multiply(*self._sides(combination))
        cohort = self._cohorts(combination)
        parts = totals(products[:, cohort >= 0], cohort[cohort >= 0])
        borrowed = self._borrowed_variances(combination)
        total = parts.sum(axis=1) + borrowed
        sizes = np.bincount(cohort[cohort >= 0], self._counts[cohort >= 0])
        df = np.maximum(sizes - 1, 1)
        load = np.sum(ratio(parts, total[:, None]) ** 2 / df)
        if borrowed.any():
            load += np.sum(
                ratio(ratio(borrowed, total) ** 2, self._most_df(combination))
            )
        return float(load)

    @property
    def borrows(self) -> bool:
        return self._borrowed is not None

    def affordable(self, combination: Combination) -> bool:
        return True

    # The first term.

    @cached_property
    def _sums(self) -> GroupSums:
        return GroupSums.of(self._cells, self._model.panel)

    def _factors(self) -> Floats | None:
        """The small-sample factors on P: (samples, groups), or one column."""
        return None

    @cached_property
    def _plain_weights(self) -> Floats:
        cells = self._cells
        if cells.rows.are_moments:
            return alike_by_side(cells, cells.design.loading[:, :, 0])
        return cells.weights()

    @property
    def _counts(self) -> Floats:
        """The units or clusters that each column of P stands for."""
        if self._clusters is None:
            return self._cells.rows.count
        return np.ones(self._clusters.number)

    @cached_property
    def _scores(self) -> Floats:
        """P. Under estimand=population, the treated units' shares follow beneath it."""
        cells, groups = self._cells, self._sums.groups
        scores = self._own_scores()
        first_stage = through_period_effects(cells, self._model, self._outcome, groups)
        if first_stage is not None:
            scores = scores + first_stage
        if self._population:
            if (through_means := through_covariate_means(cells)) is not None:
                scores = scores + groups.sums(through_means)
            scores = np.vstack([scores, groups.sums(treated_shares(cells))])
        scores = self._sums.by_cluster(scores)
        if self._slopes:
            through_slopes = np.dot(self._responses, self._slopes.on(cells.rows))
            scores = np.vstack(
                [scores[: len(cells.keys)] - through_slopes, scores[len(cells.keys) :]]
            )
        return scores

    @cached_property
    def _slopes(self) -> RobustSlopes | None:
        return RobustSlopes.of(self._model) if self._model.slopes else None

    @property
    def _responses(self) -> Floats:
        return responses(self._cells, self._model, self._outcome)

    def _own_scores(self) -> Floats:
        """The part of P that comes through each cell's residuals: (cells, groups)."""
        cells, factors = self._cells, self._factors()
        if cells.influence is None and self._sums.groups.are_units:
            weights = self._plain_weights
            return times_residuals(
                weights if factors is None else weights * factors, cells
            )
        scores = self._sums.scores
        return scores if factors is None else scores * factors[cells.sample]

    def _combined(self, combination: Combination, scores: Floats) -> Floats:
        n_cells = len(self._cells.keys)
        combined = combination @ scores[:n_cells]
        if self._population:
            combined += combination.response_to_sizes(self._cells) @ scores[n_cells:]
        return combined

    def _sides(self, combination: Combination) -> tuple[Floats, Floats]:
        """L P, and what it is multiplied with."""
        influence = self.influence(combination)
        return influence, influence

    @property
    def _corrections(self) -> list[tuple[Ints, Floats]]:
        return self._cells.influence.corrections if self._cells.influence else []

    # The borrowed term.

    @cached_property
    def _visibility(self) -> Visibility:
        return Visibility(self._cells, self._model)

    @cached_property
    def _unseen(self) -> Bools | None:
        """The groups whose variance is borrowed, by sample: those alone on their
        side.
        """
        treated, control = (self._sums.sides == 1).T
        if not np.any((treated | control)[self._cells.sample[self._cells.estimated]]):
            return None
        sums = self._sums
        return (sums.treated & treated[:, None]) | (sums.control & control[:, None])

    @cached_property
    def _borrowed(self) -> Borrowed | None:
        if self._unseen is None or not self._unseen.any():
            return None
        return Borrowed(self._visibility, self._unseen)

    def _short_windows(self, combination: Combination) -> list[tuple[Ints, Floats]]:
        if self._borrowed is None or not self._outcome or self._model.panel.balanced:
            return []
        # The overall ATT needs no leads, which are half the work.
        kinds, known = self._cells.keys["kind"], self._known_windows
        leads = True in known or bool(np.any(kinds[combination.cells] == LEAD))
        if leads not in known:
            additions = short_windows(self._borrowed, self._model, self._outcome, leads)
            known[leads] = list(additions)
        return known[leads]

    def _borrowed_variances(self, combination: Combination) -> Floats:
        if self._borrowed is None:
            return np.zeros(len(combination))
        variance = self._borrowed.variances(combination)
        for weights, addition in _on_cells(
            combination, self._short_windows(combination)
        ):
            variance += np.sum((weights @ addition) * weights, axis=1)
        return variance

    def _borrowed_covariance(self, combination: Combination) -> Floats:
        if self._borrowed is None:
            return np.zeros((len(combination),) * 2)
        covariance = self._borrowed.covariance(combination)
        for weights, addition in _on_cells(
            combination, self._short_windows(combination)
        ):
            covariance += weights @ addition @ weights.T
        return covariance

    # Degrees of freedom.

    def _df(self, combination: Combination, borrowed_share: Floats) -> Floats:
        own = self._own_df(combination)
        if not borrowed_share.any():
            return own
        most = self._most_df(combination)
        spread = ratio((1 - borrowed_share) ** 2, own) + ratio(borrowed_share**2, most)
        mixed = np.minimum(ratio(np.ones(1), spread), np.maximum(own, most))
        return np.where(borrowed_share > 0, mixed, own)

    def _own_df(self, combination: Combination) -> Floats:
        """Of the first term alone."""
        if not self._cells.are_regressions:
            return np.where(combination.lengths > 0, np.inf, 0.0)
        return combination.row_df(self._cells, self._cells.design.df)

    def _most_df(self, combination: Combination) -> Floats:
        """nu_0: the residual degrees of freedom of each row's cells."""
        return combination.row_df(self._cells, self._residual_df)

    @cached_property
    def _residual_df(self) -> Floats:
        if self._clusters is None:
            return self._cells.design.df
        clusters = self._sums.clusters_in(self._sums.inside)
        return np.minimum(self._visibility.df, clusters - 1)

    def _cohorts(self, combination: Combination) -> Ints:
        """The cohort of each column of P that these rows use, and -1 for the others."""
        used = self._cells.members(combination.cells)
        if self._clusters is not None:
            return self._clusters.cohorts(used)
        return np.where(used, self._cells.rows.cohort, -1)


def alike_by_side(cells: Cells, values: Floats) -> Floats:
    """From a value for each side, (samples, 2), to one for each row, (samples, rows).

    Moment rows have their units' cross-products of residuals. So if all the units on a
    side have the same weight, it serves for those rows too.
    """
    return values[:, :1] * cells.treated + values[:, 1:] * cells.control


def times_residuals(weights: Floats, cells: Cells) -> Floats:
    """Each cell's residuals times its sample's weights, padded to (cells, units)."""
    scores = np.zeros((len(cells.keys), weights.shape[1]))
    for at, block in cells.blocks:
        arms = np.split(block.values, [block.n_own], axis=1)
        for units, residuals in zip((block.own, block.pool), arms, strict=True):
            by_cell = weights[cells.sample[at], units]
            if cells.are_regressions or by_cell.any():  # a ratio's side has one arm
                np.multiply(by_cell, residuals, out=scores[at, units])
    return scores


def _on_cells(
    combination: Combination, matrices: list[tuple[Ints, Floats]]
) -> list[tuple[Floats, Floats]]:
    """Each matrix, with the columns of L for its cells."""
    if not matrices:
        return []
    columns = []
    for cells, matrix in matrices:
        position = np.full(combination.shape[1], -1)
        position[cells] = np.arange(len(cells))
        # A last column takes the other cells.
        weights = np.zeros((len(combination), len(cells) + 1))
        weights[combination.rows, position[combination.cells]] = combination.weights
        columns.append((weights[:, :-1], matrix))
    return columns
