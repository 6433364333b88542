"""The terms of varying(): controls with a value for each unit and period."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import product
from numbers import Real

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats
from .._utils.notes import Notes, counted, some
from ..errors import DataError
from ..formula import Spec
from ..formula.expressions import Expression
from ..formula.roles import mean_column
from ..formula.scope import Scope
from ..formula.terms import factors
from ..formula.text import quoted
from .columns import numbers
from .expressions import evaluate, missing_inputs
from .hints import doubt_missing_codes
from .layout import Layout
from .operands import operand
from .panel import Covariates, Varying
from .terms import model_columns

MOST_COLUMNS = 60  # each is as large as the panel


def read_varying(
    layout: Layout, observed: Bools, spec: Spec, notes: Notes
) -> tuple[Varying, Bools]:
    """The terms on all the layout's units and periods; and what is still observed."""
    columns = _columns(layout, spec, notes)
    each = [layout.spread(column, np.nan) for column in columns.values.T]
    grids = each[0][None] if len(each) == 1 else np.array(each)
    known = np.isfinite(grids)
    usable = observed if known.all() else observed & known.all(axis=0)
    if n_lost := int(np.count_nonzero(observed) - np.count_nonzero(usable)):
        lacks = (observed & ~known).any(axis=(1, 2))
        lacking = some(np.array(columns.names)[lacks], 3)
        where = f"where {lacking} is missing or infinite"
        if not usable.any():
            raise DataError(f"No row is left after dropping those {where}.")
        notes.add(
            "dropped-varying",
            f"Dropped {counted(n_lost, 'row')} {where}.",
            warn=n_lost > 0.1 * np.count_nonzero(observed),
        )
    # Centred, so that the outcome keeps its level when they are taken out of it.
    is_complete = usable.all()
    for grid in grids:
        grid -= grid.mean() if is_complete else grid[usable].mean()
        if not is_complete:
            grid[~usable] = 0.0
    return Varying(grids, columns.names, np.zeros(len(grids))), usable


def _columns(layout: Layout, spec: Spec, notes: Notes) -> Covariates:
    """A new array, with the frame's rows. Microdata come with most terms' means."""
    frame = layout.frame
    means = {
        term: numbers(frame[mean_column(term)], term).copy()
        for term in spec.varying
        if spec._averages_rows and mean_column(term) in frame
    }
    parts = [Covariates(values[:, None], (term,)) for term, values in means.items()]
    if others := [term for term in spec.varying if term not in means]:
        parts.append(_computed(others, layout, notes))
    if len(parts) == 1:
        return parts[0]
    names = tuple(name for part in parts for name in part.names)
    _check_width(len(names))
    return Covariates(np.hstack([part.values for part in parts]), names)


def _computed(terms: list[str], layout: Layout, notes: Notes) -> Covariates:
    """NaN in a row that lacks an input, so that bases and categories never see it."""
    n_rows = len(layout.frame)
    texts = dict.fromkeys(part for term in terms for part in factors(term))
    expressions = list(map(layout.scope.expression, texts))
    inputs = [_inputs(expression, layout, notes) for expression in expressions]
    missing = np.zeros(n_rows, dtype=bool)
    for expression, own in zip(expressions, inputs, strict=True):
        missing |= missing_inputs(expression, own.values(), n_rows)
    if missing.all():
        raise DataError(f"Every row lacks a value of varying({' + '.join(terms)}).")
    if missing.any():
        inputs = [
            {alias: _kept(values, ~missing) for alias, values in own.items()}
            for own in inputs
        ]
    values = {
        expression.text: evaluate(expression, own, notes)
        for expression, own in zip(expressions, inputs, strict=True)
    }
    columns = model_columns(terms, values, n_rows - int(missing.sum()), MOST_COLUMNS)
    _check_width(len(columns.names))
    if not columns.names:
        raise DataError(f"varying({' + '.join(terms)}) has a single category: drop it.")
    if not missing.any():
        return columns
    padded: Floats = np.full((n_rows, len(columns.names)), np.nan)
    padded[~missing] = columns.values
    return Covariates(padded, columns.names)


def _inputs(
    expression: Expression, layout: Layout, notes: Notes
) -> dict[str, pd.Series]:
    inputs = {}
    for alias, column in expression.inputs.items():
        values = operand(layout.frame[column], str(column), expression, notes)
        if values.dtype == np.float64:
            doubt_missing_codes(values.to_numpy(), str(column), notes)
        inputs[alias] = values
    return inputs


def _kept(values: pd.Series, rows: Bools) -> pd.Series:
    values = values[rows].reset_index(drop=True)
    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    return values.cat.remove_unused_categories() if is_category else values


def _check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise DataError(
            f"varying() makes more than {MOST_COLUMNS} columns. Use coarser "
            "categories. For period effects by region, write | unit + region^time."
        )


# A column's values, given whether numbers in it are categories too.
ValuesOf = Callable[[Hashable, bool], pd.Series]


def with_shares(spec: Spec, scope: Scope, values_of: ValuesOf) -> Spec:
    """For microdata: a term for each level of a category, whose mean is its share."""
    terms: list[str] = []
    for term in spec.varying:
        choices = [
            _dummies(scope.expression(part), values_of) for part in factors(term)
        ]
        products = list(product(*choices))
        is_main_effect = len(choices) == 1 and len(products) > 1
        terms += map(":".join, products[is_main_effect:])
        _check_width(len(terms))
    return replace(spec, varying=tuple(terms))


def _dummies(factor: Expression, values_of: ValuesOf) -> list[str]:
    if factor.code in ("_input0", "C(_input0)"):
        name = str(column := factor.columns[0])
        dtype = operand(values_of(column, not factor.is_bare), name, factor).dtype
        if isinstance(dtype, pd.CategoricalDtype) and len(dtype.categories):
            levels = map(_literal, dtype.categories)
            return [f"I({quoted(name)} == {level})" for level in levels]
    return [factor.text]


def _literal(level: object) -> str:
    return str(level) if isinstance(level, Real | np.bool_) else repr(str(level))
