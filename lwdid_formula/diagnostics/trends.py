"""Whether the cohorts and their controls had the same slope before treatment."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._utils.notes import Notes, counted, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..estimators.dispatch import estimate_cells
from ..estimators.task import Model
from ..formula import Spec
from ..inference.aggregate import group
from ..inference.analysis import Analysis
from ..inference.combination import Combination
from ..inference.effects import Effects, t_columns
from ..inference.ftest import FTest
from ..inference.slopes import slope_gaps, slopes_test
from ..inference.vcov.covariance import Covariance
from ..model.results import Fit, state_of
from ..report.findings import Report, drawing, fixed, grid, p_text
from ..report.tables.stata import effect_lines
from ..transform.keys import compared_cohorts
from ..transform.rows import relative_weights, unit_rows
from ..transform.sections import slope_sections, slope_window
from ..transform.unit_fits import unit_slopes
from .contrasts import all_zero, leak_note, period_names, with_common_controls
from .multiplicity import ALPHA, holm

_PAIRS_SHOWN = 6
_PAIR_COLUMNS = [
    "cohort",
    "other",
    "estimate",
    "std_error",
    "statistic",
    "df",
    "p_value",
    "conf_low",
    "conf_high",
]


@dataclass(frozen=True, repr=False, eq=False)
class Trends(Report):
    """`table` has each cohort's `slope`, and as its `estimate` the difference from its
    controls' slope.
    """

    test: FTest
    pairs: pd.DataFrame
    """Each cohort's slope less each `other` cohort's, with Holm's `p_adjusted`."""
    _panel: Panel
    _spec: Spec

    @property
    def pvalue(self) -> float:
        return self.test.pvalue

    def plot(self, ax: Any = None) -> Any:
        """Each cohort's mean outcome over time."""
        return drawing().cohort_means(self._panel, self._spec, ax)


def trends(fit: Fit) -> Trends:
    """Each cohort's pre-treatment slope, the F test that all equal their controls', and
    the pairwise differences.

    Common time effects are not linear, so a slope is always set against the controls'
    in the same periods.
    """
    analysis, notes = state_of(fit).analysis, Notes()
    panel, spec = analysis.panel, analysis.spec
    table = _by_cohort(slope_gaps(analysis), panel).table(spec.level)
    columns = panel.periods.get_indexer(table["cohort"])
    table.insert(1, "slope", [_own_slope(cohort, panel, spec) for cohort in columns])
    if len(without := np.setdiff1d(compared_cohorts(panel, spec), columns)):
        notes.add(
            "no-slope",
            f"Cohort {some(map(panel.period_name, without))}: too few periods or "
            "units for a slope.",
        )
    test, pairs = equal_slopes(analysis, notes), _pairs(analysis.model, notes)
    body = [
        f"Slope of {spec.outcome} before treatment: each cohort's less its controls'",
        *effect_lines(
            table, period_names(table["cohort"], panel), "Cohort", spec.level
        ),
        "Own slopes: "
        + ", ".join(
            map(
                "{}: {:.3g}".format,
                period_names(table["cohort"], panel),
                table["slope"],
            )
        ),
        repr(test),
        *_pair_lines(pairs, panel),
    ]
    said = notes.sentences + leak_note(analysis.model)
    return Trends(
        table, said, body, _verdict(test.pvalue, spec), test, pairs, panel, spec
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


def _by_cohort(slopes: Covariance, panel: Panel) -> Effects:
    return Effects(slopes, group("cohort", slopes.cells, panel))


def _own_slope(cohort: int, panel: Panel, spec: Spec) -> float:
    own = panel.cohort == cohort
    used = (
        panel.observed[own].T
        & np.isin(np.arange(panel.n_periods), slope_window(cohort, spec))[:, None]
    )
    slopes, defined = unit_slopes(np.where(used, panel.y[own].T, 0.0), used, panel)
    return float(np.average(slopes, weights=relative_weights(panel)[own] * defined))


def _pairs(model: Model, notes: Notes) -> pd.DataFrame:
    """Differences between the cohorts' gaps to one control group, in which the time
    effects cancel.
    """
    try:
        common = with_common_controls(model)
        rows = unit_rows(common.panel, common.spec)
        cells = estimate_cells(
            slope_sections(rows, common.panel, common.spec), rows, common, Notes()
        )
    except EstimationError as reason:
        notes.add("no-pairs", f"No pairwise differences. {reason}")
        return pd.DataFrame(columns=[*_PAIR_COLUMNS, "p_adjusted"])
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
    variance, df = Covariance(cells, common).variances(differences)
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


def _pair_lines(pairs: pd.DataFrame, panel: Panel) -> list[str]:
    if pairs.empty:
        return []
    shown, differing = (
        pairs.sort_values("p_value").head(_PAIRS_SHOWN),
        int((pairs["p_adjusted"] < ALPHA).sum()),
    )
    names = map(
        "{} less {}".format,
        period_names(shown["cohort"], panel),
        period_names(shown["other"], panel),
    )
    columns = {
        "Cohorts": names,
        "Difference": shown["estimate"],
        "Std. err.": shown["std_error"],
    }
    return [
        "",
        f"Of {counted(len(pairs), 'pair')} of cohorts, {differing} differ at 5% after "
        "Holm's correction"
        + (f"; the clearest {_PAIRS_SHOWN}:" if len(pairs) > _PAIRS_SHOWN else ":"),
        *grid(
            columns
            | {"P>|t|": fixed(shown["p_value"]), "Adjusted": fixed(shown["p_adjusted"])}
        ),
    ]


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
        f"rolling={spec.rolling} is biased; consider detrending."
    )
