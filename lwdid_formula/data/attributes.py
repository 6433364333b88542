"""What else belongs to a unit: its weight, its cluster and its place."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from ..errors import DataError
from .columns import UNKNOWN, factorize, numbers
from .covariates import UnitReader, Unusable
from .layout import check_ids


def read_weights(reader: UnitReader, name: str) -> Floats:
    weights = _unit_numbers(reader, name, "weights= takes one weight a unit. ")
    invalid = (weights <= 0) | np.isinf(weights)
    if invalid.any():
        raise DataError(
            f"The weights {name} must be positive and finite, but are not for "
            f"{reader.layout.name_units(reader.units[invalid])}. Correct them, or "
            "drop those units."
        )
    return weights


def read_clusters(reader: UnitReader, name: str) -> tuple[Ints, pd.Index]:
    values = reader.constant(
        reader.layout.column(name), name, "Each unit must lie in one cluster. "
    )
    codes, labels = factorize(values, name)
    if (codes == UNKNOWN).any():
        raise Unusable(codes == UNKNOWN, f"for which the cluster {name} is missing")
    check_ids(labels, name)
    if len(labels) < 2:
        raise DataError(
            f"{name} puts every unit in one cluster. Cluster at a finer level."
        )
    return codes, labels


def read_coords(reader: UnitReader, names: tuple[str, ...]) -> Floats:
    coords = np.column_stack(
        [_unit_numbers(reader, name, "Each unit has one place. ") for name in names]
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


def _unit_numbers(reader: UnitReader, name: str, advice: str) -> Floats:
    by_row = pd.Series(numbers(reader.layout.column(name), name), copy=False)
    values = reader.constant(by_row, name, advice).to_numpy()
    if np.isnan(values).any():
        raise Unusable(np.isnan(values), f"for which {name} is missing")
    return values
