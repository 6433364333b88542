"""`Fit`: the overall ATT, and the ways to report it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._utils import arguments
from ..errors import FormulaError
from ..formula import Spec
from ..inference.analysis import Analysis
from ..report import plots
from ..report.summary import Summary, summarize, verdict
from ..report.tables.plugin import FitColumn
from . import frames
from .fit_effects import FitEffects
from .fit_inference import FitInference
from .fit_workings import FitWorkings
from .state import FitState

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Fit(FitEffects, FitInference, FitWorkings):
    """A fitted model, as `lw.fit` returns it.

    A fit never changes: `lw.update` makes another. It holds a copy of the data, and can
    be pickled. A *cell* is one cohort in one period, and every effect that a fit
    reports is a weighted mean of the cells' estimates.

    Attributes
    ----------
    att, se, tstat, pvalue, df : float
        The overall ATT, its standard error, and its two-sided t test.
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
        return self.att / self.se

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
        level = arguments.confidence_level(level, self.spec.level)
        low, high = self._analysis.headline.interval(level)
        return float(low[0]), float(high[0])

    def summary(self) -> Summary:
        """Report the fit as Stata would, with its pre-trend test and its notes.

        Returns
        -------
        Summary
            It is text when printed, and HTML in a notebook.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> "Pre-trends" in str(fit.summary())
        True
        """
        return summarize(self._analysis, self.notes)

    def glance(self) -> pd.DataFrame:
        """Describe the fit in one row, in the style of R's broom.

        Returns
        -------
        pandas.DataFrame
            The overall ATT and its test, the sample's sizes, the pre-trend p-value, and
            the main options as they were carried out. `std_errors` names the standard
            errors that were used, and `cluster` what they were clustered by.

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> fit.glance()[["n_treated", "n_control", "n_cohorts", "rolling"]]
           n_treated  n_control  n_cohorts rolling
        0         21         29          5  demean
        """
        return frames.glance(self._analysis)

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
            - "adoption": who is treated when;
            - "baseline": the weights of `baseline_weights`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        window, ends, balanced
            The event study's rows, as in `effects`.
        others : list or dict of Fit, optional
            Fits to overlay on the event study. A dict's keys label them.
        label : str, optional
            This fit's name among them.
        unit : label, optional
            One treated unit, for "trajectories" and "gap".
        cohort : label, optional
            One cohort, for "trajectories", "gap" and "cell".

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
        return plots.plot(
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

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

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
