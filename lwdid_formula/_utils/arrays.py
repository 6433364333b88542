"""Array types and the small array operations that several layers share."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]

_SMALL_PRODUCT = 500_000  # multiplications


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient where the denominator is positive, and 0 elsewhere."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def runs(codes: Ints) -> list[slice]:
    """The stretches of equal values in a sorted array."""
    edges = [0, *(np.flatnonzero(codes[1:] != codes[:-1]) + 1).tolist(), len(codes)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def cache_sized(items: int, width: int, least: int = 1) -> list[slice]:
    """Batches of items, `width` numbers each, small enough to stay in the cache."""
    step = max(40_000 // width, least)
    return [slice(start, start + step) for start in range(0, items, step)]


def distinct_rows(masks: Bools) -> tuple[Ints, Ints]:
    """The first row with each distinct pattern, and each row's pattern number."""
    numbers: dict[bytes, int] = {}
    number = np.array(
        [
            numbers.setdefault(row.tobytes(), len(numbers))
            for row in np.packbits(masks, axis=1)
        ]
    )
    return np.unique(number, return_index=True)[1], number


def trace_of_square(left: Floats, right: Floats) -> float:
    """tr[(A B')^2], formed on whichever side is smaller."""
    product = left @ right.T if left.shape[0] <= left.shape[1] else right.T @ left
    return float(np.sum(product * product.T))


def totals(values: Floats, code: Ints) -> Floats:
    """For each row of `values`, the sums of the columns that share a code."""
    width = int(code.max()) + 1
    spread = code + width * np.arange(len(values))[:, None]
    return np.bincount(spread.ravel(), values.ravel(), width * len(values)).reshape(
        -1, width
    )


def sparse_product(
    values: Floats, row: Ints, column: Ints, n_rows: int, dense: Floats
) -> Floats:
    """The matrix with these entries, times `dense`."""
    if dense.ndim == 1:
        return np.bincount(row, values * dense[column], n_rows).astype(float)
    if n_rows * len(values) * max(dense.shape[1], 8) > _SMALL_PRODUCT:
        return sparse_rows(values, row, column, (n_rows, len(dense))) @ dense
    # Building a sparse matrix would take longer than the whole product.
    matrix = np.zeros((n_rows, len(values)))
    matrix[row, np.arange(len(values))] = values
    return matrix @ dense[column]


def sparse_rows(values: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> Any:
    """A CSR matrix from entries that are all in different places."""
    order = np.argsort(row, kind="stable")
    starts = np.searchsorted(row[order], np.arange(shape[0] + 1))
    return scipy.sparse.csr_array((values[order], column[order], starts), shape=shape)
