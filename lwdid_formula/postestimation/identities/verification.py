"""`verify`, and the report that it returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.notes import Notes, warn_user
from ...data.panel import Panel
from ...errors import EstimationError
from ...model.results import Fit, state_of
from ...report.labels import outcome_name
from ...report.printable import Result
from ...report.tables import Block, grid
from ...report.tables.figures import MISSING, number
from .both_sides import IDENTITIES, Identity, Pair, Sides


@dataclass(frozen=True, repr=False, eq=False)
class Verification(Result):
    """Which identities hold on a fit's data, as `lw.verify` returns it.

    Attributes
    ----------
    table : DataFrame
        A row for each `identity`. `ours` is the fit's number, `theirs` is that of
        linearmodels, and `holds` says whether they agree. `applies` says whether the
        identity's conditions are met, and `reason` which are not. An identity about
        several numbers counts them in `compared`, and shows the one named in `at`: the
        first if all agree, and else the one with the largest `difference`.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered({4: 10, 6: 10}, periods=7, seed=0)
    >>> table = lw.verify(lw.fit(sim.formula, sim.data)).table
    >>> table["reason"][0]
    'Timing is staggered, with 2 cohorts.'
    """

    table: pd.DataFrame


def verify(fit: Fit) -> Verification:
    """Check the identities of Lee (2025) on a fit's own data, against linearmodels.

    - two-way fixed effects: the overall ATT is the coefficient on treatment.
    - pooled regression (Theorem 2.2): each period's effect, and its slopes in the
      covariates, are coefficients of Wooldridge's regression (2.24).
    - first-period effects: so is each cohort's first effect, under staggered timing.
    - triple difference: each cohort's first detrended effect is (2.47).
    - weighted cells: the overall ATT is the mean of the cohort-by-period effects, with
      the weights of (3.30) and (3.39).

    Each holds exactly under its own conditions. Where they are not met, both numbers
    are still computed, and the report says which condition fails.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    Verification

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> sim = lw.simulate.staggered({4: 10}, periods=6, seed=0)
    >>> lw.verify(lw.fit(sim.formula, sim.data)).table[["identity", "applies", "holds"]]
                    identity  applies  holds
    0  two-way fixed effects     True   True
    1      pooled regression     True   True
    2   first-period effects     True   True
    3      triple difference    False  False
    4         weighted cells     True   True
    """
    analysis, notes = state_of(fit).analysis, Notes()
    sides, tolerance = Sides(analysis, notes), _tolerance(analysis.panel)
    table = pd.DataFrame([_row(each, sides, tolerance) for each in IDENTITIES])
    broken = table["identity"][
        table["applies"] & ~table["holds"] & table["compared"].gt(0)
    ]
    verdict = _verdict(table, broken.tolist())
    if len(broken):
        warn_user(verdict)
    return Verification(
        table,
        notes=notes.sentences,
        verdict=verdict,
        _title=f"Identities for {outcome_name(analysis.spec)}, against linearmodels",
        _body=_body(table),
    )


def _tolerance(panel: Panel) -> float:
    """Eight digits of the outcome's movements, and the rounding of its level."""
    movements = panel.y - np.nanmean(panel.y, axis=1, keepdims=True)
    return float(1e-8 * np.nanstd(movements) + 1e-12 * np.nanmax(np.abs(panel.y)))


def _row(identity: Identity, sides: Sides, tolerance: float) -> dict[str, Any]:
    failures = identity.failures(sides.analysis)
    reasons = [_sentence("; ".join(failures))] if failures else []
    pairs: list[Pair] = []
    try:
        pairs = identity.pairs(sides)
        if not pairs:
            reasons.append("No estimated effect has the periods that it needs.")
    except EstimationError as error:
        reasons.append(f"It was not checked. {_sentence(str(error))}")
    gaps = np.array([abs(pair.ours - pair.theirs) * pair.scale for pair in pairs])
    holds = bool(pairs) and bool(np.all(gaps <= tolerance))
    shown = Pair("", np.nan, np.nan)
    if pairs:
        shown = pairs[0 if holds else int(np.nan_to_num(gaps, nan=-1).argmax())]
    return {
        "identity": identity.name,
        "ours": shown.ours,
        "theirs": shown.theirs,
        "holds": holds,
        "difference": shown.ours - shown.theirs,
        "applies": not failures,
        "reason": " ".join(reasons),
        "compared": len(pairs),
        "at": shown.at,
    }


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:].rstrip('.')}."


def _body(table: pd.DataFrame) -> list[Block]:
    figures = {
        "Identity": table["identity"],
        "Ours": map(number, table["ours"]),
        "linearmodels": map(number, table["theirs"]),
        "Difference": [
            MISSING if np.isnan(gap) else f"{gap:.2g}" for gap in table["difference"]
        ],
        "Applies": table["applies"],
        "Holds": table["holds"].astype(object).where(table["compared"] > 0, None),
    }
    remarks = [_remark(row) for row in table.itertuples()]
    return [grid(figures), *filter(None, remarks)]


def _remark(row: Any) -> str:
    sentences = [row.reason] if row.reason else []
    if row.holds and not row.applies:
        sentences.append("The numbers agree on these data even so.")
    if row.compared > 1 and row.holds:
        sentences.append(
            f"All {row.compared:,} pairs of numbers agree; the row shows {row.at}."
        )
    elif row.compared > 1:
        sentences.append(
            f"Of {row.compared:,} pairs of numbers, the row shows the one that differs "
            f"most: {row.at}."
        )
    if not sentences:
        return ""
    lead = row.identity if row.applies else f"{row.identity} (does not apply)"
    return f"{lead[0].upper()}{lead[1:]}: {' '.join(sentences)}"


def _verdict(table: pd.DataFrame, broken: list[str]) -> str:
    if broken:
        return (
            f"An identity that should hold does not: {', '.join(broken)}. Either the "
            "covariates are nearly collinear, or this is a fault in lwdid_formula, "
            "which we ask you to report."
        )
    held = table["identity"][table["applies"] & table["holds"]]
    unchecked = table["identity"][table["applies"] & ~table["holds"]]
    if len(unchecked):
        return (
            f"Of the identities that apply, these hold: {', '.join(held) or 'none'}. "
            f"These could not be checked: {', '.join(unchecked)}."
        )
    if held.empty:
        return "None of the identities applies to this fit."
    return f"Every identity that applies holds: {', '.join(held)}."
