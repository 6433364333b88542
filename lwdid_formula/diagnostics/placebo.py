"""A false adoption date in the middle of the pre-treatment periods: section 2.5."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats
from .._utils.notes import some
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from ..inference.aggregate import group
from ..inference.effects import Effects
from ..model.results import Fit, state_of
from ..report.findings import Report, drawing, p_text
from ..report.tables.stata import effect_lines
from ..transform.keys import compared_cohorts
from ..transform.rolling import transform
from ..transform.sections import post_mean, slope_window
from .contrasts import contrast, leak_note, period_names
from .multiplicity import ALPHA


@dataclass(frozen=True, repr=False, eq=False)
class Placebo(Report):
    """`table` has a row a cohort, with its `false_date`; `att`, `se` and `pvalue` are
    for their average.
    """

    att: float
    se: float
    pvalue: float
    _shown: pd.DataFrame
    _spec: Spec

    def plot(self, ax: Any = None) -> Any:
        """The placebo effects, with their intervals."""
        return drawing().forest(
            self._shown, f"Placebo effect on {self._spec.outcome}", "Cohort", ax
        )


def placebo(fit: Fit) -> Placebo:
    """The fit's own estimator, with each cohort dated from the middle of its window and
    cut off at its end.

    No treated observation is used, nor any that `exclude_pre` leaves out.
    """
    model = state_of(fit).model
    panel, spec = model.panel, model.spec

    def false_effect(
        y: Floats, observed: Bools, cohort: int
    ) -> tuple[Floats, Bools] | None:
        window, stop = (
            _false_window(cohort, panel, spec),
            slope_window(cohort, spec).stop,
        )
        if window.stop >= stop:
            return None
        transformed, defined = transform(y, observed, window, panel, spec)
        mean, periods = post_mean(transformed[:stop], defined[:stop], window.stop)
        return mean[None], periods > 0

    too_short = (
        f"a placebo under rolling={spec.rolling} takes {_needed(panel, spec) + 1} "
        "pre-treatment periods"
    )
    covariance = contrast(model, false_effect, f"No cohort has a placebo: {too_short}.")
    overall, table = (
        Effects(covariance, group(by, covariance.cells, panel)).table(spec.level)
        for by in ("overall", "cohort")
    )
    att, se, pvalue = overall.loc[0, ["estimate", "std_error", "p_value"]].astype(float)
    if np.isnan(se):
        raise EstimationError(
            "The placebo has no standard error: the outcome has no residual "
            "variation before treatment."
        )
    cohorts = panel.periods.get_indexer(table["cohort"])
    table.insert(
        1,
        "false_date",
        panel.periods[[_false_window(cohort, panel, spec).stop for cohort in cohorts]],
    )
    without = np.setdiff1d(compared_cohorts(panel, spec), cohorts)
    notes = (
        (f"Cohort {some(map(panel.period_name, without))} is left out: {too_short}.",)
        if len(without)
        else ()
    )
    names = period_names(table["cohort"], panel)
    shown = table.assign(label=names)
    if len(table) > 1:
        shown = pd.concat(
            [overall.assign(label="All"), shown[[*overall, "label"]]], ignore_index=True
        )
    body = [
        f"Placebo effect on {spec.outcome}, from untreated periods only",
        *effect_lines(shown, shown["label"], "Cohort", spec.level),
        "False dates: "
        + ", ".join(
            map("{} for {}".format, period_names(table["false_date"], panel), names)
        ),
    ]
    return Placebo(
        table,
        notes + leak_note(model),
        body,
        _verdict(att, pvalue, fit),
        att,
        se,
        pvalue,
        shown,
        spec,
    )


def _needed(panel: Panel, spec: Spec) -> int:
    return spec._periods_needed(
        1 if panel.season is None else int(panel.season.max()) + 1
    )


def _false_window(cohort: int, panel: Panel, spec: Spec) -> range:
    """The first half of the window, or as much of it as the transformation needs; it
    ends at the false date.
    """
    whole = slope_window(cohort, spec)
    date = whole.start + max((len(whole) + 1) // 2, _needed(panel, spec))
    return range(
        max(whole.start, replace(spec, exclude_pre=0)._window(date).start), date
    )


def _verdict(att: float, pvalue: float, fit: Fit) -> str:
    figures = f"{att:.4g} ({p_text(pvalue)}), beside an estimate of {fit.att:.4g}"
    if pvalue >= ALPHA:
        return f"No evidence of an effect before treatment: the placebo is {figures}."
    return (
        "The method finds an effect where there can be none: the placebo is "
        f"{figures}. Doubt the trends that rolling={fit.spec.rolling} assumes, or "
        "look for anticipation."
    )
