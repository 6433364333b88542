"""`Fit.ritest`, `Fit.wildboot` and `Fit.bootstrap`: their limits and their results."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils import checks
from .._utils.arrays import Floats
from .._utils.limits import checked_reps, within_memory
from .._utils.notes import Notes, counted, some, warn_user
from ..errors import EstimationError
from ..inference.analysis import Analysis, by_unit
from ..inference.effects import Effects, t_columns
from ..inference.resampling.assignments import label_holders
from ..inference.resampling.panel_bootstrap import Resamples, resample
from ..inference.resampling.randomization import (
    NO_EVENTS,
    interval_of,
    possible_draws,
    reassign,
)
from ..inference.resampling.wild import WEIGHTS, wild_draws
from ..inference.select_effects import table_of
from ..inference.vcov.clusters import Clusters
from ..inference.wald import t_interval, two_sided_p
from ..report import plots
from ..report.labels import headline_name
from ..report.result import Result
from ..report.tables import Document, Facts, p_text
from ..report.tables.numbers import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# When each resampling method is refused, and when it is doubted.


_FEW_TO_RESAMPLE = 10  # units or clusters on one side


def _check_randomization(analysis: Analysis) -> None:
    if analysis.spec.paths:
        raise EstimationError(
            "Randomization inference reassigns dates of adoption, so it cannot handle "
            "units that leave treatment (paths=true). Use fit.bootstrap()."
        )
    if analysis.spec._estimator.learners:
        raise EstimationError(
            "Randomization inference would have to retrain the learners of "
            "estimator=dml in every draw. Refit with estimator=aipw."
        )
    _refuse_spatial(analysis, "Randomization inference")


def _check_wild(analysis: Analysis, notes: Notes) -> None:
    if not analysis.spec._estimator.regression:
        raise EstimationError(
            "The wild bootstrap redraws a regression's residuals, and "
            f"estimator={analysis.spec.estimator} is not a regression. Use "
            "estimator=ra, or the fit's own standard errors."
        )
    _refuse_spatial(analysis, "The wild bootstrap")
    fewest, side = _smaller_side(analysis)
    instead = "Use vce=adaptive, or fit.ritest()."
    if fewest <= 2:
        notes.warn(
            "few-clusters",
            f"With {counted(fewest, side)} the wild bootstrap fails (MacKinnon and "
            f"Webb, 2017). {instead}",
        )
    elif analysis.spec.overall == "joint":
        panel, clusters = analysis.panel, Clusters(analysis.panel)
        single = [
            panel.period_name(cohort)
            for cohort in panel.cohorts
            if len(clusters.among(panel.cohort == cohort)) == 1
        ]
        if single:
            notes.warn(
                "single-cluster",
                "The wild bootstrap misses the variance of a cohort that has a single "
                f"unit or cluster ({some(single)}). {instead}",
            )


def _check_bootstrap(analysis: Analysis, notes: Notes) -> None:
    if analysis.spec._estimator.matching:
        raise EstimationError(
            "The bootstrap is invalid for matching (Abadie and Imbens, 2008). Use "
            "the fit's own standard errors."
        )
    _refuse_spatial(analysis, "The panel bootstrap")
    if np.isinf(analysis.headline.estimate[0]):
        raise EstimationError(
            "The treated have no events after treatment, so no draw has a log ratio. "
            "Use the fit's own test, or fit.ritest()."
        )
    fewest, side = _smaller_side(analysis)
    if fewest == 1:
        raise EstimationError(
            f"The bootstrap cannot estimate the variance of a single {side}. Use "
            "vce=adaptive, or fit.ritest()."
        )
    if fewest < _FEW_TO_RESAMPLE:
        notes.warn(
            "few-clusters",
            f"With only {counted(fewest, side)}, bootstrap errors are too small. Use "
            "vce=adaptive, fit.ritest() or fit.wildboot().",
        )


def _refuse_spatial(analysis: Analysis, method: str) -> None:
    if analysis.spec._variance.spatial:
        raise EstimationError(
            f"{method} assumes that units are independent, but vce={analysis.spec.vce} "
            "says that neighbours are correlated. Put neighbouring units in the same "
            "area, and refit with vce=cluster and cluster= that area."
        )


def _smaller_side(analysis: Analysis) -> tuple[int, str]:
    """The number of clusters on the side that has fewer, and what to call them."""
    cells, clusters = by_unit(analysis).cells, Clusters(analysis.panel)
    noun = "unit" if analysis.panel.cluster is None else "cluster"
    treated, control = cells.arms(cells.first_spell)
    if analysis.panel.doses_differ:  # the treated are controls for one another
        return len(clusters.among(treated)), f"treated {noun}"
    arms = (treated, "treated"), (control, "control")
    return min((len(clusters.among(units)), f"{side} {noun}") for units, side in arms)


# What `Fit.ritest`, `Fit.wildboot` and `Fit.bootstrap` return.


@dataclass(frozen=True, repr=False, eq=False)
class Resampled(Result):
    """A resampling test of the overall ATT, from `Fit.ritest` or `Fit.wildboot`.

    Attributes
    ----------
    estimate : float
        The fit's overall ATT.
    pvalue : float
        The two-sided p-value for no effect.
    statistic : float
        What the draws are compared with: the estimate, or the wild bootstrap's t
        statistic.
    draws : ndarray
        The statistic in each draw that could be estimated.
    failed : int
        The number of draws that could not be estimated.
    exact : bool
        Whether every possible draw was made.
    seed : int
        The seed that repeats the draws. One is chosen if you give none.
    notes : tuple of str
        What was left out or doubted.
    verdict : str
        Whether the test rejects at the fit's level.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> result = fit.ritest(reps=999, seed=1)
    >>> result.reps, result.exact
    (999, False)
    """

    estimate: float
    pvalue: float
    statistic: float
    draws: Floats
    failed: int
    exact: bool
    seed: int
    _level: float
    _interval: Callable[[float], tuple[Any, Any]]
    _effect: str

    @property
    def reps(self) -> int:
        """The number of draws, counting those that failed."""
        return len(self.draws) + self.failed

    def conf_int(self, *, level: float | None = None) -> tuple[float, float]:
        """Give the interval of the effects that the test does not reject.

        Parameters
        ----------
        level : float, optional
            A confidence level such as 0.9 or 90. The default is the fit's.

        Returns
        -------
        tuple of float
            The lower and upper ends. They are infinite if there are too few possible
            draws to reject anything at this level.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> low, high = fit.ritest(seed=1).conf_int(level=90)
        >>> low < fit.att < high
        True
        """
        low, high = self._interval(checks.confidence_level(level, self._level))
        return float(low), float(high)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw a histogram of the draws, with a line at the sample's own statistic.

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
        >>> ax = fit.ritest(reps=999, seed=1).plot()
        """
        name = "Estimate" if self.statistic == self.estimate else "t statistic"
        return plots.draws(
            self.draws, self.statistic, self.pvalue, self._title, name, ax
        )

    def _facts(self) -> list[tuple[str, str]]:
        low, high = map(number, self.conf_int())
        made = f"{self.reps:,}, from seed {self.seed}"
        return [
            (self._effect[0].upper() + self._effect[1:], number(self.estimate)),
            ("p-value", f"{self.pvalue:.4f}"),
            (f"{100 * self._level:g}% interval", f"[{low}, {high}]"),
            ("Draws", f"all {self.reps:,}" if self.exact else made),
        ]

    def _document(self) -> Document:
        return Document(self._title, [Facts(self._facts())], self.notes, self.verdict)

    def _contents(self) -> dict[str, Any]:
        low, high = self.conf_int()
        derived = {"conf_low": low, "conf_high": high, "reps": self.reps}
        return super()._contents() | derived


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Resampled):
    """The panel bootstrap, from `Fit.bootstrap`. It has all that `Resampled` has.

    Its test and its interval use the bootstrap standard error, and a t distribution
    with one degree of freedom fewer than there are units or clusters.

    Attributes
    ----------
    se : float
        The standard deviation of the overall ATT over the draws.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> round(fit.bootstrap(seed=1).se, 2)
    0.06
    """

    se: float
    _resamples: Resamples

    def effects(
        self,
        by: str = "overall",
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
    ) -> pd.DataFrame:
        """Give a table of effects with bootstrap standard errors.

        Parameters
        ----------
        by, window, ends, balanced
            As in `Fit.effects`.

        Returns
        -------
        pandas.DataFrame
            The columns of `Fit.effects`, and `failed`: the number of draws that could
            not estimate the row.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> table = fit.bootstrap(seed=1).effects("event", window=(0, 2), ends="drop")
        >>> table["std_error"].round(1).tolist()
        [0.1, 0.1, 0.1]
        """
        analysis = self._resamples.analysis
        effects = table_of(analysis, by, window, ends, balanced)
        se, failed = _bootstrap_errors(self._resamples, effects)
        single = effects.fewest_clusters(Clusters(analysis.panel)) == 1
        if single.any():
            warn_user(
                "no-standard-error",
                f"No standard error for {counted(int(single.sum()), 'row')}: a side "
                "has a single unit or cluster. vce=adaptive gives one.",
            )
        se[single] = np.nan
        df = np.where(np.isnan(se), np.nan, self._resamples.clusters - 1)
        columns = t_columns(effects.estimate, se, df, self._level)
        return effects.table(self._level).assign(**columns, failed=failed)

    def _facts(self) -> list[tuple[str, str]]:
        att, *others = super()._facts()
        return [att, ("Std. err.", number(self.se)), *others]


def _bootstrap_errors(resamples: Resamples, effects: Effects) -> tuple[Floats, Floats]:
    """Each row's standard deviation over the draws, and the draws that lack the row."""
    draws = pd.DataFrame(resamples.of(effects))
    spread = draws.std().to_numpy()
    se = np.where(~np.isnan(effects.se) & (spread > 0), spread, np.nan)
    return se, np.where(effects.grouping.anchor, 0, draws.isna().sum())


# `Fit.ritest`, `Fit.wildboot` and `Fit.bootstrap`: from arguments to a result.


_FEW_SIGNS = 10  # clusters
_MANY_FAILED = 0.05


@within_memory
def ritest(analysis: Analysis, reps: int, seed: int | None, method: str) -> Resampled:
    _check_randomization(analysis)
    method = checks.choice("method", method, ("permutation", "bootstrap"))
    with_replacement = method == "bootstrap"
    seed, notes = checks.seed(seed), Notes()
    holders = label_holders(analysis.panel, analysis.spec.cluster, notes)
    possible = possible_draws(analysis.panel, holders, with_replacement)
    repeat = partial(
        reassign,
        holders=holders,
        reps=checked_reps(reps, least=1, possible=possible),
        seed=seed,
        with_replacement=with_replacement,
    )
    done = repeat(analysis)
    interval = interval_of(done, analysis, repeat)
    estimate, draws = float(analysis.headline.estimate[0]), done.on_outcome
    if analysis.spec._is_poisson:
        draws = np.where(draws == NO_EVENTS, -np.inf, draws)
    if np.isinf(interval(analysis.spec.level)).any():
        cause = "there are too few assignments to reject any effect at this level"
        if np.isinf(estimate):
            cause = "the treated have no events, whatever ratio they are divided by"
        elif np.isinf(draws).any():
            cause = "too many assignments leave the treated without events"
        notes.add("unbounded-interval", f"The interval is unbounded, because {cause}.")
    verb = "drawing" if with_replacement else "permuting"
    dealt = "cohorts" if analysis.panel.dose is None else "doses"
    where = "" if analysis.panel.region is None else " within regions"
    return Resampled(
        statistic=estimate,
        exact=done.exact,
        seed=seed,
        _title=f"Randomization inference, {verb} {dealt} across {holders.noun}{where}",
        _interval=interval,
        **_findings(analysis, done.pvalue, draws, done.failed, notes),
    )


@within_memory
def wildboot(
    analysis: Analysis, reps: int, weights: str, seed: int | None, impose_null: bool
) -> Resampled:
    notes = Notes()
    _check_wild(analysis, notes)
    weights = checks.choice("weights", weights, tuple(WEIGHTS))
    impose_null = checks.flag("impose_null", impose_null)
    clusters = len(np.unique(Clusters(analysis.used_panel).code))
    signs = 2**clusters if weights == "rademacher" else math.inf
    reps = checked_reps(reps, least=1, possible=signs)
    seed = checks.seed(seed)
    done = wild_draws(analysis, reps, weights, np.random.default_rng(seed), impose_null)
    if weights != "webb" and done.clusters < _FEW_SIGNS:
        notes.add(
            "few-draws",
            f"With {done.clusters} clusters, these weights allow only "
            f"{2**done.clusters} different draws. weights='webb' allows more.",
        )
    statistics = done.statistics(done.estimate)
    failed = np.isnan(statistics)
    pvalue = done.pvalue(done.estimate)
    null = "null imposed" if impose_null else "null not imposed"
    details = f"{done.clusters:,} clusters, {weights.title()} weights, {null}"
    return Resampled(
        statistic=done.estimate / done.se,
        exact=done.exact,
        seed=seed,
        _title=f"Wild bootstrap, {details}",
        _interval=done.interval,
        **_findings(analysis, pvalue, statistics[~failed], int(failed.sum()), notes),
    )


@within_memory
def bootstrap(analysis: Analysis, reps: int, seed: int | None) -> Bootstrap:
    notes = Notes()
    _check_bootstrap(analysis, notes)
    reps = checked_reps(reps, least=2, size=3 * len(analysis.cells.keys))
    seed = checks.seed(seed)
    done = resample(analysis, reps, np.random.default_rng(seed))
    (se,), (failed,) = _bootstrap_errors(done, done.analysis.headline)
    if np.isnan(se):
        raise EstimationError(
            "Too few bootstrap draws could be estimated, or they do not vary. Use "
            "fit.ritest(), or vce=adaptive."
        )
    estimate, df = float(analysis.headline.estimate[0]), done.clusters - 1
    pvalue = float(two_sided_p(estimate / se, df))
    draws = done.headline[~np.isnan(done.headline)]
    noun = "unit" if analysis.panel.cluster is None else "cluster"
    return Bootstrap(
        se=float(se),
        statistic=estimate,
        exact=False,
        seed=seed,
        _title=f"Panel bootstrap of {counted(done.clusters, noun)}",
        _interval=partial(t_interval, estimate, se, df),
        _resamples=done,
        **_findings(analysis, pvalue, draws, int(failed), notes),
    )


def _findings(
    analysis: Analysis, pvalue: float, draws: Floats, failed: int, notes: Notes
) -> dict[str, Any]:
    """The fields that the three methods fill alike. It raises the notes' warnings."""
    reps = failed + len(draws)
    if failed:
        notes.add(
            "failed-draws",
            f"{failed:,} of {reps:,} draws could not be estimated, and are left out.",
            warn=failed > _MANY_FAILED * reps,
        )
    notes.raise_warnings()
    size = 1 - analysis.spec.level
    outcome = "rejected" if pvalue <= size + 1e-12 else "not rejected"
    return {
        "estimate": float(analysis.headline.estimate[0]),
        "pvalue": pvalue,
        "draws": draws,
        "failed": failed,
        "notes": notes.sentences,
        "verdict": f"A zero effect is {outcome} at the {100 * size:.3g}% level "
        f"({p_text(pvalue)}).",
        "_level": analysis.spec.level,
        "_effect": headline_name(analysis.spec),
    }
