"""Confidence intervals that allow parallel trends to fail by a bounded amount."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from .._utils import arguments
from .._utils.arrays import Floats, Ints
from .._utils.notes import Notes, counted, some
from ..errors import EstimationError, FormulaError
from ..inference.distributions import two_sided_p
from ..inference.robustness.event_study import EventVector
from ..inference.robustness.relative_magnitudes import (
    relative_breakdown,
    relative_interval,
)
from ..inference.robustness.smoothness import Frontier, largest_plausible_bend
from ..model.results import Fit, state_of
from ..report.plots import sensitivity_plots
from ..report.printable import Result
from ..report.tables import Block, Facts, as_text, grid
from .long_differences import LongDifferences, long_differences

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RELATIVE_BOUNDS = np.array([0, 0.5, 1, 1.5, 2])
_SMOOTH_BOUNDS = 10
_TOLERATED = 1.2  # times alpha: a 95% interval that covers under 94% gets a warning


class _Wording(NamedTuple):
    title: str
    restriction: str
    axis: str
    finding: str


_KINDS = {
    "relative": _Wording(
        "relative magnitudes",
        "After treatment, the violation of parallel trends moves from one period to "
        "the next by at most M times its largest move before treatment.",
        "M, in multiples of the largest move before treatment",
        "the violation of parallel trends, from one period to the next, stays under "
        "{:.3g} times its largest move before treatment",
    ),
    "smooth": _Wording(
        "smoothness",
        "The slope of the violation of parallel trends changes from one period to the "
        "next by at most M. At M = 0 the violation is a straight line.",
        "M, the largest change in the violation's slope",
        "the slope of the violation of parallel trends changes by less than {:.3g} "
        "from one period to the next",
    ),
}


@dataclass(frozen=True, repr=False, eq=False)
class Honest(Result):
    """Rambachan and Roth's intervals, as `honest` returns them.

    Attributes
    ----------
    table : DataFrame
        A row for each `bound`, with `conf_low` and `conf_high`.
    breakdown : float
        The smallest bound at which the interval includes zero.
    estimate, std_error : float
        The target's long-difference estimate, and its standard error.
    """

    table: pd.DataFrame
    breakdown: float
    estimate: float
    std_error: float
    _labels: tuple[str, str]  # of the plot's axes

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the interval at each bound, and mark the breakdown value.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Examples
        --------
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> ax = lw.diagnostics.honest(fit, events=0).plot()
        """
        return sensitivity_plots.widening(
            self.table, self.estimate, self.breakdown, self._labels, ax
        )


def honest(
    fit: Fit,
    kind: str = "relative",
    bounds: float | Iterable[float] | None = None,
    events: Any = None,
) -> Honest:
    """How far can parallel trends fail before the effect is no longer significant?

    These are Rambachan and Roth's (2023) confidence intervals, at the fit's level. They
    need an event study against a single reference period, so the model is refitted with
    `rolling=longdiff`, and a note says so. Its controls, covariates, weights, standard
    errors and `exclude_pre` are kept.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.
    kind : {"relative", "smooth"}
        Under "relative", the violation of parallel trends may move from one period to
        the next by M times its largest move before treatment. Under "smooth", its slope
        may change by M a period, in the outcome's units.
    bounds : float or list of float, optional
        The values of M. The default is 0, 0.5, 1, 1.5 and 2 under "relative". Under
        "smooth" it is ten values, from 0 to the largest change of slope before
        treatment that the data do not rule out.
    events : int, tuple or list, optional
        The event times whose equally weighted mean is the target: one, a closed range
        such as `(0, 3)`, or a list. The default is all from 0 on.

    Returns
    -------
    Honest
        Its `table` has `bound`, `conf_low` and `conf_high`. Its `breakdown` is the
        smallest M at which the interval includes zero.

    Raises
    ------
    EstimationError
        If there are no leads, or event time has a gap.

    Warns
    -----
    LwdidWarning
        If the covariance, which the theory takes as known, has few degrees of freedom.

    Examples
    --------
    >>> sim = lw.simulate.staggered({5: 100}, never=100, periods=6, seed=1)
    >>> fit = lw.fit(sim.formula, sim.data)
    >>> result = lw.diagnostics.honest(fit, bounds=[0, 1], events=0)
    >>> result.table.round(2)
       bound  conf_low  conf_high
    0    0.0      0.57       1.35
    1    1.0     -0.07       1.74
    >>> round(result.breakdown, 1)
    0.9
    """
    notes = Notes()
    result = honest_intervals(fit, kind, bounds, events, notes)
    notes.raise_warnings()
    return result


def honest_intervals(
    fit: Fit, kind: str, bounds: Any, events: Any, notes: Notes
) -> Honest:
    """`honest`, with its warnings left in `notes`."""
    spec = state_of(fit).spec
    kind = arguments.choice("kind", kind, list(_KINDS))
    chosen = _checked_bounds(bounds)
    source = long_differences(fit, events, notes)
    study, alpha, wording = source.study, 1 - spec.level, _KINDS[kind]
    method = _smooth if kind == "smooth" else _relative
    table, breakdown = method(study, chosen, alpha)
    fitted_weights = study.n_leads - 1 if kind == "smooth" else 0
    _check_degrees_of_freedom(source.df, fitted_weights, alpha, notes)
    intervals = bounds_grid(table, "M", spec.level)
    body: list[Block] = [wording.restriction, _facts(source), intervals]
    return Honest(
        table,
        breakdown,
        study.effect,
        study.std_error,
        (wording.axis, f"Effect on {spec.outcome}"),
        notes=notes.sentences,
        verdict=_verdict(kind, breakdown, alpha),
        _title=f"Honest intervals for the effect on {spec.outcome}: {wording.title}",
        _body=body,
    )


def _checked_bounds(bounds: Any) -> Floats | None:
    """A user's bounds, in order."""
    if bounds is None:
        return None
    given = list(bounds) if np.iterable(bounds) else [bounds]
    numbers = all(isinstance(b, Real) and not isinstance(b, bool) for b in given)
    if not (given and numbers and all(0 <= bound < np.inf for bound in given)):
        raise FormulaError(
            "bounds must be finite numbers that are not negative, such as "
            f"[0.5, 1, 2]; it is {bounds!r}."
        )
    return np.unique(np.array(given, dtype=float))


def bounds_grid(table: pd.DataFrame, heading: str, level: float) -> Block:
    """The printed form of a table of `bound`, `conf_low` and `conf_high`."""
    return grid(
        {
            heading: table["bound"],
            f"Lower {100 * level:g}% limit": table["conf_low"],
            f"Upper {100 * level:g}% limit": table["conf_high"],
            "Excludes zero": (table["conf_low"] > 0) | (table["conf_high"] < 0),
        }
    )


def _relative(
    study: EventVector, bounds: Floats | None, alpha: float
) -> tuple[pd.DataFrame, float]:
    bounds = _RELATIVE_BOUNDS if bounds is None else bounds
    ends = [relative_interval(study, bound, alpha) for bound in bounds]
    return _table(bounds, ends), relative_breakdown(study, alpha)


def _smooth(
    study: EventVector, bounds: Floats | None, alpha: float
) -> tuple[pd.DataFrame, float]:
    used = np.vstack([np.eye(len(study.estimate))[: study.n_leads], study.loading])
    used /= study.sd(used)[:, None]
    if np.linalg.eigvalsh(used @ study.covariance @ used.T)[0] < 1e-9:
        raise EstimationError(
            f"The covariance of the {counted(study.n_leads, 'lead')} and the target "
            'is singular, as with too few units or clusters, so kind="smooth" would '
            'find an estimator with no variance. Use kind="relative", or fit to fewer '
            "pre-treatment periods."
        )
    if bounds is None:
        bounds = np.linspace(0, largest_plausible_bend(study, alpha), _SMOOTH_BOUNDS)
    frontier = Frontier(study, alpha)
    ends = [frontier.interval(bound) for bound in bounds]
    return _table(bounds, ends), frontier.breakdown()


def _table(bounds: Floats, ends: list[tuple[float, float]]) -> pd.DataFrame:
    low, high = np.array(ends).T
    return pd.DataFrame({"bound": bounds, "conf_low": low, "conf_high": high})


def _check_degrees_of_freedom(
    df: float, fitted_weights: int, alpha: float, notes: Notes
) -> None:
    """How often the interval at M = 0 would miss, were the covariance Wishart.

    Choosing k weights to minimise an estimated variance costs k degrees of freedom. It
    also understates that variance, and raises the true one, each by (df - k) / df.
    """
    left = max(df - fitted_weights, min(df, 1))
    shrinkage = left / df if np.isfinite(df) else 1
    miss = two_sided_p(scipy.special.ndtri(alpha / 2) * shrinkage, left)
    if miss <= _TOLERATED * alpha:
        return
    text = (
        "The method takes the event study's covariance as known, but it has only "
        f"{df:.3g} degrees of freedom. At small M the {100 * (1 - alpha):g}% intervals "
        f"may cover only about {1 - miss:.0%} of the time."
    )
    if fitted_weights:
        text += ' Fewer pre-treatment periods, or kind="relative", would lose less.'
    notes.warn("few-degrees-of-freedom", text)


def _facts(source: LongDifferences) -> Facts:
    study, first = source.study, source.reference - source.study.n_leads
    moves = np.abs(study.differences(1)[: study.n_leads] @ study.estimate)
    start = first + int(moves.argmax())
    largest = f"{as_text(moves.max())}, from event time {start} to {start + 1}"
    return Facts(
        [
            ("Target", _target_name(source.events)),
            ("Estimate", as_text(study.effect)),
            ("Std. err.", as_text(study.std_error)),
            ("Leads", f"{study.n_leads}, against event time {source.reference}"),
            ("Their largest move", largest),
        ]
    )


def _target_name(events: Ints) -> str:
    if len(events) == 1:
        return f"event time {events[0]}"
    if np.ptp(events) == len(events) - 1:
        return f"mean of event times {events[0]} to {events[-1]}"
    return f"mean of event times {some(events)}"


def _verdict(kind: str, breakdown: float, alpha: float) -> str:
    significant = f"significant at the {100 * alpha:g}% level"
    if breakdown == 0:
        assumed = "exactly linear" if kind == "smooth" else "zero after treatment"
        return (
            f"The breakdown value is 0: the effect is not {significant} even if the "
            f"violation of parallel trends is {assumed}."
        )
    finding = _KINDS[kind].finding.format(breakdown)
    return (
        f"The breakdown value is {breakdown:.3g}: the effect is {significant} as long "
        f"as {finding}."
    )
