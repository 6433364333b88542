"""From many rows for a unit and period to their mean, counting all that is left out."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from .._utils.labels import label_text
from .._utils.notes import Notes, counted, some
from ..errors import DataError
from ..formula.roles import EXPOSURE, Roles
from ..formula.spec import Spec
from ..formula.text import quoted
from ..io.dtypes import plain_column
from .columns import UNKNOWN, category_order, factorize, is_numeric, numbers
from .counts import check_counts, check_exposure, doubt_logs_of_zero
from .expressions import evaluate_rows
from .hints import doubt_missing_codes
from .model_rows import with_columns
from .time.read import read_time

THIN_CELL = 5


@dataclass(frozen=True)
class PanelRows:
    """One row for each unit and period: the arguments of `build_panel`."""

    frame: pd.DataFrame
    outcome: Floats | None = None
    counts: Floats | None = None
    weight_totals: Floats | None = None


def collapse_frame(
    frame: pd.DataFrame, spec: Spec, roles: Roles, notes: Notes
) -> PanelRows:
    """Labels of any type go through the query as their codes."""
    import narwhals as nw

    from ..io.engines.queries import aliases, for_outcome, sum_cells

    frame = with_columns(frame, roles.made, notes)
    alias = aliases(roles)
    weights = (
        1.0
        if roles.weights is None
        else numbers(frame[roles.weights], str(roles.weights))
    )
    rows: dict[str, Any] = {
        "y0": numbers(evaluate_rows(frame, roles.outcome, notes), spec.outcome),
        "w": weights,
    }
    labels = {}
    names = {*roles.labels, *roles.averaged}
    rows["unit"], labels["unit"] = factorize(frame[roles.unit], spec.unit)
    rows["time"], labels["time"] = _periods(frame[roles.time], spec, notes)
    averaged = [alias[column] for column in roles.averaged if is_numeric(frame[column])]
    for column, name in alias.items():
        if name in averaged:
            rows[name] = numbers(frame[column], str(column))
        else:
            codes, levels = factorize(
                frame[column], str(column), missing_text=column not in names
            )
            rows[name] = np.where(codes == UNKNOWN, np.nan, codes)
            labels |= {f"{name}_low": levels, f"{name}_high": levels}
    constant = [name for name in alias.values() if name not in averaged]
    table = nw.from_native(pd.DataFrame(rows, copy=False))
    required = [alias[column] for column in roles.required]
    sums = sum_cells(table, ["unit", "time"], constant, averaged, required).to_native()
    sums = for_outcome(sums, 0)
    for name, levels in labels.items():
        sums[name] = _labelled(sums[name], levels)
    cells = cell_means(sums, spec, roles, notes)
    is_ordered = category_order(frame[roles.time]) is not None
    keeps_order = (
        is_ordered and labels["time"].isin(frame[roles.time].dtype.categories).all()
    )
    for column in (roles.time, *roles.carried) if keeps_order else roles.carried:
        # Its order and its being a category matter.
        if isinstance(dtype := frame[column].dtype, pd.CategoricalDtype):
            cells.frame[column] = pd.Categorical(cells.frame[column], dtype=dtype)
    return cells


def _periods(time: pd.Series, spec: Spec, notes: Notes) -> tuple[Ints, pd.Index]:
    """Each row's period. Dates that freq= puts in one period share a code."""
    codes, labels = factorize(time, spec.time, missing_text=True)
    if not len(labels):
        return codes, labels
    guesses = Notes()
    order = category_order(time)
    column, timeline = read_time(labels, spec.time, spec.freq, guesses, order)
    if len(timeline.labels) == len(labels):
        return codes, labels
    notes.extend(guesses)
    return np.append(column, UNKNOWN)[codes], timeline.labels


def merge_periods(sums: pd.DataFrame, spec: Spec, notes: Notes) -> pd.DataFrame:
    """Merge an engine's cells whose times name one period, as in a frame."""
    from ..io.engines.queries import merge_cells

    time, periods = _periods(sums["time"], spec, notes)
    if len(periods) == len(factorize(sums["time"], spec.time, missing_text=True)[1]):
        return sums
    unit, units = factorize(sums["unit"], spec.unit)
    merged = merge_cells(sums.assign(unit=unit, time=time), ["unit", "time"])
    return merged.assign(
        unit=_labelled(merged["unit"], units), time=_labelled(merged["time"], periods)
    )


def _labelled(codes: pd.Series, labels: pd.Index) -> pd.Series:
    positions = codes.fillna(UNKNOWN).to_numpy("int64")
    # Nullable, because floats would merge long ids.
    values = pd.array(labels.to_numpy()) if labels.dtype.kind in "biu" else labels.array
    return plain_column(pd.Series(values.take(positions, allow_fill=True)))


def cell_means(sums: pd.DataFrame, spec: Spec, roles: Roles, notes: Notes) -> PanelRows:
    """Finish what `sum_cells` began.

    A cell with no usable row stays, since it may date the treatment.
    """
    from ..io.engines.queries import aliases

    sums = _without_unplaced(sums, spec, notes)
    _note_rows(sums, spec, roles, notes)
    _check_least_values(sums, spec, roles, notes)
    columns = {roles.unit: sums["unit"], roles.time: sums["time"]}
    for column, name in aliases(roles).items():
        is_averaged = column in roles.averaged and f"{name}_sum" in sums
        columns[column] = (
            _mean(sums, name) if is_averaged else _constant(sums, name, column, roles)
        )
        if column not in roles.required:
            _note_column(sums, name, column, is_averaged, roles, notes)
    return PanelRows(
        pd.DataFrame(columns),
        _mean(sums, "y").to_numpy(),
        sums["y_count"].to_numpy("float64"),
        sums["y_weight"].fillna(0).to_numpy("float64"),
    )


def _without_unplaced(sums: pd.DataFrame, spec: Spec, notes: Notes) -> pd.DataFrame:
    """Sorted as well, since engines return their groups in any order."""
    unit, _ = factorize(sums["unit"], spec.unit)
    time, _ = factorize(sums["time"], spec.time, missing_text=True)
    placed = (unit != UNKNOWN) & (time != UNKNOWN)
    if not placed.all():
        rows = counted(int(sums["rows"][~placed].sum()), "row")
        notes.warn(
            "dropped-rows", f"Dropped {rows} with no {spec.unit} or no {spec.time}."
        )
    order = np.lexsort((time, unit))
    return sums.iloc[order[placed[order]]].reset_index(drop=True)


def _varies(sums: pd.DataFrame, name: str) -> np.ndarray:
    known = (sums[f"{name}_count"] > 0).to_numpy()
    varies = np.zeros(len(sums), dtype=bool)
    varies[known] = (
        sums[f"{name}_low"][known].to_numpy() != sums[f"{name}_high"][known].to_numpy()
    )
    return varies


def _mean(sums: pd.DataFrame, name: str) -> pd.Series:
    """Where the value is constant it comes back exactly, not as a rounded quotient."""
    total, weight = sums[f"{name}_sum"], sums[f"{name}_weight"]
    mean = total.astype("float64") / weight.astype("float64")
    return mean.where(_varies(sums, name), sums[f"{name}_low"].astype("float64"))


def _constant(
    sums: pd.DataFrame, name: str, column: Hashable, roles: Roles
) -> pd.Series:
    mixed = sums[_varies(sums, name)]
    if len(mixed):
        low, high = mixed[f"{name}_low"].iloc[0], mixed[f"{name}_high"].iloc[0]
        way_out = (
            "It is not stored as numbers, so it cannot be averaged: make a numeric "
            "or 0/1 column of it."
            if column in roles.averaged
            else "Only the outcome and numeric covariates are averaged: recode it, or "
            "use a finer unit."
        )
        value = repr(high) if isinstance(high, str) else label_text(high)
        share = f"premean(I({quoted(str(column))} == {value}))"
        raise DataError(
            f"{column} takes several values, such as {low} and {high}, within "
            f"{counted(len(mixed), 'unit-by-period cell')} ({name_cells(mixed)}). "
            f"{way_out} As a covariate, {share} is the share of rows with that value; "
            f"varying(C({quoted(str(column))})) takes every share in every period."
        )
    return sums[f"{name}_low"]


def name_cells(cells: pd.DataFrame) -> str:
    pairs = zip(cells["unit"], cells["time"], strict=True)
    return some((f"{unit} in {time}" for unit, time in pairs), 3)


def _note_rows(sums: pd.DataFrame, spec: Spec, roles: Roles, notes: Notes) -> None:
    needed = [spec.outcome, *_lacking(sums, roles)]
    total, weighted, used = (
        int(sums[name].sum()) for name in ("rows", "w_count", "y_count")
    )
    if not used:
        weight = f" and a positive {spec.weights}" if spec.weights else ""
        raise DataError(
            f"No row has both {spec.unit} and {spec.time}, with a finite "
            f"{' and '.join(needed)}{weight}."
        )
    if total > weighted:
        rows = counted(total - weighted, "row")
        notes.add(
            "dropped-micro-rows",
            f"Before averaging, dropped {rows} whose {spec.weights} is missing, "
            "infinite, 0 or negative.",
        )
    if weighted > used:
        rows = counted(weighted - used, "row")
        notes.add(
            "dropped-micro-rows",
            (
                f"Before averaging, dropped {rows} whose {' or '.join(needed)} is "
                "missing or infinite."
            ),
            warn=sums["y_infinite"].sum(),
        )
    cells = sums[sums["y_count"] > 0]
    counts = cells["y_count"].astype("int64")
    extremes = cells[["y_low", "y_high"]].to_numpy("float64")
    doubt_missing_codes(extremes, spec.outcome, notes)
    is_pooled = spec.repeated == "pool"
    if spec.weights and not is_pooled:
        _warn_of_idle_weights(cells, spec, notes)
    notes.add(
        "averaged",
        f"Averaged {counted(used, 'row')} into "
        f"{counted(len(cells), 'unit-by-period mean')}"
        + (f", weighted by {spec.weights}" if spec.weights else "")
        + f"; the smallest cell has {counted(counts.min(), 'row')} and the largest "
        f"{counts.max():,}.",
    )
    thin = cells[counts < THIN_CELL].sort_values("y_count", kind="stable")
    if len(thin) and counts.max() > 1:
        notes.add(
            "thin-cells",
            f"Thin cells, of fewer than {THIN_CELL} rows: {len(thin):,} "
            f"({name_cells(thin)}). Their means are noisier, but count as much as "
            + ("the unit's other periods." if is_pooled else "any other."),
        )


def _check_least_values(
    sums: pd.DataFrame, spec: Spec, roles: Roles, notes: Notes
) -> None:
    """What a cell's mean would hide."""
    from ..io.engines.queries import aliases

    def least(name: str) -> Floats:
        return sums[f"{name}_low"].to_numpy("float64", na_value=np.nan)

    check_counts(least("y"), spec)
    doubt_logs_of_zero(np.where(sums["y_infinite"], -np.inf, least("y")), spec, notes)
    if EXPOSURE in roles.required:
        check_exposure(least(aliases(roles)[EXPOSURE]), spec)


def _lacking(sums: pd.DataFrame, roles: Roles) -> list[str]:
    """The required terms that some rows lack; a category's dummies count once."""
    from ..io.engines.queries import aliases

    alias = aliases(roles)
    terms = (
        re.sub(r"^I\((\S+) == .*", r"\1", term)
        for column, term in roles.required.items()
        if (sums[f"{alias[column]}_count"] < sums["rows"]).any()
    )
    return list(dict.fromkeys(terms))


def _warn_of_idle_weights(cells: pd.DataFrame, spec: Spec, notes: Notes) -> None:
    """Weights that belong to units, such as population, cancel within a cell."""
    n_varying = int(_varies(cells, "w").sum())
    if n_varying >= len(cells) / 2 or cells["w_low"].min() == cells["w_high"].max():
        return
    effect, where = "no effect", "any"
    if n_varying:
        effect, where = "little effect", f"{len(cells) - n_varying:,}"
    notes.warn(
        "idle-weights",
        f"{spec.weights} has {effect}, and the units count equally: repeated=mean "
        f"weights only the rows within a cell, and {spec.weights} does not vary "
        f"within {where} of the {len(cells):,} cells. To weight the units, give "
        "repeated=pool; or, if the extra rows are duplicates, drop them and leave "
        "repeated= out.",
    )


def _note_column(
    sums: pd.DataFrame,
    name: str,
    column: Hashable,
    is_averaged: bool,
    roles: Roles,
    notes: Notes,
) -> None:
    if is_averaged and _varies(sums, name).any():
        notes.add(
            "averaged-covariate",
            f"{column} varies within unit and period, and was averaged like the "
            "outcome.",
        )
    known = sums[f"{name}_count"]
    if missing := int((sums["rows"] - known)[known > 0].sum()):
        # A missing cohort can also mean never treated.
        notes.add(
            "filled-from-cell",
            (
                f"{column} is missing in {counted(missing, 'row')}, and was taken "
                "from the rest of their cells."
            ),
            warn=column == roles.cohort,
        )
