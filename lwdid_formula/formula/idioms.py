"""What to say of a name that is another program's function, option or operator."""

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
    **dict.fromkeys(("ifelse", "if_else", "cond"), "Write np.where(x > 0, a, b)."),
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
}
FOREIGN_OPTIONS = {
    **dict.fromkeys(
        ("ivar", "tvar", "time", "idname", "tname", "absorb", "fixef"),
        "The unit and the time go after the bar: | state + year.",
    ),
    **dict.fromkeys(
        ("split", "fsplit", "by"),
        "For a fit of each level of a column, call lw.fit_many(formula, data, "
        'split="sex"). For one level, add if sex == 2 after the time.',
    ),
    **dict.fromkeys(("se", "r"), "Standard errors are set by vce=, as in vce=robust."),
    **dict.fromkeys(("cl", "clustervars"), "Write cluster= for this option."),
    "gname": "Write gvar= for this option.",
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


def advice_on_triple_difference(treatment: str, group: str) -> str:
    return (
        f"For a triple difference, fit {treatment} alone and read "
        f"lw.subgroups(fit, {group!r}).differences."
    )
