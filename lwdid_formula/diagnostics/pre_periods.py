"""The estimate by the number of pre-treatment periods in the window."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils import checks
from .._utils.notes import counted
from ..errors import EstimationError, FormulaError
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..postestimation.refits import Refits, headlines, sample_change
from ..report import plots
from ..report.result import Result
from ..report.tables import estimates
from ..transform.controls import compared_cohorts
from ._shared import ALPHA, require_finite

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_REFITS = 40
_GRADES = (
    (0.10, "highly robust"),
    (0.25, "moderately robust"),
    (0.50, "sensitive"),
    (np.inf, "highly sensitive"),
)


@dataclass(frozen=True, repr=False, eq=False)
class PrePeriods(Result):
    """The result of `pre_periods`.

    Attributes
    ----------
    table : DataFrame
        A row for each value of `pre`, with the overall ATT as in `Fit.effects`. The
        last row uses every period, and is the benchmark.
    ratio : float
        The range of the estimates, over the absolute value of the benchmark.
    grade : str
        From "highly robust" to "highly sensitive", or "meaningless" if the benchmark
        is not significantly different from zero.
    notes : tuple of str
    verdict : str
    """

    table: pd.DataFrame
    ratio: float
    grade: str
    _outcome: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the overall ATT against the number of pre-treatment periods used.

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
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> ax = lw.diagnostics.pre_periods(fit).plot()
        """
        reference = ("With every period", self.table["estimate"].iloc[-1])
        labels = ("Pre-treatment periods used", f"Effect on {self._outcome}")
        return plots.profile(self.table, "pre", *labels, ax, reference)


@checks_support
def pre_periods(fit: Fit, pre: Iterable[int] | None = None) -> PrePeriods:
    """Refit with each number of pre-treatment periods, and grade the spread.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.
    pre : list of int, optional
        The numbers of periods to try, beside all of them. By default every number, or
        40 of them in a long panel.

    Returns
    -------
    PrePeriods

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> lw.diagnostics.pre_periods(fit, pre=[2, 4]).table["pre"].tolist()
    [2, 4, 9]
    """
    require_finite(state_of(fit).analysis)
    spec, panel = state_of(fit).spec, state_of(fit).panel
    if spec._transformation.window is not None:
        raise EstimationError(
            f"rolling={spec.rolling} always uses one pre-treatment period. To "
            "vary the number of periods, use rolling=demean."
        )
    fewest = spec._periods_needed(spec._n_seasons)
    responds = panel.calendar.shift(
        compared_cohorts(panel, spec)[-1], -spec.exclude_pre
    )
    most = int(panel.has_data[:responds].sum())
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
    table = headlines("pre", fits)
    ratio, grade = _graded(table, fits[most])
    notes = refits.notes + sample_change(table)
    if pre is None and len(lengths) <= most - fewest:
        notes += (
            f"Only {len(lengths)} of the {most - fewest + 1:,} lengths were tried; "
            "pre= chooses others.",
        )
    if len(panel.cohorts) > 1:
        notes += (
            "A cohort with fewer pre-treatment periods than pre= uses all it has.",
        )
    return PrePeriods(
        table,
        ratio,
        grade,
        spec._effect_on,
        notes=notes,
        verdict=_verdict(table, ratio, grade),
        _title=f"Effect on {spec._effect_on} by the number of pre-treatment periods "
        "used",
        _body=[
            estimates(table, table["pre"], "pre", spec.level),
            f"Sensitivity ratio: {ratio:.3f} (the estimates' range, divided by the "
            "last one)",
        ],
    )


def _graded(table: pd.DataFrame, benchmark: Fit) -> tuple[float, str]:
    spread = float(np.ptp(table["estimate"].to_numpy()))
    ratio = spread / abs(benchmark.att) if benchmark.att else np.inf
    # A ratio has no bounded confidence set when its denominator is not significant
    # (Fieller, 1954).
    if not benchmark.pvalue < ALPHA:
        return ratio, "meaningless"
    return ratio, next(name for bound, name in _GRADES if ratio < bound)


def _spaced(fewest: int, most: int) -> list[int]:
    if most - fewest < _MOST_REFITS:
        return list(range(fewest, most + 1))
    return np.unique(
        np.geomspace(fewest, most, _MOST_REFITS).round().astype(int)
    ).tolist()


def _chosen(pre: Any, fewest: int, most: int) -> list[int]:
    given = (
        list(pre)
        if isinstance(pre, Iterable) and not isinstance(pre, str | Mapping)
        else [pre]
    )
    lengths = {checks.whole_number("Each of pre", length, fewest) for length in given}
    if not lengths or max(lengths) > most or min(lengths) == most:
        raise FormulaError(
            f"pre must list numbers of periods from {fewest} to {most}, one of them "
            f"below {most}."
        )
    return sorted({*lengths, most})


def _verdict(table: pd.DataFrame, ratio: float, grade: str) -> str:
    values, benchmark = table["estimate"], table["estimate"].iloc[-1]
    spread = f"Estimates run from {values.min():.4g} to {values.max():.4g}"
    full = "the estimate that uses every period"
    if np.isnan(table["std_error"].iloc[-1]):
        return f"{spread}. The ratio is not graded, as {full} has no standard error."
    covers = (table["conf_low"] <= benchmark) & (benchmark <= table["conf_high"])
    noise = (
        f"That estimate lies inside {covers.sum()} of the "
        f"{table['conf_low'].count()} confidence intervals."
    )
    if grade == "meaningless":
        return (
            f"{spread}. The sensitivity ratio is meaningless here, because {full} is "
            f"not significantly different from zero. {noise}"
        )
    return (
        f"The result is {grade}. {spread}, and that range is {ratio:.0%} of {full}. "
        f"{noise}"
    )
