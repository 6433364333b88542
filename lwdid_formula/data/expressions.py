"""The value of an expression on a pandas frame: a term, a condition, weights or groups.

A test is true, false or undecided, as pandas' nullable booleans are: `undecided | true`
is true, and `undecided & false` is false. All else is run as Python, in float64.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools
from .._utils.notes import Notes, some
from ..errors import DataError, FormulaError
from ..formula.expressions import (
    COMPARISONS,
    DateCode,
    Expression,
    compare_dates,
    is_test,
    mirrored,
    plain_reason,
    stored_forms,
    unwrapped,
)
from .columns import is_numeric, numbers
from .operands import (
    CATEGORY_OF_COLUMN,
    as_dates,
    as_numbers,
    both_as_dates,
    comparable,
    kind_of,
    operand,
    span_of,
)

Inputs = Mapping[str, pd.Series]

# With each digit as 0: codes with one number, and dates that begin with the year.
_SORTABLE = re.compile(r"\D*0+|0000[-/.QqMmWw]+0[-/.0]*")
_LARGEST_MONTH_CODE = 1_500  # Stata's count of months reaches it in 2085


def judge(frame: pd.DataFrame, condition: Expression, notes: Notes) -> pd.Series:
    """One nullable boolean a row."""
    inputs = {alias: frame[name] for alias, name in condition.inputs.items()}
    return _Evaluator(condition, inputs, len(frame), notes).truth(condition.tree)


def evaluate_rows(
    frame: pd.DataFrame, expression: Expression, notes: Notes | None = None
) -> pd.Series:
    """One value a row. It may be the user's memory: never write to it."""
    if expression.summaries:
        raise FormulaError(
            f"{expression.text}: first(), premean(), last() and at() are for "
            "covariates, weights and lw.subgroups, and do not nest."
        )
    inputs = {alias: frame[name] for alias, name in expression.inputs.items()}
    return evaluate_columns(expression, inputs, notes)


def evaluate_columns(
    expression: Expression, inputs: Inputs, notes: Notes | None = None
) -> pd.Series:
    """The same, from each input's values."""
    if CATEGORY_OF_COLUMN.match(expression.code) or expression.is_bare:
        return next(iter(inputs.values()))
    evaluator = _Evaluator.of(expression, inputs, notes)
    values = evaluator.where_known(expression.tree)
    if not isinstance(values, pd.Series):
        raise _not_one_column(expression)
    return values


def evaluate(expression: Expression, inputs: Inputs, notes: Notes | None = None) -> Any:
    """A covariate, which may be a basis or a category, from complete `operand`s."""
    values = next(iter(inputs.values()))
    if expression.is_bare:
        _note_codes(values, expression, notes or Notes())
        return values
    if expression.text.startswith("i.") and _is_continuous(values):
        (notes or Notes()).add(
            "category-as-number",
            f"{expression.text[2:]} is continuous, so it enters as a number. "
            f"C({expression.text[2:]}) would make each of its values a category.",
        )
        return values.astype(np.float64)
    return _Evaluator.of(expression, inputs, notes).value(expression.tree)


def missing_inputs(
    expression: Expression, inputs: Iterable[pd.Series], length: int
) -> Bools:
    missing = np.zeros(length, dtype=bool)
    if not expression.asks_about_missing:
        for values in inputs:
            missing |= pd.isna(values.array)
    return missing


def _note_codes(values: pd.Series, expression: Expression, notes: Notes) -> None:
    """With two values, a number and a category are the same covariate."""
    if not expression.labels or not is_numeric(values) or values.nunique() <= 2:
        return
    present = set(values.unique())
    pairs = expression.labels[expression.code]
    if used := [f"{code:g} = {label}" for code, label in pairs if code in present]:
        notes.add(
            "labelled-as-number",
            f"{expression.text} has value labels ({some(used, 3)}), but enters as a "
            f"number. For categories, write C({expression.text}).",
        )


def _is_continuous(values: pd.Series) -> bool:
    """Stata takes a name in a##b for a category, unless it has fractions."""
    levels = pd.Index(values.unique().tolist())
    has_fractions = levels.dtype.kind == "f" and (levels % 1 != 0).any()
    return has_fractions and 2 * len(levels) > len(values)


@dataclass(frozen=True)
class _Evaluator:
    expression: Expression
    inputs: Inputs  # as they are stored
    length: int
    notes: Notes
    _plain: dict[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, expression: Expression, inputs: Inputs, notes: Any) -> _Evaluator:
        if not inputs:
            raise _not_one_column(expression)
        length = len(next(iter(inputs.values())))
        return cls(expression, inputs, length, notes or Notes())

    def where_known(self, node: ast.expr) -> Any:
        """A constant, or a Series that is missing wherever a column that it reads is.

        So `np.where(x > 0, 1, 2)` is not 2 there, and `scale(x)` sees only the rest.
        """
        part = self.expression.part(node)
        operands = (self._operand(alias) for alias in part.inputs)
        if is_test(node):
            operands = (self._column(alias) for alias in part.inputs)
        known = ~missing_inputs(part, operands, self.length)
        rows = self
        if not known.all():
            inputs = {alias: self.inputs[alias][known] for alias in part.inputs}
            rows = _Evaluator(self.expression, inputs, int(known.sum()), self.notes)
        values = rows.value(node)
        values = getattr(values, "__wrapped__", values)
        if not part.inputs or np.ndim(values) == 0:
            return values
        if getattr(values, "shape", None) != (rows.length,):
            raise _not_one_column(self.expression)
        values = pd.Series(getattr(values, "array", values), copy=False)
        if rows is self:
            return values
        array = values.astype("boolean").array if values.dtype == bool else values.array
        positions = np.where(known, np.cumsum(known) - 1, -1)
        return pd.Series(array.take(positions, allow_fill=True))

    def value(self, node: ast.expr) -> Any:
        if is_test(node):
            truth = self.truth(node)
            return truth if truth.hasnans else truth.astype(bool)
        values: dict[str, Any] = {}
        return self.expression.calculate(self._lifted(node, values), values)

    def _lifted(self, node: Any, values: dict[str, Any], counts: bool = False) -> Any:
        """A copy of the tree with a name for each test, whose value goes in `values`.

        One that is undecided is missing where it `counts`, and false for np.where.
        """
        if isinstance(node, list):
            return [self._lifted(each, values, counts) for each in node]
        if not isinstance(node, ast.AST):
            return node
        if is_test(node):
            truth, name = self.value(node), f"_test{len(values)}"  # type: ignore[arg-type]
            if not self.expression.part(node).inputs:  # type: ignore[arg-type]
                truth = bool(truth.all())
            elif truth.hasnans:
                truth = (
                    truth.astype(float) if counts else truth.fillna(False).astype(bool)
                )
            values[name] = truth
            return ast.Name(name, ast.Load())
        match node:
            case ast.Name(alias) if alias in self.inputs:
                values[alias] = self._operand(alias)
            case ast.Call(ast.Name("I")):
                pass
            case ast.BinOp() | ast.UnaryOp() | ast.Call(ast.Name("C")):
                counts = True
            case _:
                counts = False
        fields = {
            name: self._lifted(child, values, counts)
            for name, child in ast.iter_fields(node)
        }
        return type(node)(**fields)

    def truth(self, node: ast.expr) -> pd.Series:
        match node := unwrapped(node):
            case ast.BoolOp(op=word, values=tests):
                join = operator.and_ if isinstance(word, ast.And) else operator.or_
                return reduce(join, map(self.truth, tests))
            case ast.UnaryOp(op=ast.Not(), operand=test):
                return ~self.truth(test)
        # Quotes elsewhere in the expression say nothing of this test's columns.
        test_alone = replace(self, expression=self.expression.part(node))
        match node:
            case ast.Compare(left, [ast.Is()]):
                return test_alone._is_missing(left).astype("boolean")
            case ast.Compare(left, [ast.In()], [ast.Tuple(choices)]):
                return test_alone._among(left, choices)
            case ast.Compare(left, [sign], [right]):
                return test_alone._compare(left, sign, right)
        return test_alone._compare(node, ast.NotEq(), ast.Constant(0))

    def _is_missing(self, node: ast.expr) -> pd.Series:
        values = self._rows(self._side(node))
        # NA is missing among numbers, but among names it is North America.
        return (as_numbers(values) if kind_of(values) == "text" else values).isna()

    def _among(self, node: ast.expr, choices: list[ast.expr]) -> pd.Series:
        values = self._rows(self._side(node))
        found = np.zeros(self.length, dtype=bool)
        by_kind: dict[str, list[Any]] = {}
        for choice in choices:
            is_list = isinstance(choice, ast.Starred)
            side = self._side(choice.value if is_list else choice)  # type: ignore[attr-defined]
            if isinstance(side, pd.Series) and not is_list:
                found |= _holds(self._compare(node, ast.Eq(), choice))
                continue
            members = side.unique() if isinstance(side, pd.Series) else side
            for each in members if pd.api.types.is_list_like(members) else [members]:
                if not pd.isna(each):
                    by_kind.setdefault(kind_of(each), []).append(each)
        for wanted in by_kind.values():
            found |= self._is_one_of(values, wanted, node)
        return pd.Series(found, dtype="boolean").mask(values.isna())

    def _is_one_of(self, values: pd.Series, wanted: list, node: ast.expr) -> Bools:
        if (dates := as_dates(values, wanted, self._name(node))) is not None:
            spans = (self._span(each, values, node) for each in wanted)
            hits = (compare_dates(ast.Eq(), dates, span) for span in spans)
            return reduce(operator.or_, hits)
        values, stored = self._beside(values, wanted, node)
        return _holds(values.isin(stored))

    def _compare(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> pd.Series:
        first, second = self._side(left), self._side(right)
        if isinstance(second, pd.Series) and not isinstance(first, pd.Series):
            return self._compare(right, mirrored(sign), left)
        first, is_order = self._rows(first), not isinstance(sign, ast.Eq | ast.NotEq)
        if isinstance(second, pd.Series):
            first, second = self._alike(first, second, left, right)
            unknown = first.isna() | second.isna()
            dates = both_as_dates(first, second, self._name(left), self._name(right))
        else:
            if pd.isna(self._one(second)):
                raise self._error("to test for a missing value, write missing(x)")
            dates = None
            if spans := as_dates(first, [second], self._name(left), is_order):
                dates = spans, self._span(second, first, left)
            else:
                first, (second, *same) = self._beside(first, [second], left, is_order)
                first = first.mask(first.isin(same), second) if same else first
            unknown = first.isna()
        if dates:
            result = compare_dates(sign, *dates)
        else:
            if is_order:
                self._check_order(first, second, left)
            try:
                result = COMPARISONS[type(sign)](first, second)
            except (TypeError, ValueError) as error:
                raise self._error(plain_reason(error)) from None
        return pd.Series(result).astype("boolean").mask(unknown)

    def _side(self, node: ast.expr) -> Any:
        """A constant, or numbers, dates or text with a fresh index."""
        match node := unwrapped(node):
            case ast.Constant(value):
                return value
            case ast.Name(alias) if alias in self.inputs:
                return self._column(alias)
        values = self.truth(node) if is_test(node) else self.where_known(node)
        is_rows = isinstance(values, pd.Series)
        return comparable(values, self.expression.text) if is_rows else values

    def _column(self, alias: str) -> pd.Series:
        if alias not in self._plain:
            self._plain[alias] = comparable(self.inputs[alias], self._input_name(alias))
        return self._plain[alias]

    def _operand(self, alias: str) -> pd.Series:
        return operand(self.inputs[alias], self._input_name(alias), self.expression)

    def _rows(self, value: Any) -> pd.Series:
        if isinstance(value, pd.Series):
            return value
        return pd.Series([self._one(value)]).repeat(self.length).reset_index(drop=True)

    def _one(self, value: Any) -> Any:
        if pd.api.types.is_list_like(value):
            raise self._error(
                "to test for one of several values, write inlist(x, 1, 2)"
            )
        return value

    def _beside(
        self, values: pd.Series, wanted: list, node: ast.expr, is_order: bool = False
    ) -> tuple[pd.Series, list]:
        """The column, and constants of one kind as the column would hold them.

        Text never equals a number, so a mismatch would silently keep all or none.
        """
        kinds = kind_of(values), kind_of(wanted[0])
        if kinds == ("text", "number"):
            values = self._numbers(values, node, "compare it with text in quotes")
        elif kinds == ("number", "text"):
            return values, [
                c for text in wanted for c in self._codes(text, values, node)
            ]
        elif kinds == ("text", "text") and not is_order:
            self._warn_of_absent(values, wanted, node)
        elif kinds == ("number", "date"):
            raise self._mismatch(values, node, "compare it with a number")
        counts_months = isinstance(wanted[0], DateCode) and wanted[0].period.freq != "D"
        if counts_months and values.min() > _LARGEST_MONTH_CODE:
            advice = "write the date in the same way, and not as Stata counts it"
            raise self._mismatch(values, node, advice)
        return values, [form for each in wanted for form in stored_forms(each)]

    def _alike(
        self, first: pd.Series, second: pd.Series, left: ast.expr, right: ast.expr
    ) -> tuple[pd.Series, pd.Series]:
        """Two columns, as numbers if either holds them or both can."""
        kinds, advice = (
            {kind_of(first), kind_of(second)},
            "it cannot be compared with numbers",
        )
        if "number" in kinds and len(kinds) > 1:
            return self._numbers(first, left, advice), self._numbers(
                second, right, advice
            )
        if kinds == {"text"}:
            pair = as_numbers(first), as_numbers(second)
            # Floats would merge long ids.
            if all(is_numeric(each) and each.abs().max() < 2**53 for each in pair):
                return pair
        return first, second

    def _numbers(self, values: pd.Series, node: ast.expr, advice: str) -> pd.Series:
        if is_numeric(values):
            return values
        if kind_of(values) != "text" or not is_numeric(as_numbers(values)):
            raise self._mismatch(values, node, advice)
        return pd.Series(numbers(values, self._name(node)))

    def _codes(self, text: str, values: pd.Series, node: ast.expr) -> list[float]:
        """The numbers that have this value label."""
        pairs = self.expression.labels.get(getattr(unwrapped(node), "id", ""), ())
        if codes := [code for code, label in pairs if label == text.strip()]:
            return codes
        advice = "compare it with a number, without quotes"
        if pairs:
            labels = some((repr(label) for _, label in pairs), 12)
            advice += (
                f", or with one of its labels, which are {labels} and not {text!r}"
            )
        raise self._mismatch(values, node, advice)

    def _span(self, value: Any, values: pd.Series, node: ast.expr) -> Any:
        span = span_of(value, getattr(values.dtype, "tz", None))
        if span is None:
            advice = 'compare it with a date in quotes, such as "2005" or "2005-01-01"'
            raise self._mismatch(values, node, advice)
        return [np.datetime64(end.floor("s"), "s").astype(np.int64) for end in span]

    def _check_order(self, first: pd.Series, second: Any, node: ast.expr) -> None:
        """The alphabet puts wave10 before wave9, and college before primary."""
        if not kind_of(first) == kind_of(second) == "text":
            return
        texts = pd.concat([first, pd.Series(second)]).dropna().unique()
        # A term may cut names or grades at a letter.
        cuts = texts if self.expression.role == "condition" else pd.Series(second)
        if all(len(text) == 1 for text in map(str, cuts)):
            return
        shapes = {re.sub(r"\d", "0", text) for text in texts}
        if len(shapes) > 1 or not all(map(_SORTABLE.fullmatch, shapes)):
            raise self._error(
                f"{self._name(node)} holds text such as {some(texts, 3)}, which has no "
                "reliable order. List the values with inlist(), or convert the column "
                "to dates or numbers"
            )

    def _warn_of_absent(self, values: pd.Series, wanted: list, node: ast.expr) -> None:
        present = set(values.dropna().unique())
        absent = [repr(each) for each in wanted if each not in present]
        if absent and self.expression.inputs:
            self.notes.warn(
                "absent-value",
                f"{self._name(node)} is never {some(absent)}, which the "
                f"{self.expression.role} names; its values include "
                f"{some(sorted(present), 3)}.",
            )

    def _input_name(self, alias: str) -> str:
        source = self.expression.inputs[alias]
        return getattr(source, "text", str(source))

    def _name(self, node: ast.expr) -> str:
        return some(self.expression.part(node).columns) or ast.unparse(node)

    def _mismatch(self, values: pd.Series, node: ast.expr, advice: str) -> DataError:
        examples = some(values.dropna().unique(), 3)
        return self._error(f"{self._name(node)} holds {examples}, so {advice}")

    def _error(self, reason: str) -> DataError:
        role, text = self.expression.role, self.expression.text
        return DataError(f"The {role} {text} cannot be tested: {reason}.")


def _not_one_column(expression: Expression) -> DataError:
    return DataError(
        f"{expression.text} must give exactly one value for each row of the data."
    )


def _holds(truth: pd.Series) -> Bools:
    return truth.to_numpy(dtype=bool, na_value=False)
