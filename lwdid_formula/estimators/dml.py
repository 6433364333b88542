"""Double machine learning: the doubly robust score, with cross-fitted learners."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .._utils.arrays import Floats, Ints, ratio
from .._utils.checks import require
from .._utils.notes import some
from ..data.panel import Panel
from .by_sample import by_sample
from .propensity import odds_weights, remark_on_overlap, trimmed
from .task import CohortEstimator, Learners, NotEstimable, Sample, SampleEstimate, Task
from .weighting import doubly_robust

_MOST_FOR_SQUARES = 10


def dml(task: Task) -> CohortEstimator:
    panel, spec = task.model.panel, task.model.spec
    return by_sample(
        task,
        CrossFitter(
            panel, task.model.learners, spec.folds or 5, spec.seed or 0, spec.trim
        ),
    )


class CrossFitter:
    """`doubly_robust`, with each unit's two predictions from the other folds.

        e_i = Y_i - m(X_i)      odds_i = p(X_i) / (1 - p(X_i))

    Here m is learned on the controls, and p on all. `sample.y` is (cells, units). A
    unit, or a whole cluster, stays in the same fold in every cell. Literal twin:
    `test_dml_is_the_cross_fitted_doubly_robust_score`.
    """

    def __init__(
        self,
        panel: Panel,
        learners: Learners,
        folds: int,
        seed: int,
        trim: float | None,
    ) -> None:
        require("sklearn", "ml", "estimator=dml")
        self._fold = _assign_folds(panel, folds, np.random.default_rng(seed))
        self._panel, self._learners, self._seed, self._trim = (
            panel,
            learners,
            seed,
            trim,
        )

    def __call__(self, sample: Sample) -> SampleEstimate:
        fold, d = self._fold[sample.units], sample.d
        if (
            min(len(np.unique(fold[arm])) for arm in (d, ~d)) < 2
            or len(d) - sample.n1 < 5
        ):
            raise NotEstimable(
                "there are too few treated units or controls to cross-fit on "
                f"{some(sample.ps_names)}. Use estimator=ra"
            )
        given_x = np.hstack(
            [self._panel.x.values[sample.units], sample.x[sample.shared].T]
        )
        given_ps = self._panel.ps.values[sample.units]
        x = self._features(sample.x, given_x, self._learners.outcome)
        ps = self._features(sample.ps, given_ps, self._learners.propensity)
        predicted, probability = np.empty(sample.y.shape), np.empty(len(d))
        try:
            for held_out in fold == np.unique(fold)[:, None]:
                train, controls = ~held_out, ~held_out & ~d
                predicted[:, held_out] = self._outcomes(
                    x[controls],
                    sample.y[:, controls],
                    sample.weight[controls],
                    x[held_out],
                )
                probability[held_out] = self._scores(
                    ps[train], d[train], sample.weight[train], ps[held_out]
                )
        except (ValueError, TypeError) as error:
            raise NotEstimable(f"a learner failed ({error})") from None
        log_odds = scipy.special.logit(np.maximum(probability, 1e-12))
        bounded = np.minimum(log_odds, 30)
        keep = trimmed(sample, bounded, self._trim)
        if (
            np.any(probability[keep & ~d] >= 1)
            or probability[~d].max() < 0.5 < probability[d].min()
        ):
            raise NotEstimable(
                f"the propensity learner finds no overlap in {some(sample.ps_names)}. "
                "Use a smoother learner, other ps= terms, or trim="
            )
        kept = sample.subset(keep)
        control_weights = odds_weights(kept, log_odds[keep])
        remark_on_overlap(kept, bounded[keep], control_weights)
        return doubly_robust(kept, (sample.y - predicted)[:, keep], control_weights)

    @staticmethod
    def _features(standardized: Floats, raw: Floats, learner: Any) -> Floats:
        """A user's learner gets the covariates; ours, squares and products too."""
        if len(standardized) == 1:
            return standardized.T
        if learner is not None:
            return raw
        x = standardized[1:] - standardized[1:].mean(axis=1, keepdims=True)
        x = ratio(x, x.std(axis=1, keepdims=True))
        first, second = np.triu_indices(len(x) if len(x) <= _MOST_FOR_SQUARES else 0)
        # Bounded in the tails, where a quadratic would give one control all the weight.
        inner = np.clip(x, -3, 3)
        return np.vstack([x, inner[first] * inner[second] / 3]).T

    def _outcomes(self, x: Floats, y: Floats, weight: Floats, new: Floats) -> Floats:
        from sklearn.linear_model import RidgeCV

        if self._learners.outcome is None:
            if len(x) == 1:  # leaving one out cannot choose a penalty, and none matters
                return np.repeat(y, len(new), axis=1)
            ridge = RidgeCV(alphas=np.logspace(-2, 4, 13), alpha_per_target=True)
            return self._fitted(ridge, x, y.T, weight).predict(new).T
        return np.array(
            [
                self._fitted(self._learners.outcome, x, cell, weight).predict(new)
                for cell in y
            ]
        )

    def _scores(self, x: Floats, d: Floats, weight: Floats, new: Floats) -> Floats:
        from sklearn.linear_model import LogisticRegression

        learner = self._learners.propensity
        if learner is None:
            if not np.ptp(x, axis=0).any():  # as under ps=1, where the solver may warn
                return np.full(len(new), np.average(d, weights=weight))
            learner = LogisticRegression(C=0.3, solver="newton-cholesky")
        return self._fitted(learner, x, d.astype(int), weight).predict_proba(new)[:, 1]

    def _fitted(self, learner: Any, x: Floats, y: Floats, weight: Floats) -> Any:
        from sklearn.base import clone
        from sklearn.pipeline import Pipeline

        model = clone(learner)
        unseeded = [
            key
            for key, value in model.get_params().items()
            if key.endswith("random_state") and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, self._seed))
        if self._panel.weights is None:
            return model.fit(x, y)
        step = f"{model.steps[-1][0]}__" if isinstance(model, Pipeline) else ""
        return model.fit(x, y, **{f"{step}sample_weight": weight})


def _assign_folds(panel: Panel, folds: int, rng: np.random.Generator) -> Ints:
    """Deal the units or clusters out at random, so that folds share each cohort."""
    group = np.arange(panel.n_units) if panel.cluster is None else panel.cluster
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    order = np.lexsort([rng.random(len(first)), panel.cohort[first]])
    return np.argsort(order)[group] % folds
