"""`Fit`, whose methods delegate."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._utils import arguments
from .._utils.notes import Notes
from ..errors import EstimationError, FormulaError
from ..formula import Spec
from ..inference import averages
from ..inference.analysis import Analysis
from ..inference.ftest import FTest
from ..inference.moderation import moderation
from ..inference.pretrends import pretrend_test
from ..inference.requests import table_of
from ..inference.slopes import slopes_test
from ..report.summary import Summary, summarize
from ..report.tables.plugin import FitColumn
from . import frames, regressions, resampled
from .state import FitState

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, as `lw.fit` returns it. It never changes, and can be pickled."""

    _state: FitState

    @property
    def _analysis(self) -> Analysis:
        return self._state.analysis

    @property
    def notes(self) -> tuple[str, ...]:
        """All that was dropped, recoded or chosen for the user."""
        return self._state.notes.sentences

    @property
    def spec(self) -> Spec:
        """The specification, with its defaults resolved."""
        return self._analysis.spec

    @property
    def att(self) -> float:
        """The headline: the average effect on the treated."""
        return float(self._analysis.headline.estimate[0])

    @property
    def se(self) -> float:
        return float(self._analysis.headline.se[0])

    @property
    def tstat(self) -> float:
        return self.att / self.se

    @property
    def pvalue(self) -> float:
        return float(self._analysis.headline.pvalue[0])

    @property
    def df(self) -> float:
        """The headline's degrees of freedom: infinite for a z test."""
        return float(self._analysis.headline.df[0])

    @property
    def n_treated(self) -> int:
        return int(self._analysis.headline.counts[0, 0])

    @property
    def n_control(self) -> int:
        """The units that serve only as controls."""
        return int(self._analysis.headline.counts[0, 1])

    @property
    def nobs(self) -> int:
        """The observed rows of the units that enter some cell."""
        return self._analysis.used_panel.nobs

    def conf_int(self, *, level: float | None = None) -> tuple[float, float]:
        low, high = self._analysis.headline.interval(
            arguments.confidence_level(level, self.spec.level)
        )
        return float(low[0]), float(high[0])

    def summary(self) -> Summary:
        """The Stata-like report."""
        return summarize(self._analysis, self.notes)

    def effects(
        self,
        by: str = "overall",
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
        uniform: bool = False,
    ) -> pd.DataFrame:
        """Effects by "overall", "simple", "cohort", "period", "event", "cell", "path"
        or "contrast".

        `window=(-5, 5)` bins the event times beyond those two into them. `uniform=True`
        makes `conf_low` and `conf_high` a band that covers all the rows at once.
        """
        effects = table_of(self._analysis, by, window, ends, balanced)
        return frames.effects_frame(self._analysis, effects, uniform)

    def average(
        self,
        events: Any = None,
        periods: Any = None,
        cohorts: Any = None,
        equal: bool = False,
    ) -> pd.DataFrame:
        """The mean of the chosen cells."""
        mean = averages.average(self._analysis, events, periods, cohorts, equal)
        return frames.effects_frame(self._analysis, mean)

    def lincom(
        self,
        by: str,
        weights: Any,
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
    ) -> pd.DataFrame:
        """A linear combination of the rows of `effects(by)`."""
        effects = table_of(self._analysis, by, window, ends, balanced)
        combined = averages.lincom(effects, weights, self._analysis.panel)
        return frames.effects_frame(self._analysis, combined)

    def cov(
        self,
        by: str = "overall",
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
    ) -> pd.DataFrame:
        """The joint covariance of the rows of `effects(by)`."""
        return table_of(self._analysis, by, window, ends, balanced).cov()

    def test(
        self,
        by: str,
        R: Any,
        q: Any = 0,
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
    ) -> FTest:
        """The Wald F test of R effects = q."""
        return table_of(self._analysis, by, window, ends, balanced).test(R, q)

    def pretrends(
        self, leads: int | Iterable[int] | None = None, *, slopes: bool = False
    ) -> FTest:
        """The joint F test that the leads are zero.

        `leads` is a number of leads nearest to treatment, or a list of event times.
        `slopes=True` tests instead that the treated and the controls had the same
        pre-treatment slope.
        """
        if arguments.flag("slopes", slopes) and leads is not None:
            raise FormulaError(
                "The test of equal slopes uses the whole window, so it takes no "
                "leads. Set pre= instead."
            )
        if slopes:
            return slopes_test(self._analysis)
        return (
            self._analysis.pretrends
            if leads is None
            else pretrend_test(self._analysis.effects("event"), leads)
        )

    def moderation(self, by: str = "overall") -> pd.DataFrame:
        """The effect's slope in each covariate: a `term` column, then as
        `effects(by)`.
        """
        if not self.spec._estimator.moderation or not self._analysis.panel.x.names:
            raise EstimationError(
                "Moderating effects need covariates, and estimator=ra or ipwra. "
                "For effects by group under any estimator, use lw.subgroups."
            )
        notes = Notes()
        table = moderation(
            self._analysis.model, table_of(self._analysis, by).grouping.by, notes
        )
        notes.raise_warnings(already=self.notes)
        return table

    def ritest(
        self, reps: int = 9999, seed: int | None = None, *, method: str = "permutation"
    ) -> resampled.Resampled:
        """Randomization inference on the headline: exact when there are no more
        assignments than `reps`.

        Cohorts are reassigned across units, or across clusters when each cluster has
        one cohort. `method="bootstrap"` draws the labels with replacement.
        """
        return resampled.ritest(self._analysis, reps, seed, method)

    def wildboot(
        self,
        reps: int = 9999,
        weights: str = "rademacher",
        seed: int | None = None,
        *,
        impose_null: bool = True,
    ) -> resampled.Resampled:
        """The wild bootstrap of the headline, by the fit's cluster or else by unit.

        `weights` is "rademacher", "mammen" or "webb".
        """
        return resampled.wildboot(self._analysis, reps, weights, seed, impose_null)

    def bootstrap(
        self, reps: int = 999, seed: int | None = None
    ) -> resampled.Bootstrap:
        """The panel bootstrap of whole units or clusters; its `effects(by)` gives
        errors for any table.
        """
        return resampled.bootstrap(self._analysis, reps, seed)

    def cross_section(self, *, cohort: Any = None, period: Any = None) -> pd.DataFrame:
        """The collapsed data behind the headline, a row a unit; or those behind one
        cell.
        """
        return regressions.cross_section(self._analysis, cohort, period)

    def regression(self, *, cohort: Any = None, period: Any = None) -> Any:
        """The regression on `cross_section()`, as a linearmodels result."""
        return regressions.regression(self._analysis, cohort, period)

    def tidy(self, by: str = "overall") -> pd.DataFrame:
        """`effects(by)` with a `term` column first, in broom's style."""
        return frames.tidy(self._analysis, by)

    def glance(self) -> pd.DataFrame:
        """One row that describes the fit, in broom's style."""
        return frames.glance(self._analysis)

    def transformed(self) -> pd.DataFrame:
        """Every cohort's transformed outcomes."""
        return frames.transformed(self._analysis)

    def plot(
        self,
        kind: str = "event",
        *,
        ax: Axes | None = None,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
        others: Sequence[Fit] | Mapping[str, Fit] | None = None,
        label: str | None = None,
        unit: Any = None,
        cohort: Any = None,
    ) -> Axes:
        """Draw the "event" study, "trajectories", their "gap", effects by "cohort" or
        "path", or "adoption".

        The event study takes `window=(-5, 5)`, which bins its ends, `others`, fits to
        overlay, and `label`, this fit's name among them. Trajectories and their gap
        take one `unit` or one `cohort`.
        """
        from ..report.plots import plot

        return plot(
            self._analysis,
            kind,
            ax,
            window=window,
            ends=None if ends == "bin" else ends,
            balanced=balanced,
            others=_analyses(others),
            label=label,
            unit=unit,
            cohort=cohort,
        )

    def export(self, path: str | os.PathLike[str], by: str | None = None) -> None:
        """Save the summary's effects, or `effects(by)`, as .tex, .html, .md, .xlsx,
        .csv, .dta or .json.

        A failure leaves an existing file as it was.
        """
        from ..report.export import export

        export(self._state, path, by)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return FitColumn(self._analysis).__maketables_coef_table__

    @property
    def __maketables_depvar__(self) -> str:
        return FitColumn(self._analysis).__maketables_depvar__

    @property
    def __maketables_fixef_string__(self) -> str:
        return FitColumn(self._analysis).__maketables_fixef_string__

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return FitColumn(self._analysis).__maketables_vcov_info__

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return FitColumn(self._analysis).__maketables_default_stat_keys__

    def __maketables_stat__(self, key: str) -> Any:
        return FitColumn(self._analysis).__maketables_stat__(key)

    def __repr__(self) -> str:
        return f"<Fit {self.spec}: ATT = {self.att:.6g}, std. err. = {self.se:.6g}>"


def state_of(fit: Any) -> FitState:
    """The way from a user's `Fit` to its panel and cells."""
    if not isinstance(fit, Fit):
        raise FormulaError(
            f"This takes the result of lw.fit, not a {type(fit).__name__}."
        )
    return fit._state


def _analyses(fits: Any) -> list[Analysis] | dict[str, Analysis] | None:
    if fits is None:
        return None
    if isinstance(fits, Mapping):
        return {str(label): _other(fit) for label, fit in fits.items()}
    return [_other(fit) for fit in (fits if isinstance(fits, Sequence) else [fits])]


def _other(fit: Any) -> Analysis:
    if not isinstance(fit, Fit):
        raise FormulaError(
            "others= takes results of lw.fit, in a list or in a dict by label; it "
            f"holds a {type(fit).__name__}."
        )
    return state_of(fit).analysis
