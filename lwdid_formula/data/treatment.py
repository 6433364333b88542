"""The treatment term as an array of units by periods: 1, 0 or UNKNOWN."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from .._utils.arrays import Bools, Ints
from .._utils.notes import Notes
from ..errors import DataError
from ..formula import Spec
from ..formula.algebra import factors
from ..formula.idioms import advice_on_triple_difference
from .columns import UNKNOWN, indicator
from .layout import Layout
from .never_treated import with_never_treated
from .terms import evaluate_rows


@dataclass(frozen=True)
class Treatment:
    name: str
    status: Ints  # (units, periods)
    # (units,) the first column seen treated; the number of periods if there is none
    first_on: Ints
    last_off: Ints  # (units,) the last column seen untreated; -1 if there is none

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
    status = _factor(layout, name, spec, notes)
    if others:
        other = _factor(layout, others[0], spec, notes)
        _warn_of_moderator({name: status, others[0]: other}, layout, notes)
        status = _both(status, other)
    else:
        _refuse_post_alone(status, spec)
    if spec.post is None:
        return _summarise(spec.treatment, status)
    post = layout.spread(indicator(layout.column(spec.post), spec.post), UNKNOWN)
    early = ((status == 1) & (post == 0)).any(axis=1)
    if not _is_constant(status, axis=1) and early.any():
        raise DataError(
            f"{spec.treatment} changes over time, and is 1 where {spec.post} is 0 in "
            f"{layout.name_units(early)}. post= goes with an ever-treated indicator: "
            "leave it out."
        )
    return _summarise(f"{spec.treatment}:{spec.post}", _both(status, post))


def first_true(grid: Bools) -> Ints:
    """Each row's first true column; the number of columns if there is none."""
    first = grid.argmax(axis=1)
    return np.where((first > 0) | grid[:, 0], first, grid.shape[1])


def last_true(grid: Bools) -> Ints:
    return grid.shape[1] - 1 - first_true(grid[:, ::-1])


def _summarise(name: str, status: Ints) -> Treatment:
    return Treatment(name, status, first_true(status == 1), last_true(status == 0))


def _factor(layout: Layout, text: str, spec: Spec, notes: Notes) -> Ints:
    expression = layout.scope.expression(text)
    values = evaluate_rows(layout.frame, expression)
    try:
        status = indicator(values, f"The treatment {text}")
    except DataError as error:
        raise DataError(f"{_other_meaning(text, spec)}{error}") from None
    grid = layout.spread(status, UNKNOWN)
    if expression.is_bare:
        return grid
    return with_never_treated(grid, expression, layout, spec, notes)


def _other_meaning(text: str, spec: Spec) -> str:
    """What the user may have meant by a treatment that is no indicator."""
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


def _warn_of_moderator(grids: dict[str, Ints], layout: Layout, notes: Notes) -> None:
    """treat*female has the shape of d*post, but turns treated men into controls."""
    for group, timing in permutations(grids, 2):
        excluded = (grids[group].max(axis=1) == 0) & (grids[timing].max(axis=1) == 1)
        if (
            excluded.any()
            and _is_constant(grids[group], axis=1)
            and not _is_constant(grids[timing], axis=0)
        ):
            notes.warn(
                "product-treatment",
                f"The treatment is the product of {group} and {timing}, so "
                f"{layout.name_units(excluded)} with {timing} = 1 but {group} = 0 "
                f"count as never treated. {advice_on_triple_difference(timing, group)}",
            )
