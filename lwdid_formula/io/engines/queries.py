"""The queries that reduce rows to unit-by-period cells. They are the same for pandas
and for every engine.

They read columns under fixed names, since DuckDB ignores letter case and Spark trips on
dots: `unit`, `time`, the outcome `y`, the weight `w`, and the carried columns `x0`,
`x1`, ...
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import narwhals as nw

KEYS = ["unit", "time"]


def sum_cells(rows: Any, constant: Sequence[str], averaged: Sequence[str]) -> Any:
    """For each column its least and greatest value, which show if it is constant, and
    its weighted sum.
    """
    y, w = nw.col("y"), nw.col("w")
    rows = rows.with_columns(w=nw.when(_is_finite(w) & (w > 0)).then(w))
    rows = rows.with_columns(
        y_infinite=nw.when((y.abs() == math.inf) & ~w.is_null()).then(y),
        y=nw.when(_is_finite(y) & ~w.is_null()).then(y),
        **{
            name: nw.when(_is_finite(nw.col(name))).then(nw.col(name))
            for name in averaged
        },
    )
    terms: dict[str, nw.Expr] = {}
    for name in ("y", *averaged):
        value = nw.col(name).cast(nw.Float64)
        weight = nw.when(~y.is_null() & ~value.is_null()).then(w)
        terms |= {f"{name}_weight": weight, f"{name}_sum": weight * value}
    totals = {
        "rows": nw.len(),
        "w_count": w.count(),
        "y_infinite": nw.col("y_infinite").count(),
    }
    totals |= {name: nw.col(name).sum() for name in terms}
    for name in ("y", *constant, *averaged):
        column = nw.col(name)
        totals |= {
            f"{name}_low": column.min(),
            f"{name}_high": column.max(),
            f"{name}_count": column.count(),
        }
    return rows.with_columns(**terms).group_by(KEYS).agg(**totals)


def count_cells(rows: Any) -> Any:
    return rows.group_by(KEYS).agg(rows=nw.len())


def _is_finite(value: nw.Expr) -> nw.Expr:
    return value.cast(nw.Float64).is_finite()
