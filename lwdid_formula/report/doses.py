"""The report of `Fit.doses`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._utils.notes import Notes, some
from ..errors import EstimationError, FormulaError
from ..inference.adaptive_check import check_rejection
from ..inference.analysis import Analysis
from ..inference.dose_response import DoseResponse, Figures
from .labels import outcome_name
from .plots.doses import dose_response
from .result import Result, WaldTest, presented
from .standard_errors import with_clusters
from .tables import Block, Divider, Tested, TextGrid, estimates, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOUBTED = "line-may-reject-falsely"
_Found = TypeVar("_Found")
# Of the notes on the further cells, those that tell the reader something new.
_PASSED_ON = ("empty-cells", "unidentified-cells", "treated-outside-regions")


@dataclass(frozen=True, repr=False, eq=False)
class Doses(Result):
    """The effect of a dose, with and without a straight line, from `Fit.doses`.

    Attributes
    ----------
    table : DataFrame
        A row for each `quantity` that the design has: "slope", "any dose", "per unit"
        and "slope among treated", and then one "group" for each group of doses. The
        columns are a `label`, the treated units' `mean_dose`, and those of
        `Fit.effects`.
    linearity : WaldTest or None
        The test that the groups' effects lie on a line, if it can be made.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> castle = lw.datasets.castle().eval("x = treat * (1 + state % 3)")
    >>> doses = lw.fit("l_homicide ~ dose(x) | state + year", castle).doses()
    >>> doses.table["quantity"].tolist()[:5]
    ['slope', 'any dose', 'per unit', 'slope among treated', 'group']
    """

    table: pd.DataFrame
    linearity: WaldTest | None
    _draw: Callable[..., Axes]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each group's effect against its mean dose, with the fitted slope.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> castle = lw.datasets.castle().eval("x = treat * (1 + state % 3)")
        >>> fit = lw.fit("l_homicide ~ dose(x) | state + year", castle)
        >>> ax = fit.doses(groups=2).plot()
        """
        return self._draw(self.table, self.linearity, ax)


def doses(analysis: Analysis, groups: Any = 4, events: Any = None) -> Doses:
    spec = analysis.spec
    if spec._dose is None:
        raise FormulaError(
            "This needs a fit whose treatment is a dose, as in y ~ dose(x) | id + year."
        )
    response, notes = DoseResponse(analysis, groups, events), Notes()
    table = pd.concat(_parts(response, notes), ignore_index=True)
    test = _linearity(response, notes)
    for note in response.notes:
        if note.code == "groups-of-one-cohort":
            notes.extend([note])
        elif note.code in _PASSED_ON:
            notes.add(note.code, f"Beside the fit's own cells: {note.text}")
    notes.raise_warnings()
    title = f"Effect of {spec._dose} on {outcome_name(spec)}"
    if events is not None:
        title += f", at event times {some(response.events, 8)}"
    return Doses(
        table,
        test,
        partial(dose_response, spec, _reference(response)),
        notes=notes.sentences,
        verdict=_verdict(test, spec.level, notes),
        _title=title,
        _body=_body(table, test, response),
    )


def _parts(response: DoseResponse, notes: Notes) -> list[pd.DataFrame]:
    x = response.analysis.spec._dose
    wanted = [("slope", f"Slope per unit of {x}", lambda: response.slope)]
    if response.has_controls:
        wanted += [
            ("any dose", "ATT of any dose", lambda: response.any_dose),
            ("per unit", "Total effect / dose", lambda: response.per_unit),
            (
                "slope among treated",
                "Slope among the treated",
                lambda: response.among_treated,
            ),
        ]
    parts = [
        _rows(quantity, [label], figures, response.analysis, notes)
        for quantity, label, find in wanted
        if (figures := _attempt(find, f'"{label}"', notes))
    ]
    if found := _attempt(lambda: response.by_group, "effect by group", notes):
        labels = [_span(response, number) for number in found[1]]
        parts.append(_rows("group", labels, found[0], response.analysis, notes))
    return parts


def _attempt(find: Callable[[], _Found], what: str, notes: Notes) -> _Found | None:
    try:
        return find()
    except EstimationError as reason:
        notes.add("no-estimate", f"There is no {what}. {reason}")
        return None


def _rows(
    quantity: str, labels: list[str], figures: Figures, analysis: Analysis, notes: Notes
) -> pd.DataFrame:
    """With a warning for the first row that rejects, if its adaptive test does not."""
    level = analysis.spec.level
    rows = pd.DataFrame(
        {"quantity": quantity, "label": labels} | figures.columns(level)
    )

    def retest(row: int, other: Analysis) -> float:
        return float(figures.under(other).columns(level)["p_value"][row])

    for row, label in enumerate(labels):
        name, pvalue = f'test of "{label}"', rows["p_value"][row]
        if check_rejection(
            analysis, name, pvalue, partial(retest, row), notes, 1 - level
        ):
            break
    return rows


def _linearity(response: DoseResponse, notes: Notes) -> WaldTest | None:
    test = _attempt(lambda: response.bends.test(), "test of a line", notes)
    if test is None:
        return None
    check_rejection(
        response.analysis,
        "test of a line",
        test.pvalue,
        lambda other: response.bends.test(other).pvalue,
        notes,
        1 - response.analysis.spec.level,
        code=_DOUBTED,
    )
    return presented(test)


def _span(response: DoseResponse, number: int) -> str:
    own = response.unit_dose[response.group == number]
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (own.min(), own.max())))


def _reference(response: DoseResponse) -> tuple[str, float]:
    """Those whom the groups are compared with, and their mean dose."""
    if response.has_controls:
        return "Untreated", 0.0
    lowest, weights = response.group == 0, response.analysis.panel.weights
    weights = None if weights is None else weights[lowest]
    return "Lowest group", float(
        np.average(response.unit_dose[lowest], weights=weights)
    )


def _body(
    table: pd.DataFrame, test: WaldTest | None, response: DoseResponse
) -> list[Block]:
    spec, is_group = response.analysis.spec, table["quantity"] == "group"
    against = "the untreated"
    if not response.has_controls:
        against = f"the lowest group ({_span(response, 0)})"
    mean = "mean " if response.analysis.panel.dose_changes else ""
    heading = Divider(f"Effect by {mean}{spec._dose}, against {against}")
    rows: list[Any] = []
    for part in filter(len, (table[~is_group], table[is_group])):
        figures = estimates(part, part["label"], "", spec.level).rounded()
        rows += [heading] if rows else []
        rows += [
            [*cast("list[str]", row), f"{n:,}"]
            for row, n in zip(figures.rows, part["n_treated"], strict=True)
        ]
    # Only the slope's test can be exact.
    errors = with_clusters(response.analysis).replace("exact", "classical")
    body: list[Block] = [
        TextGrid([*figures.header, "Units"], rows),
        f"Standard errors: {errors}.",
    ]
    return body if test is None else [*body, Tested(test)]


def _verdict(test: WaldTest | None, level: float, notes: Notes) -> str:
    if test is None:
        return "Whether the effect is linear in the dose could not be tested."
    if notes.has(_DOUBTED):
        return (
            f"A straight line is rejected ({p_text(test.pvalue)}), but not under "
            "vce=adaptive: see the notes."
        )
    if test.pvalue < 1 - level:
        return (
            f"The groups' effects do not lie on a line ({p_text(test.pvalue)}), so "
            "report them beside the slope."
        )
    return (
        f"A straight line is not rejected ({p_text(test.pvalue)}). That does not show "
        "that units with other doses would have had the same response."
    )
