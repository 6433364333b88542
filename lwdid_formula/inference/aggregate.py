"""Which cells make up each row of a table of effects, and with what weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.arrays import Bools, Floats, Ints, ranks, ratio, totals
from ..data.panel import Panel
from ..estimators.cells import Cells
from ..transform.controls import ANCHOR, CONTRAST, POST, STATES, TREATED
from .combination import Combination

BY = ("overall", "simple", "cohort", "period", "event", "cell", "path", "contrast")


@dataclass(frozen=True)
class Grouping:
    """The rows of one table of effects."""

    by: str
    labels: dict[str, Any]  # the key columns, in the user's own labels
    row: Ints  # (cells,) each cell's row, or -1
    anchor: Bools  # (rows,)
    # (rows,) under a window that bins: whether the row holds further event times
    binned: Bools | None = None

    def weights(self, cohort: Ints, size: Floats, cohort_size: Floats) -> Floats:
        """Each cell's weight in its row: (draws, cells).

        A cell counts by its size, which is 0 if it was not estimated. Both sizes are
        (draws, cells). Literal twin: `tests.literal.combination`.
        """
        raw = size * (self.row >= 0)
        # equal within a cohort (3.30), cohorts by their shares (3.39)
        if self.by in ("overall", "cohort"):
            raw = (raw > 0).astype(float)
            raw = ratio(raw * cohort_size, totals(raw, cohort)[:, cohort])
        return ratio(raw, self.sums(raw)[:, self.row])

    def sums(self, values: Floats) -> Floats:
        """(draws, cells) to (draws, rows)."""
        return totals(values, self.row + 1)[:, 1:]

    def combination(self, cells: Cells) -> Combination:
        """L, such that the rows are L times the cells."""
        cohort = cells.keys["cohort"]
        treated = cells.rows.weight
        if self.by == "overall" and cohort[0] != cohort[-1]:
            treated = treated * cells.arms(cells.first_spell)[0]
        weights = self.weights(
            cohort, cells.size[None], np.bincount(cells.rows.cohort, treated)[cohort]
        )[0]
        by_cohort = self.by in ("overall", "cohort")
        n_rows = len(self.anchor)
        return Combination.of_means(self.row, weights, n_rows, by_cohort=by_cohort)


def event_times(cells: Cells, panel: Panel) -> Ints:
    """Each cell's distance from its cohort's first treated period."""
    return panel.time[cells.keys["period"]] - panel.time[cells.keys["cohort"]]


def group(
    by: str,
    cells: Cells,
    panel: Panel,
    window: tuple[int, int] | None = None,
    among: Bools | None = None,
) -> Grouping:
    """The table `by`, of the cells `among`; event times beyond `window` are binned."""
    keys = cells.keys
    event = event_times(cells, panel)
    columns = {
        "cohort": keys["cohort"],
        "period": keys["period"],
        "event_time": event if window is None else np.clip(event, *window),
        "state": keys["state"],
        "spell_time": keys["spell"],
    }
    included, names = _contents(by, cells, panel)
    if among is not None:
        included = included & among
    code = np.zeros(included.sum(), dtype=int)
    for name in names:
        values = columns[name][included] - columns[name].min()
        code = code * (values.max(initial=0) + 1) + values
    distinct, number = ranks(code)
    first = np.empty(len(distinct), dtype=int)
    first[number] = np.arange(len(code))  # any of a row's cells has its labels
    row = np.full(len(keys), -1)
    row[included] = number
    labels = {
        name: _labelled(name, columns[name][included][first], panel) for name in names
    }
    anchor = np.bincount(number, keys["kind"][included] != ANCHOR) == 0
    if window is None:
        return Grouping(by, labels, row, anchor)
    moved = event != columns["event_time"]
    return Grouping(by, labels, row, anchor, np.bincount(number, moved[included]) > 0)


def _contents(by: str, cells: Cells, panel: Panel) -> tuple[Bools, list[str]]:
    """The cells that a table covers, and the key columns that tell its rows apart."""
    kind = cells.keys["kind"]
    cell = ["cohort", "period", "event_time"]
    if by == "cell":
        path = [] if panel.status is None else ["state", "spell_time"]
        return kind != CONTRAST, cell + path
    if by == "contrast":
        return kind == CONTRAST, cell
    if by == "event":
        shown = cells.estimated | (kind == ANCHOR)
        before_any_exit = cells.keys["state"] <= TREATED
        return shown & before_any_exit & (kind != CONTRAST), ["event_time"]
    if by == "path":
        return cells.estimated & (kind == POST), ["state", "spell_time"]
    return cells.first_spell, [by] if by in ("cohort", "period") else []


def _labelled(name: str, values: Ints, panel: Panel) -> Any:
    if name in ("cohort", "period"):
        return panel.periods[values]
    return np.array(STATES, dtype=object)[values] if name == "state" else values
