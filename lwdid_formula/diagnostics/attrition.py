"""Which outcomes are missing, and whether that is related to treatment or to earlier
outcomes: section 2.6.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, ratio, runs
from ..data.panel import Panel
from ..formula import Spec
from ..inference.distributions import two_sided_p
from ..inference.resampling.batches import batches
from ..inference.vcov.clusters import Clusters
from ..model.results import Fit, state_of
from ..report.findings import Report, drawing, fixed, grid, p_text
from ..report.labels import groups
from .multiplicity import ALPHA, any_of, holm

_DRAWS = 1999

# Each test's name, what it relates missing outcomes to, and what follows if it does.
_TESTS = {
    "treatment, before": (
        "cohort, before its adoption",
        "Use unbalanced=adjust, so that time effects do not leak in.",
    ),
    "treatment, after": (
        "cohort, after its adoption",
        "The effect is for the units that stay, and may be biased.",
    ),
    "level": (
        "a unit's earlier mean outcome",
        "That alone does no harm, since each unit's level is removed.",
    ),
    "shock": (
        "a unit's latest shock",
        "That can bias the estimate; detrending helps only if the shocks are trends.",
    ),
}


@dataclass(frozen=True, repr=False, eq=False)
class Attrition(Report):
    """`table` has each cohort's pattern of missing outcomes; the never treated come
    last, with no `cohort`.
    """

    tests: pd.DataFrame
    pvalue: float
    """Of the hypothesis that outcomes are missing completely at random; 1 if none is
    missing.
    """
    _panel: Panel
    _spec: Spec

    def plot(self, ax: Any = None) -> Any:
        """The share of each cohort's outcomes that is missing in each period."""
        return drawing().missing_shares(self._panel, self._spec, ax)


def attrition(fit: Fit) -> Attrition:
    """Late entries, exits and gaps by cohort, and four tests of whether outcomes are
    missing at random.
    """
    panel, spec = state_of(fit).panel, fit.spec
    names, cohorts, members = zip(*groups(panel), strict=True)
    table = pd.DataFrame([_pattern(panel.observed[units]) for units in members])
    table.insert(0, "cohort", pd.Series(panel.periods).reindex(cohorts).array)
    results = (
        [(0.0, 1.0)] * 4
        if panel.balanced
        else [*_by_treatment(panel), *_by_outcomes(panel)]
    )
    tests = pd.DataFrame(results, columns=["statistic", "p_value"]).assign(
        p_adjusted=lambda t: holm(t["p_value"])
    )
    tests.insert(0, "test", list(_TESTS))
    counts = {
        "Units": "n_units",
        "Complete": "n_complete",
        "Enter late": "n_late",
        "Leave": "n_leave",
        "Gaps": "n_gaps",
    }
    columns = {"Cohort": names} | {
        heading: table[column] for heading, column in counts.items()
    }
    body = [
        f"Missing values of {spec.outcome}",
        *grid(columns | {"Missing": map("{:.1%}".format, table["share_missing"])}),
    ]
    notes = []
    if state_of(fit).notes.has("dropped-units", "dropped-periods"):
        notes.append(
            "Units and periods that the fit dropped altogether are not counted here; "
            "see fit.notes."
        )
    if not panel.balanced:
        about = {
            "Are they related to": [subject for subject, _ in _TESTS.values()],
            "z": fixed(tests["statistic"], 2),
        }
        body += grid(
            about
            | {
                "p-value": fixed(tests["p_value"]),
                "Adjusted": fixed(tests["p_adjusted"]),
            }
        )[1:]
        if spec.gvar is None and table["n_leave"].any():
            notes.append(
                "Without gvar=, a unit that leaves before its adoption may be "
                "counted as never treated."
            )
    return Attrition(
        table,
        tuple(notes),
        body,
        _verdict(tests, panel),
        tests,
        any_of(tests["p_value"]),
        panel,
        spec,
    )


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
    """Permutation tests of the treated units' shares missing before and after their
    dates.

    The shares are far from normal, and a permutation holds its size with one treated
    unit.
    """
    clusters, everyone = Clusters(panel), np.ones(panel.n_units, dtype=bool)
    holder = (
        np.arange(panel.n_units)
        if clusters.split_treatment(everyone)
        else clusters.code
    )
    missing = pd.DataFrame(~panel.observed).groupby(holder).mean().to_numpy()
    label = (
        pd.Series(np.searchsorted(panel.cohorts, panel.cohort))
        .groupby(holder)
        .first()
        .to_numpy()
    )
    before = np.arange(panel.n_periods)[:, None] < panel.cohorts
    # Tests by units by labels; the last label is the never treated, who add nothing.
    shares = np.stack(
        [missing @ (periods / periods.sum(axis=0)) for periods in (before, ~before)]
    )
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
    """Score tests of going missing on the ranks of the earlier level and of the latest
    shock, by cohort and period.
    """
    scores = np.zeros((2, panel.n_units))
    for cohort in runs(panel.cohort):
        y = pd.DataFrame(panel.y[cohort])
        deviations = y - y.mean()
        level = deviations.T.expanding().mean().T.where(y.notna())
        shock = deviations - deviations.T.expanding().mean().shift().T
        for score, values in zip(scores, (level, shock), strict=True):
            ranks = values.shift(axis=1).rank(pct=True)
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
