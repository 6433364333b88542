"""From a formula's text and keywords to a `Spec`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

from .._utils.notes import Notes
from ..errors import FormulaError
from .hints import refuse_command, refuse_fixest
from .index import read_index
from .options import BY_NAME, write_option
from .rules import Conflict, first_conflict
from .settings import (
    Named,
    Setting,
    collect,
    option_items,
    read_keywords,
    read_options,
    read_value,
)
from .spec import DEFAULTS, Spec
from .terms import WithMainEffects, factors, read_controls, read_factor, read_treatment
from .text import MAX_FORMULA_LENGTH, Span, unquoted

# Stata's `if condition` and `[aw=weight]`, which stand before the comma.


# After an operand and before another, so that a column may still be named if.
_IF = re.compile(r"(?<=[^\s~+:*|^])\s*(?<![\w.])if(?![\w.])(?=\s*(?:[^\s+:*|^~]|~))")
_WEIGHT = re.compile(r"(?i)\[\s*(?P<kind>[apif]?)(?:w|weights?)\s*=(?P<value>.*)\]")


def take_clauses(model: Span) -> tuple[Span, list[Named]]:
    """The model with its clauses blanked out, and the options that they stand for."""
    settings: list[Named] = []
    for group in re.finditer(r"\[_*\]", model.outline()):
        clause = Span(model.source, *(model.start + at for at in group.span()))
        if weight := _WEIGHT.fullmatch(clause.text):
            if weight["kind"].lower() == "f":
                raise clause.error(
                    "Frequency weights would count one unit as many independent ones. "
                    f"To weight the units, write [aw={weight['value'].strip()}]."
                )
            value = clause.part(*weight.span("value"))
            settings += read_value(BY_NAME["weights"], value, clause)
            model = _blanked(model, clause)
    if keyword := _find_if(model):
        clause = model.part(keyword.start(), _end_of_condition(model, keyword))
        settings += read_value(BY_NAME["subset"], clause.part(len("if")), clause)
        model = _blanked(model, clause)
    return model.part(0), settings


def _find_if(model: Span) -> re.Match[str] | None:
    outline = model.outline()
    return _IF.search(outline, outline.find("~") + 1)


def _end_of_condition(model: Span, keyword: re.Match[str]) -> int | None:
    """A condition that comes before the unit and the time ends at the last bar."""
    outline = model.outline()
    if "|" in outline[: keyword.start()] or "|" not in outline:
        return None
    return outline.rindex("|")


def _blanked(model: Span, clause: Span) -> Span:
    """Spaces keep every other piece in its place, for the carets."""
    before, after = model.source[: clause.start], model.source[clause.stop :]
    return Span(before + " " * len(clause.text) + after, model.start, model.stop)


# outcome ~ treatment [+ covariate ...] | unit + time [, option=value ...]


_SHAPE = "A formula reads 'outcome ~ treatment + covariates | unit + time, options'."


def parse(formula: str | Spec, /, **options: Any) -> Spec:
    """Read a formula, without data.

    Parameters
    ----------
    formula : str or Spec
        ``outcome ~ treatment + covariates | unit + time, option=value``.
    **options
        Any option of `fit`. A keyword wins over the formula, and None gives the
        option's default.

    Returns
    -------
    Spec
        The specification. ``parse(str(spec)) == spec``.

    Raises
    ------
    FormulaError
        If the formula cannot be read, or its options do not fit together. The message
        points at the place.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> spec = lw.parse("y ~ d | state + year [aw=pop], rolling(detrend)", vce="hc3")
    >>> print(spec)
    y ~ d | state + year, rolling=detrend, vce=hc3, weights=pop
    >>> print(lw.parse(spec, rolling=None, subset="year > 1990"))
    y ~ d | state + year if year > 1990, vce=hc3, weights=pop
    """
    values = (formula, *options.values())
    if all(type(value) in (str, int, float, bool, type(None)) for value in values):
        return _remembered(formula, **options)
    return _parse_one(formula, **options)


def _parse_one(formula: str | Spec, /, **options: Any) -> Spec:
    outcomes, specs = _parse(formula, options)
    if len(specs) > 1:
        total = " + ".join(spec.outcome for spec in specs)
        raise outcomes.error(
            "A fit has one outcome. For a fit of each, give this formula to "
            f"lw.fit_many. For their sum, write I({total})."
        )
    return specs[0]


# A simulation fits one formula thousands of times, and a Spec cannot be changed.
_remembered = lru_cache(maxsize=64, typed=True)(_parse_one)


def take_split(formula: str | Spec) -> tuple[str | Spec, str | None]:
    """The formula without fixest's `split=~sex`, and what it splits by."""
    whole = _text_of(formula)
    _, *tail = whole.split(",", most=1)
    for item in option_items(tail[0]) if tail else ():
        if found := re.fullmatch(r"(?is)split\s*(?:=(.+)|\((.+)\))", item.text):
            value = unquoted((found[1] or found[2]).strip().removeprefix("~").strip())
            return _blanked(whole, item).text, value
    return formula, None


def parse_outcomes(formula: str | Spec, /, **options: Any) -> list[Spec]:
    """One specification for each outcome of `y1 + y2 ~` or `c(y1, y2) ~`."""
    return _parse(formula, options)[1]


def revise(spec: Spec, options: Mapping[str, Any], notes: Notes) -> Spec:
    """Like `parse(spec, **options)`, but drop inherited options that cannot apply."""
    keywords = read_keywords(options)
    clusters_anew = "cluster" in keywords and keywords["cluster"].value is not None
    if (
        clusters_anew
        and "vce" not in keywords
        and spec.vce
        and not spec._variance.takes_cluster
    ):
        spec = _drop(spec, Conflict("vce", "cluster= implies vce=cluster"), notes)
    spec = _set(spec, keywords)
    while conflict := first_conflict(spec):
        if (
            conflict.option in keywords
            or conflict.option == "repeated"  # without it the data are no panel
            or getattr(spec, conflict.option) == DEFAULTS[conflict.option]
        ):
            raise _error(conflict, spec, keywords)
        spec = _drop(spec, conflict, notes)
    return spec


def _parse(formula: str | Spec, options: Mapping[str, Any]) -> tuple[Span, list[Spec]]:
    """The left-hand side as it was written, and a specification for each outcome."""
    whole = _text_of(formula)
    refuse_command(whole)
    model, *tail = whole.split(",", most=1)
    model, clauses = take_clauses(model)
    left, right = _halves(model, "~", r"~")
    terms, index = _halves(right, "|", r"\|")
    refuse_fixest(left, terms, index)
    outcomes = _read_outcomes(left)
    spec = _read_model(outcomes[0], terms, index)
    settings = collect([*clauses, *(read_options(tail[0]) if tail else ())])
    keywords = read_keywords(options)
    spec = _without_main_effects(_set(_set(spec, settings), keywords))
    if conflict := first_conflict(spec):
        raise _error(conflict, spec, settings | keywords)
    return left, [replace(spec, outcome=outcome) for outcome in outcomes]


def _text_of(formula: str | Spec) -> Span:
    # A Spec goes through its text, so that one built by hand meets every check.
    if not isinstance(formula, str | Spec):
        raise FormulaError(
            f"The formula must be text, not {type(formula).__name__}. {_SHAPE}"
        )
    text = str(formula)
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"A formula may be at most {MAX_FORMULA_LENGTH:,} characters long."
        )
    return Span.of(text)


def _read_outcomes(left: Span) -> list[str]:
    parts = left.split(r"\+")
    listed = re.fullmatch(r"(?:c|cbind)\s*\((_*)\)", left.outline())
    if listed and "," in left.part(*listed.span(1)).outline():
        parts = left.part(*listed.span(1)).split(",")
    outcomes = [read_factor(part) for part in parts]
    if len(set(outcomes)) < len(outcomes):
        raise left.error("An outcome is named twice here.")
    return outcomes


def _read_model(outcome: str, terms: Span, after_bar: Span) -> Spec:
    treatment, *controls = terms.split(r"\+", most=1)
    covariates, varying = read_controls(controls[0]) if controls else ((), ())
    index = read_index(after_bar)
    return Spec(
        outcome=outcome,
        treatment=read_treatment(treatment),
        covariates=covariates,
        varying=varying,
        unit="^".join(index.unit),
        time=index.time,
        region=index.region,
        unit_columns=index.unit if len(index.unit) > 1 else None,
    )


def _without_main_effects(spec: Spec) -> Spec:
    """The textbook's `d + post + d:post`, in any order, is `d*post`."""
    terms = {
        frozenset(factors(term)): term for term in (spec.treatment, *spec.covariates)
    }
    treatment = frozenset(factors(spec.treatment))
    for pair, product in terms.items():
        whole = {pair, *(frozenset({factor}) for factor in pair)}
        if len(pair) != 2 or not (treatment <= pair and whole <= set(terms)):
            continue
        # Where an option gives the timing, d + x + d:x has two covariates.
        is_timed = spec.gvar is not None or spec.post not in (None, *pair)
        if treatment == pair or not is_timed:
            others = [term for key, term in terms.items() if key not in whole]
            product = WithMainEffects(product)
            return replace(spec, treatment=product, covariates=tuple(others))
    return spec


def _halves(span: Span, sign: str, pattern: str) -> list[Span]:
    parts = span.split(pattern)
    if len(parts) == 1:
        raise span.error(f"The {sign} is missing. {_SHAPE}")
    if len(parts) > 2:
        raise parts[2].error(f"There is more than one {sign}. {_SHAPE}")
    return parts


def _set(spec: Spec, settings: Mapping[str, Setting]) -> Spec:
    values = {
        name: DEFAULTS[name] if new.value is None else new.value
        for name, new in settings.items()
    }
    if (
        "cluster" in values
        and "vce" not in values
        and spec.cluster is not None
        and spec.vce == "cluster"
    ):
        # it was only implied by the cluster= that is being replaced
        values["vce"] = None
    return _with_implied_vce(replace(spec, **values)) if values else spec


def _with_implied_vce(spec: Spec) -> Spec:
    if spec.cluster is not None and spec.vce is None:
        return replace(spec, vce="cluster")
    return spec


def _drop(spec: Spec, conflict: Conflict, notes: Notes) -> Spec:
    name = conflict.option
    notes.add(
        "dropped-option",
        (
            f"The earlier {write_option(name, getattr(spec, name))} was dropped: "
            f"{conflict.reason}."
        ),
        warn=name in ("weights", "cluster"),
    )
    return _with_implied_vce(replace(spec, **{name: DEFAULTS[name]}))


def _error(
    conflict: Conflict, spec: Spec, settings: Mapping[str, Setting]
) -> FormulaError:
    place = (
        settings[conflict.option].span
        if conflict.option in settings
        else Span.of(str(spec))
    )
    return place.error(f"These options do not fit together: {conflict.reason}.")
