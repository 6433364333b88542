"""Array types and the small array operations that several layers share."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]

_SMALL_PRODUCT = 500_000  # multiplications
_LONG_ROW = 4_000  # entries


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient where the denominator is positive, and 0 elsewhere."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def runs(codes: Ints) -> list[slice]:
    """The stretches of equal values in a sorted array."""
    edges = [0, *((codes[1:] != codes[:-1]).nonzero()[0] + 1).tolist(), len(codes)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def cache_sized(items: int, width: int, least: int = 1) -> list[slice]:
    """Batches of items, `width` numbers each, small enough to stay in the cache."""
    step = max(40_000 // width, least)
    return [slice(start, start + step) for start in range(0, items, step)]


def equal_sized(code: Ints, width: int) -> Iterator[Ints]:
    """Batches of positions: a row for each code, among codes that are equally common.

    A batch has few enough rows for `width` numbers each.
    """
    order, sizes = np.argsort(code, kind="stable"), np.bincount(code)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]).tolist():
        positions = order[starts[sizes == size, None] + np.arange(size)]
        step = max(min(_LONG_ROW // size, 2 * _SMALL_PRODUCT // width), 1)
        yield from np.split(positions, range(step, len(positions), step))


def numbered(codes: Ints, *, sort: bool = True) -> tuple[Ints, Ints]:
    """The first position of each distinct code, and the codes renumbered from 0."""
    number, distinct = pd.factorize(codes, sort=sort)
    first = np.empty(len(distinct), dtype=int)
    first[number[::-1]] = np.arange(len(codes))[::-1]
    return first, number


def ranks(codes: Ints) -> tuple[Ints, Ints]:
    """The distinct codes in order, and each code's place among them.

    It is `np.unique` with its inverse, at a fraction of the cost for a few small codes.
    """
    if not len(codes) or codes.max() > 50 * len(codes):
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes) > 0
    return present.nonzero()[0], (present.cumsum() - 1)[codes]


def distinct_rows(masks: Bools) -> tuple[Ints, Ints]:
    """The first row with each distinct pattern, and each row's pattern number."""
    if len(masks) > 100 and masks.shape[1] <= 52:  # a float holds the pattern exactly
        return numbered(masks @ 2.0 ** np.arange(masks.shape[1]), sort=False)
    firsts: dict[bytes, int] = {}
    rows = enumerate(np.packbits(masks, axis=1))
    first = np.array([firsts.setdefault(row.tobytes(), at) for at, row in rows], int)
    distinct = np.array(list(firsts.values()), int)
    return distinct, distinct.searchsorted(first)


def trace_of_square(left: Any, right: Any) -> float:
    """tr[(A B')^2], dense or sparse, formed on whichever side is smaller."""
    product = left @ right.T if rows_are_cheaper(left) else right.T @ left
    return float((product * product.T).sum())


def rows_are_cheaper(matrix: Any) -> bool:
    """Whether A A' takes less work than A'A."""
    if isinstance(matrix, np.ndarray):
        return matrix.shape[0] <= matrix.shape[1]
    entries = matrix.tocoo()
    by_row, by_column = np.bincount(entries.row), np.bincount(entries.col)
    return bool(by_column @ by_column <= by_row @ by_row)


def by_code(z: Floats, code: Ints, n_codes: int) -> Any:
    """Each row of z times each code's dummy, as a sparse (codes times rows, items)."""
    p, n = z.shape
    index = np.int32 if max(n, n_codes) * p < 2**31 else np.int64
    rows, entries = np.empty((n, p), dtype=index), np.empty((n, p))
    for column in range(p):
        rows[:, column], entries[:, column] = code * p + column, z[column]
    starts = np.arange(0, n * p + 1, p, dtype=index)
    return scipy.sparse.csc_array(
        (entries.ravel(), rows.ravel(), starts), shape=(n_codes * p, n)
    )


def each_row_on(matrix: Any, at: slice, values: Floats) -> Floats:
    """`each_row` with some adjacent columns of a matrix from `by_code`.

    It takes as many at a time as the cache holds.
    """
    step = max(20 * _LONG_ROW // len(values), 5 * matrix.shape[0])
    sums = np.zeros((len(values), matrix.shape[0]))
    for start in range(at.start, at.stop, step):
        columns = _on_columns(matrix, slice(start, min(start + step, at.stop)))
        sums += each_row(columns, values[:, start - at.start :][:, :step])
    return sums


def _on_columns(matrix: Any, at: slice) -> Any:
    """Without searching for them."""
    starts = matrix.indptr[at.start : at.stop + 1]
    entries = slice(starts[0], starts[-1])
    return scipy.sparse.csc_array(
        (matrix.data[entries], matrix.indices[entries], starts - starts[0]),
        shape=(matrix.shape[0], len(starts) - 1),
    )


def each_row(matrix: Any, values: Floats) -> Floats:
    """A sparse matrix times each row of `values`: (rows of values, rows of matrix)."""
    # Turning rows into columns pays if they fit the cache, or if each is used again.
    if values.size < 100 * _LONG_ROW or matrix.nnz > values.shape[1]:
        return np.ascontiguousarray((matrix @ np.ascontiguousarray(values.T)).T)
    return np.array([matrix @ row for row in values])


def totals(values: Floats, code: Ints) -> Floats:
    """For each row of `values`, the sums of the columns that share a code."""
    width = int(code.max()) + 1
    if len(values) and len(code) >= _LONG_ROW:
        return np.array([np.bincount(code, row, width) for row in values])
    if len(values) == 1:
        return np.bincount(code, values[0], width)[None]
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
