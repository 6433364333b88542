"""The common estimators side by side, on one sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from .._utils import checks
from .._utils.notes import Notes, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..formula import Spec, revise
from ..inference.analysis import Analysis
from ..inference.effects import T_COLUMNS
from ..methods import TRANSFORMATIONS
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..report import plots
from ..report.labels import outcome_name
from ..report.result import Result
from ..report.tables import Block, TextGrid, estimates
from .pooled import pooled_regression, two_way
from .refits import Refits, in_family
from .synthetic.estimation import synthetic_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each estimator's table of effects, or None if it could not run.
_Tables: TypeAlias = dict[str, pd.DataFrame | None]

_FIGURES = [*T_COLUMNS, "n_treated"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Several estimators of one effect, as `lw.compare` returns them.

    Attributes
    ----------
    table : DataFrame
        A row for each `estimator`, or for each at each `event_time`, with the columns
        of `Fit.effects`. An estimator that cannot run has NaN, and a note says why.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered({6: 10}, never=10, seed=0)
    >>> table = lw.compare(lw.fit(sim.formula, sim.data)).table.set_index("estimator")
    >>> bool(abs(table["estimate"]["twfe"] - table["estimate"]["demean"]) < 1e-9)
    True
    """

    table: pd.DataFrame
    _spec: Spec

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each estimator's interval, or its event study.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Examples
        --------
        >>> import lwdid_formula as lw
        >>> sim = lw.simulate.staggered({6: 10}, never=10, seed=0)
        >>> lw.compare(lw.fit(sim.formula, sim.data)).plot().get_xlabel()
        'Effect on y'
        """
        title = f"Effect on {outcome_name(self._spec)}"
        known = self.table.dropna(subset="estimate")
        if "event_time" in known:
            return plots.event_studies(known, title, ax)
        return plots.forest(known.assign(label=known["estimator"]), title, "", ax)


@checks_support
def compare(fit: Fit, by: str = "overall") -> Comparison:
    """Eight estimators of the effect, on the fit's sample.

    They are `twfe`, two-way fixed effects; `pooled`, Wooldridge's regression; the fit's
    own model under `longdiff` (Callaway and Sant'Anna), `demean` and `detrend`; `sdid`
    and `sc`, synthetic DiD and synthetic control; and `learned`, the fit's model with
    `baseline=learned`. One that cannot run says why in the notes.

    Parameters
    ----------
    fit : Fit
    by : {"overall", "event"}
        The overall ATT, or the effect at each event time.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered({6: 10}, never=10, seed=0)
    >>> lw.compare(lw.fit(sim.formula, sim.data)).table["estimator"].tolist()
    ['twfe', 'pooled', 'longdiff', 'demean', 'detrend', 'sdid', 'sc', 'learned']
    """
    state, by = state_of(fit), checks.choice("by", by, ("overall", "event"))
    spec, notes, refits = state.spec, Notes(), Refits(fit)
    panel = _common_sample(fit, notes)
    tables = _regression_rows(panel, spec, by, notes)
    rolling = _rolling_rows(panel, spec, by, refits, notes)
    learned = rolling.pop("learned")
    tables |= rolling | synthetic_rows(panel, state.stated, by, notes)
    table = _stacked(tables | {"learned": learned}, by)
    if table["estimate"].isna().all():
        reasons = " ".join(notes.sentences + refits.notes)
        raise EstimationError(f"No estimator runs on the common sample. {reasons}")
    _remark_on_options(panel, spec, notes)
    title = f"Effect on {outcome_name(spec)} by estimator"
    figures: Block
    if by == "event":
        title, figures = f"{title} and event time", _event_grid(table)
    else:
        figures = estimates(table, table["estimator"], "Estimator", spec.level)
    return Comparison(
        table,
        spec,
        notes=notes.sentences + refits.notes,
        verdict=_verdict(table),
        _title=title,
        _body=[figures, _legend(spec, panel)],
    )


def _regression_rows(panel: Panel, spec: Spec, by: str, notes: Notes) -> _Tables:
    tables: _Tables = {}
    for name, regression in (("twfe", two_way), ("pooled", pooled_regression)):
        try:
            tables[name] = regression(panel, spec, by, notes)
        except EstimationError as reason:
            notes.add("no-estimate", f"{name}: No estimate. {reason}")
            tables[name] = None
    return tables


def _rolling_rows(
    panel: Panel, spec: Spec, by: str, refits: Refits, notes: Notes
) -> _Tables:
    plain = ("longdiff", in_family(spec, trend=False), in_family(spec, trend=True))
    models = {rolling: (rolling, "equal") for rolling in plain}
    models["learned"] = (_learned_rolling(spec), "learned")
    tables: _Tables = dict.fromkeys(models)
    made_joint = []
    for name, (rolling, baseline) in models.items():
        seasons = panel.season if TRANSFORMATIONS[rolling].seasons > 1 else None
        result = refits.on_panel(
            name, replace(panel, season=seasons), rolling=rolling, baseline=baseline
        )
        if result is None:
            continue
        analysis = state_of(result).analysis
        effects = analysis.effects(by)
        if by == "overall" and _attrition_moves(analysis):
            effects = analysis.joint_headline
            made_joint.append(name)
        tables[name] = effects.table(spec.level)
    if made_joint:
        notes.add(
            "joint-rows",
            f"{', '.join(made_joint)}: Units miss some post-treatment periods, which "
            "moves the single regression's estimate. So the overall ATT here is the "
            "mean of the periods' effects (overall=joint), as it is for pooled.",
        )
    return tables


def _learned_rolling(spec: Spec) -> str:
    """Demeaning, unless the fit itself has a learned baseline."""
    return spec.rolling if spec._learns_baseline else in_family(spec, trend=False)


def _attrition_moves(analysis: Analysis) -> bool:
    """Whether the collapsed overall ATT is not the mean of the cells."""
    if analysis.panel.balanced or analysis.collapsed is None:
        return False
    collapsed, joint = analysis.headline.estimate, analysis.joint_headline.estimate
    return not np.allclose(collapsed, joint, rtol=1e-9, atol=0)


def _stacked(tables: _Tables, by: str) -> pd.DataFrame:
    keys = ["event_time"] if by == "event" else []
    parts = []
    for name, table in tables.items():
        rows = pd.DataFrame(index=[0]) if table is None else table
        parts.append(rows.reindex(columns=[*keys, *_FIGURES]).astype(float))
        parts[-1].insert(0, "estimator", name)
    stacked = pd.concat(parts, ignore_index=True)
    return stacked.astype(dict.fromkeys([*keys, "n_treated"], "Int64"))


def _common_sample(fit: Fit, notes: Notes) -> Panel:
    """The fit's panel, less any cohorts too early to detrend if others remain."""
    panel, spec = state_of(fit).panel, fit.spec
    seasons = 1 if panel.season is None else int(panel.season.max()) + 1
    detrended = revise(spec, {"rolling": in_family(spec, trend=True)}, Notes())
    needed = detrended._periods_needed(seasons)
    responds = panel.calendar.shift(panel.cohorts, -spec.exclude_pre)
    short = panel.cohorts[np.append(0, np.cumsum(panel.has_data))[responds] < needed]
    if not len(short) or len(np.setdiff1d(panel.cohort, short)) < 2:
        return panel
    notes.add(
        "early-cohort",
        f"Cohort {some(map(panel.period_name, short))} is too early to detrend, and "
        "is left out of every row.",
    )
    return panel.take(np.flatnonzero(~np.isin(panel.cohort, short)))


def _remark_on_options(panel: Panel, spec: Spec, notes: Notes) -> None:
    if panel.x.names or panel.ps.names:
        notes.add(
            "twfe-covariates",
            "The unit effects of twfe absorb the covariates, so it does not adjust "
            "for them.",
        )
    if spec.pre:
        notes.add(
            "pre-applies",
            f"pre={spec.pre} does not apply to twfe, pooled or longdiff, nor to "
            "detrending if it is too few periods for a trend.",
        )
    if spec.exclude_pre:
        notes.add(
            "twfe-exclude-pre",
            "twfe keeps the periods that exclude_pre leaves out of the others.",
        )
    if not panel.balanced:
        notes.add(
            "unbalanced",
            "The panel is unbalanced, so the estimators may use different "
            "observations.",
        )


def _legend(spec: Spec, panel: Panel) -> str:
    choices = spec._estimator.label
    if len(panel.cohorts) > 1:
        controls = "never" if spec.control == "never" else "not-yet"
        choices += f", {controls}-treated controls"
    return (
        "twfe is two-way fixed effects and pooled is Wooldridge's regression, both "
        f"clustered by {spec.cluster or spec.unit}. longdiff (Callaway and Sant'Anna) "
        f"and the rolling transformations use {choices} and vce={spec.vce}; learned is "
        f"{_learned_rolling(spec)} with baseline=learned. sdid and sc are synthetic "
        "DiD and synthetic control, with never-treated donors and, unless a note says "
        "otherwise, placebo errors and z tests."
    )


def _event_grid(table: pd.DataFrame) -> TextGrid:
    """Each estimate, with its standard error beneath."""
    known = table.dropna(subset="event_time")
    names = known["estimator"].unique().tolist()
    wide = known.pivot(index="event_time", columns="estimator")
    largest = known["estimate"].abs().max() or 1
    digits = int(np.clip(2 - np.floor(np.log10(largest)), 0, 9))

    def cell(estimate: float, error: float) -> str:
        if np.isnan(estimate):
            return ""
        text = f"{round(estimate, digits) + 0.0:.{digits}f}"
        return text if np.isnan(error) else f"{text}\n({error:.{digits}f})"

    rows = [
        [str(time), *map(cell, row["estimate"][names], row["std_error"][names])]
        for time, row in wide[["estimate", "std_error"]].iterrows()
    ]
    return TextGrid(["Time", *names], rows)


def _verdict(table: pd.DataFrame) -> str:
    after, where = table.dropna(subset="estimate"), "Estimates"
    if "event_time" in after:
        after = after[after["event_time"] >= 0]
        widest = after.groupby("event_time")["estimate"].agg(np.ptp).idxmax()
        after = after[after["event_time"] == widest]
        where = f"They differ most at event time {widest}, where estimates"
    # Of estimators that agree, as several do under common timing, the first is named.
    ranked = np.round(after["estimate"] / (after["estimate"].abs().max() or 1), 9)
    low, high = after.loc[ranked.idxmin()], after.loc[ranked.idxmax()]
    verdict = (
        f"{where} run from {low['estimate']:.4g} ({low['estimator']}) to "
        f"{high['estimate']:.4g} ({high['estimator']})"
    )
    if after["conf_low"].count() < 2:
        return f"{verdict}."
    if after["conf_low"].max() > after["conf_high"].min():
        return (
            f"{verdict}, and their intervals share no value: the choice of estimator "
            "matters."
        )
    return f"{verdict}; their intervals overlap. That is not a test of equality."
