"""What the two-way fixed effects coefficient is an average of."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints, ratio
from .._utils.notes import Notes, counted
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..postestimation.two_way import regression_sample
from ..report.plots import sensitivity_plots
from ..report.result import Result
from ..report.tables import Block, Facts, as_text, fixed, grid
from ..transform.rows import relative_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_ZERO = 1e-10


class TwoByTwo(NamedTuple):
    """One of Goodman-Bacon's comparisons. Cohorts are columns of the panel."""

    treated: int
    control: int  # the number of periods, for the never treated
    estimate: float
    weight: float


def two_by_twos(y: Floats, cohort: Ints, weights: Floats) -> list[TwoByTwo]:
    """Goodman-Bacon's (2021) decomposition of a balanced panel.

    Cohort k is compared with group c over all periods if c is never treated, over those
    before c's date if that is later, and over those from c's date if it is earlier.
    With a of these periods before k's date and b from it on, the comparison's weight is
    proportional to n_k n_c a b, where n is a group's total weight.

    `y` is (units, periods); `cohort` and `weights` are (units,).
    """
    n_periods, groups = y.shape[1], np.unique(cohort).tolist()
    seen = ~np.isnan(y[0])  # not the date of a cohort that adopts in a gap
    size = {g: weights[cohort == g].sum() for g in groups}
    mean = {g: weights[cohort == g] @ y[cohort == g] / size[g] for g in groups}
    found = []
    for k in groups:
        for c in groups:
            start, stop = (c, n_periods) if c < k else (0, c)
            before, after = seen[start:k].sum(), seen[k:stop].sum()
            if before and after:
                gap = mean[k] - mean[c]
                estimate = np.nanmean(gap[k:stop]) - np.nanmean(gap[start:k])
                weight = size[k] * size[c] * before * after
                found.append(TwoByTwo(k, c, estimate, weight))
    total = sum(pair.weight for pair in found)
    return [pair._replace(weight=pair.weight / total) for pair in found]


def outcome_weights(treated: Bools, observed: Bools, weights: Floats) -> Floats:
    """(units, periods) W, such that the coefficient is the sum of W * y.

    W is the unit's weight times the treatment's residual from both fixed effects,
    scaled to sum to 1 over the treated observations. Those entries are de Chaisemartin
    and D'Haultfoeuille's (2020) weights on the treatment effects. The panel may be
    unbalanced, and treatment may end. All are 0 if the effects absorb the treatment.
    """
    counts = observed.sum(axis=1, keepdims=True)

    def within(values: Floats) -> Floats:
        unit_means = ratio(np.sum(values * observed, axis=1, keepdims=True), counts)
        return (values - unit_means) * observed

    # With the unit effects partialled out, the period effects solve a small system.
    weighted = weights[:, None] * observed
    normal = np.diag(weighted.sum(axis=0)) - ratio(weighted, counts).T @ observed
    total = weights @ within(treated.astype(float))
    period_effects = np.linalg.lstsq(normal, total, rcond=1e-12)[0]
    residual = within(treated - period_effects)
    residual[np.abs(residual) < _ZERO] = 0
    raw = weighted * residual
    return ratio(raw, raw[treated].sum())


def spread_for_zero(coefficient: float, weights: Floats, shares: Floats) -> float:
    """The least standard deviation of the effects at which the ATT could be zero.

    De Chaisemartin and D'Haultfoeuille's Corollary 1(i): |coefficient| / sd(w), where w
    is each treated observation's weight over its share of the ATT. As in their Stata
    command, the variance of w has n - 1 as its divisor.
    """
    n = len(weights)
    variance = float(shares @ (weights / shares - 1) ** 2) * n / max(n - 1, 1)
    return abs(coefficient) / np.sqrt(variance) if variance > _ZERO**2 else np.inf


def spread_for_reversal(coefficient: float, weights: Floats, shares: Floats) -> float:
    """The least standard deviation at which every effect could have the other sign.

    Corollary 1(ii). With w in falling order, let P, S and T be the sums of share,
    share * w and share * w^2 from an entry on. At the first entry with
    w < -S / (1 - P), it is |coefficient| / sqrt(T + S^2 / (1 - P)).
    """
    if weights.min() >= 0:
        return np.inf
    order = np.argsort(-weights / shares)
    share, w = shares[order], (weights / shares)[order]
    earlier = 1 - np.cumsum(share[::-1])[::-1]
    s = np.cumsum((share * w)[::-1])[::-1]
    t = np.cumsum((share * w**2)[::-1])[::-1]
    first = 1 + np.argmax((w * earlier < -s)[1:])
    return abs(coefficient) / np.sqrt(t[first] + s[first] ** 2 / earlier[first])


_NEVER, _EARLIER, _LATER = "treated vs never", "earlier vs later", "later vs earlier"


@dataclass(frozen=True, repr=False, eq=False)
class Bacon(Result):
    """The parts of the two-way fixed effects coefficient, as `bacon` returns them.

    Attributes
    ----------
    table : DataFrame
        A row for each two-by-two comparison: the `treated` cohort, its `control` cohort
        (missing for the never treated), the `comparison`'s type, its `estimate` and its
        `weight`. Where there is no such decomposition, it is `cells`.
    cells : DataFrame
        A row for each `cohort` and `period` under treatment: its `event_time`, its
        `n_treated` observations, the `n_negative` of them that have a negative weight,
        and their total `weight` in the coefficient.
    twfe : float
        The coefficient, as `lw.twfe(fit)` estimates it.
    n_negative : int
        How many treated observations have a negative weight.
    negative_sum : float
        The sum of those weights. All the weights sum to 1.
    """

    table: pd.DataFrame
    cells: pd.DataFrame
    twfe: float
    n_negative: int
    negative_sum: float
    _outcome: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each comparison's estimate against its weight.

        Where there is no such decomposition, draw the cells' weights by event time.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Examples
        --------
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> ax = lw.diagnostics.bacon(fit).plot()
        """
        if "estimate" not in self.table:
            return sensitivity_plots.cell_weights(self.cells, ax)
        return sensitivity_plots.two_by_twos(
            self.table, (_NEVER, _EARLIER, _LATER), self.twfe, self._outcome, ax
        )


@checks_support
def bacon(fit: Fit, *, sample: str = "fit") -> Bacon:
    """What would two-way fixed effects estimate on these data?

    In a balanced panel its coefficient is a weighted mean of two-by-two comparisons
    (Goodman-Bacon 2021), some of which use units already treated as controls. In any
    panel it is a weighted sum of the treated observations' effects, and some weights
    can be negative (de Chaisemartin and D'Haultfoeuille 2020). The report gives both;
    in an unbalanced panel, or if treatment ends, it gives the second alone.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`. The regression is `lw.twfe(fit)`: it has the fit's
        `weights=`, and no covariates.
    sample : {"fit", "all"}
        The fit's own units, or every row that a plain regression would use. The always
        treated are then the first period's cohort. They are controls, and often get
        negative weights. The default warns if the other sample gives another figure.

    Returns
    -------
    Bacon
        Its `table` has each comparison's `estimate` and `weight`. `n_negative` and
        `negative_sum` are the count and the sum of the negative weights.

    Examples
    --------
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> result = lw.diagnostics.bacon(fit)
    >>> round(result.twfe, 4), result.n_negative
    (0.0818, 0)
    >>> result.table.groupby("comparison")["weight"].sum().round(3).to_dict()
    {'earlier vs later': 0.06, 'later vs earlier': 0.032, 'treated vs never': 0.908}
    """
    spec, notes = state_of(fit).spec, Notes()
    panel = regression_sample(fit, sample, lambda other: _regression(other)[0], notes)
    treated, unit_weights = panel.treated_now & panel.observed, relative_weights(panel)
    twfe, on_outcomes = _regression(panel)
    weights = on_outcomes[treated]
    shares = unit_weights[np.nonzero(treated)[0]]
    body: list[Block] = [_facts(twfe, fit.att, weights, shares / shares.sum())]
    table = cells = _cells(panel, weights)
    if obstacle := _obstacle(panel):
        notes.add(
            "weights-alone",
            f"Goodman-Bacon's comparisons are left out, since {obstacle}. The table "
            "has the weights on the treated observations alone.",
        )
        body.append(_by_cohort(cells, panel))
    else:
        table = _comparisons(panel, unit_weights)
        body.append(_by_type(table))
    _note_regression(state_of(fit).panel, spec, notes)
    notes.raise_warnings()
    return Bacon(
        table,
        cells,
        twfe,
        int(np.sum(weights < 0)),
        float(weights[weights < 0].sum()),
        spec.outcome,
        notes=notes.sentences,
        verdict=_verdict(table, weights),
        _title=f"What two-way fixed effects estimates for {spec.outcome}",
        _body=body,
    )


def _regression(panel: Panel) -> tuple[float, Floats]:
    """The coefficient, and its weights on the outcomes."""
    treated = panel.treated_now & panel.observed
    on_outcomes = outcome_weights(treated, panel.observed, relative_weights(panel))
    if not on_outcomes.any():
        raise EstimationError(
            "The fixed effects absorb the treatment, so there is no coefficient to "
            "decompose."
        )
    return float(np.nansum(on_outcomes * _centred(panel))), on_outcomes


def _centred(panel: Panel) -> Floats:
    """Without the units' levels, which cancel, a large outcome keeps its digits."""
    return panel.y - np.nanmean(panel.y, axis=1, keepdims=True)


def _obstacle(panel: Panel) -> str | None:
    if not panel.balanced:
        return "the panel is unbalanced"
    if np.any(panel.treated_now[:, 1:] < panel.treated_now[:, :-1]):
        return "some units leave treatment"
    return None


def _comparisons(panel: Panel, unit_weights: Floats) -> pd.DataFrame:
    table = pd.DataFrame(two_by_twos(_centred(panel), panel.cohort, unit_weights))
    treated, control = table["treated"].to_numpy(), table["control"].to_numpy()
    never = control == panel.n_periods
    types = np.select([never, treated < control], [_NEVER, _EARLIER], _LATER)
    table.insert(2, "comparison", types)
    labels = pd.Series(panel.periods)
    if pd.api.types.is_integer_dtype(labels):  # so that a missing one makes no floats
        labels = labels.astype("Int64")
    table["treated"] = panel.periods[treated]
    table["control"] = labels.reindex(control).array
    return table


def _cells(panel: Panel, weights: Floats) -> pd.DataFrame:
    """`weights` has an entry for each treated observation, unit by unit."""
    unit, period = np.nonzero(panel.treated_now & panel.observed)
    codes, cell = np.unique(
        panel.cohort[unit] * panel.n_periods + period, return_inverse=True
    )
    cohort, period = np.divmod(codes, panel.n_periods)
    return pd.DataFrame(
        {
            "cohort": panel.periods[cohort],
            "period": panel.periods[period],
            "event_time": panel.time[period] - panel.time[cohort],
            "n_treated": np.bincount(cell),
            "n_negative": np.bincount(cell, weights < 0).astype(int),
            "weight": np.bincount(cell, weights),
        }
    )


def _facts(twfe: float, att: float, weights: Floats, shares: Floats) -> Facts:
    pairs = [
        ("Two-way fixed effects", as_text(twfe)),
        ("The fit's overall ATT", as_text(att)),
        ("Treated observations", f"{len(weights):,}"),
        ("With a negative weight", f"{np.sum(weights < 0):,}"),
        ("Sum of the negative weights", as_text(weights[weights < 0].sum())),
    ]
    spreads = {
        "the ATT could be zero": spread_for_zero,
        "all could have the other sign": spread_for_reversal,
    }
    for outcome, least_spread in spreads.items():
        spread = least_spread(twfe, weights, shares)
        if np.isfinite(spread):
            pairs.append((f"Std. dev. of effects at which {outcome}", as_text(spread)))
    return Facts(pairs)


def _by_type(table: pd.DataFrame) -> Block:
    parts = table.assign(part=table["weight"] * table["estimate"])
    types = parts.groupby("comparison", sort=True)[["weight", "part"]]
    sums = types.sum()
    return grid(
        {
            "Comparison": sums.index.str.capitalize(),
            "Number": types.size(),
            "Weight": fixed(sums["weight"], 4),
            "Mean estimate": sums["part"] / sums["weight"],
        }
    )


def _by_cohort(cells: pd.DataFrame, panel: Panel) -> Block:
    counts = ["n_treated", "n_negative", "weight"]
    sums = cells.groupby("cohort", sort=False, observed=True)[counts].sum()
    return grid(
        {
            "Cohort": map(panel.period_name, panel.periods.get_indexer(sums.index)),
            "Treated observations": sums["n_treated"],
            "With a negative weight": sums["n_negative"],
            "Weight": fixed(sums["weight"], 4),
        }
    )


def _note_regression(panel: Panel, spec: Spec, notes: Notes) -> None:
    if spec.weights is not None:
        notes.add("weighted", f"The regression is weighted by {spec.weights}.")
    if panel.x.names or panel.ps.names or panel.region is not None:
        notes.add(
            "fixed-effects-only",
            "The regression has unit and period effects only, and none of the fit's "
            "other controls.",
        )


def _verdict(table: pd.DataFrame, weights: Floats) -> str:
    negative = weights[weights < 0]
    if len(negative):
        verdict = (
            f"The weight is negative on {len(negative):,} of "
            f"{counted(len(weights), 'treated observation')}, and those weights sum to "
            f"{negative.sum():.3g}. If effects differ enough, two-way fixed effects "
            "can have the opposite sign to all of them."
        )
    else:
        verdict = (
            "No treated observation has a negative weight, so under parallel trends "
            "two-way fixed effects estimates a weighted mean of the effects."
        )
    if "comparison" not in table:
        return verdict
    share = table.loc[table["comparison"] == _LATER, "weight"].sum()
    if not share:
        return f"{verdict} No comparison uses units already treated as controls."
    return (
        f"{verdict} Comparisons with units already treated carry {share:.1%} of the "
        "weight."
    )
