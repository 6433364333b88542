"""Whether the cohorts and their controls had the same slope before treatment."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._utils.notes import Notes, counted, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.task import Model
from ..formula import Spec
from ..inference.adaptive_check import check_rejection
from ..inference.aggregate import group
from ..inference.analysis import Analysis, estimated
from ..inference.combination import Combination
from ..inference.effects import T_COLUMNS, Effects, t_columns
from ..inference.select_effects import slope_gaps, slopes_test
from ..inference.vcov.covariance import Covariance
from ..inference.wald import FTest
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..postestimation.refits import in_family
from ..report.labels import period_names
from ..report.plots import diagnostic_plots
from ..report.result import Result, WaldTest, presented
from ..report.tables import Block, Tested, estimates, fixed, grid, p_text
from ..transform.controls import compared_cohorts
from ..transform.cross_sections import slope_periods, slope_sections
from ..transform.rows import relative_weights, unit_rows
from ..transform.unit_fits import unit_slopes
from ._shared import (
    ALPHA,
    all_zero,
    any_of,
    holm,
    leak_note,
    qualified,
    with_common_controls,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAIRS_SHOWN = 6
_PAIR_COLUMNS = ["cohort", "other", *T_COLUMNS]


@dataclass(frozen=True, repr=False, eq=False)
class Trends(Result):
    """The result of `trends`.

    Attributes
    ----------
    table : DataFrame
        A row for each `cohort`, with its own `slope`. The `estimate` is that slope less
        its controls' slope.
    test : WaldTest
        The F test that all those differences are zero.
    pvalue : float
        That test's p-value.
    pairs : DataFrame
        Each `cohort`'s slope less each `other` cohort's, with Holm's `p_adjusted`.
    notes : tuple of str
    verdict : str
    """

    table: pd.DataFrame
    test: WaldTest
    pairs: pd.DataFrame
    _panel: Panel
    _spec: Spec

    @property
    def pvalue(self) -> float:
        """The p-value of `test`."""
        return self.test.pvalue

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each cohort's mean outcome over time.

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
        >>> ax = lw.diagnostics.trends(fit).plot()
        """
        return diagnostic_plots.cohort_means(self._panel, self._spec, ax)


@checks_support
def trends(fit: Fit) -> Trends:
    """Test whether each cohort had the same slope as its controls before treatment.

    Period effects need not be linear, so a cohort's slope is always set against its
    controls' slope in the same periods.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.

    Returns
    -------
    Trends

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> lw.diagnostics.trends(fit).test.df1
    5
    """
    analysis, notes = state_of(fit).analysis, Notes()
    panel, spec = analysis.panel, analysis.spec
    table = _by_cohort(slope_gaps(analysis), panel).table(spec.level)
    columns = panel.periods.get_indexer(table["cohort"])
    table.insert(1, "slope", [_own_slope(cohort, panel, spec) for cohort in columns])
    if len(without := np.setdiff1d(compared_cohorts(panel, spec), columns)):
        notes.add(
            "no-slope",
            f"Cohort {some(map(panel.period_name, without))} is left out: it has too "
            "few periods or units to estimate a slope.",
        )
    test, pairs = equal_slopes(analysis, notes), _pairs(analysis.model, notes)
    _check_rejections(analysis, test, pairs, notes)
    names = period_names(table["cohort"])
    own_slopes = map("{:.3g} for {}".format, table["slope"], names)
    return Trends(
        table,
        presented(test),
        pairs,
        panel,
        spec,
        notes=notes.sentences + leak_note(analysis.model),
        verdict=qualified(_verdict(test.pvalue, spec), notes),
        _title=f"Pre-treatment slope of {spec._effect_on}: "
        + ("by cohort" if spec._dose else "cohort minus its controls"),
        _body=[
            estimates(table, names, "Cohort", spec.level),
            f"The cohorts' own slopes are {', '.join(own_slopes)}.",
            Tested(test),
            *_pair_blocks(pairs),
        ],
    )


def equal_slopes(analysis: Analysis, notes: Notes) -> FTest:
    """One restriction a cohort; their average, where the sample cannot bear so many."""
    slopes = slope_gaps(analysis)
    try:
        return all_zero(_by_cohort(slopes, analysis.panel), "Equal slopes")
    except EstimationError:
        test = slopes_test(analysis)
        notes.add(
            "average-slope",
            "The cohorts are too many or too small for a joint test, so their "
            "average difference is tested.",
        )
        return test


def _check_rejections(
    analysis: Analysis, test: FTest, pairs: pd.DataFrame, notes: Notes
) -> None:
    def retest(other: Analysis) -> float:
        return equal_slopes(other, Notes()).pvalue

    def retest_pairs(other: Analysis) -> float:
        return any_of(_pairs(other.model, Notes())["p_value"])

    check_rejection(analysis, "test of equal slopes", test.pvalue, retest, notes, ALPHA)
    in_pairs = any_of(pairs["p_value"])
    check_rejection(analysis, "pairwise test", in_pairs, retest_pairs, notes, ALPHA)


def _by_cohort(slopes: Covariance, panel: Panel) -> Effects:
    return Effects(slopes, group("cohort", slopes.cells, panel))


def _own_slope(cohort: int, panel: Panel, spec: Spec) -> float:
    own = panel.cohort == cohort
    used = (
        panel.observed[own].T
        & np.isin(np.arange(panel.n_periods), slope_periods(cohort, panel, spec))[
            :, None
        ]
    )
    slopes, defined = unit_slopes(np.where(used, panel.y[own].T, 0.0), used, panel)
    return float(np.average(slopes, weights=relative_weights(panel)[own] * defined))


def _pairs(model: Model, notes: Notes) -> pd.DataFrame:
    """Differences in the cohorts' gaps to one control group."""
    try:
        common = with_common_controls(model)
        rows = unit_rows(common.panel, common.spec)
        covariance = estimated(slope_sections, rows, common, Notes())
    except EstimationError as reason:
        notes.add("no-pairs", f"The cohorts cannot be compared in pairs. {reason}")
        return pd.DataFrame(columns=[*_PAIR_COLUMNS, "p_adjusted"])
    cells = covariance.cells
    pairs = np.array(
        list(combinations(np.flatnonzero(cells.estimated), 2)), dtype=int
    ).reshape(-1, 2)
    if not len(pairs):
        return pd.DataFrame(columns=[*_PAIR_COLUMNS, "p_adjusted"])
    if model.spec.control != "never":
        notes.add(
            "shared-controls",
            "The pairwise differences use only the controls that all the cohorts "
            "share.",
        )
    each = np.eye(len(cells.keys))
    differences = Combination.of(each[pairs[:, 0]] - each[pairs[:, 1]])
    variance, df = covariance.variances(differences)
    columns = t_columns(
        differences @ cells.estimate, np.sqrt(variance), df, model.spec.level
    )
    first, second = (
        model.panel.periods[cells.keys["cohort"][side]] for side in pairs.T
    )
    return pd.DataFrame(
        {
            "cohort": first,
            "other": second,
            **columns,
            "p_adjusted": holm(columns["p_value"]),
        }
    )


def _pair_blocks(pairs: pd.DataFrame) -> list[Block]:
    if pairs.empty:
        return []
    shown = pairs.sort_values("p_value").head(_PAIRS_SHOWN)
    first, second = (period_names(shown[side]) for side in ("cohort", "other"))
    columns = {
        "Cohorts": map("{} minus {}".format, first, second),
        "Difference": shown["estimate"],
        "Std. err.": shown["std_error"],
        "p-value": fixed(shown["p_value"]),
        "Adjusted p": fixed(shown["p_adjusted"]),
    }
    heading = (
        f"Slopes differ in {(pairs['p_adjusted'] < ALPHA).sum()} of "
        f"{counted(len(pairs), 'pair')} of cohorts, at 5% after Holm's correction."
    )
    if len(pairs) > _PAIRS_SHOWN:
        heading += f" These {_PAIRS_SHOWN} have the smallest p-values:"
    return [heading, grid(columns)]


def _verdict(pvalue: float, spec: Spec) -> str:
    if pvalue >= ALPHA:
        return f"No evidence that slopes differed before treatment ({p_text(pvalue)})."
    if spec._trend_degree:
        return (
            f"Slopes differed before treatment ({p_text(pvalue)}), which "
            f"rolling={spec.rolling} allows for."
        )
    return (
        f"Slopes differed before treatment ({p_text(pvalue)}). If that went on, "
        f"rolling={spec.rolling} is biased; consider "
        f"rolling={in_family(spec, trend=True)}."
    )
