"""A fit, or another package's result, as a column in maketables' plug-in format."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._utils.notes import Note
from ...formula import Spec
from ...inference.analysis import Analysis
from ...inference.select_effects import table_of
from ...inference.varying import slope_table
from ...inference.wald import FTest, t_interval
from .. import labels, standard_errors
from ..caveats import Caveat, caveats
from ..labels import named_rows, outcome_name
from ..pretrends import Pretrends
from ..standard_errors import errors_used
from .numbers import p_value, statistic

JOINT_TEST, LEADS_TESTED = "Pre-trend p-value", "Leads tested"


@dataclass(frozen=True, eq=False)
class TableColumn:
    """A result enters `lw.table` if its `_table_column(by)` gives one of these."""

    effects: pd.DataFrame  # as `Fit.effects`, indexed by the rows' labels
    outcome: str
    fixed_effects: Sequence[str]
    # Keyed by their labels, since maketables asks only a table's first model for
    # labels; N and se_type are its own keys. None leaves a row out.
    statistics: Mapping[str, Any]
    warnings: Sequence[Caveat] = ()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        estimate, se, df, pvalue = (
            self.effects[name].to_numpy(float)
            for name in ("estimate", "std_error", "df", "p_value")
        )
        statistic = self.effects.get("statistic", estimate / se)
        columns = {"b": estimate, "se": se, "t": np.asarray(statistic), "p": pvalue}
        for percent in (95, 90):
            low, high = self._interval(estimate, se, df, percent / 100)
            columns |= {f"ci{percent}l": low, f"ci{percent}u": high}
        return pd.DataFrame(columns, pd.Index(self.effects.index, name="Coefficient"))

    def _interval(self, estimate: Any, se: Any, df: Any, level: float) -> Any:
        return t_interval(estimate, se, df, level)

    @property
    def __maketables_depvar__(self) -> str:
        return self.outcome

    @property
    def __maketables_fixef_string__(self) -> str:
        return "+".join(self.fixed_effects)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {
            "vcov_type": self.statistics.get("vcov_type"),
            "clustervar": self.statistics.get("clustervar"),
        }

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [
            key
            for key, value in self.statistics.items()
            if value is not None and key not in ("vcov_type", "clustervar")
        ]

    def __maketables_stat__(self, key: str) -> Any:
        return statistic(self.statistics.get(key))


# Another package's result as a column of a regression table.


_ANNOTATION = "_lwdid_formula"


class _Annotation(NamedTuple):
    statistics: Mapping[str, Any]
    fixed_effects: Sequence[str] = ()
    warnings: Sequence[Caveat] = ()


def annotate(
    result: Any,
    statistics: Mapping[str, Any],
    fixed_effects: Sequence[str],
    warnings: Sequence[Caveat],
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
    def warnings(self) -> Sequence[Caveat]:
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


# A fit as one column of a regression table.


class FitColumn(TableColumn):
    """The overall ATT, and beneath it the effects `by` something else."""

    def __init__(
        self, analysis: Analysis, by: str = "overall", notes: Iterable[Note] = ()
    ) -> None:
        spec, pretrends = analysis.spec, Pretrends(analysis)
        # The transformation removes the unit effects, and each cross-section's
        # constant the period effects.
        super().__init__(
            _effects(analysis, by, spec.level),
            outcome_name(spec),
            _fixed_effects(spec),
            _statistics(analysis, pretrends),
            caveats([*notes, *pretrends.warnings()], analysis.as_fitted),
        )
        self._at_level = partial(_effects, analysis, by) if spec._is_poisson else None

    def _interval(self, estimate: Any, se: Any, df: Any, level: float) -> Any:
        if self._at_level is None:
            return super()._interval(estimate, se, df, level)
        return self._at_level(level)[["conf_low", "conf_high"]].to_numpy().T


def _effects(analysis: Analysis, by: str, level: float) -> pd.DataFrame:
    spec = analysis.spec
    overall = analysis.headline.table(level).set_axis([labels.effect_name(spec)])
    parts = [overall]
    if by != "overall":
        effects = table_of(analysis, by)
        rows = named_rows(effects, analysis.panel, level).set_index("label")
        parts.append(rows.loc[~effects.grouping.anchor, overall.columns])
    return pd.concat([*parts, slope_table(analysis)])


def _sample_statistics(analysis: Analysis) -> dict[str, Any]:
    """The rows that hold for any estimator on the fit's sample."""
    cells, (treated, controls) = analysis.cells, analysis.headline.counts[0]
    cohorts = cells.keys["cohort"][cells.first_spell]
    return {
        "N": analysis.used_panel.nobs,
        "Persons": labels.persons(analysis.used_panel),
        "Treated units": int(treated),
        "Control units": int(controls),
        "Pre-treatment mean": labels.pre_treatment_mean(analysis.used_panel, cohorts),
    }


def describe_twfe(
    result: Any,
    analysis: Analysis,
    notes: Iterable[Note] = (),
    sample: Mapping[str, Any] | None = None,
) -> None:
    """Tell `lw.table` what linearmodels does not know of `lw.twfe`'s regression.

    `sample` replaces the rows that describe the fit's own sample.
    """
    spec = analysis.spec
    statistics = {
        **(sample or _sample_statistics(analysis)),
        "Effects": _per_unit(spec),
        "Estimator": "TWFE",
        "Weights": spec.weights,
        "Subset": spec.subset,
        "se_type": f"by: {spec.cluster or spec.unit}",
    }
    annotate(result, statistics, _fixed_effects(spec), caveats(notes))


def _per_unit(spec: Spec) -> str | None:
    return spec._dose and f"per unit of {labels.effect_name(spec)}"


def _fixed_effects(spec: Spec) -> tuple[str, str]:
    """Named as fixest names them."""
    return spec.unit, "^".join((*(spec.region or ()), spec.time))


def _statistics(analysis: Analysis, pretrends: Pretrends) -> dict[str, Any]:
    spec = analysis.spec
    used, has_controls = errors_used(analysis), analysis.cells.design.has_controls.any()
    covariates = dict.fromkeys((*spec.covariates, *(spec.ps or ())))
    return {
        **_sample_statistics(analysis),
        "Scale": labels.scale_name(analysis.headline),
        "Effects": _per_unit(spec),
        "Transformation": spec.rolling,
        "Estimator": spec.estimator.upper(),
        "Control group": labels.control_name(spec) if has_controls else "smaller doses",
        "Covariates": ", ".join(covariates) or None,
        "Weights": spec.weights,
        **{option.label: option.brief for option in labels.stated_options(spec)},
        "se_type": standard_errors.with_clusters(analysis),
        "Borrowed variance": "yes" if used.borrowed else None,
        **_pretrend_rows(pretrends),
        "vcov_type": used.label,
        "clustervar": used.clustered_by,
    }


def _pretrend_rows(pretrends: Pretrends) -> dict[str, str | None]:
    def shown(test: FTest | Exception) -> str | None:
        return p_value(test.pvalue) if isinstance(test, FTest) else None

    return {
        JOINT_TEST: shown(pretrends.joint),
        LEADS_TESTED: pretrends.leads,
        f"{pretrends.drift_name.capitalize()} p-value": shown(pretrends.drift),
    }
