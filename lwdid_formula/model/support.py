"""Which calls do not apply to which kinds of fit, and what to do instead.

Whatever starts from a fit either works for the model that was fitted, or is refused
here by name. None may answer for another model, such as levels in place of a ratio.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from ..errors import FormulaError
from ..formula import Spec

_Call = TypeVar("_Call", bound=Callable[..., Any])


@dataclass(frozen=True)
class Feature:
    name: str  # as the formula writes it
    is_in: Callable[[Spec], bool]
    refuses: Mapping[str, str]  # from a call's name to the reason, and a way out


_IN_LEVELS = "For the model in levels, use lw.update(fit, family=None)."
_LINEAR = f"It rests on a linear model of the outcome. {_IN_LEVELS}"
_NO_REGRESSION = (
    "A ratio has no transformed outcome or regression behind it; "
    'fit.effects("cell") has its cells.'
)

POISSON = Feature(
    "family=poisson",
    lambda spec: spec._is_poisson,
    {
        **dict.fromkeys(("transformed", "cross_section", "regression"), _NO_REGRESSION),
        **dict.fromkeys(
            (
                "moderation",
                "baseline_weights",
                "twfe",
                "compare",
                "verify",
                "synthetic",
                "bacon",
                "residuals",
                "trends",
                "recommend_rolling",
                "variance_bound",
                "placebo",
                "power",
                "balance",
                "leave_one_out",
                "honest",
                "sensitivity",
                'plot("trajectories")',
                'plot("gap")',
                'plot("baseline")',
            ),
            _LINEAR,
        ),
        "subgroups": "It compares differences. For a ratio in each group, use "
        "lw.fit_many with split=.",
        "wildboot": "Its draws would not be counts. Use fit.ritest() or "
        "fit.bootstrap().",
    },
)

VARYING = Feature(
    "varying()",
    lambda spec: bool(spec.varying),
    {
        "synthetic": "Synthetic weights cannot adjust for a control. Fit the model "
        "without it.",
        "bacon": "The decomposition is of a regression with no controls. Fit the "
        "model without it.",
        "variance_bound": "Its interval cannot count the sampling of the slopes. Fit "
        "the model without it, or use fit.ritest().",
    },
)

_ANY_DOSE = "For any dose against none, fit I(x != 0) in place of dose(x)."

DOSE = Feature(
    "dose()",
    lambda spec: spec._dose is not None,
    {
        **dict.fromkeys(
            (
                "compare",
                "synthetic",
                "bacon",
                "balance",
                "attrition",
                "residuals",
                "variance_bound",
                'plot("trajectories")',
                'plot("gap")',
            ),
            f"It sets the treated against the untreated, with no slope. {_ANY_DOSE}",
        ),
        "moderation": "The covariates are not interacted with a dose. For the slope in "
        "each of several groups, use lw.subgroups.",
    },
)

FEATURES = (POISSON, VARYING, DOSE)


def require_support(spec: Spec, call: str) -> None:
    """`call` may also name a part of one, such as `plot("gap")`."""
    for feature in FEATURES:
        if call in feature.refuses and feature.is_in(spec):
            shown = call if call.endswith(")") else f"{call}()"
            raise FormulaError(
                f"{shown} is not available with {feature.name}. {feature.refuses[call]}"
            )


def checks_support(function: _Call) -> _Call:
    """For a function or method whose first argument is a fit."""

    @functools.wraps(function)
    def checked(fit: Any, *args: Any, **keywords: Any) -> Any:
        if isinstance(spec := getattr(fit, "spec", None), Spec):
            require_support(spec, function.__name__)
        return function(fit, *args, **keywords)

    return cast("_Call", checked)
