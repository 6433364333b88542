"""What to say of a name that is another program's function or operator."""

from __future__ import annotations

import re
from collections.abc import Collection

_STEPWISE = (
    "A formula holds one model. Call lw.fit for each set of covariates, and put the "
    "fits side by side with lw.table."
)
FOREIGN_FUNCTIONS = {
    "i": "Write a covariate's categories as C(x).",
    **dict.fromkeys(("sw", "sw0", "csw", "csw0", "mvsw"), _STEPWISE),
}
_BASE_LEVEL = re.compile(r"i?b(?:\d+|n)")
_TIME_SERIES = re.compile(r"(?i)(?:[ldfs]\d*)+")


def advice_on_operator(name: str, columns: Collection[str]) -> str:
    """For Stata's ib2.x and L.x; empty for any other name."""
    operator, _, column = name.partition(".")
    if column not in columns:
        return ""
    if _BASE_LEVEL.fullmatch(operator):
        return f" Write C({column}); the reference level does not change the effects."
    if _TIME_SERIES.fullmatch(operator):
        return (
            " Stata's lags and differences must be computed as columns first. For a "
            f"covariate's value just before treatment, write last({column})."
        )
    return ""
