"""The summary, as text for a terminal and as HTML for a notebook."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from itertools import zip_longest

import pandas as pd

from ..errors import EstimationError
from ..inference.analysis import Analysis
from ..inference.ftest import FTest
from ..inference.slopes import slopes_test
from . import names
from .tables import stata

_TITLE = "Rolling difference-in-differences"
_LEFT = 48


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or leave it as the last line of a notebook cell."""

    _model: list[tuple[str, str]]
    _counts: list[tuple[str, str]]
    _outcome: str
    _letter: str
    _level: float
    _blocks: list[tuple[str, list[stata.Row]]]
    _tests: list[FTest | str]
    _notes: tuple[str, ...]

    def text(self, *, notes: bool = True) -> str:
        left = [_TITLE]
        for label, value in self._model:
            left += textwrap.wrap(
                value,
                _LEFT - 1,
                initial_indent=f"{label + ':':<16}",
                subsequent_indent=" " * 16,
            )
        width = max(11, *(len(value) for _, value in self._counts))
        right = [
            f"{label:<{stata.WIDTH - _LEFT - 2 - width}}= {value:>{width}}"
            for label, value in self._counts
        ]
        lines = [
            f"{one:<{_LEFT}}{other}".rstrip()
            for one, other in zip_longest(left, right, fillvalue="")
        ]
        lines += stata.table(self._outcome, self._letter, self._level, self._blocks)
        for test in self._tests:
            lines += (
                textwrap.wrap(test, stata.WIDTH)
                if isinstance(test, str)
                else _test_lines(test)
            )
        return "\n".join([*lines, *map(stata.note, self._notes if notes else ())])

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        pairs = zip_longest(self._model, self._counts, fillvalue=("", ""))
        header = "".join(
            _html_row([*model, *count], left=(0, 1, 2)) for model, count in pairs
        )
        letter, interval = self._letter, [f"[{100 * self._level:g}% conf.", "interval]"]
        body = _html_row(
            [
                self._outcome,
                "Coefficient",
                "Std. err.",
                letter,
                f"P>|{letter}|",
                *interval,
            ],
            tag="th",
        )
        for title, rows in self._blocks:
            body += _html_row([title, *[""] * 6], tag="th") if title else ""
            body += "".join(_html_row(stata.cells(row)) for row in rows)
        after = [*map(str, self._tests), *(f"Note: {note}" for note in self._notes)]
        paragraphs = "".join(f"<p>{escape(line)}</p>" for line in after)
        # The classes keep MathJax from reading a user's dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{_TITLE}</strong></p>"
            f"<table>{header}</table><table>{body}</table>{paragraphs}</div>"
        )


def summarize(analysis: Analysis, notes: tuple[str, ...]) -> Summary:
    spec = analysis.spec
    tests = [_attempt(lambda: analysis.pretrends, "No pre-trend test")]
    if spec._transformation.needs_equal_slopes and isinstance(tests[0], FTest):
        tests.insert(
            0, _attempt(lambda: slopes_test(analysis), "No test of equal slopes")
        )
    letter = "z" if math.isinf(analysis.headline.df[0]) else "t"
    return Summary(
        _model(analysis),
        _counts(analysis),
        spec.outcome,
        letter,
        spec.level,
        _blocks(analysis),
        tests,
        notes,
    )


def _attempt(test: Callable[[], FTest], otherwise: str) -> FTest | str:
    try:
        return test()
    except EstimationError as reason:
        return f"{otherwise}. {reason}"


def _model(analysis: Analysis) -> list[tuple[str, str]]:
    spec, panel = analysis.spec, analysis.panel
    window = [
        f"last {spec.pre}" if spec.pre else "",
        f"{spec.exclude_pre} left out" if spec.exclude_pre else "",
    ]
    entries = {
        "Outcome": spec.outcome,
        "Transformation": names.transformation_name(spec),
        "Pre-periods": ", ".join(filter(None, window)),
        "Design": names.design_name(panel),
        "Controls": {"never": "never treated", "notyet": "not yet treated"}[
            str(spec.control)
        ]
        * (len(panel.cohorts) > 1),
        "Estimator": spec._estimator.label,
        "Covariates": ", ".join(spec.covariates),
        "Propensity": ", ".join(spec.ps or ()),
        "Weights": spec.weights
        and spec.weights + ", in the means" * (spec.repeated == "mean"),
        "Clustered by": spec._clustered_by,
    }
    return [(label, value) for label, value in entries.items() if value]


def _counts(analysis: Analysis) -> list[tuple[str, str]]:
    panel, (treated, controls) = analysis.panel, analysis.headline.counts[0]
    counts = [
        ("Number of obs", f"{analysis.used_panel.nobs:,}"),
        ("Treated units", f"{treated:,}"),
        ("Control units", f"{controls:,}"),
    ]
    if len(panel.cohorts) == 1:
        counts.append(
            ("Pre / post", f"{panel.cohorts[0]} / {panel.n_periods - panel.cohorts[0]}")
        )
    else:
        counts += [
            ("Periods", f"{panel.n_periods:,}"),
            ("Headline", str(analysis.spec.overall)),
        ]
    return [*counts, ("Std. errors", _errors(analysis))]


def _errors(analysis: Analysis) -> str:
    headline, spec = analysis.headline, analysis.spec
    df, name = float(headline.df[0]), names.vce_name(spec)
    if headline.covariance.is_classical(headline.combination)[0]:
        name = (
            "exact"
            if spec.overall == "collapse" and len(analysis.panel.cohorts) == 1
            else "OLS"
        )
    return (
        f"{name} t({round(df, 1 if df < 100 else None):,})".replace(".0)", ")")
        if math.isfinite(df)
        else name
    )


def _blocks(analysis: Analysis) -> list[tuple[str, list[stata.Row]]]:
    panel, level = analysis.panel, analysis.spec.level

    def by_date(table: pd.DataFrame, key: str) -> list[stata.Row]:
        return stata.rows(
            table, map(panel.period_name, panel.periods.get_indexer(table[key]))
        )

    by = "period" if len(panel.cohorts) == 1 else "cohort"
    blocks = [("", stata.rows(analysis.headline.table(level), ["ATT"]))]
    blocks.append((by.title(), by_date(analysis.effects(by).table(level), by)))
    if analysis.spec.paths:
        path = analysis.effects("path").table(level)
        blocks.append(
            (
                "Path",
                stata.rows(path, path["state"] + " " + path["spell_time"].astype(str)),
            )
        )
    elif not panel.n_never:
        contrast, last = (
            analysis.effects("contrast").table(level),
            panel.period_name(panel.cohort[-1]),
        )
        title = (
            f"Contrast with cohort {last} in {panel.period_name(-1)}, by cohort (not "
            "an effect)"
        )
        blocks.append(
            (
                title,
                by_date(contrast[contrast["period"] == panel.periods[-1]], "cohort"),
            )
        )
    return blocks


def _test_lines(test: FTest) -> list[str]:
    result = (
        f"{test._distribution} = {test.statistic:5.2f}    Prob > F = {test.pvalue:.4f}"
    )
    line = f"{test.hypothesis + ': ':<31}{result}"
    return (
        [line]
        if len(line) <= stata.WIDTH
        else [f"{test.hypothesis}:", f"{result:>{stata.WIDTH}}"]
    )


def _html_row(values: list[str], tag: str = "td", left: tuple[int, ...] = ()) -> str:
    aligned = (
        (value, "left" if position in left else "right")
        for position, value in enumerate(values)
    )
    return (
        "<tr>"
        + "".join(
            f'<{tag} style="text-align: {side}">{escape(value)}</{tag}>'
            for value, side in aligned
        )
        + "</tr>"
    )
