"""`Fit.export`: what each kind of file holds."""

from __future__ import annotations

import os
from dataclasses import asdict
from typing import Any, Protocol

import pandas as pd

from .._utils.notes import Notes
from ..inference.analysis import Analysis
from ..inference.effects import Effects
from ..inference.select_effects import table_of
from ..inference.varying import slope_table
from ..inference.wald import FTest
from ..transform.controls import has_contrasts
from . import files, standard_errors
from .files import save, to_json_text
from .labels import effect_name, named_rows, other_scales, outcome_name, persons
from .pretrends import Pretrends
from .standard_errors import errors_used
from .summary import TITLE, described
from .tables import Document, Facts, TextGrid, estimates
from .tables.latex import to_latex
from .tables.markup import to_markdown, to_page

_COLUMNS = {
    "outcome": "Outcome",
    "per_unit_of": "The dose that effects are per unit of",
    "label": "Effect",
    "cohort": "First treated period",
    "period": "Period",
    "event_time": "Periods since treatment began",
    "state": "State on the treatment path",
    "spell_time": "Periods since the spell began",
    "estimate": "Estimate",
    "std_error": "Standard error",
    "statistic": "t or z statistic",
    "df": "Degrees of freedom (missing for a z test)",
    "p_value": "Two-sided p-value",
    "conf_low": "Lower confidence limit",
    "conf_high": "Upper confidence limit",
    "n_treated": "Treated units",
    "n_control": "Control units",
    "se_type": "Kind of standard error",
}


FORMATS = (".tex", ".html", ".md", ".xlsx", ".csv", ".dta", ".json")


class Fitted(Protocol):
    """What an export reads of a fit's state."""

    @property
    def notes(self) -> Notes: ...
    @property
    def analysis(self) -> Analysis: ...


def export(fit: Fitted, path: str | os.PathLike[str], by: str | None) -> None:
    files.format_of(path, FORMATS)
    analysis = fit.analysis
    wanted = _summarized(analysis) if by is None else [by]
    tables = [table_of(analysis, each) for each in wanted]
    if wanted[0] == "overall":
        tables[1:1] = other_scales(analysis)
    frame = _stacked(analysis, tables, slopes=by is None)
    save(
        path,
        {
            ".tex": lambda: to_latex(_for_reading(fit, frame, tables)),
            ".html": lambda: to_page(_for_reading(fit, frame, tables)),
            ".md": lambda: to_markdown(_for_reading(fit, frame, tables)),
            ".xlsx": lambda: files.to_excel(
                {"Effects": frame, "Model": _model_sheet(fit)}
            ),
            ".csv": lambda: files.to_csv(frame),
            ".dta": lambda: files.to_stata(frame, str(analysis.spec), _COLUMNS),
            ".json": lambda: to_json(fit, by) + "\n",
        },
    )


def _summarized(analysis: Analysis) -> list[str]:
    """The summary's own tables."""
    wanted = ["overall", "period" if len(analysis.panel.cohorts) == 1 else "cohort"]
    return [*wanted, "path"] if analysis.spec.paths else wanted


def _stacked(analysis: Analysis, tables: list[Effects], slopes: bool) -> pd.DataFrame:
    parts = [named_rows(table, analysis.panel, analysis.spec.level) for table in tables]
    if slopes and (table := _slopes(analysis)) is not None:
        parts.append(table.assign(label="Slope on " + table["label"]))
    # Nullable, so that a key which some rows lack is still written 2005 and not 2005.0.
    parts = [
        part.astype(dict.fromkeys(part.select_dtypes("integer"), "Int64"))
        for part in parts
    ]
    frame = pd.concat(parts, ignore_index=True).assign(
        outcome=outcome_name(analysis.spec), se_type=standard_errors.in_full(analysis)
    )
    if analysis.spec._dose is not None:
        frame["per_unit_of"] = effect_name(analysis.spec)
    return frame[[name for name in _COLUMNS if name in frame]]


def _slopes(analysis: Analysis) -> pd.DataFrame | None:
    table = slope_table(analysis)
    return None if table is None else table.reset_index(names="label")


def _for_reading(fit: Fitted, frame: pd.DataFrame, tables: list[Effects]) -> Document:
    analysis, spec = fit.analysis, fit.analysis.spec
    figures = estimates(frame, frame["label"], "", spec.level).rounded()
    counts = frame[["n_treated", "n_control"]].fillna(0).to_numpy().tolist()
    rows = [
        [*row, *(f"{count:,}" if count else "" for count in pair)]
        for *row, pair in zip(
            *(column[1:] for column in figures.columns), counts, strict=True
        )
    ]
    model, sample = described(analysis)
    pretrends = Pretrends(analysis)
    remarks = [str(test) for test in pretrends.lines()]
    remarks += standard_errors.adaptive_lines(analysis)
    if any(table.grouping.anchor.any() for table in tables):
        remarks.append(
            "A 0 without a standard error is a reference period, which the "
            "transformation sets to 0."
        )
    return Document(
        f"{TITLE}: effects on {spec._effect_on}",
        [
            TextGrid([*figures.header, "Treated", "Controls"], rows),
            Facts([*model, *sample]),
            *remarks,
        ],
        _notes(fit, pretrends),
    )


def _notes(fit: Fitted, pretrends: Pretrends) -> tuple[str, ...]:
    """The summary's."""
    return Notes([*fit.notes, *pretrends.warnings()]).sentences


def _model_sheet(fit: Fitted) -> pd.DataFrame:
    spec, (model, sample) = fit.analysis.spec, described(fit.analysis)
    pretrends = Pretrends(fit.analysis)
    entries = [
        ("Formula", str(spec)),
        *model,
        *sample,
        ("Confidence level", spec.level),
        *(("Test", str(test)) for test in pretrends.lines()),
        *(("Check", line) for line in standard_errors.adaptive_lines(fit.analysis)),
        *(("Note", note) for note in _notes(fit, pretrends)),
    ]
    return pd.DataFrame(entries, columns=["item", "value"])


def to_json(fit: Fitted, by: str | None = None) -> str:
    """The fit with every table of effects, or with the one asked for."""
    analysis, spec = fit.analysis, fit.analysis.spec
    every = ["overall", "simple", "cohort", "period", "event", "cell"]
    if spec.paths:
        every.append("path")
    elif has_contrasts(analysis.panel, spec):
        every.append("contrast")
    tables = [table_of(analysis, each) for each in (every if by is None else [by])]
    renamed = {
        "estimate": "att",
        "std_error": "se",
        "statistic": "tstat",
        "p_value": "pvalue",
    }
    overall = _only_row(analysis.headline, spec.level)
    pretrends = Pretrends(analysis)
    leads, (model, sample) = pretrends.mean_lead, described(analysis)
    adaptive = standard_errors.adaptive_check(analysis)
    content = {
        "formula": str(spec),
        **{renamed.get(name, name): value for name, value in overall.items()},
        **{
            str(each.covariance.scale): _only_row(each, spec.level)
            for each in other_scales(analysis)
        },
        "nobs": analysis.used_panel.nobs,
        "n_persons": persons(analysis.used_panel),
        "standard_errors": asdict(errors_used(analysis)),
        "adaptive": None if adaptive is None else asdict(adaptive),
        "pretrends": _test(pretrends.joint),
        "equal_slopes": _test(pretrends.drift) if pretrends.tests_slopes else None,
        "mean_of_leads": None if leads is None else _only_row(leads, spec.level),
        "varying": _slopes(analysis),
        "notes": _notes(fit, pretrends),
        "spec": asdict(spec),
        "description": dict([*model, *sample]),
        "effects": {
            table.grouping.by: named_rows(table, analysis.panel, spec.level)
            for table in tables
        },
    }
    return to_json_text(content)


def _only_row(effects: Effects, level: float) -> dict[str, Any]:
    return effects.table(level).to_dict("records")[0]


def _test(test: FTest | Exception) -> dict[str, Any] | None:
    return asdict(test) if isinstance(test, FTest) else None
