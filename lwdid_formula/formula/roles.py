"""Which part each column of the data plays in a model."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._utils.notes import some
from .expressions import Expression, UnitSummary, is_test
from .scope import Scope
from .spec import Spec
from .terms import dose_of, factors

# Data with a column for each period, answered with the line that makes them long.


_NUMBERED = re.compile(r"(?P<stub>.*?[^\W\d_])(?P<sep>[_. ]?)(?P<number>[0-9]+)")
_YEAR = re.compile(r"[12][0-9]{3}")


def wide_advice(spec: Spec, available: Sequence[Hashable]) -> str | None:
    """For data that have no time column."""
    units = list(spec._unit_columns)
    years = [column for column in available if _YEAR.fullmatch(str(column))]
    stubs = _stubs([str(column) for column in available], spec)
    if stubs:
        sep = next(iter(stubs))[1]
        names = [stub for stub, other in stubs if other == sep]
        shown: Sequence[Hashable] = next(iter(stubs.values()))
        line = (
            f"pd.wide_to_long(data, {names!r}, i={units!r}, j={spec.time!r}, "
            f"sep={sep!r}).reset_index()"
        )
    elif len(years) >= 2:
        shown = years
        others = [column for column in available if column not in years]
        outcome = re.sub(r"^[\w.]+\((\w+)\)$", r"\1", spec.outcome).strip("`")
        line = (
            f"data.melt(id_vars={others!r}, var_name={spec.time!r}, "
            f"value_name={outcome!r})"
        )
    else:
        return None
    return (
        f"The data have no column {spec.time!r}, but they have {some(shown, 3)}: they "
        "look wide, with a column for each period. Make them long, with a row for each "
        f"unit and period: data = {line}"
    )


def _stubs(columns: list[str], spec: Spec) -> dict[tuple[str, str], list[str]]:
    """The numbered columns by stub and separator, if the outcome's are among them."""
    groups: dict[tuple[str, str], list[str]] = {}
    for column in columns:
        match = _NUMBERED.fullmatch(column)
        if match and match["stub"] not in columns:
            groups.setdefault((match["stub"], match["sep"]), []).append(column)
    words = re.findall(r"[\w.]+", spec.outcome)
    outcome = next((key for key in groups if key[0] in words), None)
    if outcome is None or len(groups[outcome]) < 2:
        return {}

    def suffixes(key: tuple[str, str]) -> set[str]:
        return {column.removeprefix("".join(key)) for column in groups[key]}

    # x1 and x2 beside y2000 and y2001 are two covariates, and not one in two periods.
    return {
        key: groups[key]
        for key in (outcome, *groups)
        if len(groups[key]) >= 2 and suffixes(key) <= suffixes(outcome)
    }


EXPOSURE = "exposure()"  # its name among the means of microdata
_EQUALS = re.compile(r"[=!]=| in \(")
_READS_LABELS = re.compile(r"""\bC\s*\(\s*_input\d+\s*[,)]|['"]""")


@dataclass(frozen=True)
class Roles:
    """Columns under the frame's own keys. One column may play several parts."""

    unit: Hashable
    time: Hashable
    outcome: Expression = field(compare=False)
    weights: Hashable | None
    cohort: Hashable | None
    # cannot be averaged: treatment, timing, cluster, place, categories
    constant: tuple[Hashable, ...]
    averaged: tuple[Hashable, ...]  # the other covariates
    labels: frozenset[Hashable]  # read only as names, so that any text will do
    # With several, `unit` is their label, which `data.model_rows.join_units` makes a
    # column.
    unit_parts: tuple[Hashable, ...] = ()
    subset: Expression | None = field(default=None, compare=False)
    # Columns to compute on the rows of microdata, before they are averaged.
    made: dict[str, Expression] = field(default_factory=dict, compare=False)
    # Those of them without which a row is dropped, each as the formula writes it.
    required: dict[str, str] = field(default_factory=dict, compare=False)

    @property
    def carried(self) -> tuple[Hashable, ...]:
        """What a collapsed panel needs besides unit, time and outcome."""
        return self.constant + self.averaged

    @property
    def columns(self) -> list[Hashable]:
        """All that must be read from the data."""
        named = (
            *self.unit_parts,
            self.time,
            *self.outcome.columns,
            self.weights,
            *self.carried,
            *(self.subset.columns if self.subset else ()),
            *_columns(self.made.values()),
        )
        return list(_without(list(named), [None, *self.made]))


def find_roles(
    spec: Spec,
    available: Sequence[Hashable],
    context: Mapping[str, Any] | None,
    by: str | None = None,
) -> Roles:
    """`by` is a further column, or an expression, that sorts the units into groups."""
    scope = Scope(available, context, spec.__str__)
    if spec.time not in scope and (advice := wide_advice(spec, available)):
        raise scope.error(spec.time, advice)

    def named(*names: str | None) -> list[Hashable]:
        return [scope.column(name) for name in names if name is not None]

    def in_terms(*terms: str) -> list[Expression]:
        return [scope.expression(part) for term in terms for part in factors(term)]

    outcome = scope.expression(spec.outcome)
    treatment = [
        scope.expression(dose_of(part) or part)
        for part in factors(spec.treatment)
        if part != "1"
    ]
    covariates = in_terms(*spec.covariates, *(spec.ps or ()))
    unit_parts, time = named(*spec._unit_columns), scope.column(spec.time)
    unit = unit_parts[0] if len(unit_parts) == 1 else spec.unit
    cluster = () if spec.cluster is None else scope.parts(spec.cluster)
    groups = unit_parts + named(*cluster, spec.season, *(spec.region or ()))
    if by is not None and by != spec.unit:
        grouping = scope.column_or_expression(by)
        if grouping.is_bare and not grouping.summaries:
            groups += grouping.columns
        else:
            covariates.append(grouping)
    weights: Hashable | None = None
    made: dict[str, Expression] = {}
    if spec.weights is not None:
        weighting = scope.column_or_expression(spec.weights)
        if weighting.is_bare and not weighting.summaries:
            weights = weighting.columns[0]
        elif spec._averages_rows:
            weights, made[spec.weights] = spec.weights, weighting
        else:
            covariates.append(weighting)
    if spec._averages_rows:
        covariates = [_with_shares(each, made) for each in covariates]
    required = {}
    for term in spec.varying:
        parts = _row_factors(term, scope)
        if spec._averages_rows and not any(p.code.startswith("C(") for p in parts):
            product = " * ".join(f"({part.text})" for part in parts)
            made[mean_column(term)] = scope.expression(f"I(1 * {product})")
            required[mean_column(term)] = term
        else:
            covariates += parts
    if given := spec.exposure or spec.offset:
        if spec._averages_rows:
            made[EXPOSURE], required[EXPOSURE] = exposure_of(spec, scope), given
        else:
            covariates.append(exposure_of(spec, scope))
    subset = None if spec.subset is None else scope.condition(spec.subset)
    timing = _columns(treatment) + named(spec.gvar, spec.post, *(spec.coords or ()))
    quantities = _columns(each for each in covariates if not _reads_labels(each))
    groups += _columns(each for each in covariates if _reads_labels(each))
    # The mean of a cell's codes is equal to none of them.
    codes = _columns(each for each in covariates if _EQUALS.search(each.code))
    constant = _without(timing + groups + list(_without(codes, [*made])), [unit, time])
    read_as_values = quantities + timing + outcome.columns
    by_row = [*made.values(), *filter(None, [subset])]
    read_as_values += _columns(each for each in by_row if not _reads_labels(each))
    return Roles(
        unit=unit,
        time=time,
        outcome=outcome,
        weights=weights,
        cohort=next(iter(named(spec.gvar)), None),
        constant=constant,
        averaged=_without([*quantities, *required], [unit, time, *constant]),
        labels=frozenset(_without([unit, *groups], read_as_values)),
        unit_parts=tuple(unit_parts),
        subset=subset,
        made=made,
        required=required,
    )


def exposure_of(spec: Spec, scope: Scope) -> Expression:
    """`exposure=`, or the exponential of `offset=`."""
    given = scope.column_or_expression(str(spec.exposure or spec.offset))
    return given if spec.exposure else scope.expression(f"exp({given.text})")


def mean_column(term: str) -> str:
    """The name, among the means of microdata, of a term of varying()."""
    return f"varying({term})"


def _row_factors(term: str, scope: Scope) -> list[Expression]:
    parts = [scope.expression(part) for part in factors(term)]
    for part in parts:
        if part.summaries or not part.inputs:
            raise scope.error(
                part.text,
                "varying() takes columns, row by row. A trait of the unit, such as "
                "last(x), goes outside it, among the covariates.",
            )
    return parts


def _with_shares(covariate: Expression, made: dict[str, Expression]) -> Expression:
    """premean(I(race == 2)) is a share of rows, so the test goes in `made`."""
    inputs = dict(covariate.inputs)
    for alias, source in inputs.items():
        if not isinstance(source, UnitSummary) or covariate.code.startswith("C("):
            continue
        if any(map(is_test, ast.walk(source.of.tree))):
            made[source.of.text] = source.of
            inputs[alias] = source.of.text
    return replace(covariate, inputs=inputs)


def _reads_labels(expression: Expression) -> bool:
    """C(x), first(C(x)), or a comparison with text."""
    inner = (summary.of for summary in expression.summaries)
    return bool(_READS_LABELS.search(expression.code)) or any(map(_reads_labels, inner))


def _columns(expressions: Iterable[Expression]) -> list[Hashable]:
    return [column for expression in expressions for column in expression.columns]


def _without(columns: list[Hashable], others: list[Hashable]) -> tuple[Hashable, ...]:
    return tuple(column for column in dict.fromkeys(columns) if column not in others)
