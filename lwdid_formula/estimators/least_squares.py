"""Least squares from cross-products, for many samples at once, dropping collinear
columns.
"""

from __future__ import annotations

import numpy as np

from .._utils.arrays import Bools, Floats

# A column is collinear when the earlier ones explain all but this share of its sum of
# squares.
_COLLINEAR = 1e-10


def cross_products(weights: Floats, z: Floats) -> Floats:
    """Z'WZ for each row of weights: (samples, p, p)."""
    return np.stack([weights @ (z * column).T for column in z], axis=1)


def orthonormalizer(
    gram: Floats, scale: Floats, allowed: Bools | None = None
) -> Floats:
    """Upper-triangular T such that X T has orthonormal columns, and zeros for those
    dropped.

    Then T T' is a generalized inverse of X'X. `scale` is each column's size before any
    centring.
    """
    factor = np.zeros(gram.shape)
    for j in range(gram.shape[1]):
        earlier = factor[:, :j, :j]
        projection = gram[:, j, None, :j] @ earlier
        pivot = gram[:, j, j] - np.sum(projection[:, 0] ** 2, axis=1)
        keep = pivot > _COLLINEAR * scale[:, j]
        if allowed is not None:
            keep &= allowed[:, j]
        factor[:, j, j] = 1 / np.sqrt(np.where(keep, pivot, np.inf))
        factor[:, :j, j] = -np.sum(earlier * projection, axis=2) * factor[:, j, j, None]
    return factor


def column_scale(gram: Floats) -> Floats:
    """Sums of squares of a constant and standardized covariates, kept away from
    zero.
    """
    return np.diagonal(gram, axis1=-2, axis2=-1) + 1e-4 * gram[..., :1, 0]


def single_orthonormalizer(gram: Floats) -> Floats:
    """`orthonormalizer` for one sample; LAPACK does the common case of full rank."""
    scale = column_scale(gram)
    try:
        root = np.linalg.cholesky(gram)
        if np.all(root.diagonal() ** 2 > _COLLINEAR * scale):
            return np.linalg.inv(root).T
    except np.linalg.LinAlgError:
        pass
    return orthonormalizer(gram[None], scale[None])[0]
