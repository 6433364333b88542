"""`vce=adaptive`: residuals for what they show, and a model only for the rest."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, ranks, ratio, runs, totals
from ..._utils.sharing import once
from ...estimators.cells import Cells
from ...estimators.task import Model
from ...transform.cross_sections import Outcome
from ...transform.rows import unit_rows
from ..combination import Combination
from .borrowed import LEAST_BORROWED
from .sandwich import Sandwich
from .variance_model import RelativeVariances

_MOST_STEPS = 100


def adaptive(cells: Cells, model: Model, outcome: Outcome | None) -> Adaptive:
    form = AdaptiveFromMoments if cells.rows.are_moments else Adaptive
    return form(cells, model, outcome)


class Adaptive(Sandwich):
    """The sandwich of the units or clusters, plus the variance that it cannot see.

        V = P P' + S * (F F')

    The second term is in `borrowed.py`. It vanishes in large samples; with one treated
    unit and equal variances V is close to the papers' exact variance.
    Literal twin: `tests.literal_adaptive.covariance`.
    """

    @cached_property
    def _unseen(self) -> Bools:
        return self._visibility.hidden > 0

    def _factors(self) -> Floats:
        """hc2's, for the groups whose variance is not borrowed."""
        factors = 1 - np.clip(self._visibility.leverage, 0, LEAST_BORROWED)
        factors[self._unseen] = 1
        return 1 / np.sqrt(factors)

    def _df(self, combination: Combination, borrowed_share: Floats) -> Floats:
        """Satterthwaite's, from the shares of the variance that the model expects.

            1 / nu = sum of g_j^2 n_j / (n_j - 1) + g_0^2 / nu_0

        Group j, one of n_j in its cohort, shows g_j, and g_0 is borrowed on nu_0 df.
        """
        shares, df = self._pooled_parts(combination)
        most = self._most_df(combination)
        spread = shares**2 @ (1 / df) + ratio((1 - shares.sum(axis=1)) ** 2, most)
        return np.minimum(ratio(np.ones(1), spread), most)

    def load(self, combination: Combination) -> float:
        df = self._df(combination, np.zeros(0))
        return float(np.sum(1 / df)) if df.all() else np.inf

    def joint_df(self, combination: Combination, covariance: Floats) -> float:
        """The Wishart matrix whose inverse has the same mean as that of V.

        V is a sum of parts with n_h degrees of freedom and shares g_kh of row k. Its
        expected inverse Q solves Q_k = 1 / sum of g_kh / (1 + d_h), d_h = g_h'Q / n_h
        (Bai and Silverstein, 2010, chapter 6), and a Wishart's is nu / (nu - K).
        Matching the variance of V instead, as for one row, rejects far too seldom.
        """
        shares, df = self._parts(combination)
        most = self._most_df(combination).min()
        if not most > 0:  # a row has no error of its own
            return 0.0
        # The classical formula takes v as known, as it nearly is when groups are alike.
        if self._borrowed is not None and (unlike := self._visibility.model.unlike) < 1:
            multiple = self._borrowed.df_multiple(combination, covariance)
            most *= unlike + (1 - unlike) * multiple
        shares, df = np.c_[shares, 1 - shares.sum(axis=1)], np.r_[df, most]
        inverse = np.ones(len(shares))
        for _ in range(_MOST_STEPS):
            previous, inverse = inverse, 1 / (shares @ (df / (df + inverse @ shares)))
            if np.abs(inverse - previous).max() < 1e-7 * (inverse.max() - 1):
                break
        mean = inverse.mean()
        return float(min(len(shares) * mean / (mean - 1), most))

    def expected_shown(self, combination: Combination) -> Floats:
        """The variance that each row's residuals should show, in the units of v."""
        return self._expected(*self._by_sample(combination))[0].sum(axis=1)

    def _parts(self, combination: Combination) -> tuple[Floats, Floats]:
        """The share of each row's variance that each cluster should show, and its df.

        They are worked out as if a group had one error, common to the row's cells.
        """
        make = partial(self._parts_anew, combination)
        return once(self._shared, "parts", make, combination)

    def _parts_anew(self, combination: Combination) -> tuple[Floats, Floats]:
        shown, borrowed = self._expected(*self._by_sample(combination))
        total, groups = shown.sum(axis=1) + borrowed, self._sums.groups
        df = 1 - 1 / np.maximum(np.bincount(groups.cohort)[groups.cohort], 2)
        if self._clusters is not None:
            _, cluster = np.unique(groups.cluster, return_inverse=True)
            shown = totals(shown, cluster)
            df = np.bincount(cluster, df) / np.bincount(cluster)
        return ratio(shown, total[:, None]), df

    def _pooled_parts(self, combination: Combination) -> tuple[Floats, Floats]:
        """Any parts with the same sums of g and of g^2 / df."""
        return self._parts(combination)

    def _by_sample(self, combination: Combination) -> tuple[Floats, Ints]:
        """Each row's total weight on each sample that is used, and those samples."""
        sample = self._cells.sample[combination.cells]
        used, position = ranks(sample)
        weights = np.bincount(
            combination.rows * len(used) + position,
            np.abs(combination.weights),
            len(combination) * len(used),
        )
        return weights.reshape(len(combination), -1), used

    def _expected(self, by_sample: Floats, samples: Ints) -> tuple[Floats, Floats]:
        """Each row's variance: what each group shows, and all that is borrowed.

        `by_sample` holds the rows' weights on these samples.
        """
        visibility = self._visibility
        amplitudes, borrowed = np.abs(visibility.weights[samples]), np.zeros(1)
        if self._borrowed is not None:
            groups = self._borrowed.groups
            amplitudes[:, groups] *= np.sqrt(1 - visibility.hidden[:, groups][samples])
            hidden = by_sample @ np.abs(self._borrowed.f[samples])
            borrowed = np.sum(hidden**2, axis=1)
        return (by_sample @ amplitudes) ** 2 * visibility.v, borrowed


class AdaptiveFromMoments(Adaptive):
    """The same for large cohorts of equally weighted units, none of which borrows.

    A unit's weight and leverage are then both 1/n, for a side of n.
    """

    @cached_property
    def _borrowed(self) -> None:
        return None

    def _factors(self) -> Floats:
        return 1 / np.sqrt(1 - np.abs(self._plain_weights))

    @cached_property
    def _v(self) -> Floats:
        panel, spec = self._model.panel, self._model.spec
        rows = unit_rows(panel, spec)
        return RelativeVariances(rows, self._sums.groups, panel, spec).v

    def _expected(self, by_sample: Floats, samples: Ints) -> tuple[Floats, Floats]:
        by_cohort = self._squared_weights(by_sample, samples)
        return by_cohort[:, self._cohort] * self._v, np.zeros(1)

    def _pooled_parts(self, combination: Combination) -> tuple[Floats, Floats]:
        """One part a cohort, whose units' shares differ only by their v."""
        n, sums, squares = self._sums_of_v
        shown = self._squared_weights(*self._by_sample(combination)) * sums
        shares = ratio(shown, shown.sum(axis=1, keepdims=True))
        return shares, (1 - 1 / n) * sums**2 / squares

    def _squared_weights(self, by_sample: Floats, samples: Ints) -> Floats:
        """Of a unit in each row: (rows, cohorts)."""
        first_rows = [cohort.start for cohort in runs(self._cells.rows.cohort)]
        return (by_sample @ np.abs(self._plain_weights[:, first_rows][samples])) ** 2

    @cached_property
    def _cohort(self) -> Ints:
        """Each unit's, numbered from 0."""
        cohort = self._model.panel.cohort
        return np.cumsum(np.diff(cohort, prepend=cohort[0]) > 0)

    @cached_property
    def _sums_of_v(self) -> list[Floats]:
        """Of 1, v and v^2, by cohort."""
        return [np.bincount(self._cohort, self._v**power) for power in range(3)]
