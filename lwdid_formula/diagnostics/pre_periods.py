"""The estimate by the number of pre-treatment periods in the window."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils import arguments
from .._utils.notes import counted
from ..errors import EstimationError, FormulaError
from ..formula import Spec
from ..model.results import Fit, state_of
from ..postestimation.refits import Refits, headlines, sample_change
from ..report.findings import Report, drawing
from ..report.tables.stata import effect_lines
from ..transform.keys import compared_cohorts
from .multiplicity import ALPHA

_MOST_REFITS = 40
_GRADES = (
    (0.10, "highly robust"),
    (0.25, "moderately robust"),
    (0.50, "sensitive"),
    (np.inf, "highly sensitive"),
)


@dataclass(frozen=True, repr=False, eq=False)
class PrePeriods(Report):
    """`table` has a row for each `pre`. The last uses every period, and is the
    baseline.
    """

    ratio: float
    """The range of the estimates over the size of the baseline."""
    grade: str
    """From "highly robust" to "highly sensitive"; "meaningless" if the baseline cannot
    be told from zero.
    """
    _spec: Spec

    def plot(self, ax: Any = None) -> Any:
        baseline = self.table["estimate"].iloc[-1]
        return drawing().path(
            self.table, "pre", "Pre-treatment periods used", baseline, self._spec, ax
        )


def pre_periods(fit: Fit, pre: Iterable[int] | None = None) -> PrePeriods:
    """Refit with each number of pre-treatment periods, or with those in `pre`, and
    grade the spread.
    """
    spec, panel = state_of(fit).spec, state_of(fit).panel
    if spec._transformation.window is not None:
        raise EstimationError(
            f"rolling={spec.rolling} always uses one and the same window. To "
            "vary it, use rolling=demean."
        )
    fewest, most = (
        spec._periods_needed(spec._n_seasons),
        compared_cohorts(panel, spec)[-1] - spec.exclude_pre,
    )
    lengths = _spaced(fewest, most) if pre is None else _chosen(pre, fewest, most)
    if len(lengths) < 2:
        raise EstimationError(
            f"There is only one window to try: rolling={spec.rolling} needs "
            f"{counted(fewest, 'period')}, and there are at most {most}."
        )
    refits = Refits(fit)
    tried = {
        length: refits.with_options(
            f"pre={length}", pre=length if length < most else None
        )
        for length in lengths
    }
    fits = {length: result for length, result in tried.items() if result is not None}
    if most not in fits or len(fits) < 2:
        raise EstimationError(
            "Too few windows give an estimate. " + " ".join(refits.notes)
        )
    table, baseline = headlines("pre", fits), fits[most]
    ratio = (
        float(np.ptp(table["estimate"].to_numpy())) / abs(baseline.att)
        if baseline.att
        else np.inf
    )
    # A ratio has no bounded confidence set when its denominator is not significant
    # (Fieller, 1954).
    grade = (
        next(name for bound, name in _GRADES if ratio < bound)
        if baseline.pvalue < ALPHA
        else "meaningless"
    )
    notes = refits.notes + sample_change(table)
    if pre is None and len(lengths) <= most - fewest:
        notes += (
            f"Only {len(lengths)} of the {most - fewest + 1:,} lengths were tried; "
            "pre= chooses others.",
        )
    if len(panel.cohorts) > 1:
        notes += ("A cohort with fewer than pre periods uses all that it has.",)
    body = [
        f"Effect on {spec.outcome} by the number of pre-treatment periods used",
        *effect_lines(table, table["pre"], "pre", spec.level),
        f"Sensitivity ratio, the range over the last row's size: {ratio:.3f} ({grade})",
    ]
    return PrePeriods(
        table, notes, body, _verdict(table, ratio, grade), ratio, grade, spec
    )


def _spaced(fewest: int, most: int) -> list[int]:
    if most - fewest < _MOST_REFITS:
        return list(range(fewest, most + 1))
    return np.unique(
        np.geomspace(fewest, most, _MOST_REFITS).round().astype(int)
    ).tolist()


def _chosen(pre: Any, fewest: int, most: int) -> list[int]:
    given = (
        list(pre) if isinstance(pre, Iterable) and not isinstance(pre, str) else [pre]
    )
    lengths = {
        arguments.whole_number("Each of pre", length, fewest) for length in given
    }
    if not lengths or max(lengths) > most or min(lengths) == most:
        raise FormulaError(
            f"pre must list numbers of periods from {fewest} to {most}, one of them "
            f"below {most}."
        )
    return sorted({*lengths, most})


def _verdict(table: pd.DataFrame, ratio: float, grade: str) -> str:
    estimates, baseline = table["estimate"], table["estimate"].iloc[-1]
    spread = f"Estimates run from {estimates.min():.4g} to {estimates.max():.4g}"
    covering = int(
        ((table["conf_low"] <= baseline) & (baseline <= table["conf_high"])).sum()
    )
    noise = (
        f"{covering} of the {table['conf_low'].count()} intervals hold the baseline."
    )
    if np.isnan(table["std_error"].iloc[-1]):
        return (
            f"{spread}. The ratio is not graded, as the baseline has no standard error."
        )
    if grade == "meaningless":
        return (
            f"{spread}. The ratio is meaningless, as the baseline cannot be told from "
            f"zero. {noise}"
        )
    return f"{grade.capitalize()}. {spread}, {ratio:.0%} of the baseline. {noise}"
