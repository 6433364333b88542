"""`Fit`, the result of `lw.fit`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._utils import checks
from ..errors import FormulaError
from ..formula import Spec
from ..inference import select_effects
from ..inference.adaptive_check import compare_pretrends
from ..inference.analysis import Analysis
from ..inference.linear_weights import baseline_weights
from ..inference.select_effects import pretrends_of, table_of
from ..report.result import WaldTest, presented
from ..report.summary import Summary, summarize, verdict
from . import frames
from .state import FitState
from .support import checks_support, require_support

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..report.doses import Doses
    from ..report.tables.columns import FitColumn
    from .resampling import Bootstrap, Resampled

# What a fit and its summary do not need is imported by the method that does.


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, as `lw.fit` returns it.

    A fit never changes: `lw.update` makes another. It holds a copy of the data, and can
    be pickled. A *cell* is one cohort in one period, and every effect that a fit
    reports is a weighted mean of the cells' estimates.

    Attributes
    ----------
    att, se, tstat, pvalue, df : float
        The overall ATT, its standard error, and its two-sided t test. Under
        `family=poisson` the estimate is a log ratio, and under `dose(x)` a slope.
    n_treated, n_control, nobs : int
        The treated units, the units that serve only as controls, and their rows.
    spec : Spec
        The specification, with its defaults resolved.
    notes : tuple of str
        Everything that was dropped, recoded or chosen for you.
    verdict : str
        The overall ATT and its test, in one sentence.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> print(f"{fit.att:.4f} ({fit.se:.4f}), {fit.n_treated} treated states")
    0.0917 (0.0571), 21 treated states
    """

    _state: FitState

    @property
    def _analysis(self) -> Analysis:
        return self._state.analysis

    @property
    def notes(self) -> tuple[str, ...]:
        """Everything that was dropped, recoded or chosen for you."""
        return self._state.notes.sentences

    @property
    def spec(self) -> Spec:
        """The specification, with its defaults resolved."""
        return self._analysis.spec

    @property
    def att(self) -> float:
        """The overall ATT: the cohorts' mean effects, weighted by their sizes."""
        return float(self._analysis.headline.estimate[0])

    @property
    def se(self) -> float:
        """The standard error of the overall ATT."""
        return float(self._analysis.headline.se[0])

    @property
    def tstat(self) -> float:
        """The overall ATT over its standard error."""
        return float(self._analysis.headline.statistic[0])

    @property
    def pvalue(self) -> float:
        """The two-sided p-value for an overall ATT of zero."""
        return float(self._analysis.headline.pvalue[0])

    @property
    def df(self) -> float:
        """The degrees of freedom of that test, which are infinite for a z test."""
        return float(self._analysis.headline.df[0])

    @property
    def n_treated(self) -> int:
        """The number of treated units behind the overall ATT."""
        return int(self._analysis.headline.counts[0, 0])

    @property
    def n_control(self) -> int:
        """The number of units that serve only as controls."""
        return int(self._analysis.headline.counts[0, 1])

    @property
    def nobs(self) -> int:
        """The number of observed rows of the units that enter some cell."""
        return self._analysis.used_panel.nobs

    @property
    def verdict(self) -> str:
        """The overall ATT, its standard error and its p-value, in one sentence."""
        return verdict(self._analysis)

    def conf_int(self, *, level: float | None = None) -> tuple[float, float]:
        """Give the confidence interval of the overall ATT.

        Parameters
        ----------
        level : float, optional
            A confidence level such as 0.9 or 90. The default is the fit's.

        Returns
        -------
        tuple of float
            The lower and upper ends.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> [round(end, 3) for end in fit.conf_int(level=90)]
        [-0.004, 0.188]
        """
        level = checks.confidence_level(level, self.spec.level)
        low, high = self._analysis.headline.interval(level)
        return float(low[0]), float(high[0])

    def summary(self) -> Summary:
        """Report the fit as Stata would, with its pre-trend test and its notes.

        Returns
        -------
        Summary
            It is text when printed, and HTML in a notebook.

        Warns
        -----
        LwdidWarning
            If the joint pre-trend test passes, and the test of equal slopes rejects.
            Where unit trends are removed, the test of the mean lead takes its place.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> "Pre-trends" in str(fit.summary())
        True
        """
        return summarize(self._analysis, self._state.notes, warn=True)

    def glance(self) -> pd.DataFrame:
        """Describe the fit in one row, in the style of R's broom.

        Returns
        -------
        pandas.DataFrame
            The overall ATT and its test, the sample's sizes, the pre-trend p-value with
            the leads that it covers, and the main options as they were carried out.
            `std_errors` names the standard errors that were used, and `cluster` what
            they were clustered by. A survey also has `n_persons`.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.glance()[["n_treated", "n_control", "n_cohorts", "rolling"]]
           n_treated  n_control  n_cohorts rolling
        0         21         29          5  demean
        """
        return frames.glance(self._analysis)

    def effects(
        self,
        by: str = "overall",
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
        uniform: bool = False,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """Give a table of effects.

        Parameters
        ----------
        by : str, default "overall"
            What the rows are:

            - "overall": the overall ATT, which weights cohorts by their sizes;
            - "simple": the mean of all post-treatment cells, weighted by size;
            - "cohort" (or "group"), "period" (or "calendar");
            - "event" (or "dynamic"): event times, leads included;
            - "cell": every cohort in every period;
            - "path": states and the time spent in them, under `paths=true`;
            - "contrast": cells compared with the last cohort once it is treated too.
        window : tuple of int, optional
            The first and last event times to show, such as (-5, 5).
        ends : {"bin", "drop"}, default "bin"
            Whether event times beyond the window join its end rows, or are left out.
        balanced : int, optional
            Keep the cohorts that are seen through this event time, and end the table
            there, so that the effects from 0 on are all of the same cohorts.
        uniform : bool, default False
            Make `conf_low` and `conf_high` a band that covers all the rows at once.
        scale : {"log", "percent", "level"}, optional
            Under `family=poisson`: the log ratio, which is the default; the effect in
            percent; or the effect in the outcome's units.

        Returns
        -------
        pandas.DataFrame
            The rows' labels, then `estimate`, `std_error`, `statistic`, `df`,
            `p_value`, `conf_low`, `conf_high`, `n_treated` and `n_control`. Under a
            window that bins, `binned` marks the rows that hold further event times. A
            *reference period*, which the transformation sets to 0, has no error.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> table = fit.effects("event", window=(0, 2), ends="drop")
        >>> table[["event_time", "estimate", "std_error", "n_treated"]].round(3)
           event_time  estimate  std_error  n_treated
        0           0     0.081      0.056         21
        1           1     0.095      0.064         21
        2           2     0.083      0.075         20
        """
        analysis = self._analysis.on_scale(scale)
        effects = table_of(analysis, by, window, ends, balanced)
        return frames.effects_frame(analysis, effects, uniform)

    def average(
        self,
        events: Any = None,
        periods: Any = None,
        cohorts: Any = None,
        equal: bool = False,
        *,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """Give the mean effect over some event times, periods or cohorts.

        Each choice is a pair for a closed range, such as (0, 5), with None for an open
        end; a list for a set; or a single value. A cell must meet them all.

        Parameters
        ----------
        events : tuple, list or int, optional
            Event times. The default is all from 0; negative ones pick leads. Reference
            periods, which are 0 by construction, do not count.
        periods : tuple, list or label, optional
            Calendar periods, written in any way that `gvar=` takes. A year or a quarter
            stands for all the periods in it.
        cohorts : tuple, list or label, optional
            Cohorts, labelled by their first treated period.
        equal : bool, default False
            By default a cell counts by its treated units, or by their total weight.
            If True, each event time counts alike; or each period, if you chose
            `periods` and no `events`; or each cohort, if you chose only `cohorts`.
        scale : str, optional
            As in `effects`. A mean of ratios is the total outcome over the total
            counterfactual.

        Returns
        -------
        pandas.DataFrame
            One row, with the columns of `effects()`.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.average(events=(0, 2), equal=True)[["estimate", "std_error"]].round(3)
           estimate  std_error
        0     0.086      0.057
        """
        analysis = self._analysis.on_scale(scale)
        mean = select_effects.average(analysis, events, periods, cohorts, equal)
        return frames.effects_frame(analysis, mean)

    def lincom(
        self,
        by: str,
        weights: Any,
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
    ) -> pd.DataFrame:
        """Give a linear combination of the rows of a table of effects.

        Parameters
        ----------
        by : str
            The table, as in `effects`.
        weights : array_like or dict
            A number for every row, reference periods included, or a dict from some
            rows' labels to numbers.
            The labels are the index of `cov(by)`, so a cell's is (cohort,
            period). The weights are taken as fixed, and need not sum to one.
        window, ends, balanced
            As in `effects`.

        Returns
        -------
        pandas.DataFrame
            One row, with the columns of `effects()`.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.lincom("cohort", {2007: 1, 2006: -1})[["estimate", "p_value"]].round(3)
           estimate  p_value
        0     0.046    0.668
        """
        effects = table_of(self._analysis, by, window, ends, balanced)
        combined = select_effects.lincom(effects, weights, self._analysis.panel)
        return frames.effects_frame(self._analysis, combined)

    @checks_support
    def moderation(self, by: str = "overall") -> pd.DataFrame:
        """Give the effect's slope in each covariate, under `estimator=ra` or `ipwra`.

        Parameters
        ----------
        by : str, default "overall"
            The table, as in `effects`.

        Returns
        -------
        pandas.DataFrame
            A `term` column, then those of `effects(by)`.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> sim = lw.simulate.confounded(seed=1)
        >>> lw.fit(sim.formula, sim.data).moderation()["term"].tolist()
        ['x1', 'x2']
        """
        already_said = self._state.notes.sentences
        return frames.moderating_effects(self._analysis, by, already_said)

    @checks_support
    def doses(self, groups: int | Sequence[float] = 4, events: Any = None) -> Doses:
        """Under `dose(x)`, give the effects that do not rest on a straight line.

        Parameters
        ----------
        groups : int or list of float, default 4
            A number of equally large groups of doses, or the doses at which groups
            end. A unit whose dose changes is placed by its mean dose.
        events : tuple, list or int, optional
            Event times from 0 on, as in `average`. The default is all of them.

        Returns
        -------
        Doses

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> castle = lw.datasets.castle().eval("x = treat * (1 + state % 3)")
        >>> doses = lw.fit("l_homicide ~ dose(x) | state + year", castle).doses()
        >>> doses.table.query("quantity == 'group'")["label"].tolist()
        ['1', '2', '3']
        """
        from ..report.doses import doses

        return doses(self._analysis, groups, events)

    def tidy(self, by: str = "overall") -> pd.DataFrame:
        """Give a table of effects in the style of R's broom.

        Parameters
        ----------
        by : str, default "overall"
            The table, as in `effects`.

        Returns
        -------
        pandas.DataFrame
            A `term` column, then those of `effects(by)`.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.tidy("cohort")["term"][0]
        'treat:cohort=2005'
        """
        return frames.tidy(self._analysis, by)

    def cov(
        self,
        by: str = "overall",
        *,
        window: tuple[int, int] | None = None,
        ends: str = "bin",
        balanced: int | None = None,
    ) -> pd.DataFrame:
        """Give the joint covariance of the rows of a table of effects.

        Parameters
        ----------
        by, window, ends, balanced
            The table, as in `effects`.

        Returns
        -------
        pandas.DataFrame
            A square frame, indexed by the rows' labels. A reference period's entries
            are 0, and those of a row without a standard error are missing.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.cov("cohort").index.tolist()
        [2005, 2006, 2007, 2008, 2009]
        """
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
    ) -> WaldTest:
        """Test the linear restrictions R effects = q, by a small-sample Wald F test.

        Parameters
        ----------
        by : str
            The table, as in `effects`.
        R : array_like
            A row for each restriction, and a column for each row of the table,
            reference periods included. A dict, a Series or a DataFrame's columns may
            name the rows by their labels.
        q : float or array_like, default 0
            The restrictions' values under the null.
        window, ends, balanced
            As in `effects`.

        Returns
        -------
        WaldTest

        Examples
        --------
        Are the five cohorts' effects equal?

        >>> import numpy as np
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> test = fit.test("cohort", np.diff(np.eye(5), axis=0))
        >>> test.df1, round(test.pvalue, 2)
        (4, 0.95)
        """
        effects = table_of(self._analysis, by, window, ends, balanced)
        ordered = select_effects.in_table_order(effects, R, self._analysis.panel)
        return presented(effects.test(ordered, q))

    def pretrends(
        self, leads: int | Iterable[int] | None = None, *, slopes: bool = False
    ) -> WaldTest:
        """Test that the event study's leads are all zero.

        Parameters
        ----------
        leads : int or list of int, optional
            A number of leads nearest to treatment, or their event times. The default
            is as many as the sample supports.
        slopes : bool, default False
            Test instead that the treated and the controls had the same slope before
            treatment. That test has more power against a steady drift.

        Returns
        -------
        WaldTest

        Warns
        -----
        LwdidWarning
            If the test rejects, and under `vce=adaptive` it does not.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.pretrends(3).leads
        (-4, -3, -2)
        """
        test = pretrends_of(self._analysis, leads, slopes)
        compare_pretrends(
            self._analysis, test, lambda other: pretrends_of(other, leads, slopes)
        )
        return presented(test)

    @checks_support
    def ritest(
        self, reps: int = 9999, seed: int | None = None, *, method: str = "permutation"
    ) -> Resampled:
        """Test the overall ATT by randomization inference.

        Cohorts are dealt anew across units or, under `cluster=`, across clusters. A few
        units that differ from the rest of their cluster keep their own cohort. The test
        is exact if there are no more assignments than `reps`.

        Parameters
        ----------
        reps : int, default 9999
            The most assignments to try, up to ten million.
        seed : int, optional
            By default one is chosen, and recorded in the result.
        method : {"permutation", "bootstrap"}, default "permutation"
            "bootstrap" draws the cohort labels with replacement.

        Returns
        -------
        Resampled

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> round(fit.ritest(seed=1).pvalue, 1)
        0.1
        """
        from .resampling import ritest

        return ritest(self._analysis, reps, seed, method)

    @checks_support
    def wildboot(
        self,
        reps: int = 9999,
        weights: str = "rademacher",
        seed: int | None = None,
        *,
        impose_null: bool = True,
    ) -> Resampled:
        """Test the overall ATT by the wild bootstrap, by cluster or else by unit.

        Parameters
        ----------
        reps : int, default 9999
            The most draws to make, up to ten million.
        weights : {"rademacher", "mammen", "webb"}, default "rademacher"
            The multipliers' distribution. Use "webb" with fewer than ten clusters.
        seed : int, optional
            By default one is chosen, and recorded in the result.
        impose_null : bool, default True
            Whether to draw from the model without an effect.

        Returns
        -------
        Resampled

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> round(fit.wildboot(weights="webb", seed=1).pvalue, 1)
        0.1
        """
        from .resampling import wildboot

        return wildboot(self._analysis, reps, weights, seed, impose_null)

    @checks_support
    def bootstrap(self, reps: int = 999, seed: int | None = None) -> Bootstrap:
        """Draw whole units, or whole clusters, with replacement, and refit.

        Parameters
        ----------
        reps : int, default 999
            The number of draws: up to a million, or fewer with very many cells.
        seed : int, optional
            By default one is chosen, and recorded in the result.

        Returns
        -------
        Bootstrap
            It has `se`, and its `effects(by)` gives bootstrap errors for any table.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> round(fit.bootstrap(seed=1).se, 2)
        0.06
        """
        from .resampling import bootstrap

        return bootstrap(self._analysis, reps, seed)

    @checks_support
    def baseline_weights(self) -> pd.DataFrame:
        """Give the weight of each pre-treatment period in each cohort's baseline.

        A cohort's effect compares its post-treatment mean, less this weighted sum of
        its earlier outcomes, with the same for its controls. Under `baseline=learned`
        the data choose the weights. In an unbalanced panel they are those of a unit
        that is observed in every period.

        Returns
        -------
        pandas.DataFrame
            Columns `cohort`, `period` and `weight`. A cohort's weights sum to one.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> sim = lw.simulate.staggered({5: 10}, 30, 6, errors="ar1", seed=0)
        >>> fit = lw.fit(sim.formula, sim.data, baseline="learned")
        >>> round(float(fit.baseline_weights()["weight"].sum()), 6)
        1.0
        """
        return baseline_weights(self._analysis)

    @checks_support
    def transformed(self) -> pd.DataFrame:
        """Give every cohort's transformed outcomes, to hand to another estimator.

        Each cohort and period is a cross-section of the cohort's units and its
        controls, before any trimming. A control appears once for each cell it serves.

        Returns
        -------
        pandas.DataFrame
            The columns `cohort`, `period` and `event_time` name the cell. The unit, its
            transformed outcome, a dummy for the cohort's own units, and any covariates,
            weights and clusters follow under your names for them. One of these that a
            cell's column has taken gains an underscore.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.transformed().query("event_time == 0").head(3).round(3)
             cohort  period  event_time  state  l_homicide  treat
        120    2005    2005           0     10      -0.096      1
        121    2005    2005           0      4       0.129      0
        122    2005    2005           0      5       0.055      0
        """
        return frames.transformed(self._analysis)

    @checks_support
    def cross_section(self, *, cohort: Any = None, period: Any = None) -> pd.DataFrame:
        """Give the collapsed data behind the overall ATT, or those behind one cell.

        Parameters
        ----------
        cohort, period : label, optional
            The cell. Name one if no single regression gives the overall ATT.

        Returns
        -------
        pandas.DataFrame
            A row for each unit, with its transformed outcome and its regressors.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.cross_section(cohort=2006, period=2008).shape
        (42, 2)
        """
        from .regressions import cross_section

        return cross_section(self._analysis, cohort, period)

    @checks_support
    def regression(self, *, cohort: Any = None, period: Any = None) -> Any:
        """Run the regression on `cross_section()` with linearmodels.

        Parameters
        ----------
        cohort, period : label, optional
            The cell, as in `cross_section`.

        Returns
        -------
        linearmodels.iv.results.OLSResults
            Its clustered p-values use N - k degrees of freedom, where ours use G - 1.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> print(f"{fit.regression().params['treat']:.4f}")
        0.0917
        """
        from .regressions import regression

        return regression(self._analysis, cohort, period)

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
        scale: str | None = None,
    ) -> Any:
        """Draw the event study, or another view of the fit.

        Parameters
        ----------
        kind : str, default "event"
            - "event": the event study, with pointwise and simultaneous intervals;
            - "cell": an event study for each cohort;
            - "trajectories": the treated and the controls' transformed outcomes;
            - "gap": the difference between those two;
            - "cohort", "path": the effects by cohort, or by treatment path;
            - "dose": the effect in each group of doses, as in `doses`;
            - "adoption": who is treated when;
            - "baseline": the weights of `baseline_weights`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        window, ends, balanced
            The event study's rows, as in `effects`. Without a window, a long study
            leaves out its noisiest ends, and says so.
        others : list or dict of Fit, optional
            Fits to overlay on the event study. A dict's keys label them.
        label : str, optional
            This fit's name among them.
        unit : label, optional
            One treated unit, for "trajectories" and "gap".
        cohort : label, optional
            One cohort, for "trajectories", "gap" and "cell".
        scale : str, optional
            As in `effects`.

        Returns
        -------
        matplotlib.axes.Axes
            Or a `matplotlib.figure.Figure`, if the plot has several panels.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> ax = fit.plot(window=(-5, 3), others=[lw.update(fit, rolling="detrend")])
        """
        from ..report.plots import plot

        require_support(self.spec, f'plot("{str(kind).lower()}")')
        return plot(
            self._analysis.on_scale(scale),
            kind,
            ax,
            window=window,
            ends=None if ends == "bin" else ends,
            balanced=balanced,
            others=_analyses(others, scale),
            label=label,
            unit=unit,
            cohort=cohort,
        )

    def export(self, path: str | os.PathLike[str], by: str | None = None) -> None:
        """Save the effects to a file. A failure leaves an existing file as it was.

        Parameters
        ----------
        path : str or path
            Its extension sets the format: .tex, .html, .md, .xlsx, .csv, .dta or .json.
        by : str, optional
            One table, as in `effects`. The default is the summary's effects.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.export(pathlib.Path(folder, "event_study.tex"), by="event")
        """
        from ..report.export import export

        export(self._state, path, by)

    @cached_property
    def _column(self) -> FitColumn:
        from ..report.tables.columns import FitColumn

        return FitColumn(self._analysis)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._column.__maketables_coef_table__

    @property
    def __maketables_depvar__(self) -> str:
        return self._column.__maketables_depvar__

    @property
    def __maketables_fixef_string__(self) -> str:
        return self._column.__maketables_fixef_string__

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return self._column.__maketables_vcov_info__

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return self._column.__maketables_default_stat_keys__

    def __maketables_stat__(self, key: str) -> Any:
        return self._column.__maketables_stat__(key)

    def _repr_html_(self) -> str:
        return summarize(self._analysis, self._state.notes, warn=False)._repr_html_()

    def __repr__(self) -> str:
        effect = f"{self.spec._effect} = {self.att:.6g}"
        return f"<Fit {self.spec}: {effect}, std. err. = {self.se:.6g}>"


def state_of(fit: Any) -> FitState:
    """The way from a user's `Fit` to its panel and cells."""
    if not isinstance(fit, Fit):
        raise FormulaError(
            f"This takes the result of lw.fit, not a {type(fit).__name__}."
        )
    return fit._state


def _analyses(
    fits: Any, scale: str | None
) -> list[Analysis] | dict[str, Analysis] | None:
    if fits is None:
        return None
    if isinstance(fits, Mapping):
        return {str(label): _other(fit).on_scale(scale) for label, fit in fits.items()}
    return [
        _other(fit).on_scale(scale)
        for fit in (fits if isinstance(fits, Sequence) else [fits])
    ]


def _other(fit: Any) -> Analysis:
    if not isinstance(fit, Fit):
        raise FormulaError(
            "others= takes results of lw.fit, in a list or in a dict by label; it "
            f"holds a {type(fit).__name__}."
        )
    return state_of(fit).analysis
