"""`Fit.export`: what each kind of file holds."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._utils.notes import Notes
from ..errors import EstimationError
from ..inference.analysis import Analysis
from ..inference.effects import Effects
from ..inference.requests import table_of
from .labels import decimals, named_rows, outcome_name, p_value
from .saving import save
from .summary import summarize
from .tables import markup, spreadsheets

_COLUMNS = {
    "outcome": "Outcome",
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
}


class Fitted(Protocol):
    """What an export reads of a fit's state."""

    @property
    def notes(self) -> Notes: ...
    @property
    def analysis(self) -> Analysis: ...


def export(fit: Fitted, path: str | os.PathLike[str], by: str | None) -> None:
    analysis = fit.analysis
    tables = [
        table_of(analysis, each)
        for each in (_summarized(analysis) if by is None else [by])
    ]
    frame = _stacked(analysis, tables)
    save(
        path,
        {
            ".tex": lambda: markup.to_latex(_for_reading(fit, frame, tables)),
            ".html": lambda: markup.to_html(_for_reading(fit, frame, tables)),
            ".md": lambda: markup.to_markdown(_for_reading(fit, frame, tables)),
            ".xlsx": lambda: spreadsheets.to_excel(
                {"Effects": frame, "Model": _model_sheet(fit)}
            ),
            ".csv": lambda: spreadsheets.to_csv(frame),
            ".dta": lambda: spreadsheets.to_stata(frame, str(analysis.spec), _COLUMNS),
            ".json": lambda: to_json(fit, by) + "\n",
        },
    )


def _summarized(analysis: Analysis) -> list[str]:
    """The summary's own tables."""
    return ["overall", "period" if len(analysis.panel.cohorts) == 1 else "cohort"] + [
        "path"
    ] * analysis.spec.paths


def _stacked(analysis: Analysis, tables: list[Effects]) -> pd.DataFrame:
    parts = [named_rows(table, analysis.panel, analysis.spec.level) for table in tables]
    # Nullable, so that a key which some rows lack is still written 2005 and not 2005.0.
    parts = [
        part.astype(dict.fromkeys(part.select_dtypes("integer"), "Int64"))
        for part in parts
    ]
    frame = pd.concat(parts, ignore_index=True).assign(
        outcome=outcome_name(analysis.spec)
    )
    return frame[[name for name in _COLUMNS if name in frame]]


def _for_reading(
    fit: Fitted, frame: pd.DataFrame, tables: list[Effects]
) -> markup.TextTable:
    spec, summary = fit.analysis.spec, summarize(fit.analysis, fit.notes.sentences)
    places = decimals(frame["std_error"])

    def number(value: float) -> str:
        return "" if math.isnan(value) else f"{value:,.{places}f}"

    rows = [
        [row.label, number(row.estimate), number(row.std_error), p_value(row.p_value)]
        + [
            ""
            if math.isnan(row.conf_low)
            else f"[{number(row.conf_low)}, {number(row.conf_high)}]"
        ]
        + [f"{count:,}" if count else "" for count in (row.n_treated, row.n_control)]
        for row in frame.itertuples()
    ]
    header = [
        "",
        "Estimate",
        "Std. err.",
        "p-value",
        f"{100 * spec.level:g}% interval",
        "Treated",
        "Controls",
    ]
    notes = [
        " ".join(
            f"{name}: {value}." for name, value in (*summary._model, *summary._counts)
        )
    ]
    if any(table.grouping.anchor.any() for table in tables):
        notes.append(
            "A 0 without a standard error is an anchor, which the transformation "
            "sets to 0."
        )
    notes += [
        *map(str, summary._tests),
        *(f"Note: {note}" for note in fit.notes.sentences),
    ]
    return markup.TextTable(
        f"Rolling difference-in-differences: effects on {outcome_name(spec)}",
        header,
        rows,
        notes,
    )


def _model_sheet(fit: Fitted) -> pd.DataFrame:
    spec, summary = fit.analysis.spec, summarize(fit.analysis, fit.notes.sentences)
    entries = [
        ("Formula", str(spec)),
        *summary._model,
        *summary._counts,
        ("Confidence level", spec.level),
    ]
    entries += [
        *(("Test", str(test)) for test in summary._tests),
        *(("Note", note) for note in fit.notes.sentences),
    ]
    return pd.DataFrame(entries, columns=["item", "value"])


def to_json(fit: Fitted, by: str | None = None) -> str:
    """Strict JSON: what is missing or infinite is null. It holds every table of
    effects, or the one asked for.
    """
    analysis, spec = fit.analysis, fit.analysis.spec
    every = ["overall", "simple", "cohort", "period", "event", "cell"]
    every += ["path"] if spec.paths else [] if analysis.panel.n_never else ["contrast"]
    tables = [table_of(analysis, each) for each in (every if by is None else [by])]
    (headline,) = analysis.headline.table(spec.level).to_dict("records")
    renamed = {
        "estimate": "att",
        "std_error": "se",
        "statistic": "tstat",
        "p_value": "pvalue",
    }
    content = {
        "formula": str(spec),
        **{renamed.get(name, name): value for name, value in headline.items()},
        "nobs": analysis.used_panel.nobs,
        "pretrends": _pretrends(analysis),
        "notes": fit.notes.sentences,
        "spec": asdict(spec),
        "effects": {
            table.grouping.by: named_rows(table, analysis.panel, spec.level).to_dict(
                "records"
            )
            for table in tables
        },
    }
    return json.dumps(_strict(content), indent=2, allow_nan=False)


def _pretrends(analysis: Analysis) -> dict[str, Any] | None:
    try:
        return asdict(analysis.pretrends)
    except EstimationError:
        return None


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_strict(item) for item in value]
    if isinstance(value, pd.Timestamp):
        return value.isoformat().removesuffix("T00:00:00")
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
