"""The options as keywords: their types for editors, and their text for docstrings."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypedDict, TypeVar

from ..methods import EstimatorName, TransformationName, VarianceName
from .options import OPTIONS, Option
from .spec import DEFAULTS

_Function = TypeVar("_Function", bound=Callable[..., Any])
_WIDTH = 80

_Control = Literal[
    "never",
    "notyet",
    "never_treated",
    "nevertreated",
    "not_yet_treated",
    "notyettreated",
]


class FitOptions(TypedDict, total=False):
    """For `**options: Unpack[FitOptions]`.

    Editors read this without running it, so it is written out. A test holds it to the
    table of options.
    """

    rolling: TransformationName | None
    degree: int | None
    season: str | None
    season_var: str | None
    Q: int | None
    gvar: str | None
    post: str | None
    never: str | float | None
    freq: Literal["Y", "Q", "M", "W", "D"] | None
    pre: int | None
    exclude_pre: int | None
    exclude_pre_periods: int | None
    anticipation: int | None
    control: _Control | None
    control_group: _Control | None
    estimator: EstimatorName | None
    method: EstimatorName | None
    ps: str | Sequence[str] | None
    pscore: Literal["logit", "multinomial"] | None
    trim: float | None
    neighbors: int | None
    caliper: float | None
    replace: bool | None
    folds: int | None
    seed: int | None
    vce: VarianceName | None
    vcov: VarianceName | None
    cluster: str | None
    cluster_var: str | None
    coords: str | Sequence[str] | None
    cutoff: float | None
    weights: str | None
    overall: Literal["collapse", "joint"] | None
    unbalanced: Literal["observed", "adjust"] | None
    paths: bool | None
    repeated: Literal["error", "mean", "pool"] | None
    level: float | None
    baseline: Literal["equal", "learned"] | None
    lead_base: Literal["later", "window"] | None
    estimand: Literal["sample", "population"] | None
    bias_adjust: bool | None
    subset: str | None
    family: Literal["gaussian", "poisson"] | None
    exposure: str | None
    offset: str | None
    notyet: bool | None


def options_section() -> str:
    """Every option as an entry of a numpydoc Parameters section."""
    return "\n".join(_entry(option) for option in OPTIONS)


def document_options(function: _Function) -> _Function:
    """Put `options_section` in place of the line `{options}` of a docstring."""
    if function.__doc__:  # which python -OO removes
        function.__doc__ = re.sub(
            r"(?m)^( *)\{options\}$",
            lambda line: textwrap.indent(options_section(), line[1]),
            function.__doc__,
        )
    return function


def _entry(option: Option) -> str:
    default = DEFAULTS[option.name]
    usual = "optional" if default is None else f"default {default!r}"
    description = option.description
    if option.aliases:
        description += f" Also spelled {' or '.join(option.aliases)}."
    lines = textwrap.wrap(description, _WIDTH - 4)
    heading = f"{option.name} : {option.kind.type_name}, {usual}"
    return "\n    ".join([heading, *lines])
