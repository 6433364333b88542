"""The summary of a fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import pandas as pd

from ..errors import EstimationError
from ..inference.analysis import Analysis
from ..inference.select_effects import mean_of_leads, slopes_test
from ..inference.wald import FTest
from . import standard_errors
from .labels import (
    control_name,
    design_name,
    period_names,
    stated_options,
    transformation_name,
)
from .result import Result
from .tables import Divider, Document, Estimates, Facts, Tested, p_text
from .tables.blocks import EstimateRow, Pairs, estimate_rows
from .tables.terminal import to_text

TITLE = "Rolling difference-in-differences"
_OVERALL = {
    "collapse": "one regression on unit means",
    "joint": "weighted mean of cohort ATTs",
}


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Result):
    """A fit's report: print it, show it in a notebook, or `export` it.

    Attributes
    ----------
    table : DataFrame
        The rows shown, with the `section` and the `label` of each.
    notes : tuple of str
        The fit's notes.
    verdict : str
        The overall ATT in a sentence.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> fit.summary().table["label"].tolist()[:3]
    ['ATT', 'Leads (mean)', '2005']
    """

    table: pd.DataFrame

    def text(self, *, notes: bool = True) -> str:
        """Give the printout as a string.

        Parameters
        ----------
        notes : bool, default True
            Whether it ends with the fit's notes.

        Returns
        -------
        str

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.summary().text(notes=False)[:33]
        'Rolling difference-in-differences'
        """
        document = self._document()
        return to_text(document if notes else replace(document, notes=()))

    def _document(self) -> Document:
        return Document(self._title, self._body, self.notes)


def summarize(analysis: Analysis, notes: tuple[str, ...]) -> Summary:
    spec, sections = analysis.spec, dict(_sections(analysis))
    rows: list[EstimateRow | Divider] = []
    for title, section in sections.items():
        rows += [Divider(title), *estimate_rows(section, section["label"])]
    letter = "z" if math.isinf(analysis.headline.df[0]) else "t"
    table = pd.concat(sections, names=["section"]).reset_index(level=0)
    return Summary(
        table[["section", "label", *analysis.headline.table(spec.level)]].reset_index(
            drop=True
        ),
        notes=notes,
        verdict=verdict(analysis),
        _title=TITLE,
        _body=[
            Facts(*described(analysis)),
            Estimates(spec.outcome, rows, spec.level, letter),
            *tests_of(analysis),
            *standard_errors.adaptive_lines(analysis),
        ],
    )


def described(analysis: Analysis) -> tuple[Pairs, Pairs]:
    """The model, and the sample, as every report of a fit states them."""
    return _model(analysis), _sample(analysis)


def tests_of(analysis: Analysis) -> list[Tested | str]:
    """The tests under the table, or why they cannot be made."""
    leads = _attempt(lambda: analysis.pretrends, "No pre-trend test")
    if isinstance(leads, str) or not analysis.spec._transformation.needs_equal_slopes:
        return [leads]
    return [_attempt(lambda: slopes_test(analysis), "No test of equal slopes"), leads]


def _attempt(test: Callable[[], FTest], otherwise: str) -> Tested | str:
    try:
        return Tested(test())
    except EstimationError as reason:
        return f"{otherwise}. {reason}"


def _model(analysis: Analysis) -> Pairs:
    spec, panel = analysis.spec, analysis.panel
    staggered, weights = len(panel.cohorts) > 1, spec.weights
    if weights and spec.repeated == "mean":
        weights += ", within each unit and period"
    entries = {
        "Outcome": spec.outcome,
        "Transformation": transformation_name(spec),
        "Design": design_name(panel),
        "Controls": control_name(spec) if staggered else None,
        "Estimator": spec._estimator.label,
        "Overall ATT": _OVERALL[str(spec.overall)] if staggered else None,
        "Covariates": ", ".join(spec.covariates),
        "Propensity": ", ".join(spec.ps or ()),
        "Weights": weights,
        **{option.label: option.in_full for option in stated_options(spec)},
        "Clustered by": spec._clustered_by,
    }
    pairs = [(label, value) for label, value in entries.items() if value]
    borrowed = standard_errors.borrowed_variance(analysis)
    return [*pairs, borrowed] if borrowed else pairs


def _sample(analysis: Analysis) -> Pairs:
    panel, (treated, controls) = analysis.panel, analysis.headline.counts[0]
    counts = {
        "Number of obs": analysis.used_panel.nobs,
        "Treated units": treated,
        "Control units": controls,
    }
    if len(panel.cohorts) == 1:
        counts["Periods before"] = panel.cohorts[0]
        counts["Periods after"] = panel.n_periods - panel.cohorts[0]
    else:
        counts["Periods"] = panel.n_periods
    pairs = [(label, f"{count:,}") for label, count in counts.items()]
    return [*pairs, ("Std. errors", standard_errors.with_distribution(analysis))]


def _sections(analysis: Analysis) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each part of the table under its title, with a `label` for each row."""
    panel, level = analysis.panel, analysis.spec.level
    staggered = len(panel.cohorts) > 1
    averages = [analysis.headline.table(level).assign(label="ATT")]
    if staggered and (leads := mean_of_leads(analysis)) is not None:
        averages.append(leads.table(level).assign(label="Leads (mean)"))
    yield "", pd.concat(averages)
    by = "cohort" if staggered else "period"
    table = analysis.effects(by).table(level)
    yield by.title(), table.assign(label=period_names(table[by], panel))
    if analysis.spec.paths:
        table = analysis.effects("path").table(level)
        labels = table["state"] + " " + table["spell_time"].astype(str)
        yield "Path", table.assign(label=labels)
    elif not panel.n_never:
        table = analysis.effects("contrast").table(level)
        table = table[table["period"] == panel.periods[-1]]
        title = (
            f"Contrast with cohort {panel.period_name(panel.cohort[-1])} in "
            f"{panel.period_name(-1)}, by cohort (not an effect: both are treated)"
        )
        yield title, table.assign(label=period_names(table["cohort"], panel))


def verdict(analysis: Analysis) -> str:
    overall = analysis.headline
    estimate = f"The overall ATT is {overall.estimate[0]:.4g}"
    if math.isnan(overall.se[0]):
        return f"{estimate}, and has no standard error."
    return (
        f"{estimate}, with a standard error of {overall.se[0]:.4g} "
        f"({p_text(overall.pvalue[0])})."
    )
