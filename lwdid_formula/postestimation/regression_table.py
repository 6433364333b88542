"""Several fits side by side, through maketables."""

from __future__ import annotations

import inspect
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._utils import checks
from .._utils.checks import require
from .._utils.labels import label_text
from .._utils.notes import some, warn_user
from ..errors import FormulaError, LwdidError
from ..inference.select_effects import table_name
from ..model.results import Fit, state_of
from ..report.labels import effect_name, outcome_name
from ..report.tables.columns import (
    JOINT_TEST,
    LEADS_TESTED,
    FitColumn,
    ForeignColumn,
    TableColumn,
)
from ..report.tables.numbers import decimals
from .subgroups import Subgroups

if TYPE_CHECKING:
    from ..report.tables.etable import Table


_Column = TableColumn | ForeignColumn
# What maketables raises on a bad argument.
_FAILURES = (ValueError, TypeError, KeyError, AttributeError, AssertionError, re.error)
_ROWS_OF_NAMES = [("stats", "Covariates"), ("stats", "Weights")]
_OTHER_ROWS = re.compile(r"(treat|Intercept)$|(Cohort|Period|Event time) ")
_PRE_TREATMENT_MEAN = " The pre-treatment mean is that of the treated units' outcome."


def table(
    fits: Any, *, by: str = "overall", scale: str | None = None, **options: Any
) -> Table:
    """Make a regression table with a column for each fit.

    Beneath the estimates it states each fit's sample, the treated units' mean outcome
    before treatment, the model's options and the pre-trend tests. Its notes have a line
    for each caveat that bears on the numbers.

    Parameters
    ----------
    fits : Fit, list or dict
        The keys of a dict, such as that of `lw.fit_many`, head the columns. Results of
        `lw.twfe`, `lw.synthetic`, pyfixest, linearmodels and statsmodels may stand
        among the fits. The result of `lw.subgroups` gives a column for each level,
        and one for each level's difference from the first.
    by : str, default "overall"
        Adds the rows of `Fit.effects(by)` beneath the overall ATT.
    scale : {"log", "percent", "level"}, optional
        For the fits with `family=poisson`, as in `Fit.effects`.
    **options
        Keywords of `maketables.ETable`, such as `caption`, `tab_label`, `labels`,
        `notes`, `digits` and `model_stats`. Their text is never read as LaTeX or HTML.
        A label must name something in the table or, so that tables can share one
        dictionary, a variable of the fits' data.

    Returns
    -------
    Table
        A `maketables.ETable`. Print it, show it in a notebook, or `export` it as .tex,
        .html, .md or .docx. It needs the `tables` extra.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> table = lw.table({"Mean": fit, "Trend": lw.update(fit, rolling="detrend")})
    >>> [cell.split() for cell in table.df.loc["coef", "treat"]]
    [['0.092', '(0.057)'], ['0.067', '(0.056)']]
    """
    maketables = require("maketables", "tables", "lw.table")
    from ..report.tables.etable import Table

    by = table_name(by)
    _check_keywords(options, maketables)
    if isinstance(fits, Subgroups):
        fits = _levels_and_differences(fits)
    models = _listed(fits)
    if scale is not None and not any(map(_is_ratio, models)):
        raise FormulaError("scale= is for fits with family=poisson, and none is here.")
    columns = [_column(model, by, scale, maketables) for model in models]
    ours = [column for column in columns if isinstance(column, TableColumn)]
    if by != "overall" and not ours:
        raise FormulaError("by= applies to results of lw.fit, and this table has none.")
    try:
        options["model_heads"] = _heads(fits, columns, options)
        made = Table(columns, **_with_defaults(options, columns, ours))
    except LwdidError:
        raise
    except _FAILURES as error:
        raise FormulaError(
            f"maketables cannot make this table: {error} See help(maketables.ETable)."
        ) from None
    if labels := dict(options.get("labels") or {}):
        _refuse_idle_labels(labels, _relabel(made, labels, columns), models)
    made.notes = "\n".join(filter(None, [made.notes, *_caveats(columns)]))
    return made


def _levels_and_differences(subgroups: Subgroups) -> dict[str, Any]:
    fits, name = subgroups.fits, subgroups._column
    columns: dict[str, Any] = {
        f"{name} = {label_text(level)}": fit for level, fit in fits.items()
    }
    for row, fit in enumerate(list(fits.values())[1:]):
        columns[f"({row + 2}) \N{MINUS SIGN} (1)"] = TableColumn(
            subgroups.differences.iloc[[row]].set_axis([effect_name(fit.spec)]),
            outcome_name(fit.spec),
            fixed_effects=FitColumn(state_of(fit).analysis).fixed_effects,
            statistics={"Estimator": "difference"},
        )
    return columns


def _listed(fits: Any) -> list[Any]:
    if isinstance(fits, Mapping):
        given = list(fits.values())
    elif isinstance(fits, Iterable) and not isinstance(fits, (str, pd.DataFrame)):
        given = list(fits)
    else:
        given = [fits]
    if not given:
        raise FormulaError("lw.table needs at least one fit.")
    # pyfixest holds several models in one result
    groups = (each.to_list() if hasattr(each, "to_list") else [each] for each in given)
    return [model for group in groups for model in group]


def _is_ratio(model: Any) -> bool:
    return isinstance(model, Fit) and model.spec._is_poisson


def _column(model: Any, by: str, scale: str | None, maketables: Any) -> _Column:
    if isinstance(model, Fit):
        state = state_of(model)
        analysis = state.analysis.on_scale(scale if _is_ratio(model) else None)
        return FitColumn(analysis, by, state.notes)
    if isinstance(model, TableColumn):
        return model
    if hasattr(model, "_table_column"):
        return model._table_column(by)
    try:
        return ForeignColumn(model, maketables.get_extractor(model))
    except TypeError:
        raise FormulaError(
            "lw.table takes results of lw.fit, lw.synthetic, pyfixest, linearmodels or "
            f"statsmodels, in a list or a dict; it was given a {type(model).__name__}."
        ) from None


def _heads(fits: Any, columns: list[_Column], options: Mapping[str, Any]) -> Any:
    outcomes = [column.__maketables_depvar__ for column in columns]
    heads = options.get("model_heads")
    if isinstance(fits, Mapping):
        if "model_heads" in options:
            raise FormulaError(
                "The dict's keys already head the columns. Pass a list, or leave out "
                "model_heads=."
            )
        heads = [str(key) for key in fits]
        if heads == outcomes and "head_order" not in options:
            return None
        # `fit_many` labels a fit "y, sex = 2", and the outcome has a row of its own.
        for at, (head, outcome) in enumerate(zip(heads, outcomes, strict=False)):
            heads[at] = head.removeprefix(f"{outcome}, ")
    elif not heads:
        heads = [
            column.optional("sample_split") if isinstance(column, ForeignColumn) else ""
            for column in columns
        ]
        return [head or "" for head in heads]
    # great_tables cannot have a heading twice, in different rows
    return [f"{head} " if head in outcomes else head for head in heads]


def _caveats(columns: list[_Column]) -> Iterator[str]:
    """Each once, with the columns that it applies to, and their figures in order."""
    figures: dict[str, dict[str, str]] = defaultdict(dict)
    for number, column in enumerate(columns, 1):
        for line, figure in column.warnings:
            figures[line][f"({number})"] = figure
    for line, at in figures.items():
        *others, last = at.values()
        listed = f"{', '.join(others)} and {last}, in that order" if others else last
        text = f"{line} {listed}." if last else line
        if len(at) < len(columns):
            text = f"Column{'s' * (len(at) > 1)} {', '.join(at)}: {text}"
        yield text


def _relabel(made: Table, labels: dict[Any, str], columns: list[_Column]) -> set[Any]:
    """Apply the labels that maketables passes over, and give the keys that are in use.

    It labels a product's factors but never the product, nor a covariate in a cell.
    """
    terms = {str(term) for c in columns for term in c.__maketables_coef_table__.index}
    used = {name for term in terms for name in (term, *term.split(":"))}
    for term in terms:
        for key in labels:
            if _factors(key) == _factors(term):
                shown = " \N{MULTIPLICATION SIGN} ".join(
                    labels.get(part, part) for part in term.split(":")
                )
                made.df = made.df.rename(index={shown: labels[key]}, level=1)
                used.add(key)
    for column in columns:
        used.add(column.__maketables_depvar__)
        used.update((column.__maketables_fixef_string__ or "").split("+"))
    for row in made.df.index.intersection(_ROWS_OF_NAMES):
        for column, cell in made.df.loc[row].items():
            names = re.split(r", (?![^(]*\))", cell)
            made.df.loc[row, column] = ", ".join(labels.get(n, n) for n in names)
            used.update(names)
    # maketables also labels the variable of C(x)[T.1] and of x::1
    used.update(*(_variables(term) for term in terms if re.search(r"\[|::", term)))
    return used


def _factors(term: Any) -> set[str]:
    """The same for d:post, post*d, d#post and d × post."""
    return {
        part.strip("` ") for part in re.split("[:*#\N{MULTIPLICATION SIGN}]", str(term))
    }


def _variables(term: Any) -> set[str]:
    return set(re.findall(r"\b[^\W\d][\w.]*\b(?!\()", str(term)))


def _refuse_idle_labels(
    labels: dict[Any, str], used: set[Any], models: list[Any]
) -> None:
    """A dictionary may serve several tables, so it may name the data's other variables
    and other tables' rows. One that labels nothing here is a mistake even so.
    """
    fits = [model for model in models if isinstance(model, Fit)]
    known = {str(name) for fit in fits for name in state_of(fit).source.columns}

    def serves_another(key: Any) -> bool:
        names = _variables(key)
        is_term = bool(names) and names <= known
        return is_term or key in known or bool(_OTHER_ROWS.match(str(key)))

    idle = [key for key in labels if key not in used]
    if len(idle) < len(labels):
        idle = [key for key in idle if not serves_another(key)]
    if not idle:
        return
    names = sorted(filter(None, map(str, used - {"-"})))
    nearest = get_close_matches(str(idle[0]), names, n=1)
    message = (
        f"labels= has {some(map(repr, idle))}, which names nothing in this table. "
        f"Remove it, or use one of {some(map(repr, nearest or names), 8)}."
    )
    if fits:
        raise FormulaError(message)
    warn_user("unused-label", message)  # without the data, it may be a shared one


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
    given: dict[str, Any], columns: list[_Column], ours: list[TableColumn]
) -> dict[str, Any]:
    options = dict(given)
    if "coef_fmt" not in options:
        digits = options.pop("digits", None)
        if digits is None:
            digits = decimals([se for each in ours for se in each.effects["std_error"]])
        places = checks.whole_number("digits", digits, 0)
        options["coef_fmt"] = f"b:.{places}f* \n (se:.{places}f)"
        if options.get("notes", "") == "":
            options["notes"] = _legend(options.get("signif_code"))
            if ours and options.get("model_stats") is None:
                options["notes"] += _PRE_TREATMENT_MEAN
    if options.get("model_stats") is None:
        keys = _merged(column.__maketables_default_stat_keys__ for column in columns)
        options["model_stats"] = keys
    keys = options["model_stats"] = list(options["model_stats"])
    if JOINT_TEST in keys and LEADS_TESTED not in keys:
        keys.insert(keys.index(JOINT_TEST) + 1, LEADS_TESTED)
    terms = [list(column.effects.index) for column in ours]
    if any(len(each) > 1 for each in terms) and not options.keys() & {"order", "keep"}:
        options["order"] = _merged(terms)
    return options


def _legend(levels: list[float] | None) -> str:
    from maketables import ETable

    three, two, one = ETable.DEFAULT_SIGNIF_CODE if levels is None else levels
    return (
        f"Standard errors in parentheses. * p < {one}, ** p < {two}, *** p < {three}."
    )


def _merged(lists: Iterable[list[str]]) -> list[str]:
    """All the rows, each after those that precede it in its own column.

    So a lead that the first fit lacks does not come last.
    """
    merged: list[str] = []
    for labels in lists:
        position = len(merged)
        for label in reversed(labels):
            if label in merged:
                position = min(position, merged.index(label))
            else:
                merged.insert(position, label)
    return merged
