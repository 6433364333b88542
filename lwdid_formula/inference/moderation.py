"""How the effect varies with the covariates."""

from __future__ import annotations

import pandas as pd

from .._utils.notes import Notes
from ..errors import EstimationError
from ..estimators.task import Model
from .analysis import analyse


def moderation(model: Model, by: str, notes: Notes) -> pd.DataFrame:
    """The coefficients on D(X - mean) of (2.21) and (4.11), per unit of each
    covariate.
    """
    covariates, tables, failure = model.panel.x, [], None
    for target, term in enumerate(covariates.names):
        try:
            table = (
                analyse(model, notes, target=target).effects(by).table(model.spec.level)
            )
        except EstimationError as error:
            failure = error
            continue
        scale = covariates.centre_and_scale[1][target]
        table[["estimate", "std_error", "conf_low", "conf_high"]] /= scale
        table.insert(0, "term", term)
        tables.append(table)
    if not tables:
        raise EstimationError(f"No moderating effect can be estimated. {failure}")
    return pd.concat(tables, ignore_index=True)
