"""Another package's result as a column of a regression table."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .figures import statistic

_ANNOTATION = "_lwdid_formula"


class _Annotation(NamedTuple):
    statistics: Mapping[str, Any]
    fixed_effects: Sequence[str] = ()
    warnings: Sequence[str] = ()


def annotate(
    result: Any,
    statistics: Mapping[str, Any],
    fixed_effects: Sequence[str],
    warnings: Sequence[str],
) -> None:
    """Record, for `lw.table`, what we know of a result that we had a library make."""
    setattr(result, _ANNOTATION, _Annotation(statistics, fixed_effects, warnings))


@dataclass(frozen=True, eq=False)
class ForeignColumn:
    """What maketables' own `extractor` reads of the result, with a few repairs."""

    result: Any
    extractor: Any

    @property
    def _known(self) -> _Annotation:
        return getattr(self.result, _ANNOTATION, _Annotation({}))

    @property
    def warnings(self) -> Sequence[str]:
        return self._known.warnings

    @property
    def statistics(self) -> dict[str, Any]:
        """Those that the extractor lacks."""
        return dict(self._known.statistics) or {"Weights": _weights(self.result)}

    def optional(self, method: str) -> Any:
        """The answer of a method that an extractor need not have."""
        return getattr(self.extractor, method, lambda _: None)(self.result)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.extractor.coef_table(self.result)

    @property
    def __maketables_depvar__(self) -> str:
        """The extractor fails on a `PanelOLS` result that has no formula."""
        dependent = getattr(getattr(self.result, "model", None), "dependent", None)
        if names := getattr(dependent, "vars", None):
            return str(names[0]).replace("`", "")
        return self.extractor.depvar(self.result)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """maketables would mark pyfixest's "state + year" as absent, for its spaces."""
        if self._known.fixed_effects:
            return "+".join(self._known.fixed_effects)
        fixed_effects = self.extractor.fixef_string(self.result)
        return fixed_effects and re.sub(r"\s*\+\s*", "+", fixed_effects)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return self.optional("vcov_info")

    @property
    def __maketables_var_labels__(self) -> dict[str, str] | None:
        return self.optional("var_labels")

    @property
    def __maketables_stat_labels__(self) -> dict[str, str] | None:
        return self.optional("stat_labels")

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        from maketables import ETable

        ours = [key for key, value in self.statistics.items() if value is not None]
        if self._known.statistics:
            return ours
        theirs = self.optional("default_stat_keys")
        return [*(ETable.DEFAULT_MODEL_STATS if theirs is None else theirs), *ours]

    def __maketables_stat__(self, key: str) -> Any:
        value = statistic(self.statistics.get(key))
        return self.extractor.stat(self.result, key) if value is None else value


def _weights(result: Any) -> str | None:
    """Their name if pyfixest has it; linearmodels and statsmodels keep only values."""
    if name := getattr(result, "_weights_name", None):
        return str(name)
    weights = getattr(getattr(result, "model", None), "weights", None)
    for wrapper in ("values2d", "ndarray"):
        weights = getattr(weights, wrapper, weights)
    return "yes" if isinstance(weights, np.ndarray) and np.ptp(weights) > 0 else None
