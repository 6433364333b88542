"""The rows that a model is about: its subset, with one column for the unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools
from .._utils.labels import label_text
from .._utils.notes import Notes, counted
from ..errors import DataError
from ..formula import Spec
from ..formula.expressions import Expression
from ..formula.roles import find_roles
from ..formula.scope import Scope
from ..formula.text import quoted
from .columns import UNKNOWN, factorize
from .expressions import evaluate_rows, judge
from .hints import refuse_region_first
from .layout import check_ids


def model_rows(
    frame: pd.DataFrame, spec: Spec, context: Mapping[str, Any] | None, notes: Notes
) -> pd.DataFrame:
    """The frame itself, unless the model has a subset or a unit of several columns."""
    if spec.subset is not None and len(frame):
        condition = find_roles(spec, list(frame.columns), context).subset
        assert condition is not None
        truth = judge(frame, condition, notes)
        kept = truth.to_numpy(dtype=bool, na_value=False)
        note_subset(
            spec,
            notes,
            n_rows=len(frame),
            n_kept=int(kept.sum()),
            n_undecided=int(truth.isna().sum()),
            lacking=_lacking(frame, condition, truth.isna().to_numpy()),
        )
        frame = frame[kept]
    return join_units(frame, spec)


def _lacking(frame: pd.DataFrame, condition: Expression, rows: Bools) -> list[str]:
    """The condition's columns that are missing in some of these rows."""
    columns = dict.fromkeys(condition.columns)
    return [str(name) for name in columns if frame[name][rows].isna().any()]


def note_subset(
    spec: Spec,
    notes: Notes,
    *,
    n_rows: int,
    n_kept: int,
    n_undecided: int,
    lacking: Sequence[str] = (),
) -> None:
    """Count what the subset left out, or refuse one that leaves nothing."""
    undecided = (
        f"Dropped {counted(n_undecided, 'row')} where a missing value leaves "
        f"{spec.subset} undecided."
    )
    if not n_kept:
        cause = f"No row meets the condition {spec.subset}."
        raise DataError(f"{cause} {undecided}" if n_undecided else cause)
    notes.add(
        "subset", f"Kept {n_kept:,} of {counted(n_rows, 'row')}, where {spec.subset}."
    )
    if n_undecided:
        name = ", ".join(map(quoted, lacking)) or "x"
        # Stata, for which a missing value is a large number, may keep these rows.
        notes.warn(
            "undecided-rows",
            f"{undecided} To keep the rows where {name} is missing, add "
            f"| missing({name}) to the condition.",
        )


def with_columns(
    frame: pd.DataFrame, made: Mapping[str, Expression], notes: Notes
) -> pd.DataFrame:
    """The frame, with a column for each expression."""
    frame = frame.copy(deep=False) if made else frame
    for name, expression in made.items():
        frame[name] = evaluate_rows(frame, expression, notes).array
    return frame


def join_units(frame: pd.DataFrame, spec: Spec) -> pd.DataFrame:
    """With a column named `spec.unit`, if the unit is named by several."""
    names = spec._unit_columns
    if len(names) == 1:
        return frame
    scope = Scope(frame.columns, None, spec.__str__)
    parts = [frame[scope.column(name)] for name in names]
    units = joined_unit(parts, frame[scope.column(spec.time)], spec)
    frame = frame.copy(deep=False)
    frame[spec.unit] = units.array
    return frame


def joined_unit(parts: Sequence[pd.Series], time: pd.Series, spec: Spec) -> pd.Series:
    names = spec._unit_columns
    if spec._averages_rows:  # the means will not have the parts
        frame = pd.DataFrame(dict(zip(names, parts, strict=True)))
        refuse_region_first(frame, factorize(time, spec.time)[0], spec)
    return joined(parts, names)


def joined(columns: Sequence[pd.Series], names: Sequence[str]) -> pd.Series:
    """A label such as CA_12 for each combination; missing where any part is."""
    parts = [factorize(*each) for each in zip(columns, names, strict=True)]
    known = np.logical_and.reduce([codes != UNKNOWN for codes, _ in parts])
    combination = np.zeros(int(known.sum()), dtype=np.int64)
    for (codes, labels), name in zip(parts, names, strict=True):
        if len(labels):
            check_ids(labels, name)
        # Renumbering at each step keeps the product small.
        combination = pd.factorize(combination * len(labels) + codes[known])[0]
    example = np.empty(combination.max(initial=-1) + 1, dtype=np.intp)
    example[combination] = np.flatnonzero(known)
    texts = [list(map(label_text, labels[codes[example]])) for codes, labels in parts]
    keys = list(zip(*texts, strict=True))
    titles = ["_".join(key) for key in keys]
    if len(set(titles)) < len(titles):  # a_b with c, and a with b_c
        titles = list(map(repr, keys))
    codes = np.full(len(known), UNKNOWN)
    codes[known] = combination
    return pd.Series(pd.Categorical.from_codes(codes, titles))
