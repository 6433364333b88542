"""What `ritest`, `wildboot` and `bootstrap` return, and when each is refused or
doubted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils import arguments
from .._utils.arrays import Floats
from .._utils.notes import Notes, counted, some, warn_user
from ..errors import EstimationError
from ..inference.analysis import Analysis, by_unit
from ..inference.distributions import t_interval
from ..inference.effects import Effects, t_columns
from ..inference.requests import table_of
from ..inference.resampling.panel_bootstrap import Resamples, resample
from ..inference.resampling.randomization import reassign
from ..inference.resampling.wild import WEIGHTS, wild_draws
from ..inference.vcov.clusters import Clusters
from ..report.tables import stata

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Resampled:
    """A resampling test of the headline."""

    estimate: float
    pvalue: float
    statistic: float
    """What the draws are compared with: the estimate, or the wild bootstrap's t
    statistic.
    """
    draws: Floats
    """The statistic in each draw that could be estimated."""
    failed: int
    """How many draws could not be estimated."""
    exact: bool
    """Whether every possible draw was enumerated."""
    seed: int
    notes: tuple[str, ...]
    _title: str
    _level: float
    _interval: Callable[[float], tuple[Any, Any]]

    @property
    def reps(self) -> int:
        return len(self.draws) + self.failed

    def conf_int(self, *, level: float | None = None) -> tuple[float, float]:
        low, high = self._interval(arguments.confidence_level(level, self._level))
        return float(low), float(high)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """The distribution of the draws, and where the sample's own statistic falls."""
        from ..report.plots import draws

        name = "Estimate" if self.statistic == self.estimate else "t statistic"
        return draws(self.draws, self.statistic, self.pvalue, self._title, name, ax)

    def _figures(self) -> dict[str, str]:
        return {
            "ATT": stata.number(self.estimate),
            "p-value": f"{self.pvalue:.4f}",
            f"{100 * self._level:g}% interval": "[{}, {}]".format(
                *map(stata.number, self.conf_int())
            ),
            "Draws": f"all {self.reps:,}"
            if self.exact
            else f"{self.reps:,}, from seed {self.seed}",
        }

    def __repr__(self) -> str:
        figures = [
            f"  {label + ':':<15}{value}" for label, value in self._figures().items()
        ]
        return "\n".join([self._title, *figures, *map(stata.note, self.notes)])


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Resampled):
    """The panel bootstrap. Tests and intervals use its standard error, and t with a df
    less than the clusters.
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
        """As `Fit.effects`, with bootstrap errors, and the number of draws that could
        not estimate each row.
        """
        effects = table_of(self._resamples.analysis, by, window, ends, balanced)
        se, failed = _bootstrap_errors(self._resamples, effects)
        single = effects.fewest_clusters(Clusters(self._resamples.analysis.panel)) == 1
        if single.any():
            warn_user(
                f"No standard error for {counted(int(single.sum()), 'row')}: a side "
                "has a single unit or cluster."
            )
        se[single] = np.nan
        df = np.where(np.isnan(se), np.nan, self._resamples.clusters - 1)
        return effects.table(self._level).assign(
            **t_columns(effects.estimate, se, df, self._level), failed=failed
        )

    def _figures(self) -> dict[str, str]:
        return {"ATT": "", "Std. err.": stata.number(self.se)} | super()._figures()


def ritest(analysis: Analysis, reps: int, seed: int | None, method: str) -> Resampled:
    if analysis.spec.paths:
        raise EstimationError(
            "Randomization reassigns dates of adoption, which do not describe "
            "paths=true. Use fit.bootstrap()."
        )
    if analysis.spec._estimator.learners:
        raise EstimationError(
            "Randomization would retrain dml's learners for every draw and null. Use "
            "estimator=aipw."
        )
    with_replacement = (
        arguments.choice("method", method, ("permutation", "bootstrap")) == "bootstrap"
    )
    reps, seed, notes = (
        arguments.whole_number("reps", reps, 1),
        arguments.seed(seed),
        Notes(),
    )
    done = reassign(analysis, reps, np.random.default_rng(seed), with_replacement)
    if np.isinf(done.interval(analysis.spec.level)).any():
        notes.add(
            "unbounded-interval",
            "The interval is unbounded: so few assignments cannot reject distant "
            "effects at this level.",
        )
    if analysis.spec.cluster is not None and not done.by_cluster:
        notes.add(
            "reassigned-units",
            f"Cohorts do not follow {analysis.spec.cluster}, so they are reassigned "
            "across units, not clusters.",
        )
    title = (
        f"Randomization inference, {'drawing' if with_replacement else 'permuting'} "
        "cohorts across "
    )
    title += "clusters" if done.by_cluster else "units"
    said = _said(notes, done.failed, len(done.on_outcome))
    figures = (
        done.estimate,
        done.pvalue,
        done.estimate,
        done.on_outcome,
        done.failed,
        done.exact,
    )
    return Resampled(*figures, seed, said, title, analysis.spec.level, done.interval)


def wildboot(
    analysis: Analysis, reps: int, weights: str, seed: int | None, impose_null: bool
) -> Resampled:
    if not analysis.spec._estimator.regression:
        raise EstimationError(
            "The wild bootstrap redraws a regression's residuals, and "
            f"estimator={analysis.spec.estimator} is not a regression. Use "
            "estimator=ra, or the fit's own standard errors."
        )
    _refuse_spatial(analysis, "The wild bootstrap")
    weights = arguments.choice("weights", weights, tuple(WEIGHTS))
    reps, seed, notes = (
        arguments.whole_number("reps", reps, 1),
        arguments.seed(seed),
        Notes(),
    )
    done = wild_draws(
        analysis,
        reps,
        weights,
        np.random.default_rng(seed),
        arguments.flag("impose_null", impose_null),
    )
    _doubt_wild(analysis, notes)
    if weights != "webb" and done.clusters < 10:
        notes.add(
            "few-draws",
            f"{done.clusters} clusters allow only {2**done.clusters} two-point draws; "
            "weights='webb' gives more.",
        )
    statistics = done.statistics(done.estimate)
    statistics, failed = (
        statistics[~np.isnan(statistics)],
        int(np.isnan(statistics).sum()),
    )
    null = "null imposed" if impose_null else "null not imposed"
    title = (
        f"Wild bootstrap, {done.clusters:,} clusters, {weights.title()} weights, {null}"
    )
    figures = (
        done.estimate,
        done.pvalue(done.estimate),
        done.estimate / done.se,
        statistics,
        failed,
        done.exact,
    )
    return Resampled(
        *figures,
        seed,
        _said(notes, failed, len(statistics)),
        title,
        analysis.spec.level,
        done.interval,
    )


def bootstrap(analysis: Analysis, reps: int, seed: int | None) -> Bootstrap:
    if analysis.spec._estimator.matching:
        raise EstimationError(
            "The bootstrap is invalid for matching (Abadie and Imbens, 2008). Use "
            "the fit's own standard errors."
        )
    _refuse_spatial(analysis, "The panel bootstrap")
    reps, seed, notes = (
        arguments.whole_number("reps", reps, 2),
        arguments.seed(seed),
        Notes(),
    )
    _doubt_bootstrap(analysis, notes)
    done = resample(analysis, reps, np.random.default_rng(seed))
    (se,), (failed,) = _bootstrap_errors(done, done.analysis.headline)
    if np.isnan(se):
        raise EstimationError(
            "Too few bootstrap draws could be estimated, or they do not vary. Use "
            "fit.ritest()."
        )
    estimate, df, level = (
        float(analysis.headline.estimate[0]),
        done.clusters - 1,
        analysis.spec.level,
    )
    noun = "unit" if analysis.panel.cluster is None else "cluster"
    title = f"Panel bootstrap of {counted(done.clusters, noun)}"
    draws, pvalue = (
        done.headline[~np.isnan(done.headline)],
        float(t_columns(estimate, se, df, level)["p_value"]),
    )
    figures = (
        estimate,
        pvalue,
        estimate,
        draws,
        int(failed),
        False,
        seed,
        _said(notes, failed, len(draws)),
    )
    return Bootstrap(
        *figures, title, level, partial(t_interval, estimate, se, df), float(se), done
    )


def _bootstrap_errors(resamples: Resamples, effects: Effects) -> tuple[Floats, Floats]:
    draws = pd.DataFrame(resamples.of(effects))
    se = np.where(np.isnan(effects.se) | ~(draws.std() > 0), np.nan, draws.std())
    return se, draws.isna().sum().to_numpy() * ~effects.grouping.anchor


def _said(notes: Notes, failed: int, usable: int) -> tuple[str, ...]:
    if failed:
        notes.add(
            "failed-draws",
            (
                f"{failed:,} of {failed + usable:,} draws could not be estimated, and "
                "are left out."
            ),
            warn=failed > 0.05 * (failed + usable),
        )
    notes.raise_warnings()
    return notes.sentences


def _refuse_spatial(analysis: Analysis, method: str) -> None:
    if analysis.spec._variance.spatial:
        raise EstimationError(
            f"{method} takes units to be independent, which vce=conley denies. Refit "
            "with cluster=."
        )


def _clusters_a_side(analysis: Analysis) -> list[tuple[int, str]]:
    cells, clusters = by_unit(analysis).cells, Clusters(analysis.panel)
    noun = "unit" if analysis.panel.cluster is None else "cluster"
    arms = zip(cells.arms(cells.first_spell), ("treated", "control"), strict=True)
    return [(len(clusters.among(units)), f"{side} {noun}") for units, side in arms]


def _doubt_wild(analysis: Analysis, notes: Notes) -> None:
    fewest, side = min(_clusters_a_side(analysis))
    instead = (
        "Use fit.ritest(), or make the cluster the unit (repeated=mean) and use "
        "vce=ols."
    )
    if fewest <= 2:
        notes.warn(
            "few-clusters",
            f"With {counted(fewest, side)} the wild bootstrap fails (MacKinnon and "
            f"Webb, 2017). {instead}",
        )
    elif analysis.spec.overall == "joint":
        panel, clusters = analysis.panel, Clusters(analysis.panel)
        single = [
            panel.period_name(g)
            for g in panel.cohorts
            if len(clusters.among(panel.cohort == g)) == 1
        ]
        if single:
            notes.warn(
                "single-cluster",
                "The wild bootstrap cannot see the variance of one-cluster cohorts "
                f"({some(single)}). {instead}",
            )


def _doubt_bootstrap(analysis: Analysis, notes: Notes) -> None:
    fewest, side = min(_clusters_a_side(analysis))
    if fewest == 1:
        raise EstimationError(
            f"Resampling cannot see the variance of a single {side}. Use "
            "fit.ritest(), or vce=ols."
        )
    if fewest < 10:
        notes.warn(
            "few-clusters",
            f"With only {counted(fewest, side)}, bootstrap errors are too small. Use "
            "fit.ritest() or fit.wildboot().",
        )
