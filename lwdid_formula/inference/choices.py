"""The event times, periods and cohorts that a user's labels pick."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Ints
from .._utils.notes import some, warn_user
from ..data.panel import Panel
from ..errors import FormulaError


@dataclass(frozen=True)
class Scale:
    """The values that one keyword can take, in order."""

    keyword: str
    noun: str
    labels: pd.Index  # as the user's data have them
    names: list[str]  # as the reports print them

    @classmethod
    def of_events(cls, times: Ints) -> Scale:
        return cls("events", "event time", pd.Index(times), list(map(str, times)))

    @classmethod
    def of_periods(cls, noun: str, panel: Panel) -> Scale:
        names = [panel.period_name(column) for column in range(panel.n_periods)]
        return cls(f"{noun}s", noun, panel.periods, names)

    def position(self, label: Any) -> int | None:
        """Where a label is, whether it is given as in the data or as it is printed."""
        if isinstance(label, (bool, np.bool_)):
            return None
        text = str(label).lower()
        for position, value in enumerate(self.labels):
            if text in (self.names[position].lower(), str(value).lower()):
                return position
            if isinstance(label, Real) and isinstance(value, Real) and label == value:
                return position
        return None

    def pick(self, choice: Any, available: Bools) -> Bools:
        """A pair is a closed range, open where an end is None. Anything else is a set.

        Every member of a set must be `available`.
        """
        if isinstance(choice, tuple) and len(choice) == 2:
            return self._between(*choice, available)
        several = isinstance(choice, Iterable) and not isinstance(choice, str)
        picked = np.zeros(len(self.labels), dtype=bool)
        for label in choice if several else [choice]:
            position = self.position(label)
            if position is None or not available[position]:
                raise FormulaError(
                    f"{self.keyword}= names {label!r}, but no such {self.noun} has an "
                    f"estimate. {self._listed(available)}"
                )
            picked[position] = True
        return picked

    def _between(self, first: Any, last: Any, available: Bools) -> Bools:
        after_first, before_last = self._side(first, 1), self._side(last, -1)
        picked = (after_first >= 0) & (before_last >= 0)
        if not np.any(picked & available):
            raise FormulaError(
                f"{self.keyword}=({first!r}, {last!r}) holds no {self.noun} that has "
                f"an estimate. {self._listed(available)}"
            )
        starts_early = _is_bound(first) and np.all(after_first > 0)
        ends_late = _is_bound(last) and np.all(before_last > 0)
        if starts_early or ends_late:
            used = np.flatnonzero(picked & available)
            warn_user(
                f"{self.keyword}=({first!r}, {last!r}) reaches beyond the data, so the "
                f"mean covers {self.names[used[0]]} to {self.names[used[-1]]}. Write "
                "None for an open end."
            )
        return picked

    def _side(self, end: Any, inward: int) -> Ints:
        """1 for the values inside this end of a range, 0 at it, and -1 outside."""
        if end is None:
            return np.ones(len(self.labels), dtype=int)
        position = self.position(end)
        if position is not None:
            return inward * np.sign(np.arange(len(self.labels)) - position)
        # Text is in time order, not in the alphabet's, so only its own labels will do.
        numbers = isinstance(end, Real) and pd.api.types.is_numeric_dtype(self.labels)
        if numbers and not isinstance(end, bool) and not np.isnan(float(end)):
            return inward * np.where(self.labels > end, 1, -1)
        raise FormulaError(
            f"The ends of {self.keyword}= must be None or among "
            f"{some(self.names, 8)}; one is {end!r}."
        )

    def _listed(self, available: Bools) -> str:
        names = [self.names[position] for position in np.flatnonzero(available)]
        if len(names) > 12:
            return f"They run from {names[0]} to {names[-1]}."
        return f"Choose among {', '.join(names)}."


def _is_bound(end: Any) -> bool:
    return end is not None and end not in (np.inf, -np.inf)
