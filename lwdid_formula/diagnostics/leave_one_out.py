"""The estimate without each control unit, and without each cohort."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints, ratio
from .._utils.labels import label_text
from .._utils.notes import Notes, counted, some
from ..estimators.cells import Cells
from ..inference.adaptive_check import check_rejection
from ..inference.analysis import Analysis, by_unit
from ..inference.combination import Combination
from ..inference.resampling.refits import batches, is_linear
from ..inference.wald import two_sided_p
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..postestimation.refits import Refits
from ..report import plots
from ..report.result import Result
from ..report.tables import Block, as_text, estimates, p_text
from ..report.tables.numbers import shortened
from ._shared import ALPHA, holm, qualified

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# the controls that move the estimate most are refitted, for their standard errors
_SHOWN = 5
_FEWEST_REFITS, _MOST_REFITS, _REFIT_ENTRIES = 10, 200, 4_000_000
_DF_FOR_EVERY_TERM = 13
_INFERENCE = ["std_error", "statistic", "df", "p_value", "conf_low", "conf_high"]


@dataclass(frozen=True, repr=False, eq=False)
class LeaveOneOut(Result):
    """The result of `leave_one_out`.

    Attributes
    ----------
    table : DataFrame
        A row for each control and each cohort (`kind`) that is `left_out`, with the
        largest `change` in the overall ATT first. `p_outlier` tests whether it stands
        out from the others, and `exact` is False where the change is approximate.
    pvalue : float
        For the hypothesis that no control is an outlier, and that no cohort's effect
        differs from the others'.
    notes : tuple of str
    verdict : str
    """

    table: pd.DataFrame
    pvalue: float
    _shown: pd.DataFrame
    _att: float
    _outcome: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the ATT without each cohort, and without the most influential controls.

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
        >>> ax = lw.diagnostics.leave_one_out(fit).plot()
        """
        title, reference = f"Effect on {self._outcome}", ("With every unit", self._att)
        return plots.forest(self._shown, title, "Left out", ax, reference)


@checks_support
def leave_one_out(fit: Fit) -> LeaveOneOut:
    """Estimate the overall ATT without each control unit, and without each cohort.

    Regression adjustment has an exact formula for the controls. Other estimators are
    refitted. In a large panel that is done only for the most influential controls, and
    the others get a first-order approximation.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.

    Returns
    -------
    LeaveOneOut

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> lw.diagnostics.leave_one_out(fit).table["kind"].value_counts().to_dict()
    {'control': 29, 'cohort': 5}
    """
    analysis, refits = by_unit(state_of(fit).analysis), Refits(fit)
    parts = [
        part
        for part in (_controls(fit, analysis, refits), _cohorts(fit, analysis, refits))
        if len(part)
    ]
    table = pd.concat([_by_size(part, fit.att) for part in parts], ignore_index=True)
    families = max(sum(part["p_outlier"].notna().any() for part in parts), 1)
    table["p_outlier"] = (
        np.minimum(table["p_outlier"] * families, 1) if np.isfinite(fit.se) else np.nan
    )
    shown = table[(table["kind"] == "cohort") | (table.index < _SHOWN)]
    notes = Notes()

    def retest(other: Analysis) -> float:
        return min(np.fmin.reduce(_differs_p(other)) * families, 1)

    unlike = table.loc[table["kind"] == "cohort", "p_outlier"].min()
    check_rejection(analysis, "test of equal cohorts", unlike, retest, notes, ALPHA)
    if approximate := int((~table["exact"]).sum()):
        notes.add(
            "approximate",
            f"For the {approximate:,} least influential {_noun(analysis)}s the change "
            "is a first-order approximation.",
        )
    names = shown["name"].map(lambda name: shortened(name, 22))
    return LeaveOneOut(
        table.drop(columns="name"),
        float(table["p_outlier"].min()),
        shown.assign(label=shown["kind"] + " " + names),
        fit.att,
        fit.spec._effect_on,
        notes=refits.notes + notes.sentences,
        verdict=qualified(_verdict(table, fit), notes),
        _title=f"Effect on {fit.spec._effect_on}: {fit.att:.4g} with every unit (std. "
        f"err. {as_text(fit.se)})",
        _body=_body(table, shown, fit.spec.level),
    )


def _body(table: pd.DataFrame, shown: pd.DataFrame, level: float) -> list[Block]:
    body: list[Block] = []
    for kind, rows in shown.groupby("kind", sort=False):
        heading, total = f"Without each {kind}", int((table["kind"] == kind).sum())
        if len(rows) < total:
            heading += f": the {len(rows)} of {total:,} that move the estimate most"
        body += [heading, estimates(rows, rows["name"], "Left out", level)]
    return body


def _by_size(table: pd.DataFrame, att: float) -> pd.DataFrame:
    table = table.assign(change=table["estimate"] - att)
    columns = [
        "kind",
        "left_out",
        "estimate",
        "change",
        *_INFERENCE,
        "p_outlier",
        "exact",
        "name",
    ]
    return table[columns].sort_values(
        "change", key=np.abs, ascending=False, kind="stable"
    )


def _controls(fit: Fit, analysis: Analysis, refits: Refits) -> pd.DataFrame:
    panel, cells = analysis.panel, analysis.headline.covariance.cells
    combination = analysis.headline.combination
    used, shares = combination.cells, combination.weights
    # A large dose can carry a slope, so under unequal doses every unit is left out.
    treated, control = cells.arms(used)
    units = np.flatnonzero(control | (treated & panel.doses_differ))
    # With several cohorts, a treated unit also counts in its cohort's share.
    alike = control[units] | (len(panel.cohorts) == 1)
    spare = 1 - cells.leverage()[cells.sample[used]][:, units]
    residuals = cells.residuals[used][:, units]
    if cells.influence is None:  # Belsley, Kuh and Welsch's (1980) DFBETA, cell by cell
        change = -shares @ ratio(
            cells.weights()[cells.sample[used]][:, units] * residuals, spare
        )
    else:
        change = -shares @ cells.influence.values[used][:, units]
    exact = alike & is_linear(analysis)
    again = _changes_design(cells, used, units, spare)
    if analysis.spec._learns_baseline:  # a small sample may lose a baseline term
        again |= cells.design.df[cells.sample[used]].min() < _DF_FOR_EVERY_TERM
    refitted = _SHOWN if is_linear(analysis) else _affordable(analysis)
    again[np.argsort(-np.abs(change))[:refitted]] = True
    figures = np.full((len(units), 1 + len(_INFERENCE)), np.nan)
    figures[:, 0] = fit.att + change
    names = [label_text(label) for label in panel.units[units]]
    for at, _ in zip(
        np.flatnonzero(again),
        batches(int(again.sum()), None, "Leaving out"),
        strict=True,
    ):
        figures[at] = _without(
            np.arange(panel.n_units) == units[at], f"Without {names[at]}", fit, refits
        )
    scaled = shares @ ratio(residuals, np.sqrt(np.maximum(spare, 0)))
    outliers, kind = np.full(len(units), np.nan), _noun(analysis)
    if alike.any():
        outliers[alike] = _outlier_p(scaled[alike])
    return _rows(kind, panel.units[units], names, figures, outliers, exact | again)


def _noun(analysis: Analysis) -> str:
    return "unit" if analysis.panel.doses_differ else "control"


def _changes_design(cells: Cells, used: Ints, units: Ints, spare: Floats) -> Bools:
    """The controls that some cell needs for a regressor or a degree of freedom."""
    samples = cells.sample[used]
    n_controls, columns = cells.design.n[samples, 1], len(cells.regressors(0))
    tight = (n_controls <= columns + 1) | (cells.design.df[samples] <= 1)
    needed = (cells.control[samples][:, units] & tight[:, None]) | (spare < 1e-6)
    return np.any(needed, axis=0)


def _affordable(analysis: Analysis) -> int:
    entries = len(analysis.cells.keys) * analysis.panel.n_units
    return int(np.clip(_REFIT_ENTRIES // entries, _FEWEST_REFITS, _MOST_REFITS))


def _outlier_p(residuals: Floats) -> Floats:
    """Grubbs' (1950) test: each residual against the mean and spread of the others."""
    n, deviations = len(residuals), residuals - residuals.mean()
    if n < 3 or not deviations.any():
        return np.full(n, np.nan)
    own, total = deviations**2 * n / (n - 1), deviations @ deviations
    return holm(
        two_sided_p(
            np.sqrt(own * (n - 2) / np.maximum(total - own, 1e-16 * total)), n - 2
        )
    )


def _cohorts(fit: Fit, analysis: Analysis, refits: Refits) -> pd.DataFrame:
    panel, cohorts = analysis.panel, _estimated_cohorts(analysis)
    if len(cohorts) < 2:
        return pd.DataFrame()
    names = [panel.period_name(cohort) for cohort in cohorts]
    figures = [
        _without(panel.cohort == cohort, f"Without cohort {name}", fit, refits)
        for cohort, name in zip(cohorts, names, strict=True)
    ]
    pvalues = _differs_p(analysis)
    return _rows("cohort", panel.periods[cohorts], names, figures, pvalues, True)


def _estimated_cohorts(analysis: Analysis) -> Ints:
    return np.unique(analysis.cells.keys["cohort"][analysis.cells.first_spell])


def _differs_p(analysis: Analysis) -> Floats:
    """The test of each cohort's effect against the average of the others'."""
    cohorts = _estimated_cohorts(analysis)
    weights = analysis.joint_headline.combination.matrix.toarray()
    own = weights * (analysis.cells.keys["cohort"] == cohorts[:, None])
    share = own.sum(axis=1, keepdims=True)
    differences = Combination.of(own / share - (weights - own) / (1 - share))
    variance, df = analysis.covariance.variances(differences)
    pvalues = two_sided_p(differences @ analysis.cells.estimate / np.sqrt(variance), df)
    return holm(pvalues) if len(cohorts) > 2 else pvalues  # two make one comparison


def _without(gone: Bools, label: str, fit: Fit, refits: Refits) -> Floats:
    result = refits.on_panel(label, state_of(fit).panel.take(np.flatnonzero(~gone)))
    if result is None:
        return np.full(1 + len(_INFERENCE), np.nan)
    return np.array(
        [
            result.att,
            result.se,
            result.tstat,
            result.df,
            result.pvalue,
            *result.conf_int(),
        ]
    )


def _rows(
    kind: str,
    labels: pd.Index,
    names: list[str],
    figures: Any,
    pvalues: Floats,
    exact: Any,
) -> pd.DataFrame:
    table = pd.DataFrame(figures, columns=["estimate", *_INFERENCE])
    left_out = pd.Series(list(labels), dtype=object)
    return table.assign(
        kind=kind, left_out=left_out, name=names, p_outlier=pvalues, exact=exact
    )


def _verdict(table: pd.DataFrame, fit: Fit) -> str:
    known, noun = table.dropna(subset="change"), _noun(state_of(fit).analysis)
    if known.empty:
        return f"No {noun} can be left out: the estimate needs every one of them."
    most = known.loc[known["change"].abs().idxmax()]
    sentences = [
        f"Leaving out {most['kind']} {most['name']} moves the estimate most, to "
        f"{most['estimate']:.4g}."
    ]
    for kind, finding in (
        (noun, f"is an outlier among the {noun}s"),
        ("cohort", "has an effect unlike the other cohorts'"),
    ):
        flagged = table[
            (table["kind"] == kind) & (table["p_outlier"] < ALPHA)
        ].sort_values("p_outlier")
        if len(flagged):
            first, others = flagged.iloc[0], flagged["name"].iloc[1:]
            sentences.append(
                f"{kind.capitalize()} {first['name']} {finding} "
                f"({p_text(first['p_outlier'])})."
            )
            if len(others):
                also = f"The same holds for {kind} {some(others)}"
                sentences.append(also.rstrip(".") + ".")
    if len(sentences) == 1 and table["p_outlier"].notna().any():
        sentences.append(f"No {noun} or cohort stands out by more than chance.")
    if flips := int((known["estimate"] * fit.att < 0).sum()):
        sentences.append(f"The estimate changes sign in {counted(flips, 'case')}.")
    return " ".join(sentences)
