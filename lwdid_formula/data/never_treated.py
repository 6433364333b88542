"""A treatment written I(year >= g), in which g marks the never treated as gvar=
does.
"""

from __future__ import annotations

import ast
from collections.abc import Hashable

import numpy as np

from .._utils.arrays import Bools, Ints
from .._utils.notes import Notes
from ..errors import DataError
from ..formula import Spec
from ..formula.expressions import Expression
from ..formula.text import quoted
from .columns import UNKNOWN, as_floats, indicator, is_numeric
from .layout import Layout
from .terms import evaluate_rows


def with_never_treated(
    status: Ints, expression: Expression, layout: Layout, spec: Spec, notes: Notes
) -> Ints:
    """`status`, with 0 for the units whose cohort is missing or 0.

    Any other value that is always missing is refused: in I(dose > 0) a missing dose
    need not mean untreated.
    """
    time = layout.scope.column(spec.time)
    plain = _plain_cohort(expression, time)
    if plain is not None:
        status = _zero_as_never(status, plain, layout, spec, notes)
    unknown = status.max(axis=1) == UNKNOWN
    for cohort in _compared_with(expression, time) if unknown.any() else ():
        values, _ = layout.per_unit(layout.frame[cohort], str(cohort), True)
        is_never = unknown & values.isna().to_numpy()
        if cohort != plain and is_never.any():
            is_never &= _is_off_without(cohort, expression, layout)
        if is_never.any():
            notes.add(
                "cohort-reading",
                f"For {layout.name_units(is_never)}, {cohort} is missing, which "
                f"{expression.text} reads as never treated.",
                warn=cohort != plain,
            )
            status = np.where(is_never[:, None], np.int8(0), status)
            unknown &= ~is_never
    if unknown.any():
        raise _always_missing(unknown, expression, layout)
    return status


def _tree(expression: Expression) -> ast.expr:
    return ast.parse(f"({expression.code})", mode="eval").body


def _plain_cohort(expression: Expression, time: Hashable) -> Hashable | None:
    """g, if the expression is no more than time >= g or time > g."""
    match _tree(expression):
        case ast.Call(
            func=ast.Name(id="I"),
            args=[ast.Compare(ast.Name(id=left), [sign], [ast.Name(id=right)])],
        ):
            if isinstance(sign, ast.Lt | ast.LtE):
                left, right = right, left
            elif not isinstance(sign, ast.Gt | ast.GtE):
                return None
            if expression.inputs.get(left) == time:
                return expression.inputs.get(right)
    return None


def _compared_with(expression: Expression, time: Hashable) -> list[Hashable]:
    """The columns that share a comparison with the time, and with nothing else."""
    found: list[Hashable] = []
    for node in ast.walk(_tree(expression)):
        if isinstance(node, ast.Compare):
            names = (each.id for each in ast.walk(node) if isinstance(each, ast.Name))
            read = {expression.inputs[n] for n in names if n in expression.inputs}
            if time in read and len(read) == 2:
                found += read - {time}
    return list(dict.fromkeys(found))


def _is_off_without(cohort: Hashable, expression: Expression, layout: Layout) -> Bools:
    """The units that would never be treated if their missing cohort were infinite."""
    column = layout.frame[cohort]
    if not is_numeric(column):
        return np.zeros(len(layout.units), dtype=bool)
    frame = layout.frame[list(dict.fromkeys(expression.columns))].copy(deep=False)
    frame[cohort] = np.where(column.isna(), np.inf, as_floats(column))
    status = indicator(evaluate_rows(frame, expression), expression.text)
    return layout.spread(status, UNKNOWN).max(axis=1) == 0


def _zero_as_never(
    status: Ints, cohort: Hashable, layout: Layout, spec: Spec, notes: Notes
) -> Ints:
    column, periods = layout.frame[cohort], layout.timeline.labels
    if not (is_numeric(column) and is_numeric(periods) and periods.min() > 0):
        return status
    values, varies = layout.per_unit(column, str(cohort))
    is_zero = (as_floats(values) == 0) & ~varies
    if is_zero.any():
        notes.warn(
            "cohort-reading",
            f"For {layout.name_units(is_zero)}, {cohort} is 0, which was read as never "
            f"treated, as gvar={quoted(str(cohort))} reads it. If they are always "
            f"treated, give them the first value of {spec.time}.",
        )
    return np.where(is_zero[:, None], np.int8(0), status)


def _always_missing(units: Bools, expression: Expression, layout: Layout) -> DataError:
    text = expression.text
    gaps = [
        quoted(str(column))
        for column in dict.fromkeys(expression.columns)
        if layout.frame[column].isna().any()
    ]
    if not gaps:
        return DataError(
            f"The treatment {text} is always missing for {layout.name_units(units)}. "
            "Compute it as a column, with 0 if they are never treated."
        )
    test = text[1:] if text.startswith("I(") else f"({text} == 1)"
    known = " & ".join(f"{name}.notna()" for name in gaps)
    return DataError(
        f"The treatment {text} reads a value that is always missing for "
        f"{layout.name_units(units)}. If they are never treated, write "
        f"I({test} & {known}). Otherwise leave them out, by adding "
        f"if !missing({', '.join(gaps)}) after the time."
    )
