"""The panel's periods: their labels, their order and their distances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.arrays import Bools, Floats, Ints
from ..._utils.labels import label_text, spelling
from ..._utils.notes import some
from ...errors import DataError
from .calendar import MONTHS_IN, PER_CYCLE, Dates, Leeway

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
        if np.array_equal(columns, np.arange(len(self.position))):
            return self
        by_period = ("labels", "position", "first", "anchor", "last")
        return replace(self, **{key: getattr(self, key)[columns] for key in by_period})

    @cached_property
    def step(self) -> int:
        """The greatest common divisor of the periods' distances."""
        return int(np.gcd.reduce(np.diff(self.position))) or 1

    @cached_property
    def time(self) -> Ints:
        """Each period's distance from the first, in steps."""
        return (self.position - self.position[0]) // self.step

    @cached_property
    def is_regular(self) -> bool:
        """Whether this is a grid with gaps, as opposed to waves at odd distances."""
        return bool(2 * np.sum(np.diff(self.time) == 1) >= len(self.position) - 1)

    def skips(self, position: Ints) -> Bools:
        """Whether each is a period that the grid lacks. A weekend is not."""
        absent = (position > self.position[0]) & (position < self.position[-1])
        at = np.searchsorted(self.position[:-1], position)
        absent &= (self.position[at] != position) & self.is_regular
        cycle = PER_CYCLE.get(self.freq or "", 1) if self.is_calendar else 1
        if not absent.any() or np.ptp(self.position) < 2 * cycle:
            return absent
        return absent & np.isin(position % cycle, self.position % cycle)

    def with_period(self, position: int, stated: Any) -> Timeline:
        """With one more period, which is named `stated` if its neighbours give no rule.

        It lies at the middle of its stretch, since only its label is exact.
        """
        at = int(np.searchsorted(self.position, position))
        middle = np.interp(position, self.position, (self.first + self.last) / 2)
        added = {
            "position": position,
            "first": middle,
            "anchor": middle,
            "last": middle,
        }
        fields: dict[str, Any] = {
            key: np.insert(getattr(self, key), at, added[key]) for key in added
        }
        label = self._label_at(position, at, middle, stated)
        return replace(self, labels=self.labels.insert(at, label), **fields)

    def _label_at(self, position: int, at: int, middle: float, stated: Any) -> Any:
        labels, before = self.labels, self.labels[at - 1]
        if isinstance(labels, pd.PeriodIndex):
            return pd.Period(pd.Timestamp(round(middle), unit="s"), labels.freq)
        if isinstance(labels, pd.DatetimeIndex) and self.freq is not None:
            unit = pd.DateOffset(
                months=MONTHS_IN.get(self.freq, 0),
                days={"W": 7, "D": 1}.get(self.freq, 0),
            )
            label = before + unit * int(position - self.position[at - 1])
            ends_month = self.freq in MONTHS_IN and labels.is_month_end.all()
            return label + pd.offsets.MonthEnd(0) if ends_month else label
        if labels.dtype.kind in "iu" and not np.ptp(labels - self.position):
            return before + position - self.position[at - 1]
        return label_text(stated) if isinstance(before, str) else stated

    def columns_of(self, labels: pd.Index) -> Ints:
        """The column whose label is spelled like each of these; -1 if there is none."""
        found = [self._columns.get(spelling(label), -1) for label in labels.tolist()]
        return np.array(found, dtype=np.intp)

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {spelling(label): at for at, label in enumerate(self.labels.tolist())}
