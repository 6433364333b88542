"""The common estimators side by side, on one sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils import arguments
from .._utils.notes import Notes, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec, revise
from ..methods import TRANSFORMATIONS
from ..model.results import Fit, state_of
from ..report.findings import Report, drawing, grid
from ..report.tables.stata import effect_lines
from .pooled import pooled_regression, two_way
from .refits import Refits, in_family

_FIGURES = [
    "estimate",
    "std_error",
    "statistic",
    "df",
    "p_value",
    "conf_low",
    "conf_high",
    "n_treated",
]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Report):
    """`table` has a row for each `estimator`, or for each at each `event_time`. One
    that cannot run has NaN.
    """

    _spec: Spec

    def plot(self, ax: Any = None) -> Any:
        title, known = (
            f"Effect on {self._spec.outcome}",
            self.table.dropna(subset="estimate"),
        )
        if "event_time" in known:
            return drawing().event_studies(known, title, ax)
        return drawing().forest(known.assign(label=known["estimator"]), title, "", ax)


def compare(fit: Fit, by: str = "overall") -> Comparison:
    """Five estimators of the headline, or with `by="event"` of the effect at each event
    time.

    They are `twfe`, two-way fixed effects; `pooled`, Wooldridge's regression; and the
    fit's own model under `longdiff` (Callaway and Sant'Anna), `demean` and `detrend`.
    One that cannot run says why in the notes.
    """
    spec, by = state_of(fit).spec, arguments.choice("by", by, ("overall", "event"))
    notes, refits = Notes(), Refits(fit)
    panel, tables = _common_sample(fit, notes), {}
    for name, regression in (("twfe", two_way), ("pooled", pooled_regression)):
        try:
            tables[name] = regression(panel, spec, by, notes)
        except EstimationError as reason:
            notes.add("no-estimate", f"{name}: No estimate. {reason}")
            tables[name] = pd.DataFrame(index=[0])
    for rolling in (
        "longdiff",
        in_family(spec, trend=False),
        in_family(spec, trend=True),
    ):
        seasons = panel.season if TRANSFORMATIONS[rolling].seasons > 1 else None
        result = refits.on_panel(
            rolling, replace(panel, season=seasons), rolling=rolling
        )
        tables[rolling] = (
            pd.DataFrame(index=[0])
            if result is None
            else state_of(result).analysis.effects(by).table(spec.level)
        )
    keys = ["event_time"] * (by == "event")
    columns = {
        name: part.reindex(columns=[*keys, *_FIGURES]).astype(float)
        for name, part in tables.items()
    }
    table = (
        pd.concat(columns, names=["estimator"])
        .reset_index(level=0)
        .reset_index(drop=True)
    )
    table = table.astype(dict.fromkeys([*keys, "n_treated"], "Int64"))
    if table["estimate"].isna().all():
        raise EstimationError(
            " ".join(
                [
                    "No estimator runs on the common sample.",
                    *notes.sentences,
                    *refits.notes,
                ]
            )
        )
    _remark_on_options(panel, spec, notes)
    lines = (
        _event_lines(table)
        if keys
        else effect_lines(table, table["estimator"], "Estimator", spec.level)
    )
    body = [
        f"Effect on {spec.outcome} by estimator{' and event time' * bool(keys)}",
        *lines,
        _legend(spec, panel),
    ]
    return Comparison(
        table, notes.sentences + refits.notes, body, _verdict(table), spec
    )


def _common_sample(fit: Fit, notes: Notes) -> Panel:
    """The fit's panel, less the cohorts too early to detrend, unless that would leave
    nothing to compare.
    """
    panel, spec = state_of(fit).panel, fit.spec
    seasons = 1 if panel.season is None else int(panel.season.max()) + 1
    needed = revise(
        spec, {"rolling": in_family(spec, trend=True)}, Notes()
    )._periods_needed(seasons)
    short = panel.cohorts[panel.cohorts - spec.exclude_pre < needed]
    if not len(short) or len(np.setdiff1d(panel.cohort, short)) < 2:
        return panel
    notes.add(
        "early-cohort",
        f"Cohort {some(map(panel.period_name, short))} is too early to detrend, and "
        "is left out of every row.",
    )
    return panel.take(np.flatnonzero(~np.isin(panel.cohort, short)))


def _remark_on_options(panel: Panel, spec: Spec, notes: Notes) -> None:
    if panel.x.names or panel.ps.names:
        notes.add(
            "twfe-covariates",
            "The unit effects of twfe absorb the covariates, so it does not adjust "
            "for them.",
        )
    if spec.pre:
        notes.add(
            "pre-applies",
            f"pre={spec.pre} applies only to demeaning and, if that is enough for a "
            "trend, to detrending.",
        )
    if spec.exclude_pre:
        notes.add(
            "twfe-exclude-pre",
            "twfe keeps the periods that exclude_pre leaves out of the others.",
        )
    if not panel.balanced:
        notes.add(
            "unbalanced",
            "The panel is unbalanced, and each estimator uses the observations that "
            "it can.",
        )


def _legend(spec: Spec, panel: Panel) -> str:
    controls = {"never": "never-treated", "notyet": "not-yet-treated"}[
        str(spec.control)
    ]
    return (
        "twfe is two-way fixed effects and pooled is Wooldridge's regression, both "
        f"clustered by {spec.cluster or spec.unit}. longdiff (Callaway and Sant'Anna) "
        "and the rolling transformations use "
        f"{spec._estimator.label}{f', {controls} controls' * (len(panel.cohorts) > 1)} "
        f"and vce={spec.vce}."
    )


def _event_lines(table: pd.DataFrame) -> list[str]:
    """Each estimate, with its standard error beneath."""
    known = table.dropna(subset="event_time")
    wide = known.pivot(
        index="event_time", columns="estimator", values=["estimate", "std_error"]
    )
    digits = int(
        np.clip(3 - np.floor(np.log10(known["estimate"].abs().max() or 1)), 0, 9)
    )
    columns = {
        "Event time": [label for time in wide.index for label in (str(time), "")]
    }
    for name in known["estimator"].unique():
        pairs = zip(wide["estimate", name], wide["std_error", name], strict=True)
        columns[f"{name} "] = [
            "" if np.isnan(value) else form.format(value, digits)
            for pair in pairs
            for value, form in zip(pair, ("{:.{}f} ", "({:.{}f})"), strict=True)
        ]
    return [line.rstrip() for line in grid(columns) if line.strip()]


def _verdict(table: pd.DataFrame) -> str:
    after = table.dropna(subset="estimate")
    if "event_time" in after:
        after = after[after["event_time"] >= 0]
        spread = after.groupby("event_time")["estimate"].agg(np.ptp)
        after = after[after["event_time"] == spread.idxmax()]
    low, high = (
        after.loc[row]
        for row in (after["estimate"].idxmin(), after["estimate"].idxmax())
    )
    where = (
        f"They differ most at event time {low['event_time']}, where estimates"
        if "event_time" in after
        else "Estimates"
    )
    verdict = (
        f"{where} run from {low['estimate']:.4g} ({low['estimator']}) to "
        f"{high['estimate']:.4g} ({high['estimator']})"
    )
    if after["conf_low"].count() < 2:
        return f"{verdict}."
    if after["conf_low"].max() > after["conf_high"].min():
        return (
            f"{verdict}, and their intervals share no value: the choice of estimator "
            "matters."
        )
    return f"{verdict}; their intervals overlap, which is no test that they agree."
