"""The panel bootstrap (section 2.3): whole units, or whole clusters, are drawn with
replacement.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from ..._utils.arrays import Floats, Ints
from ...errors import EstimationError
from ..analysis import Analysis, by_unit, on_panel
from ..effects import Effects
from ..vcov.clusters import Clusters
from .ratio_refits import RatioRefits, log_ratio
from .refits import CellDraws, LinearRefits, batches, is_linear


@dataclass(frozen=True)
class Resamples:
    analysis: Analysis
    cells: CellDraws
    headline: Floats  # (draws,) NaN where the draw could not be estimated
    clusters: int

    def of(self, effects: Effects) -> Floats:
        """(draws, rows). As in a refit, cohorts are weighted by their sizes in the
        draw.
        """
        if (
            effects.covariance is not self.analysis.covariance
            or effects.grouping.by == "overall"
        ):
            return self.headline[:, None]
        rows = self.cells.aggregated(
            effects.grouping, self.analysis.cells.keys["cohort"]
        )
        return _finite(log_ratio(rows)) if self.analysis.spec._is_poisson else rows[0]


def _finite(draws: Floats) -> Floats:
    """A draw without treated events has no log ratio."""
    return np.where(np.isfinite(draws), draws, np.nan)


def resample(analysis: Analysis, reps: int, rng: np.random.Generator) -> Resamples:
    analysis = by_unit(analysis)
    holder = np.unique(Clusters(analysis.panel).code, return_inverse=True)[1]
    clusters = int(holder.max()) + 1
    refit, width = (
        _by_moments(analysis)
        if is_linear(analysis) or analysis.spec._is_poisson
        else (_by_refits(analysis, holder), None)
    )
    parts = [
        refit(_copies(rng, size, clusters)[:, holder])
        for size in batches(reps, width, "Bootstrap")
    ]
    cells = CellDraws(
        *(
            np.concatenate([getattr(part, f.name) for part, _ in parts], axis=-2)
            for f in fields(CellDraws)
        )
    )
    return Resamples(
        analysis,
        cells,
        _finite(np.concatenate([headline[0] for _, headline in parts])),
        clusters,
    )


def _copies(rng: np.random.Generator, draws: int, clusters: int) -> Floats:
    """How often each cluster comes up in each draw."""
    picks = (
        rng.integers(clusters, size=(draws, clusters))
        + clusters * np.arange(draws)[:, None]
    )
    return (
        np.bincount(picks.ravel(), minlength=draws * clusters)
        .reshape(draws, clusters)
        .astype(float)
    )


def _by_moments(
    analysis: Analysis,
) -> tuple[Callable[[Floats], tuple[CellDraws, Floats]], int]:
    refits: LinearRefits | RatioRefits
    if analysis.spec._is_poisson:
        refits = RatioRefits(analysis, analysis.cells.estimated)
    else:
        refits = LinearRefits(analysis, analysis.cells.keys, [analysis.rows])
    return partial(refits, analysis.panel.arm[None]), refits.width


def _by_refits(
    analysis: Analysis, holder: Ints
) -> Callable[[Floats], tuple[CellDraws, Floats]]:
    identity = ["cohort", "period", "kind", "state", "spell"]
    position = {
        key: cell for cell, key in enumerate(analysis.cells.keys[identity].tolist())
    }
    # Copies of a unit share a cluster, so that cross-fitting keeps them in one fold.
    panel = replace(analysis.panel, cluster=holder)

    def refit(copies: Floats) -> tuple[CellDraws, Floats]:
        draw = CellDraws(
            np.zeros((1, 1, len(position))), *np.zeros((2, 1, len(position)))
        )
        try:
            again = on_panel(
                analysis,
                panel.take(np.repeat(np.arange(panel.n_units), copies[0].astype(int))),
            )
        except EstimationError:
            return draw, np.full((1, 1), np.nan)
        at = np.array(
            [position.get(key, -1) for key in again.cells.keys[identity].tolist()]
        )
        known = again.cells.estimated & (at >= 0)
        draw.estimate[..., at[known]], draw.size[:, at[known]] = (
            again.cells.estimate[known],
            again.cells.size[known],
        )
        draw.cohort_size[:] = 1  # the cohorts' shares matter to the headline alone
        return draw, again.headline.estimate[None]

    return refit
