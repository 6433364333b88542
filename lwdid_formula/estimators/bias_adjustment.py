"""Abadie and Imbens' (2011) regression correction for inexact matches.

With K_j the total weight of control j in the n1 treated units' matches,

    beta = argmin sum_j K_j (y_j - x_j'beta)^2
    bias = (mean of the treated x - sum_j K_j x_j / n1)'beta

and the corrected estimate is the matching estimate less that bias. Literal twin:
`tests.test_matching_bias.corrected`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.arrays import Floats
from .._utils.notes import some
from .least_squares import single_orthonormalizer
from .sample import NotEstimable, Sample


@dataclass(frozen=True)
class Correction:
    residuals: Floats  # (cells, units): y - x'beta
    weights: Floats  # (controls,): the bias is these times the controls' outcomes


def correction(sample: Sample, x: Floats, use: Floats) -> Correction:
    """`x` is (regressors, units) with the constant first, and `use` is K."""
    x0 = x[:, sample.control]
    imbalance = x[:, sample.treated].mean(axis=1) - x0 @ use / sample.n1
    to_slopes = _slopes_map(x0, use, imbalance)
    if to_slopes is None:
        to_slopes = _slopes_map(x0, np.ones(len(use)), imbalance)
        sample.notes.add(
            "adjusted-on-all-controls",
            "In {}, the matched controls are too few or too alike for the regression "
            "of bias_adjust, so it uses all the controls.",
        )
    if to_slopes is None:
        names = dict.fromkeys(sample.x_names + sample.ps_names)
        raise NotEstimable(
            f"the controls are too few or too alike for bias_adjust on {some(names)}. "
            "Use fewer covariates, or bias_adjust=false"
        )
    slopes = sample.y[:, sample.control] @ to_slopes.T
    return Correction(sample.y - slopes @ x, imbalance @ to_slopes)


def _slopes_map(x: Floats, weights: Floats, imbalance: Floats) -> Floats | None:
    """(X'WX)^- X'W, or None if it leaves no residual or cannot price the imbalance."""
    weighted = x * weights
    factor = single_orthonormalizer(weighted @ x.T)
    to_slopes = factor @ factor.T @ weighted
    identified = np.allclose(x @ (imbalance @ to_slopes), imbalance, atol=1e-6)
    has_residual = np.count_nonzero(weights) > np.count_nonzero(factor.diagonal())
    return to_slopes if identified and has_residual else None
