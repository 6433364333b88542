"""How large a pre-trend the data rule out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from .._utils.notes import Notes, some
from ..errors import EstimationError
from ..formula import Spec
from ..inference.adaptive_check import check_rejection
from ..inference.analysis import Analysis
from ..inference.effects import Effects
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report.plots import sensitivity_plots
from ..report.result import Result
from ..report.tables import grid
from ._power_math import least_excluded
from ._shared import lead_effects, qualified, require_finite

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Equivalence(Result):
    """The bounds on the leads, as `equivalence` returns them.

    Attributes
    ----------
    table : DataFrame
        A row for each lead's `event_time`, with its `estimate`, `std_error` and `df`,
        and the least `bound` on its size that the data support.
    largest : float
        The least bound that holds for every lead.
    mean : float
        The least bound on the size of the leads' equally weighted mean.
    """

    table: pd.DataFrame
    largest: float
    mean: float
    _estimate: float
    _outcome: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each lead's size and its bound, beside the size of the overall ATT.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Examples
        --------
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> ax = lw.diagnostics.equivalence(fit).plot()
        """
        return sensitivity_plots.lead_bounds(
            self.table, abs(self._estimate), self._outcome, ax
        )


@checks_support
def equivalence(fit: Fit) -> Equivalence:
    """How large a pre-trend do the data rule out?

    A pre-trend test that passes may only be weak. Dette and Schumann's (2024) test
    reverses the burden of proof: its null is that a lead is at least B in size. The
    report gives the least B at which that is rejected, for each lead, for the largest
    lead and for the leads' mean. It uses the t distribution.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`. The leads are those of `fit.effects("event")`, and the
        test has a size of one less the fit's `level`.

    Returns
    -------
    Equivalence
        Its `table` has each lead's `bound`. `largest` and `mean` are the two summaries.

    Raises
    ------
    EstimationError
        If there is no lead with a standard error.

    Examples
    --------
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> result = lw.diagnostics.equivalence(fit)
    >>> round(result.largest, 3), round(result.mean, 3)
    (0.615, 0.138)
    """
    analysis, notes = state_of(fit).analysis, Notes()
    require_finite(analysis)
    spec, leads = analysis.spec, lead_effects(analysis)
    times, known = leads.grouping.labels["event_time"], ~np.isnan(leads.se)
    if not known.any():
        raise EstimationError("No lead has a standard error, so none can be bounded.")
    if not known.all():
        notes.add(
            "leads-without-error",
            f"The bounds leave out event time {some(times[~known])}, where the lead "
            "has no standard error.",
        )
    notes.add("lead-baseline", _baseline_described(spec))
    table = _bounded(leads, 1 - spec.level)
    mean = _bounded(leads.mixed(known / known.sum()), 1 - spec.level)
    rows = pd.concat([table, mean])
    table.insert(0, "event_time", times)
    columns = {
        "Event time": [*times, "Mean"],
        "Lead": rows["estimate"],
        "Std. err.": rows["std_error"],
        "Least size ruled out": rows["bound"],
    }
    largest, mean_bound = float(table["bound"].max()), float(mean["bound"].iloc[0])
    test = partial(_as_large_p, size=abs(fit.att))
    check_rejection(
        analysis, "equivalence test", test(analysis), test, notes, 1 - spec.level
    )
    return Equivalence(
        table,
        largest,
        mean_bound,
        fit.att,
        spec._effect_on,
        notes=notes.sentences,
        verdict=qualified(_verdict(largest, mean_bound, fit.att, spec), notes),
        _title=f"Equivalence tests of the leads of {spec._effect_on}",
        _body=[grid(columns)],
    )


def _bounded(effects: Effects, alpha: float) -> pd.DataFrame:
    table = pd.DataFrame(
        {"estimate": effects.estimate, "std_error": effects.se, "df": effects.df}
    )
    table["bound"] = [
        np.nan if np.isnan(se) else least_excluded(estimate, se, df, alpha)
        for estimate, se, df in table.to_numpy()
    ]
    return table


def _as_large_p(analysis: Analysis, size: float) -> float:
    """The p-value for the hypothesis that some lead is at least this large."""
    leads = lead_effects(analysis)
    ends = np.outer([1, -1], np.abs(leads.estimate)) - size
    upper, lower = scipy.special.stdtr(leads.df, ends / leads.se)
    return float(np.fmax.reduce(upper - lower))


def _baseline_described(spec: Spec) -> str:
    if spec._transformation.window == 1:
        return f"Each lead is measured against event time {-1 - spec.exclude_pre}."
    return (
        f"These are the fit's own leads, under rolling={spec.rolling}. For leads "
        "against a single reference period, as Dette and Schumann have them, pass "
        "lw.update(fit, rolling='longdiff')."
    )


def _verdict(largest: float, mean: float, estimate: float, spec: Spec) -> str:
    percent = f"{100 * spec.level:g}%"
    verdict = f"With {percent} confidence, no lead is larger than {largest:.3g}"
    if not np.isnan(mean):
        verdict += f", and their mean is within {mean:.3g} of zero"
    as_large = f"a lead as large as the overall {spec._effect} of {estimate:.3g}"
    if largest >= abs(estimate):
        return f"{verdict}. The data do not rule out {as_large}."
    return (
        f"{verdict}. The data rule out {as_large}. That does not bound the bias, since "
        "a drift keeps growing after treatment; lw.diagnostics.honest allows for that."
    )
