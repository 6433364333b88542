"""The summary of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple

import pandas as pd

from .._utils.notes import Note, Notes, counted
from ..inference.analysis import Analysis
from ..inference.effects import Effects
from ..inference.varying import slope_table
from ..transform.controls import has_contrasts
from . import standard_errors
from .labels import (
    control_name,
    design_name,
    effect_name,
    other_scales,
    period_names,
    persons,
    scale_name,
    stated_options,
    transformation_name,
)
from .pretrends import Pretrends
from .result import Result
from .tables import Block, Divider, Document, Estimates, Facts, p_text
from .tables.blocks import EstimateRow, Pairs
from .tables.terminal import to_text

TITLE = "Rolling difference-in-differences"
_OVERALL = {
    "collapse": "one regression on unit means",
    "joint": "weighted mean of cohort {}s",
}
_SCREEN = 50  # lines
_MOST_ROWS = 16  # beneath the overall ATT; a longer table is abridged


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Result):
    """A fit's report: print it, show it in a notebook, or `export` it.

    On a screen, a long table shows only some of its rows. An export has them all.

    Attributes
    ----------
    table : DataFrame
        Every row, with the `section` and the `label` of each.
    notes : tuple of str
        The fit's notes, and any warning about its pre-trend tests.
    verdict : str
        The overall ATT in a sentence.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> fit.summary().table["label"].tolist()[:3]
    ['ATT', 'Leads (mean)', '2005']
    """

    _parts: list[_Section]
    _warnings: tuple[str, ...] = ()  # those of the notes
    _abridged: list[Block] | None = None  # the body for a screen, if it differs

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every row, with the `section` and the `label` of each."""
        return pd.DataFrame(
            [{"section": part.title} | row for part in self._parts for row in part.rows]
        )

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
        document = self._on_screen()
        return to_text(document if notes else replace(document, notes=()))

    def _document(self) -> Document:
        return Document(self._title, self._body, self.notes, warnings=self._warnings)

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {"table": self.table}

    def _exported(self) -> dict[str, Any]:
        return super()._exported() | {"verdict": self.verdict}

    def _on_screen(self) -> Document:
        """An abridged table keeps every warning, and the notes that have room."""
        if self._abridged is None:
            return self._document()
        document = replace(self._document(), blocks=self._abridged)
        plain = [note for note in self.notes if note not in self._warnings]
        for kept in range(len(plain) - 2, -1, -1):
            if to_text(document).count("\n") < _SCREEN:
                break
            rest = f"See fit.notes for {counted(len(plain) - kept, 'more note')}."
            document = replace(document, notes=(*plain[:kept], rest, *self._warnings))
        return document


class _Section(NamedTuple):
    """Plain rows, since small frames would take longer than the statistics."""

    title: str
    rows: list[dict[str, Any]]  # a `label`, then the columns of `Fit.effects`
    by: str = ""  # the table of `Fit.effects` that holds them

    def printed(self) -> list[EstimateRow | Divider]:
        fields = itemgetter(*EstimateRow._fields)
        return [Divider(self.title), *(EstimateRow(*fields(row)) for row in self.rows)]

    def abridged(self, room: int) -> _Section:
        """Both ends of the rows, or the start of each state's path."""
        rows, each = self.rows, room // (3 if self.by == "path" else 2)
        if len(rows) <= room + 1:
            return self
        if self.by == "path":
            states = groupby(rows, lambda row: row["label"].split()[0])
            shown = [row for _, path in states for row in islice(path, each)]
        else:
            shown = rows[:each] + rows[-each:]
        title = (
            f"{self.title}: {len(shown)} of {len(rows):,} rows. "
            f"fit.effects({self.by!r}) has them all."
        )
        return _Section(title, shown, self.by)


def summarize(analysis: Analysis, fit_notes: Iterable[Note], warn: bool) -> Summary:
    """`warn` raises the warnings that only the pre-trend tests reveal."""
    spec, pretrends = analysis.spec, Pretrends(analysis)
    sections, slopes = list(_sections(analysis, pretrends)), _slopes(analysis)
    own = Notes(pretrends.warnings())
    if warn:
        own.raise_warnings()
    notes = Notes([*fit_notes, *own])
    facts = Facts(*described(analysis))
    tests = [*pretrends.lines(), *standard_errors.adaptive_lines(analysis)]
    letter = "z" if math.isinf(analysis.headline.df[0]) else "t"

    def body(parts: Iterable[_Section]) -> list[Block]:
        rows = [row for part in (*parts, *slopes) for row in part.printed()]
        return [facts, Estimates(spec.outcome, rows, spec.level, letter), *tests]

    is_long = sum(len(part.rows) for part in sections[1:]) > _MOST_ROWS
    room = 8 if len(sections) == 2 else 6
    return Summary(
        [*sections, *slopes],
        notes=notes.sentences,
        verdict=verdict(analysis),
        _title=TITLE,
        _body=body(sections),
        _warnings=tuple(note.text for note in notes.warnings),
        _abridged=body(part.abridged(room) for part in sections) if is_long else None,
    )


def described(analysis: Analysis) -> tuple[Pairs, Pairs]:
    """The model, and the sample, as every report of a fit states them."""
    return _model(analysis), _sample(analysis)


def _model(analysis: Analysis) -> Pairs:
    spec, panel = analysis.spec, analysis.panel
    staggered, weights = len(panel.cohorts) > 1, spec.weights
    if weights and spec.repeated == "mean":
        weights += ", within each unit and period"
    effect, overall = spec._effect, _OVERALL[str(spec.overall)].format(spec._effect)
    if spec._is_poisson:
        effect, overall = "ratio", "outcome over counterfactual"
    entries = {
        "Outcome": spec.outcome,
        "Effects": spec._dose and f"per unit of {effect_name(spec)}",
        "Transformation": transformation_name(spec),
        "Design": design_name(panel),
        "Controls": control_name(spec) if staggered else None,
        "Estimator": spec._estimator.label,
        f"Overall {effect}": overall if staggered else None,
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
        "Persons": persons(analysis.used_panel),
        "Treated units": treated,
        "Control units": controls,
    }
    if len(panel.cohorts) == 1:
        counts["Periods before"] = panel.has_data[: panel.cohorts[0]].sum()
        counts["Periods after"] = panel.has_data[panel.cohorts[0] :].sum()
    else:
        counts["Periods"] = panel.has_data.sum()
    pairs = [(label, f"{n:,}") for label, n in counts.items() if n is not None]
    return [*pairs, ("Std. errors", standard_errors.with_distribution(analysis))]


def _sections(analysis: Analysis, pretrends: Pretrends) -> Iterator[_Section]:
    panel, level = analysis.panel, analysis.spec.level
    staggered = len(panel.cohorts) > 1
    name = scale_name(analysis.headline) or ("Slope" if analysis.spec._dose else "ATT")
    averages = _rows(analysis.headline, level, [name])
    for effects in other_scales(analysis):
        averages += _rows(effects, level, [str(scale_name(effects))])
    if staggered and pretrends.mean_lead is not None:
        averages += _rows(pretrends.mean_lead, level, ["Leads (mean)"])
    yield _Section("", averages)
    by = "cohort" if staggered else "period"
    effects = analysis.effects(by)
    labels = period_names(effects.grouping.labels[by])
    yield _Section(by.title(), _rows(effects, level, labels), by)
    if analysis.spec.paths:
        effects = analysis.effects("path")
        keys = effects.grouping.labels
        labels = list(map("{} {}".format, keys["state"], keys["spell_time"]))
        yield _Section("Path", _rows(effects, level, labels), "path")
    elif has_contrasts(panel, analysis.spec):
        effects = analysis.effects("contrast")
        keys = effects.grouping.labels
        rows = _rows(effects, level, period_names(keys["cohort"]))
        title = (
            f"Contrast with cohort {panel.period_name(panel.cohort[-1])} in "
            f"{panel.period_name(-1)}, by cohort (not an effect: both are treated)"
        )
        is_last = keys["period"] == panel.periods[-1]
        yield _Section(title, list(compress(rows, is_last)), "contrast")


def _slopes(analysis: Analysis) -> list[_Section]:
    if (table := slope_table(analysis)) is None:
        return []
    rows = table.reset_index(names="label").to_dict("records")
    return [_Section("Varying controls (slopes among the untreated)", rows)]


def _rows(effects: Effects, level: float, labels: list[str]) -> list[dict[str, Any]]:
    columns = effects.columns(level)
    figures = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [
        {"label": label, **dict(zip(columns, row, strict=True))}
        for label, row in zip(labels, figures, strict=True)
    ]


def verdict(analysis: Analysis) -> str:
    overall = analysis.headline
    estimate = f"The overall {analysis.spec._effect} is {overall.estimate[0]:.4g}"
    if analysis.spec._is_poisson:
        percent = analysis.on_scale("percent").headline.estimate[0]
        estimate += f", or {percent:+.3g}%"
        if math.isinf(overall.estimate[0]) and not math.isnan(overall.df[0]):
            return f"{estimate} ({p_text(overall.pvalue[0])})."
    if analysis.spec._dose is not None:
        estimate += f" per unit of {effect_name(analysis.spec)}"
    if math.isnan(overall.se[0]):
        return f"{estimate}, and has no standard error."
    return (
        f"{estimate}, with a standard error of {overall.se[0]:.4g} "
        f"({p_text(overall.pvalue[0])})."
    )
