"""Several fits side by side, through maketables."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from .._utils import arguments
from .._utils.extras import require
from ..errors import FormulaError, LwdidError
from ..inference.aggregate import BY
from ..model.results import Fit, state_of
from ..report.labels import decimals
from ..report.tables.plugin import FitColumn

if TYPE_CHECKING:
    import pandas as pd

    from ..report.tables.etable import Table


def table(fits: Any, *, by: str = "overall", **options: Any) -> Table:
    """A regression table with a column for each fit: print it, show it in a notebook,
    or `export` it.

    `fits` is a fit, a list of them, or a dict whose keys head the columns; results of
    pyfixest, linearmodels and statsmodels may stand among them. `by` adds the rows of
    `effects(by)` beneath the headline. Other keywords are those of `maketables.ETable`,
    such as `caption`, `labels`, `notes` and `digits`; their text is never read as LaTeX
    or HTML.
    """
    maketables = require("maketables", "tables", "lw.table")
    from ..report.tables.etable import Table

    by = arguments.choice("by", by, BY)
    _check_keywords(options, maketables)
    if isinstance(fits, Mapping):
        if "model_heads" in options:
            raise FormulaError(
                "The dict's keys already head the columns. Pass a list, or leave out "
                "model_heads=."
            )
        options["model_heads"] = [str(head) for head in fits]
    models = [
        FitColumn(state_of(fit).analysis, by) if isinstance(fit, Fit) else fit
        for fit in _listed(fits, maketables)
    ]
    # great_tables cannot have a heading twice, in different rows
    if "model_heads" in options:
        outcomes = {
            model.__maketables_depvar__
            for model in models
            if isinstance(model, FitColumn)
        }
        options["model_heads"] = [
            f"{head} " if head in outcomes else head
            for head in options["model_heads"] or ()
        ] or None
    ours = [
        model.__maketables_coef_table__
        for model in models
        if isinstance(model, FitColumn)
    ]
    if by != "overall" and not ours:
        raise FormulaError("by= applies to results of lw.fit, and this table has none.")
    try:
        return Table(models, **_with_defaults(options, ours))
    except LwdidError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        AssertionError,
        re.error,
    ) as error:
        raise FormulaError(
            f"maketables cannot make this table: {error} See help(maketables.ETable)."
        ) from None


def _listed(fits: Any, maketables: Any) -> list[Any]:
    several = (
        isinstance(fits, Iterable)
        and not isinstance(fits, str)
        and not hasattr(fits, "columns")
    )
    models = (
        list(fits.values())
        if isinstance(fits, Mapping)
        else list(fits)
        if several
        else [fits]
    )
    if not models:
        raise FormulaError("lw.table needs at least one fit.")
    for model in models:
        try:
            if not hasattr(model, "to_list"):  # pyfixest's several models in one
                maketables.get_extractor(model)
        except TypeError:
            raise FormulaError(
                "lw.table takes results of lw.fit, pyfixest, linearmodels or "
                "statsmodels, in a list or a dict; it was given a "
                f"{type(model).__name__}."
            ) from None
    return models


def _check_keywords(options: Mapping[str, Any], maketables: Any) -> None:
    """maketables would ignore a misspelled one."""
    known = {
        name
        for kind in (maketables.ETable, maketables.MTable)
        for name in inspect.signature(kind).parameters
    }
    known -= {"models", "df", "kwargs", "rgroup_display"}
    for name in options:
        if name not in known:
            nearest = "".join(
                f" Did you mean {match}=?"
                for match in get_close_matches(name, known, n=1)
            )
            raise FormulaError(
                f"lw.table has no keyword {name}=; it takes those of "
                f"maketables.ETable.{nearest}"
            )


def _with_defaults(
    options: dict[str, Any], coefficients: list[pd.DataFrame]
) -> dict[str, Any]:
    options = dict(options)
    if "coef_fmt" not in options:
        digits = options.pop("digits", None)
        if digits is None:
            digits = decimals([se for frame in coefficients for se in frame["se"]])
        places = arguments.whole_number("digits", digits, 0)
        options["coef_fmt"] = f"b:.{places}f* \n (se:.{places}f)"
    if any(len(frame) > 1 for frame in coefficients) and not options.keys() & {
        "order",
        "keep",
    }:
        options["order"] = _merged(coefficients)
    return options


def _merged(coefficients: list[pd.DataFrame]) -> list[str]:
    """All the terms, in an order that keeps each fit's own: a lead that the first fit
    lacks does not come last.
    """
    order: TopologicalSorter[str] = TopologicalSorter()
    for frame in coefficients:
        for earlier, later in pairwise(frame.index):
            order.add(later, earlier)
    return list(order.static_order())
