"""The treatment term as an array of units by periods: 1, 0 or UNKNOWN.

A dose counts as 1 wherever it is not 0.
"""

from __future__ import annotations

import ast
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.labels import NEVER_CODES, label_text
from .._utils.notes import Notes
from ..errors import DataError
from ..formula import Spec, revise
from ..formula.expressions import Expression
from ..formula.terms import advice_on_triple_difference, dose_of, factors
from ..formula.text import quoted
from .columns import UNKNOWN, as_floats, indicator, is_numeric, numbers
from .expressions import evaluate_rows
from .hints import doubt_missing_codes
from .layout import Layout

# A treatment written I(year >= g), in which g marks the never treated as gvar=
# does.


def _with_never_treated(
    status: Ints, expression: Expression, layout: Layout, spec: Spec, notes: Notes
) -> Ints:
    """`status`, with 0 for the units whose cohort is missing or a code such as 0.

    Any other value that is always missing is refused: in I(dose > 0) a missing dose
    need not mean untreated.
    """
    time = layout.scope.column(spec.time)
    plain = _plain_cohort(expression, time)
    if plain is not None:
        status = _codes_as_never(status, plain, layout, spec, notes)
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


def _codes_as_never(
    status: Ints, cohort: Hashable, layout: Layout, spec: Spec, notes: Notes
) -> Ints:
    column, periods = layout.frame[cohort], layout.timeline.labels
    if not (is_numeric(column) and is_numeric(periods)):
        return status
    values, varies = layout.per_unit(column, str(cohort))
    stated = as_floats(values)
    span = periods.max() - periods.min()
    is_early = stated < periods.min() - np.where(stated == 0, 0, span)
    is_code = np.isin(stated, NEVER_CODES) & is_early & ~varies
    if is_code.any():
        notes.warn(
            "cohort-reading",
            f"For {layout.name_units(is_code)}, {cohort} is "
            f"{label_text(stated[is_code][0])}, which was read as never "
            f"treated, as gvar={quoted(str(cohort))} reads it. If they are always "
            f"treated, give them the first value of {spec.time}.",
        )
    return np.where(is_code[:, None], np.int8(0), status)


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


@dataclass(frozen=True)
class Treatment:
    name: str
    status: Ints  # (units, periods)
    # (units,) the first column seen treated; the number of periods if there is none
    first_on: Ints
    last_off: Ints  # (units,) the last column seen untreated; -1 if there is none
    dose: Floats | None = None  # (units, periods) the x of dose(x); NaN where missing

    @property
    def ever(self) -> Bools:
        return self.first_on < self.status.shape[1]

    @property
    def has_timing(self) -> bool:
        """False for an ever-treated indicator, which changes within no unit."""
        return bool((self.ever & (self.last_off >= 0)).any())


def read_treatment(layout: Layout, spec: Spec, notes: Notes) -> Treatment | None:
    if spec.treatment == "1":
        return None
    name, *others = factors(spec.treatment)
    dose = _dose(layout, spec, notes)

    def read(text: str) -> Ints:
        if dose is None or dose_of(text) is None:
            return _factor(layout, text, spec, notes)
        return (dose != 0).view(np.int8) - 2 * np.isnan(dose).view(np.int8)

    status = read(name)
    if others:
        other = read(others[0])
        _warn_of_moderator({name: status, others[0]: other}, layout, spec, notes)
        status = _both(status, other)
    else:
        _refuse_post_alone(status, spec)
    if spec.post is None:
        return _summarise(spec.treatment, status, dose)
    post = layout.spread(indicator(layout.column(spec.post), spec.post), UNKNOWN)
    early = ((status == 1) & (post == 0)).any(axis=1)
    if not _is_constant(status, axis=1) and early.any():
        raise DataError(
            f"{spec.treatment} changes over time, and is on where {spec.post} is 0 in "
            f"{layout.name_units(early)}. post= goes with an ever-treated indicator "
            "or a fixed exposure: leave it out."
        )
    return _summarise(f"{spec.treatment}:{spec.post}", _both(status, post), dose)


def first_true(grid: Bools) -> Ints:
    """Each row's first true column; the number of columns if there is none."""
    first = grid.argmax(axis=1)
    return np.where((first > 0) | grid[:, 0], first, grid.shape[1])


def last_true(grid: Bools) -> Ints:
    return grid.shape[1] - 1 - first_true(grid[:, ::-1])


def _summarise(name: str, status: Ints, dose: Floats | None) -> Treatment:
    first_on, last_off = first_true(status == 1), last_true(status == 0)
    return Treatment(name, status, first_on, last_off, dose)


def _dose(layout: Layout, spec: Spec, notes: Notes) -> Floats | None:
    if (text := dose_of(spec.treatment)) is None:
        return None
    if layout.scope.lends("dose"):
        raise DataError(
            "dose() marks the treatment as a dose, but context= has a function of "
            "that name. Give the function another name."
        )
    values = evaluate_rows(layout.frame, layout.scope.expression(text), notes)
    grid = layout.spread(numbers(values, f"The dose {text}"), np.nan)
    if np.isinf(grid).any():
        raise DataError(
            f"The dose {text} is infinite in "
            f"{layout.name_units(np.isinf(grid).any(axis=1))}. It must be 0 where a "
            "unit is untreated, as log1p(x) is and log(x) is not."
        )
    doubt_missing_codes(grid, text, notes)
    return grid


def _factor(layout: Layout, text: str, spec: Spec, notes: Notes) -> Ints:
    expression = layout.scope.expression(text)
    values = evaluate_rows(layout.frame, expression, notes)
    try:
        status = indicator(values, f"The treatment {text}", advice="")
    except DataError as error:
        way_out = _as_a_dose(text, values, layout, spec)
        raise DataError(f"{_other_meaning(text, spec)}{error} {way_out}") from None
    grid = layout.spread(status, UNKNOWN)
    if expression.is_bare:
        return grid
    return _with_never_treated(grid, expression, layout, spec, notes)


def _as_a_dose(text: str, values: pd.Series, layout: Layout, spec: Spec) -> str:
    """The ways out for a treatment that is not 0/1, with the formula for a dose."""
    if not is_numeric(values) or dose_of(spec.treatment):
        return "Recode it; a column of first treated periods goes in gvar=."
    parts = [f"dose({text})" if at == text else at for at in factors(spec.treatment)]
    grid, post = layout.spread(as_floats(values), np.nan), ""
    is_fixed = not (np.fmax.reduce(grid, axis=1) > np.fmin.reduce(grid, axis=1)).any()
    if is_fixed and len(parts) == 1 and not (spec.gvar or spec.post):
        parts.append(f"I({quoted(spec.time)} >= START)")
        post = ", with the first treated period for START"
    formula = revise(replace(spec, treatment=":".join(parts)), {}, Notes())
    return (
        "Recode it; a column of first treated periods goes in gvar=. If it is a dose, "
        f"I({text} > 0) gives the effect of any dose. For the effect of one unit of it"
        f"{post}, write: {formula}"
    )


def _other_meaning(text: str, spec: Spec) -> str:
    """What the user may have meant by a treatment that is no indicator."""
    if dose_of(spec.treatment):
        return f"In {spec.treatment}, {text} must mark the periods after treatment. "
    if others := [other for other in factors(spec.treatment) if other != text]:
        return (
            f"{spec.treatment} was read as a product of two indicators. For effects "
            f"that differ by {text}, write {others[0]} + {text} and read "
            "fit.moderation(). "
        )
    if spec.covariates:
        return "The treatment is the first term after ~, so put it before the rest. "
    return ""


def _refuse_post_alone(status: Ints, spec: Spec) -> None:
    """In `post + d:post`, the first term is not the treatment."""
    for term in spec.covariates:
        is_product = len(factors(term)) == 2 and spec.treatment in factors(term)
        if is_product and _is_constant(status, axis=0):
            raise DataError(
                f"The treatment is the first term, but {spec.treatment} is the same "
                f"for all units in a period. Write {term} first, and leave "
                f"{spec.treatment} out: period effects are removed already."
            )


def _is_constant(grid: Ints, axis: int) -> bool:
    return not ((grid == 1).any(axis=axis) & (grid == 0).any(axis=axis)).any()


def _filled(grid: Ints) -> Ints:
    """A factor that belongs to the unit or the period is known in absent rows too."""
    for axis in (1, 0):
        if _is_constant(grid, axis):
            return np.broadcast_to(grid.max(axis=axis, keepdims=True), grid.shape)
    return grid


def _both(left: Ints, right: Ints) -> Ints:
    left, right = _filled(left), _filled(right)
    return np.minimum(left, right) * ((left != 0) & (right != 0))


def _warn_of_moderator(
    grids: dict[str, Ints], layout: Layout, spec: Spec, notes: Notes
) -> None:
    """treat*female has the shape of d*post, but turns treated men into controls."""
    for group, timing in permutations(grids, 2):
        excluded = (grids[group].max(axis=1) == 0) & (grids[timing].max(axis=1) == 1)
        if (
            excluded.any()
            and _is_constant(grids[group], axis=1)
            and not _is_constant(grids[timing], axis=0)
        ):
            advice = advice_on_triple_difference(timing, group)
            # Matched controls with a pseudo-post all have it at some time.
            if spec._has_main_effects and (grids[timing].max(axis=1) == 0).any():
                raise DataError(
                    f"With its main effects, {spec.treatment} is a triple difference, "
                    f"but as the treatment it would turn {layout.name_units(excluded)} "
                    f"with {timing} = 1 and {group} = 0 into controls. {advice}"
                )
            notes.warn(
                "product-treatment",
                f"The treatment is the product of {group} and {timing}, so "
                f"{layout.name_units(excluded)} with {timing} = 1 but {group} = 0 "
                f"count as never treated. {advice}",
            )
