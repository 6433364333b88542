"""Least squares from cross-products, for many samples, without collinear columns."""

from __future__ import annotations

import numpy as np
import scipy

from .._utils.arrays import Bools, Floats

# A column is collinear when the earlier ones explain all but this share of its sum of
# squares.
_COLLINEAR = 1e-10


def cross_products(weights: Floats, z: Floats) -> Floats:
    """Z'WZ for each row of weights: (samples, p, p). `z` is (p, units)."""
    if len(weights) < len(z):
        return np.array([(z * row) @ z.T for row in weights])
    return np.array([weights @ (z * column).T for column in z]).swapaxes(0, 1)


def orthonormalizer(
    gram: Floats, scale: Floats, allowed: Bools | None = None
) -> Floats:
    """Upper-triangular T such that X T has orthonormal columns, or zeros where dropped.

    Cholesky's elimination turns [X'X, I] into [R, T'], where R'R = X'X and T is the
    inverse of R. Then T T' is a generalized inverse of X'X.

    `gram` is (samples, q, q). `scale`, each column's size before any centring, and
    `allowed` are (samples, q).
    """
    samples, q = scale.shape
    floor = _COLLINEAR * scale
    if allowed is not None:
        floor[~allowed] = np.inf
    both = np.empty((samples, q, 2 * q))
    both[:, :, :q], both[:, :, q:] = gram, np.eye(q)
    for j in range(q):
        active = both[:, j:, j : q + j + 1]  # the rest is finished, or still 0
        row, pivot = active[:, :1], active[:, 0, 0]
        row /= np.sqrt(np.where(pivot > floor[:, j], pivot, np.inf))[:, None, None]
        active[:, 1:] -= row[:, 0, 1 : q - j, None] * row
    return both[:, :, q:].swapaxes(1, 2)


def column_scale(gram: Floats) -> Floats:
    """Sums of squares of a constant and standardized covariates, kept above 0."""
    return gram.diagonal(axis1=-2, axis2=-1) + 1e-4 * gram[..., :1, 0]


def single_orthonormalizer(gram: Floats) -> Floats:
    """`orthonormalizer` for one sample; LAPACK does the common case of full rank."""
    scale = column_scale(gram)
    root, failed = scipy.linalg.lapack.dpotrf(gram)
    if failed or (root.diagonal() ** 2 <= _COLLINEAR * scale).any():
        return orthonormalizer(gram[None], scale[None])[0]
    return scipy.linalg.lapack.dtrtri(root)[0]


def solve(matrix: Floats, right: Floats) -> Floats:
    """`np.linalg.solve`, whose checks would cost more than a small system does."""
    *_, solution, singular = scipy.linalg.lapack.dgesv(matrix, right)
    if singular:
        raise np.linalg.LinAlgError("Singular matrix")
    return solution
