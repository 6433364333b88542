"""The note that effects vary enough for the population's ATT to be much less certain.

Each cohort adds the spread of its units' fitted effects around the overall ATT:

    the mean over its n units of (sum over its cells of a_c (tau_ci - theta))^2 / n

That is, roughly, what `estimand=population` adds to the variance.
"""

from __future__ import annotations

import scipy

from .._utils.arrays import runs
from .._utils.notes import Notes
from .analysis import Analysis

_MUCH_MORE = 1.3**2 - 1  # of the variance


def note_varying_effects(analysis: Analysis, notes: Notes) -> None:
    panel, spec, cells = analysis.panel, analysis.spec, analysis.cells
    terms = 1 if cells.effect_slopes is None else 1 + len(panel.x.names)
    free = len(panel.cohorts) * terms - 1
    if spec.estimand == "population" or spec._estimator.matching or not free:
        return
    share = _added_variance(analysis) / analysis.headline.se[0] ** 2
    treated = panel.n_units - panel.n_never
    # Estimated effects differ by chance too, and the noisiest cohort's by more.
    by_chance = 2 * scipy.special.chdtri(free, 0.001) / treated
    if share > max(_MUCH_MORE, by_chance):
        notes.add(
            "varying-effects",
            "Effects vary with the cohort or the covariates, and the standard error is "
            "for the mean effect on these treated units. For a population like them, "
            "as in csdid and teffects, estimand=population gives a larger one.",
        )


def _added_variance(analysis: Analysis) -> float:
    cells, row = analysis.cells, analysis.joint_headline.combination
    slopes = cells.effect_slopes
    if slopes is None:  # the other estimators' errors count the covariates already
        slopes = cells.estimate[:, None]
    slopes, theta = slopes[row.cells], row.weights @ cells.estimate[row.cells]
    variance, terms = 0.0, slice(slopes.shape[1])
    for at in runs(cells.keys["cohort"][row.cells]):
        sample, weights = cells.sample[row.cells[at.start]], row.weights[at]
        deviation = weights @ slopes[at]
        deviation[0] -= theta * weights.sum()
        gram = cells.design.gram[sample, 0, terms, terms]
        mean_square = deviation @ gram @ deviation / gram[0, 0]
        variance += mean_square / cells.design.n[sample, 0]
    return float(variance)
