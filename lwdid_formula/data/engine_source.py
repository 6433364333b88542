"""Fetching a panel from a lazy engine, which filters the rows and takes the means."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from .._utils.notes import Notes
from ..errors import DataError
from ..formula.expressions import Expression
from ..formula.roles import Roles, find_roles
from ..formula.scope import Scope
from ..formula.spec import Spec
from ..io.engines.expressions import Translator
from ..io.engines.frame import EngineFrame
from ..io.engines.queries import for_outcome
from .expressions import judge
from .microdata import PanelRows, cell_means, merge_periods, name_cells
from .model_rows import joined_unit, note_subset
from .operands import span_of
from .time.calendar import PERIOD_NAMES
from .varying import MOST_COLUMNS, with_shares


@dataclass(frozen=True)
class Fetched:
    engine: str
    specs: Sequence[Spec]
    available: Sequence[Hashable]  # the engine's columns
    frame: pd.DataFrame  # the models' columns, or the result of `sum_cells`
    levels: pd.Series | None  # the split's value in each row of `frame`
    roles: Roles  # without the expressions, which may not be picklable
    categories: Sequence[Hashable]
    notes: Notes

    def means(
        self, sums: pd.DataFrame, spec: Spec, notes: Notes
    ) -> tuple[PanelRows, set[Hashable]]:
        """One outcome's panel; and the columns that are known to be constant in a
        cell.
        """
        number = [each.outcome for each in self.specs].index(spec.outcome)
        sums = merge_periods(for_outcome(sums, number), spec, notes)
        cells = cell_means(sums, spec, self.roles, notes)
        for column in self.categories:
            cells.frame[column] = cells.frame[column].astype("category")
        return cells, {*self.roles.constant, self.roles.unit, self.roles.time}


def fetch(
    data: Any,
    engine: str,
    specs: Sequence[Spec],
    context: Mapping[str, Any] | None,
    split: str | None,
) -> Fetched:
    table, spec, notes = EngineFrame(data, engine), specs[0], Notes()
    condition = find_roles(spec, table.columns, context).subset
    by = split if split in table.columns else None

    def translator(expression: Expression) -> Translator:
        for doubt in filter(None, map(table.check_zone, expression.columns)):
            notes.warn("engine-zone", doubt)
        return Translator(table, expression, partial(judge, notes=notes), span_of)

    key: Hashable | None = split
    if split is not None:
        grouping = Scope(table.columns, context, spec.__str__).column_or_expression(
            split
        )
        if grouping.is_bare and not grouping.summaries:
            key = grouping.columns[0]
        else:
            table.add(split, translator(grouping).term())
    if condition is not None:
        n_rows, n_kept, n_undecided = table.keep(translator(condition).condition())
        note_subset(spec, notes, n_rows=n_rows, n_kept=n_kept, n_undecided=n_undecided)
    if spec._averages_rows:
        scope = Scope(table.columns, context, spec.__str__)
        shares = with_shares(spec, scope, partial(table.labels, most=MOST_COLUMNS + 3))
        specs = [replace(each, varying=shares.varying) for each in specs]
    models = [
        find_roles(replace(each, subset=None), table.columns, context, by)
        for each in specs
    ]
    if spec._averages_rows:
        for name, expression in models[0].made.items():
            table.add(name, translator(expression).term())
        outcomes = [translator(roles.outcome).term() for roles in models]
        frame = _with_unit(table.cell_sums(models[0], outcomes, spec.freq, key), spec)
        levels = None if key is None else frame.pop("level")
        if spec.freq is not None and table.is_date(models[0].time):
            notes.add(
                "grouped-dates",
                f"The dates in {spec.time} were grouped into "
                f"{PERIOD_NAMES[spec.freq]}, as freq={spec.freq} asks.",
            )
    else:
        _refuse_repeats(table, models[0], spec, key)
        columns = [column for roles in models for column in roles.columns]
        frame = table.select(
            list(dict.fromkeys(columns if key is None else [*columns, key]))
        )
        levels = None if key is None else frame[key]
    outcome = replace(models[0].outcome, inputs={}, namespace={})
    roles = replace(models[0], outcome=outcome, made={})
    categories = list(filter(table.is_category, roles.carried))
    return Fetched(
        engine, specs, table.columns, frame, levels, roles, categories, notes
    )


def _with_unit(cells: pd.DataFrame, spec: Spec) -> pd.DataFrame:
    parts = [cells.pop(f"unit{k}") for k in range(len(spec._unit_columns))]
    if len(parts) > 1:
        return cells.assign(unit=joined_unit(parts, cells["time"], spec))
    return cells.assign(unit=parts[0])


def _refuse_repeats(
    table: EngineFrame, roles: Roles, spec: Spec, split: Hashable | None
) -> None:
    if len(examples := table.repeated_cells(roles, split)):
        raise DataError(
            f"The data have several rows for one {spec.unit} and {spec.time} "
            f"({name_cells(_with_unit(examples, spec))}). If another column tells the "
            f"units apart, name both, as in {spec.unit}^other. Otherwise remove the "
            f"duplicates, or give repeated=mean to average them inside {table.engine}."
        )
