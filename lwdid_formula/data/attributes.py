"""What else belongs to a unit: its weight, cluster, region and place."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from .._utils.notes import counted
from ..errors import DataError
from ..formula import Spec
from ..formula.expressions import UnitSummary
from ..formula.text import quoted
from .columns import UNKNOWN, factorize, is_text, numbers
from .layout import check_ids
from .model_rows import joined
from .odd_labels import doubt_case
from .unit_reader import UnitReader, Unusable

_MISSING_AS_TEXT = ("nan", "<NA>", "NaN")  # as .astype(str) leaves it


def read_weights(reader: UnitReader, spec: Spec) -> Floats:
    name, scope = str(spec.weights), reader.layout.scope
    if spec._summarises_weights and name not in scope:
        expression = scope.expression(name)
        summary = expression.inputs.get(expression.code)
        if not isinstance(summary, UnitSummary):
            raise scope.error(name, "Compute these weights as a column first.")
        weights = _known(numbers(reader.summary(summary), name), name)
    else:
        column = quoted(name)
        advice = (
            "A unit has one weight. Use "
            f"weights=at({column}, {reader.last_untreated_period}) for its value in "
            f"that period, weights=premean({column}) for its mean before the earliest "
            f"cohort is treated, or weights=first({column}) for its first value."
        )
        weights = _unit_numbers(reader, name, advice)
    invalid = (weights <= 0) | np.isinf(weights)
    if invalid.any():
        raise DataError(
            f"The weights {name} must be positive and finite, but are not for "
            f"{reader.layout.name_units(reader.units[invalid])}. Correct them, or "
            "drop those units."
        )
    return weights


def pooled_weights(reader: UnitReader, totals: Floats) -> Floats:
    """Each unit's mean total weight a period, before the earliest cohort is treated.

    `totals` is units by the layout's periods, and 0 where there is no outcome.
    """
    columns = np.arange(totals.shape[1])
    counts = (totals > 0) & (columns < reader.n_before)
    is_late = ~counts.any(axis=1)
    if is_late.any():
        untreated = (totals > 0) & (columns < reader.first_treated[:, None])
        counts[is_late] = untreated[is_late]
        if (unseen := counts.sum(axis=1) == 0).any():
            raise Unusable(unseen, "with no outcome before treatment")
        reader.notes.add(
            "late-pooled-weights",
            "No outcome precedes the earliest cohort's treatment in "
            f"{reader.layout.name_units(reader.units[is_late])}; the size of each is "
            "its mean over its own untreated periods.",
        )
    return np.where(counts, totals, 0).sum(axis=1) / counts.sum(axis=1)


def read_regions(reader: UnitReader, spec: Spec) -> tuple[Ints, pd.Index]:
    name = "^".join(spec.region or ())
    codes, labels = _groups(reader, spec.region or (), "region", spec)
    if len(labels) == 1:
        reader.notes.add(
            "one-region",
            f"{name} is the same for all {counted(len(codes), 'unit')}, so "
            f"{name}^{spec.time} adds nothing to the period effects.",
        )
    return codes, labels


def read_clusters(reader: UnitReader, spec: Spec) -> tuple[Ints, pd.Index]:
    name = str(spec.cluster)
    parts = reader.layout.scope.parts(name)
    if spec.time in parts:
        raise DataError(
            f"Errors cannot be clustered by {name}, since each unit must lie in one "
            f"cluster. Use vce=cluster to cluster by {spec.unit}, or name a group of "
            "units."
        )
    codes, labels = _groups(reader, parts, "cluster", spec)
    if len(labels) < 2:
        raise DataError(
            f"{name} puts every unit in one cluster. Cluster at a finer level."
        )
    return codes, labels


def read_coords(reader: UnitReader, spec: Spec) -> Floats:
    names = spec.coords or ()
    coords = np.column_stack(
        [
            _unit_numbers(reader, name, _keep_first(name, "place", spec))
            for name in names
        ]
    )
    outside = (np.abs(coords) > (90, 360)).any(axis=1)
    if outside.any():
        raise DataError(
            f"coords= takes latitude and then longitude, in degrees, but {names[0]} "
            f"and {names[1]} are out of range for "
            f"{reader.layout.name_units(reader.units[outside])}. Are they swapped, or "
            "projected?"
        )
    return coords


def _keep_first(name: str, role: str, spec: Spec) -> str:
    return (
        f"Each unit must have one {role}. To give it its first, sort by time and run: "
        f"data[{name!r}] = data.groupby({list(spec._unit_columns)!r})[{name!r}]"
        ".transform('first')"
    )


def _unit_labels(reader: UnitReader, name: str, role: str, spec: Spec) -> pd.Series:
    column = reader.layout.column(name)
    return reader.constant(column, name, lambda: _keep_first(name, role, spec))


def _groups(
    reader: UnitReader, names: Sequence[str], role: str, spec: Spec
) -> tuple[Ints, pd.Index]:
    """Each unit's code, and the labels, for the combinations of some columns."""
    columns = [_unit_labels(reader, name, role, spec) for name in names]
    values = columns[0] if len(columns) == 1 else joined(columns, names)
    name = "^".join(names)
    codes, labels = factorize(values, name)
    if (codes == UNKNOWN).any():
        raise Unusable(codes == UNKNOWN, f"for which the {role} {name} is missing")
    check_ids(labels, name)
    doubt_case(labels, name, reader.notes)
    if is_text(labels) and (blank := labels.isin(_MISSING_AS_TEXT)).any():
        reader.notes.warn(
            "missing-as-label",
            f"The text {labels[blank][0]!r} in {name} was taken as one {role}, of "
            f"{reader.layout.name_units(reader.units[blank[codes]])}. If it stands for "
            "a missing value, make it missing, and those units will be dropped.",
        )
    return codes, labels


def _unit_numbers(reader: UnitReader, name: str, advice: str) -> Floats:
    by_row = pd.Series(numbers(reader.layout.column(name), name), copy=False)
    return _known(reader.constant(by_row, name, lambda: advice).to_numpy(), name)


def _known(values: Floats, name: str) -> Floats:
    if np.isnan(values).any():
        raise Unusable(np.isnan(values), f"for which {name} is missing")
    return values
