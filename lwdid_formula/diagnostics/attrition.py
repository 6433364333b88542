"""Which outcomes are missing, and whether at random (Lee, 2025, section 2.6)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, ratio, runs
from ..data.panel import Panel
from ..formula import Spec
from ..inference.resampling.refits import batches
from ..inference.vcov.clusters import Clusters
from ..inference.wald import two_sided_p
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report.labels import groups
from ..report.plots import diagnostic_plots
from ..report.result import Result
from ..report.tables import Block, fixed, grid, p_text
from ._shared import ALPHA, any_of, holm

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 1999

# Each test's name, what it relates missing outcomes to, and what follows if it does.
_TESTS = {
    "treatment, before": (
        "treatment status, before adoption",
        "Use unbalanced=adjust, so that period effects do not bias the estimate.",
    ),
    "treatment, after": (
        "treatment status, after adoption",
        "The estimate describes only the units that stay, and may be biased.",
    ),
    "level": (
        "a unit's earlier mean outcome",
        "That alone does no harm, since each unit's level is removed.",
    ),
    "shock": (
        "a unit's latest shock",
        "That can bias the estimate. Detrending helps only if the shocks are trends.",
    ),
}


@dataclass(frozen=True, repr=False, eq=False)
class Attrition(Result):
    """The result of `attrition`.

    Attributes
    ----------
    table : DataFrame
        A row for each `cohort`, with its counts of units that are complete, enter late,
        leave or have gaps. The never treated come last, with a missing `cohort`.
    tests : DataFrame
        Each `test`, with its `statistic`, `p_value` and Holm's `p_adjusted`.
    pvalue : float
        For the hypothesis that outcomes are missing completely at random. It is 1 if
        none is missing.
    notes : tuple of str
    verdict : str
    """

    table: pd.DataFrame
    tests: pd.DataFrame
    pvalue: float
    _panel: Panel
    _spec: Spec

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the share of each cohort's outcomes that is missing in each period.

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
        >>> ax = lw.diagnostics.attrition(fit).plot()
        """
        return diagnostic_plots.missing_shares(self._panel, self._spec, ax)


@checks_support
def attrition(fit: Fit) -> Attrition:
    """Count late entries, exits and gaps, and test whether they occur at random.

    Two permutation tests ask whether missing outcomes are related to the cohort, before
    and after its adoption. Two score tests ask whether they are related to a unit's
    earlier mean outcome, and to its latest shock.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.

    Returns
    -------
    Attrition

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> lw.diagnostics.attrition(fit).verdict
    'The panel is balanced: no outcome is missing.'
    """
    panel, spec = state_of(fit).panel, fit.spec
    names, cohorts, members = zip(*groups(panel), strict=True)
    observed = panel.observed[:, panel.has_data]
    table = pd.DataFrame([_pattern(observed[units]) for units in members])
    table.insert(0, "cohort", pd.Series(panel.periods).reindex(cohorts).array)
    tests, notes = _tests(panel), []
    if state_of(fit).notes.has("dropped-units", "dropped-periods"):
        notes.append(
            "Units and periods that the fit dropped altogether are not counted here; "
            "see fit.notes."
        )
    if spec.gvar is None and table["n_leave"].any():
        notes.append(
            "Without gvar=, a unit that leaves before its adoption may be counted as "
            "never treated."
        )
    body = [_pattern_grid(table, names)]
    if not panel.balanced:
        body.append(_test_grid(tests))
    return Attrition(
        table,
        tests,
        any_of(tests["p_value"]),
        panel,
        spec,
        notes=tuple(notes),
        verdict=_verdict(tests, panel),
        _title=f"Missing values of {spec.outcome}",
        _body=body,
    )


def _tests(panel: Panel) -> pd.DataFrame:
    results = [(0.0, 1.0)] * len(_TESTS)
    if not panel.balanced:
        results = [*_by_treatment(panel), *_by_outcomes(panel)]
    tests = pd.DataFrame(results, columns=["statistic", "p_value"])
    tests.insert(0, "test", list(_TESTS))
    return tests.assign(p_adjusted=holm(tests["p_value"]))


def _pattern_grid(table: pd.DataFrame, names: tuple[str, ...]) -> Block:
    columns = {
        "Cohort": names,
        "Units": table["n_units"],
        "Complete": table["n_complete"],
        "Enter late": table["n_late"],
        "Leave": table["n_leave"],
        "Gaps": table["n_gaps"],
        "Missing": table["share_missing"].map("{:.1%}".format),
    }
    return grid(columns)


def _test_grid(tests: pd.DataFrame) -> Block:
    columns = {
        "Are missing outcomes related to": [subject for subject, _ in _TESTS.values()],
        "z": fixed(tests["statistic"], 2),
        "p-value": fixed(tests["p_value"]),
        "Adjusted p": fixed(tests["p_adjusted"]),
    }
    return grid(columns)


def _pattern(observed: Bools) -> dict[str, Any]:
    spells = np.sum(np.diff(observed.astype(int), axis=1, prepend=0) == 1, axis=1)
    return {
        "n_units": len(observed),
        "n_complete": int(observed.all(axis=1).sum()),
        "n_late": int((~observed[:, 0]).sum()),
        "n_leave": int((~observed[:, -1]).sum()),
        "n_gaps": int((spells > 1).sum()),
        "share_missing": float(1 - observed.mean()),
    }


def _by_treatment(panel: Panel) -> list[tuple[float, float]]:
    """Permutation tests of the treated units' shares missing, before and after.

    The shares are far from normal, and a permutation holds its size with one treated
    unit.
    """
    clusters, everyone = Clusters(panel), np.ones(panel.n_units, dtype=bool)
    holder = (
        np.arange(panel.n_units)
        if clusters.split_treatment(everyone)
        else clusters.code
    )
    missing = (
        pd.DataFrame(panel.observed != panel.has_data).groupby(holder).mean().to_numpy()
    )
    label = (
        pd.Series(np.searchsorted(panel.cohorts, panel.cohort))
        .groupby(holder)
        .first()
        .to_numpy()
    )
    before = np.arange(panel.n_periods)[:, None] < panel.cohorts
    # Tests by units by labels; the last label is the never treated, who add nothing.
    sides = before & panel.complete, ~before & panel.complete
    shares = np.stack([missing @ (periods / periods.sum(axis=0)) for periods in sides])
    shares = np.pad(
        shares - shares.mean(axis=1, keepdims=True), [(0, 0), (0, 0), (0, 1)]
    )
    rng, rows = np.random.default_rng(0), np.arange(len(label))
    shuffled = (
        rng.permuted(np.tile(label, (size, 1)), axis=1)
        for size in batches(_DRAWS, len(label), "Permuting")
    )
    draws = np.hstack([shares[:, rows, labels].sum(axis=2) for labels in shuffled])
    actual = shares[:, rows, label].sum(axis=1)
    pvalues = (1 + np.sum(np.abs(draws) >= np.abs(actual)[:, None] - 1e-9, axis=1)) / (
        1 + _DRAWS
    )
    spread = draws.std(axis=1)
    return list(zip(ratio(actual, spread * (spread > 1e-9)), pvalues, strict=True))


def _by_outcomes(panel: Panel) -> list[tuple[float, float]]:
    """Score tests of going missing, on the earlier level and on the latest shock.

    Both are ranked within each cohort and period.
    """
    scores = np.zeros((2, panel.n_units))
    for cohort in runs(panel.cohort):
        y = pd.DataFrame(panel.y[cohort][:, panel.has_data])
        deviations = y - y.mean()
        deviations /= deviations.abs().max(axis=None) or 1
        level = deviations.T.expanding().mean().T.where(y.notna())
        shock = deviations - deviations.T.expanding().mean().shift().T
        for score, values in zip(scores, (level, shock), strict=True):
            # Rounded, so that equal counts tie whatever their units.
            ranks = values.round(10).shift(axis=1).rank(pct=True)
            gone = y.isna().astype(float).where(ranks.notna())
            score[cohort] = ((ranks - ranks.mean()) * (gone - gone.mean())).sum(axis=1)
    sums = Clusters(panel).sums(scores)
    spread = np.linalg.norm(sums, axis=1)
    statistics = sums.sum(axis=1) / np.where(spread > 1e-9, spread, np.nan)
    return list(zip(statistics, two_sided_p(statistics, np.inf), strict=True))


def _verdict(tests: pd.DataFrame, panel: Panel) -> str:
    if panel.balanced:
        return "The panel is balanced: no outcome is missing."
    found = [
        f"Missing outcomes are related to {subject} ({p_text(pvalue)}). {advice}"
        for (subject, advice), pvalue in zip(
            _TESTS.values(), tests["p_adjusted"], strict=True
        )
        if pvalue < ALPHA
    ]
    return " ".join(found) or (
        "No evidence that missing outcomes are related to treatment or to earlier "
        f"outcomes ({p_text(any_of(tests['p_value']))}). Whether they depend on the "
        "unseen values cannot be tested."
    )
