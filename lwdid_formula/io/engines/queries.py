"""The query that reduces rows to unit-by-period cells, in pandas and in every engine.

It reads columns under fixed names, since DuckDB ignores letter case and Spark trips on
dots: the keys, the outcomes `y0`, `y1`, ..., the weight `w`, and the carried columns
`x0`, `x1`, ... Every result is a sum, a least or a greatest value, so cells can be
merged afterwards.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

import narwhals as nw
import pandas as pd

from ...formula.roles import Roles


def aliases(roles: Roles) -> dict[Hashable, str]:
    """The names that the carried columns go by in the query."""
    return {column: f"x{number}" for number, column in enumerate(roles.carried)}


def sum_cells(
    rows: Any,
    keys: Sequence[str],
    constant: Sequence[str],
    averaged: Sequence[str],
    required: Sequence[str],
    n_outcomes: int = 1,
) -> Any:
    """Each column's range, which shows if it is constant, and its weighted sum.

    A row that lacks one of the `required` averaged columns has no outcome. Results that
    depend on the outcome end in its number; see `for_outcome`.
    """
    w = nw.col("w")
    rows = rows.with_columns(
        w=nw.when(_is_finite(w) & (w > 0)).then(w),
        **{
            name: nw.when(_is_finite(nw.col(name))).then(nw.col(name))
            for name in averaged
        },
    )
    totals = {"rows": nw.len()}
    for name in ("w", *constant, *averaged):
        totals |= _range(name, nw.col(name))
    usable = reduce(
        operator.and_, (~nw.col(name).is_null() for name in ("w", *required))
    )
    for k in range(n_outcomes):
        y = nw.col(f"y{k}")
        rows = rows.with_columns(
            nw.when((y.abs() == math.inf) & ~w.is_null()).then(y).alias(f"infinite{k}"),
            nw.when(_is_finite(y) & usable).then(y).alias(f"y{k}"),
        )
        terms = {}
        for name, column in {"y": y, **{x: nw.col(x) for x in averaged}}.items():
            value = column.cast(nw.Float64)
            weight = nw.when(~y.is_null() & ~value.is_null()).then(w)
            terms[f"{name}_weight_of{k}"] = weight
            terms[f"{name}_sum_of{k}"] = weight * value
        rows = rows.with_columns(**terms)
        totals |= {name: nw.col(name).sum() for name in terms}
        totals |= {f"{name}_of{k}": total for name, total in _range("y", y).items()}
        totals[f"y_infinite_of{k}"] = nw.col(f"infinite{k}").count()
    return rows.group_by(list(keys)).agg(**totals)


def for_outcome(sums: pd.DataFrame, number: int) -> pd.DataFrame:
    """The sums for one outcome, which is now called `y`."""
    suffix = f"_of{number}"
    kept = [name for name in sums if "_of" not in name or name.endswith(suffix)]
    return sums[kept].rename(columns=lambda name: name.removesuffix(suffix))


def merge_cells(sums: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Combine one outcome's cells whose keys have become equal."""
    extremes = [name for name in sums if name.endswith(("_low", "_high"))]
    merged = sums.drop(columns=extremes).groupby(keys, observed=True).sum()
    for name in extremes:
        # Sorting passes over missing text, which min() and max() do not.
        ordered = sums[[*keys, name]].sort_values(name, ascending=name.endswith("_low"))
        merged[name] = ordered.groupby(keys, observed=True)[name].first()
    return merged.reset_index()


def _range(name: str, column: nw.Expr) -> dict[str, nw.Expr]:
    return {
        f"{name}_low": column.min(),
        f"{name}_high": column.max(),
        f"{name}_count": column.count(),
    }


def _is_finite(value: nw.Expr) -> nw.Expr:
    return value.cast(nw.Float64).is_finite()
