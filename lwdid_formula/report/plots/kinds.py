"""The kinds of `Fit.plot`, and the arguments that each takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..._utils import arguments
from ...errors import FormulaError
from ...inference.analysis import Analysis
from .baseline import baseline
from .cohort_studies import cohort_studies
from .estimates import cohorts, paths
from .event import event_study
from .outcome_paths import gap, trajectories
from .treatment_map import adoption

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "event": (event_study, ("window", "ends", "balanced", "others", "label")),
    "cell": (cohort_studies, ("window", "cohort")),
    "trajectories": (trajectories, ("unit", "cohort")),
    "gap": (gap, ("unit", "cohort")),
    "cohort": (cohorts, ()),
    "path": (paths, ()),
    "adoption": (adoption, ()),
    "baseline": (baseline, ()),
}


def plot(analysis: Analysis, kind: str, ax: Axes | None, **options: Any) -> Any:
    """The axes that were drawn on, or a figure if the plot has several panels."""
    kind = arguments.choice("kind", kind, tuple(_KINDS))
    draw, accepted = _KINDS[kind]
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in accepted:
            kinds = " or ".join(
                repr(other) for other, (_, names) in _KINDS.items() if name in names
            )
            raise FormulaError(
                f"{name}= does not apply to the {kind!r} plot; it goes with "
                f"kind={kinds}."
            )
    return draw(analysis, ax, **given)
