"""What `Fit.ritest`, `Fit.wildboot` and `Fit.bootstrap` return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils import arguments
from .._utils.arrays import Floats
from .._utils.notes import counted, warn_user
from ..inference.effects import Effects, t_columns
from ..inference.requests import table_of
from ..inference.resampling.panel_bootstrap import Resamples
from ..inference.vcov.clusters import Clusters
from ..report import plots
from ..report.printable import Result
from ..report.tables import Document, Facts
from ..report.tables.figures import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        low, high = self._interval(arguments.confidence_level(level, self._level))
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
            ("ATT", number(self.estimate)),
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
        se, failed = bootstrap_errors(self._resamples, effects)
        single = effects.fewest_clusters(Clusters(analysis.panel)) == 1
        if single.any():
            warn_user(
                f"No standard error for {counted(int(single.sum()), 'row')}: a side "
                "has a single unit or cluster. vce=adaptive gives one."
            )
        se[single] = np.nan
        df = np.where(np.isnan(se), np.nan, self._resamples.clusters - 1)
        columns = t_columns(effects.estimate, se, df, self._level)
        return effects.table(self._level).assign(**columns, failed=failed)

    def _facts(self) -> list[tuple[str, str]]:
        att, *others = super()._facts()
        return [att, ("Std. err.", number(self.se)), *others]


def bootstrap_errors(resamples: Resamples, effects: Effects) -> tuple[Floats, Floats]:
    """Each row's standard deviation over the draws, and the draws that lack the row."""
    draws = pd.DataFrame(resamples.of(effects))
    spread = draws.std().to_numpy()
    se = np.where(~np.isnan(effects.se) & (spread > 0), spread, np.nan)
    return se, np.where(effects.grouping.anchor, 0, draws.isna().sum())
