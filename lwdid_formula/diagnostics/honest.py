"""Confidence intervals that allow parallel trends to fail by a bounded amount."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from .._utils import checks
from .._utils.arrays import Floats, Ints
from .._utils.notes import Notes, counted, some
from ..errors import EstimationError, FormulaError, LwdidWarning
from ..formula import Spec
from ..formula.options import write_option
from ..formula.spec import DEFAULTS
from ..inference.adaptive_check import check_rejection
from ..inference.analysis import Analysis
from ..inference.combination import Combination
from ..inference.effects import Effects
from ..inference.select_effects import Scale
from ..inference.wald import two_sided_p
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..postestimation.refits import Refits
from ..report.plots import sensitivity_plots
from ..report.result import Result
from ..report.tables import Block, Facts, as_text, grid
from ..transform.controls import ANCHOR, LEAD
from ._honest_math import (
    EventVector,
    Frontier,
    largest_plausible_bend,
    relative_breakdown,
    relative_interval,
)
from ._shared import qualified

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# From a fit to the event study that Rambachan and Roth's intervals need.


_ROLLING = "longdiff"
# What shapes a baseline of many periods, and so means nothing for a single one.
_RESET = ("degree", "season", "Q", "pre", "baseline", "lead_base")


@dataclass(frozen=True)
class _LongDifferences:
    study: EventVector
    events: Ints  # the event times that the target averages
    reference: int  # the event time that every other is set against
    df: float  # the fewest degrees of freedom, among the target and the leads


def long_differences(fit: Fit, events: Any, notes: Notes) -> _LongDifferences:
    """The fit's event study against one reference period, and the target's weights."""
    analysis = state_of(_refitted(fit, notes)).analysis
    effects = analysis.effects("event")
    times = np.asarray(effects.grouping.labels["event_time"])
    reference = -1 - fit.spec.exclude_pre
    wanted = _wanted(events, times[times >= 0])
    rows = _consecutive_rows(effects, times, reference, last=wanted[-1])
    target = np.isin(times[rows], wanted) / len(wanted)
    after = times[rows] > reference

    combination = effects.combination[rows]
    covariance = _covariance(effects, combination, notes)
    target_df = effects.covariance.variances(combination.mixed(target[None]))[1]
    df = np.concatenate([target_df, effects.df[rows[~after]]]).min()
    if np.isnan(df):
        raise EstimationError(
            "The mean of these event times has no standard error: its estimated "
            "variance is not positive. Choose other events=."
        )
    _note_design(effects, rows, fit.spec, notes)

    def test(of: Analysis) -> float:
        return of.effects("event").mixed(np.isin(times, wanted) / len(wanted)).pvalue[0]

    alpha = 1 - fit.spec.level
    check_rejection(analysis, "test of the target", test(analysis), test, notes, alpha)
    study = EventVector(effects.estimate[rows], covariance, target[after])
    return _LongDifferences(study, wanted, reference, float(df))


def _refitted(fit: Fit, notes: Notes) -> Fit:
    spec = state_of(fit).spec
    if spec._transformation.window == 1:
        return fit
    refits = Refits(fit)
    options = dict.fromkeys(_RESET) | {"rolling": _ROLLING, "overall": "joint"}
    refit = refits.with_options("With long differences", **options)
    if refit is None:
        raise EstimationError(" ".join(refits.notes))
    notes.add("refitted", _what_changed(state_of(fit).stated))
    if spec._transformation.trend:
        notes.add(
            "trend-kept",
            "Long differences do not remove unit trends, so a steady drift counts as "
            'a violation under kind="relative". kind="smooth" allows for one.',
        )
    if spec._seasonal:
        notes.add(
            "seasons-kept",
            "Long differences do not remove seasons, so a seasonal pattern that the "
            "treated do not share with the controls counts as a violation.",
        )
    for text in refits.notes:
        notes.add("refit-warning", text)
    return refit


def _what_changed(stated: Spec) -> str:
    dropped = [
        write_option(name, getattr(stated, name))
        for name in _RESET
        if getattr(stated, name) != DEFAULTS[name]
    ]
    without = f", and without {', '.join(dropped)}" if dropped else ""
    return (
        "The method needs long differences, so the model was refitted with "
        f"rolling={_ROLLING} in place of rolling={stated.rolling}{without}. Its "
        f"estimate is not the fit's overall {stated._effect}."
    )


def _wanted(events: Any, available: Ints) -> Ints:
    """`events` is read as `Fit.average` reads it, among the event times from 0 on."""
    if events is None:
        return available
    _refuse_weights(events, available)
    picked = Scale.of_events(available).pick(events, np.ones(len(available), bool))
    if not picked.any():
        raise FormulaError("events= is empty. Name at least one event time from 0 on.")
    return available[picked]


def _refuse_weights(events: Any, available: Ints) -> None:
    """HonestDiD names its target by l_vec, a weight on each event time from 0 on."""
    if not isinstance(events, list | tuple | np.ndarray) or not np.iterable(events):
        return
    given = np.array(events, dtype=object).ravel().tolist()
    if not all(isinstance(each, Real) and 0 <= float(each) <= 1 for each in given):
        return
    if set(given) <= {0, 1} and len(given) <= 2:  # these may be event times
        return
    weighted = [int(time) for time, on in zip(available, given, strict=False) if on]
    advice = "Name the event times, as in events=[0, 1]"
    if weighted and len(set(given) - {0}) == 1:
        advice = f"For the mean that it describes, write events={weighted}"
    raise FormulaError(
        "events= looks like a vector of weights, such as HonestDiD's l_vec, but it "
        f"lists event times, which count equally. {advice}."
    )


def _consecutive_rows(effects: Effects, times: Ints, reference: int, last: int) -> Ints:
    """The rows other than the reference period's, up to the first gap after `last`."""
    kind = effects.covariance.cells.keys["kind"]
    if not np.any(effects.covariance.cells.estimated & (kind == LEAD)):
        raise EstimationError(
            "There are no leads, so nothing shows how far trends differed before "
            "treatment. A lead takes one more pre-treatment period than the reference "
            "period."
        )
    missing = np.setdiff1d(np.arange(times[0], times[-1] + 2), times)
    if missing[0] < last:
        way_out = (
            f"Choose events= before {missing[0]}, or fit" if missing[0] > 0 else "Fit"
        )
        raise EstimationError(
            "The method bounds changes from one period to the next, but event time "
            f"has a gap: there is no estimate at {some(missing[missing < last])}. "
            f"{way_out} to a run of consecutive periods."
        )
    if np.any(times[effects.grouping.row[kind == ANCHOR]] != reference):
        raise EstimationError(
            "The method needs one reference period, but a gap in the calendar leaves "
            f"some cohort without event time {reference}. Fit to a run of "
            "consecutive periods."
        )
    estimated = (times < missing[0]) & (times != reference)
    without_error = times[estimated & np.isnan(effects.se)]
    if len(without_error) and without_error[0] <= last:
        raise EstimationError(
            "The method needs the whole event study's covariance, but there is no "
            f"standard error at event time {some(without_error)}. Leave out the "
            "periods in which too few units are observed, or the outcome never varies."
        )
    return np.flatnonzero(estimated & (times < without_error.min(initial=missing[0])))


def _covariance(effects: Effects, rows: Combination, notes: Notes) -> Floats:
    """Setting negative eigenvalues to zero can only add to a variance."""
    with warnings.catch_warnings():  # of the fault that is mended and noted here
        warnings.simplefilter("ignore", LwdidWarning)
        covariance = effects.covariance.matrix(rows)
    values, directions = np.linalg.eigh(covariance)
    if values[0] > -1e-9 * values[-1]:
        return covariance
    notes.add(
        "covariance-repaired",
        "The event study's covariance was not positive semi-definite, so its negative "
        "eigenvalues were set to zero.",
    )
    return (directions * np.maximum(values, 0)) @ directions.T


def _note_design(effects: Effects, rows: Ints, spec: Spec, notes: Notes) -> None:
    if spec.exclude_pre:
        notes.add(
            "anticipation-kept",
            f"Under exclude_pre={spec.exclude_pre} the reference period is event time "
            f"{-1 - spec.exclude_pre}. The violation can also grow over the "
            f"{counted(spec.exclude_pre, 'period')} left out.",
        )
    treated = effects.counts[rows, 0]
    if np.ptp(treated) > 0:
        notes.add(
            "changing-composition",
            f"The event times have {treated.min():,} to {treated.max():,} treated "
            "units, so a move between two of them also reflects which units they hold.",
        )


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


@checks_support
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
    spec, notes = state_of(fit).spec, Notes()
    kind = checks.choice("kind", kind, list(_KINDS))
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
        (wording.axis, f"Effect on {spec._effect_on}"),
        notes=notes.sentences,
        verdict=qualified(_verdict(kind, breakdown, alpha), notes),
        _title=f"Honest intervals for the effect on {spec._effect_on}: {wording.title}",
        _body=body,
    )


def _checked_bounds(bounds: Any) -> Floats | None:
    """A user's bounds, in order."""
    if bounds is None:
        return None
    given = (
        list(bounds)
        if np.iterable(bounds) and not isinstance(bounds, Mapping)
        else [bounds]
    )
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


def _facts(source: _LongDifferences) -> Facts:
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
