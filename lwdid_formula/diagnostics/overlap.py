"""The overlap of the treated units' and the controls' propensity scores."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, ratio
from .._utils.notes import Notes, some
from ..data.panel import Covariates
from ..estimators.cells import Cells
from ..estimators.propensity import Logit
from ..estimators.sample import NotEstimable, Sample
from ..inference.analysis import Analysis
from ..transform.rows import standardized


def propensity_scores(
    plain: Analysis, weighted: Analysis, terms: Covariates, notes: Notes
) -> pd.DataFrame:
    """Each cohort's logit against its controls in its first treated period.

    There is a row for each unit in each logit, before any trimming.
    """
    cells, parts, separated = plain.cells, [], []
    post = np.flatnonzero(cells.first_spell & weighted.cells.first_spell)
    for cell in post[np.unique(cells.keys["cohort"][post], return_index=True)[1]]:
        try:
            parts.append(_cell_scores(cell, cells, weighted.cells, terms))
        except NotEstimable:
            separated.append(plain.panel.period_name(cells.keys["cohort"][cell]))
    if separated:
        notes.add(
            "no-overlap",
            f"There is no overlap for cohort {some(separated)}: the covariates "
            "separate it from its controls.",
        )
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _cell_scores(
    cell: int, plain: Cells, weighted: Cells, terms: Covariates
) -> pd.DataFrame:
    units = np.flatnonzero(plain.members(np.array([cell])))
    n_treated = int(plain.treated[plain.sample[cell]].sum())
    weight = plain.rows.weight[units]
    treated = np.arange(len(units)) < n_treated
    dated = terms.for_cohort(int(plain.keys["cohort"][cell]))
    z: Floats = standardized(dated)[:, units]
    score = Logit()(
        Sample(z[:0], z, z, weight, units, n_treated, terms.names, terms.names)
    )
    probability = np.zeros(len(units))
    probability[np.isin(units, score.sample.units)] = score.probability
    totals = np.where(treated, weight[treated].sum(), weight[~treated].sum())
    signed = weighted.weights(weighted.sample[[cell]])[0] * plain.rows.z[0]
    return pd.DataFrame(
        {
            "score": probability,
            "treated": treated,
            "beyond": treated & (probability > probability[~treated].max()),
            "before": ratio(weight, totals) * plain.size[cell],
            "after": signed[units] * np.where(treated, 1, -1) * plain.size[cell],
        }
    )


def overlap_lines(scores: pd.DataFrame) -> list[str]:
    if scores.empty:
        return []
    treated = scores.loc[scores["treated"], "score"]
    controls = scores.loc[~scores["treated"], "score"]
    return [
        f"Propensity scores: treated {treated.min():.3f} to {treated.max():.3f}, "
        f"controls {controls.min():.3f} to {controls.max():.3f}",
        f"Treated units whose score is above all their controls': "
        f"{scores['beyond'].sum():,} of {len(treated):,}",
    ]
