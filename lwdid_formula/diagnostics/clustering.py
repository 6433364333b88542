"""At which level to cluster, and whether to bootstrap."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Bools, Floats, Ints
from .._utils.notes import Notes, cause_of, counted
from ..data.columns import factorize
from ..errors import DataError, EstimationError, FormulaError
from ..inference.analysis import by_unit
from ..inference.wald import f_tail
from ..model.results import Fit, state_of
from ..model.support import checks_support
from ..postestimation.refits import Refits
from ..report.result import Result
from ..report.tables import Block, as_text, fixed, grid
from ._shared import ALPHA, holm

_ENOUGH, _VERY_FEW = 20, 10
_MOST_MIXED = 0.05
_NOTHING_EXAMINED = (
    "No level coarser than {unit} was examined, so this does not say whether to "
    "cluster. Name the columns by which treatment may have been assigned, as in "
    "clustering(fit, ['region'])."
)


@dataclass(frozen=True, repr=False, eq=False)
class Clustering(Result):
    """The result of `clustering`.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate `cluster`, and one for the unit, with the numbers and
        sizes of its clusters and the overall ATT's `std_error` at that level.
    cluster : str
        The recommended column. It is the unit's own if nothing calls for a coarser one.
    bootstrap : bool
        Whether the clusters are so few or so unequal that `Fit.wildboot` should give
        the p-value.
    notes : tuple of str
    verdict : str
    """

    table: pd.DataFrame
    cluster: str
    bootstrap: bool


@checks_support
def clustering(fit: Fit, candidates: str | Iterable[str] | None = None) -> Clustering:
    """Recommend a level of clustering: the one at which treatment was assigned.

    Parameters
    ----------
    fit : Fit
        The result of `lw.fit`.
    candidates : str or list of str, optional
        Columns that are constant within a unit. By default, the fit's own cluster;
        if it has none, nothing is examined.

    Returns
    -------
    Clustering

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> lw.diagnostics.clustering(fit, "region").cluster
    'state'
    """
    spec, analysis = state_of(fit).spec, by_unit(state_of(fit).analysis)
    notes, refits = Notes(), Refits(fit)
    treated, control = analysis.cells.arms(analysis.cells.first_spell)
    used = treated | control
    names = _names(candidates, spec.cluster, spec.unit)
    codes = {
        name: code
        for name in names
        if (code := _codes(name, used, fit, notes)) is not None
    }
    if len(codes) == 1 < len(names):
        raise EstimationError(
            " ".join(["No candidate can be examined.", *notes.sentences])
        )
    panel = analysis.panel
    assigned = panel.cohort if panel.dose is None else panel.treatment.sum(axis=1)
    # Units with unequal doses are controls for one another.
    sides = treated[used], control[used] | panel.doses_differ
    rows = [
        {"cluster": name, **_describe(code, assigned[used], *sides)}
        | {
            "nested_in": _nested_in(name, codes),
            "std_error": _std_error(name, fit, refits),
        }
        for name, code in codes.items()
    ]
    table = pd.DataFrame(rows)
    table["p_grouped"] = holm(table["p_grouped"])
    best, reason = _choose(table)
    bootstrap, advice = _inference(best, fit)
    if len(table) == 1:
        reason = _NOTHING_EXAMINED.format(unit=spec.unit)
        advice = advice if bootstrap else ""
    return Clustering(
        table,
        best["cluster"],
        bootstrap,
        notes=notes.sentences + refits.notes,
        verdict=f"{reason} {advice}".strip(),
        _title=f"Levels of clustering for {spec.outcome}; the fit's standard error is "
        f"{as_text(fit.se)}",
        _body=_body(table, spec.unit),
    )


def _names(candidates: Any, own: str | None, unit: str) -> list[str]:
    if candidates is None:
        candidates = [own or unit]
    names = (
        list(candidates)
        if isinstance(candidates, Iterable) and not isinstance(candidates, str)
        else [candidates]
    )
    if isinstance(candidates, pd.DataFrame | Mapping) or not all(
        isinstance(name, str) for name in names
    ):
        raise FormulaError(
            "candidates must be a column's name or a list of names, such as "
            "['state', 'region']."
        )
    return [*dict.fromkeys(name for name in names if name != unit), unit]


def _codes(name: str, used: Bools, fit: Fit, notes: Notes) -> Ints | None:
    if name == fit.spec.unit:
        return np.arange(used.sum())
    try:
        code = factorize(state_of(fit).unit_values(name), name)[0][used]
    except DataError as reason:
        notes.add("not-a-cluster", f"{name} cannot be the cluster. {cause_of(reason)}")
        return None
    if np.any(code < 0):
        notes.add(
            "not-a-cluster",
            f"{name} cannot be the cluster. It is missing for "
            f"{counted(int(np.sum(code < 0)), 'unit')}.",
        )
        return None
    return np.unique(code, return_inverse=True)[1]


def _describe(
    code: Ints, cohort: Floats, treated: Bools, control: Bools
) -> dict[str, Any]:
    """Under dose(x), each unit's total dose stands for its `cohort`."""
    sizes, with_treated = np.bincount(code), np.bincount(code, treated) > 0
    mixed = pd.Series(cohort).groupby(code).nunique().to_numpy() > 1
    return {
        "n_clusters": len(sizes),
        "n_treated": int(with_treated.sum()),
        "n_control": len(np.unique(code[control])),
        "size_min": int(sizes.min()),
        "size_median": float(np.median(sizes)),
        "size_mean": float(sizes.mean()),
        "size_max": int(sizes.max()),
        "size_cv": float(sizes.std() / sizes.mean()),
        "treatment_varies": bool(mixed.any()),
        "share_mixed": float(mixed[with_treated].mean()),
        "p_grouped": _grouped_p(code, cohort.astype(float)) if mixed.any() else np.nan,
    }


def _grouped_p(code: Ints, cohort: Ints) -> float:
    """The F test that adoption dates are no more alike within clusters than across."""
    sizes = np.bincount(code)
    if len(sizes) < 2:
        return np.nan
    means = (np.bincount(code, cohort) / sizes)[code]
    df = (len(sizes) - 1, len(code) - len(sizes))
    return f_tail(means.var() / df[0] / (np.var(cohort - means) / df[1]), *df)


def _nested_in(name: str, codes: dict[str, Ints]) -> str:
    own = codes[name]
    holds = (
        other
        for other, code in codes.items()
        if len(np.unique(own * (code.max() + 1) + code)) == own.max() + 1
    )
    return ", ".join(other for other in holds if other != name)


def _std_error(name: str, fit: Fit, refits: Refits) -> float:
    vce = fit.spec.vce if fit.spec._variance.takes_cluster else "cluster"
    result = refits.with_options(
        f"cluster={name}", cluster=None if name == fit.spec.unit else name, vce=vce
    )
    return np.nan if result is None else result.se


def _choose(table: pd.DataFrame) -> tuple[pd.Series, str]:
    """The coarsest level within which treatment does not vary.

    Failing that, a level with enough clusters within which it varies little.
    """
    unit = table.iloc[-1]
    coarser = table[table["n_clusters"] < unit["n_clusters"]].sort_values(
        "n_clusters", kind="stable"
    )
    assigned = coarser[coarser["share_mixed"] < _MOST_MIXED]
    several = assigned[assigned[["n_treated", "n_control"]].min(axis=1) > 1]
    if len(assigned):
        best = several.iloc[0] if len(several) else assigned.iloc[-1]
        return (
            best,
            f"Cluster by {best['cluster']}, the level at which treatment was assigned.",
        )
    grouped = coarser[
        (coarser["p_grouped"] < ALPHA) & (coarser["n_clusters"] >= _ENOUGH)
    ]
    if len(grouped):
        best = grouped.iloc[0]
        return (
            best,
            f"Cluster by {best['cluster']}: treatment varies within it, but is more "
            "alike there than by chance.",
        )
    return (
        unit,
        f"No candidate calls for a coarser level than {unit['cluster']}. Serial "
        "correlation needs no clustering, since each unit enters a regression once.",
    )


def _inference(best: pd.Series, fit: Fit) -> tuple[bool, str]:
    """Whether to bootstrap, and the advice on standard errors at this level."""
    variance, clusters = fit.spec._variance, int(best["n_clusters"])
    by_unit = best["cluster"] == fit.spec.unit
    fewer = min(best["n_treated"], best["n_control"])
    if by_unit and (variance.classical or variance.adaptive):
        return False, "There is no need to cluster or to bootstrap."
    if fit.spec._estimator.matching and not by_unit:
        return False, "Matching has no clustered errors, so use estimator=ipwra."
    if fewer < 2:
        return False, (
            "But the treated or the controls form a single cluster, whose variance no "
            "residual or bootstrap can show. vce=adaptive borrows it from the other "
            f"clusters. Or make {best['cluster']} the unit, with repeated=mean."
        )
    if variance.adaptive:
        return False, "Keep vce=adaptive, which allows for few or unequal clusters."
    call = "wildboot(weights='webb')" if clusters < _VERY_FEW else "wildboot()"
    remedy = f"use vce=adaptive, or take the p-value from {call}."
    if clusters < _ENOUGH:
        return True, f"With only {clusters} clusters, {remedy}"
    if best["size_cv"] > 1:
        return True, f"The clusters are very unequal in size, so {remedy}"
    if fewer < _VERY_FEW:
        side = "treated" if fewer == best["n_treated"] else "control"
        return False, (
            f"Only {fewer} of the {clusters} clusters hold {side} units, so prefer "
            "vce=adaptive or ritest()."
        )
    return False, f"With {clusters:,} clusters there is no need to bootstrap."


def _body(table: pd.DataFrame, unit: str) -> list[Block]:
    columns = {
        "Level": table["cluster"],
        "Clusters": table["n_clusters"],
        "Treated": table["n_treated"],
        "Control": table["n_control"],
        "Sizes": map("{}-{}".format, table["size_min"], table["size_max"]),
        "CV": fixed(table["size_cv"], 2),
        "Mixed": map("{:.0%}".format, table["share_mixed"]),
        "Std. err.": table["std_error"],
    }
    nested = table[(table["nested_in"] != "") & (table["cluster"] != unit)]
    return [
        grid(columns),
        "CV: the standard deviation of the clusters' sizes over their mean.",
        "Mixed: the share of treated clusters within which treatment or its date "
        "varies.",
        *map("{} is nested in {}.".format, nested["cluster"], nested["nested_in"]),
    ]
