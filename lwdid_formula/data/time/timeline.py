"""The panel's periods: their labels, their order and their distances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._utils.arrays import Floats, Ints
from ..._utils.labels import spelling
from ..._utils.notes import some
from ...errors import DataError
from .calendar import Dates, Leeway

# Reads integers that are written as the time column is; None if they are not.
Decoder = Callable[[Ints], Dates | None]


@dataclass(frozen=True)
class Timeline:
    """One entry a period.

    `first`, `anchor` and `last` are seconds from 1970 if `is_calendar`, and otherwise
    the user's own numbers.
    """

    labels: pd.Index
    position: Ints
    first: Floats
    anchor: Floats  # the label itself
    last: Floats
    freq: str | None
    is_calendar: bool
    day_first: bool | None = None  # how 03/04/2010 was read
    prefix: str = ""  # of labels such as wave1, wave2
    stata_weeks: bool = False  # dates, 52 a year, the first on 1 January
    divides_months: bool = False  # dates, two or three a month, which have no `freq`
    slack: int = 0  # dates this many seconds from a midnight were moved onto it
    leeway: Leeway | None = None
    is_named: bool = False  # labels such as 2010q4, as opposed to dates and Periods
    decoder: Decoder | None = None
    categories: pd.Index | None = None  # numbered from 1, if they give the order
    name: str = ""  # of the time column

    @classmethod
    def of_numbers(cls, labels: pd.Index, values: Ints, freq: str | None) -> Timeline:
        at = values.astype(np.float64)
        position = values.astype(np.int64) - values.min().astype(np.int64)
        return cls(labels, position, at, at, at, freq, is_calendar=False)

    @classmethod
    def of_periods(
        cls, labels: pd.Index, dates: Dates, name: str, freq: str | None
    ) -> Timeline:
        """Labels that state their own frequency, as 2010q4 does."""
        assert dates.position is not None
        if freq not in (None, dates.freq):
            raise DataError(
                f"freq={freq} contradicts {name}, whose labels ({some(labels, 3)}) "
                "state their own frequency. Leave freq= out. To average over longer "
                "periods, make a column of them and use repeated=mean."
            )
        return cls(
            labels,
            dates.position,
            first=dates.first,
            anchor=dates.first,
            last=dates.last,
            freq=dates.freq,
            is_calendar=True,
            leeway=dates.leeway,
            is_named=not isinstance(labels, pd.PeriodIndex),
        )

    def take(self, columns: Ints) -> Timeline:
        by_period = ("labels", "position", "first", "anchor", "last")
        return replace(self, **{key: getattr(self, key)[columns] for key in by_period})

    def steps(self, periods: Ints) -> tuple[Ints, int]:
        """These periods' distances from the first, in steps; and the step.

        The step is the greatest common divisor of the distances.
        """
        distance = self.position[periods] - self.position[periods[0]]
        step = int(np.gcd.reduce(distance)) or 1
        return distance // step, step

    def columns_of(self, labels: pd.Index) -> Ints:
        """The column whose label is spelled like each of these; -1 if there is none."""
        found = [self._columns.get(spelling(label), -1) for label in labels.tolist()]
        return np.array(found, dtype=np.intp)

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {spelling(label): at for at, label in enumerate(self.labels.tolist())}
