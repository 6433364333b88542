"""outcome ~ treatment [+ covariate ...] | unit + time [, option=value ...]"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._utils.notes import Notes
from ..errors import FormulaError
from .algebra import read_factor, read_terms, read_treatment
from .options import Setting, read_keywords, read_options, write_option
from .rules import Conflict, first_conflict
from .spec import DEFAULTS, Spec
from .text import MAX_FORMULA_LENGTH, Span, read_name

_SHAPE = "A formula reads 'outcome ~ treatment + covariates | unit + time, options'."


def parse(formula: str | Spec, /, **options: Any) -> Spec:
    """Read a formula, without data.

    Every option is also a keyword, which wins over the formula; `None` gives the
    option's default. `parse(str(spec)) == spec`.
    """
    model, settings = _read(formula)
    keywords = read_keywords(options)
    spec = _set(_set(model, settings), keywords)
    if conflict := first_conflict(spec):
        raise _error(conflict, spec, settings | keywords)
    return spec


def revise(spec: Spec, options: Mapping[str, Any], notes: Notes) -> Spec:
    """Like `parse(spec, **options)`, but an inherited option that can no longer apply
    is dropped.
    """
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
            or getattr(spec, conflict.option) == DEFAULTS[conflict.option]
        ):
            raise _error(conflict, spec, keywords)
        spec = _drop(spec, conflict, notes)
    return spec


def _read(formula: str | Spec) -> tuple[Spec, dict[str, Setting]]:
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
    model, *options = Span.of(text).split(",", most=1)
    return _read_model(model), read_options(options[0]) if options else {}


def _read_model(model: Span) -> Spec:
    outcome, right = _halves(model, "~", r"~")
    terms, index = _halves(right, "|", r"\|")
    treatment, *covariates = terms.split(r"\+", most=1)
    unit, time = _read_index(index)
    return Spec(
        outcome=read_factor(outcome),
        treatment=read_treatment(treatment),
        covariates=read_terms(covariates[0]) if covariates else (),
        unit=unit,
        time=time,
    )


def _halves(span: Span, sign: str, pattern: str) -> list[Span]:
    parts = span.split(pattern)
    if len(parts) == 1:
        raise span.error(f"The {sign} is missing. {_SHAPE}")
    if len(parts) > 2:
        raise parts[2].error(f"There is more than one {sign}. {_SHAPE}")
    return parts


def _read_index(index: Span) -> tuple[str, str]:
    parts = index.split(r"\+")
    if len(parts) != 2:
        raise index.error(
            "After the | come exactly two columns, the unit and then the time: | "
            "state + year."
        )
    if "=" in parts[1].outline():
        raise parts[1].error("A comma must come before the options.")
    unit, time = read_name(parts[0], "the unit"), read_name(parts[1], "the time")
    if unit == time:
        raise index.error("The unit and the time must be different columns.")
    return unit, time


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
    return (
        replace(spec, vce="cluster")
        if spec.cluster is not None and spec.vce is None
        else spec
    )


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
