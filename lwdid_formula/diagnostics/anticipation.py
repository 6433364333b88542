"""Whether the outcome moved before the treatment began: section 2.6."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils import arguments
from .._utils.notes import counted
from ..errors import EstimationError
from ..formula import Spec
from ..model.results import Fit, state_of
from ..postestimation.refits import Refits, headlines, sample_change
from ..report.findings import Report, drawing, fixed, grid, p_text
from ..report.tables.stata import effect_lines
from ..transform.keys import GAP
from .contrasts import leak_note, pooled
from .multiplicity import ALPHA, any_of, holm

_FURTHER = 3


@dataclass(frozen=True, repr=False, eq=False)
class Anticipation(Report):
    """`table` has a row for each `exclude_pre`: the effect, and the `lead` in the
    earliest period left out.
    """

    exclude_pre: int
    """The recommended number of periods to leave out."""
    pvalue: float
    """Of the hypothesis that none of the periods tried shows an effect."""
    _spec: Spec

    def plot(self, ax: Any = None) -> Any:
        baseline = self.table["estimate"].iloc[0]
        return drawing().path(
            self.table, "exclude_pre", "Periods left out", baseline, self._spec, ax
        )


def anticipation(fit: Fit, most: int | None = None) -> Anticipation:
    """Refit with 0 to `most` periods left out; by default three more than the fit
    leaves out.

    Each period left out is tested against the fit on the periods before it, with Holm's
    correction. The recommendation reaches back to the earliest that shows an effect.
    """
    spec, refits = state_of(fit).spec, Refits(fit)
    most = (
        spec.exclude_pre + _FURTHER
        if most is None
        else arguments.whole_number("most", most, 1)
    )
    fits = {}
    for left_out in range(most + 1):
        if (
            result := refits.with_options(
                f"exclude_pre={left_out}", exclude_pre=left_out
            )
        ) is None:
            break
        fits[left_out] = result
    leads = np.array([_earliest_left_out(result) for result in fits.values()]).reshape(
        -1, 3
    )
    if np.isnan(leads[:, 2]).all():
        raise EstimationError(
            " ".join(
                [
                    "No period before treatment can be left out and tested.",
                    *refits.notes,
                ]
            )
        )
    table = headlines("exclude_pre", fits)
    table[["lead", "lead_std_error", "lead_p_adjusted"]] = np.column_stack(
        [leads[:, :2], holm(leads[:, 2])]
    )
    recommended = int(
        np.max(np.flatnonzero(table["lead_p_adjusted"] < ALPHA), initial=0)
    )
    pvalue, tested = any_of(leads[:, 2]), table.iloc[1:]
    columns = {
        "Event time": -tested["exclude_pre"],
        "Effect": tested["lead"],
        "Std. err.": tested["lead_std_error"],
    }
    body = [
        f"Effect on {spec.outcome} by the number of periods left out before treatment",
        *effect_lines(table, table["exclude_pre"], "exclude_pre", spec.level),
        "Each of those periods against the ones before it",
        *grid(columns | {"Adjusted p": fixed(tested["lead_p_adjusted"])}),
    ]
    notes = refits.notes + sample_change(table) + leak_note(state_of(fit).model)
    return Anticipation(
        table,
        notes,
        body,
        _verdict(recommended, len(tested), pvalue),
        recommended,
        pvalue,
        spec,
    )


def _earliest_left_out(fit: Fit) -> tuple[float, float, float]:
    """The effect in the period just after the window, with its standard error and
    p-value.
    """
    cells = state_of(fit).analysis.cells
    keys = cells.keys
    wanted = (
        cells.estimated
        & (keys["kind"] == GAP)
        & (keys["period"] == keys["cohort"] - fit.spec.exclude_pre)
    )
    if not wanted.any():
        return np.nan, np.nan, np.nan
    lead = pooled(state_of(fit).analysis.covariance, np.where(wanted, 0, -1))
    return lead.estimate[0], lead.se[0], lead.pvalue[0]


def _verdict(recommended: int, tried: int, pvalue: float) -> str:
    if not recommended:
        return (
            f"No evidence of anticipation in the {counted(tried, 'period')} before "
            f"treatment ({p_text(pvalue)})."
        )
    found = (
        f"The outcome moved {counted(recommended, 'period')} before treatment "
        f"({p_text(pvalue)})"
    )
    advice = f"If the treatment could be foreseen, use exclude_pre={recommended}."
    if recommended < tried:
        return f"{found}. {advice}"
    return (
        f"{found}, which is as far back as was tried: it may begin earlier, or be a "
        f"trend (see trends). {advice}"
    )
