"""What other programs accept and we do not, answered with the formula to write."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ..errors import FormulaError
from .settings import read_options
from .terms import read_terms
from .text import TOKEN, Span, unquoted

_COMMAND = re.compile(r"(csdid2?|lwdid)\s+(?=[\w`])")
_REGRESSION = re.compile(
    r"(reg(ress|hdfe)?|areg|xtreg|(xt)?h?didregress|did_imputation|did_multiplegt\w*"
    r"|eventstudyinteract|jwdid)\s+(?=[\w`(])"
)
_CALL = re.compile(r"(\w+)\s*\((_*)\)")
_SLOPES = (  # fixest's, and reghdfe's in either order
    re.compile(r"(?P<group>.+?)\[+(?P<time>[^]]+)\]+"),
    re.compile(r"(?:i\.)?(?P<group>[^#]+)##?c\.(?P<time>[^#]+)"),
    re.compile(r"c\.(?P<time>[^#]+)##?(?:i\.)?(?P<group>[^#]+)"),
)
_CLAUSES = r"\s(?=if\b|in\s+[-\dfl]\w*(?:\s*/|\s*$|\s*\[))|(?=\[)"
# Each method of csdid: our estimator, and what we lack if it is only the nearest.
_CSDID_METHODS = {
    "reg": ("ra", ""),
    "dripw": ("aipw", ""),
    "stdipw": ("ipw", ""),
    "ipwra": ("ipwra", ""),
    "ipw": ("ipw", "method(ipw), Abadie's IPW with weights that are not normalised"),
    "drimp": ("aipw", "method(drimp), which fits the propensity score by tilting"),
}
_EVENT_STUDY = 'Then fit.effects("event") is the event study.'


def refuse_command(whole: Span) -> None:
    """A whole Stata command. Those of `csdid` and `lwdid` are translated."""
    command = _COMMAND.match(whole.text) or _REGRESSION.match(whole.text)
    if not command or re.search("~(?!=)", whole.split(r"\bif\b|,")[0].outline()):
        return
    if command.re is _REGRESSION:
        raise whole.part(0, command.end()).error(
            f"{command[1]} is a Stata command, for another estimator. For ours, write "
            "the outcome, the treatment, the unit and the time like this: "
            "y ~ treat | id + year, cluster=state"
        )
    head, *tail = whole.part(command.end()).split(",", most=1)
    variables, *clauses = head.split(_CLAUSES)
    outcome, *names = variables.split(r"\s+")
    given = _stata_options(tail[0]) if tail else {}
    unit = _pop_value(given, "ivar", "i")
    time = _pop_value(given, "tvar", "time", "t") or "time"
    remarks = []
    if ranges := [each.text for each in names if re.search(r"[*?]|\w-\w", each.text)]:
        remarks.append(f"Add the columns of {' '.join(ranges)} one by one.")
    covariates = [_term(each.text) for each in names if each.text not in ranges]
    treatment = "1"
    if command[1] == "lwdid":
        if "gvar" not in given and covariates:
            treatment = covariates.pop(0)
        remarks += _as_lwdid(given, bool(covariates))
    else:
        covariates = _in_base_period(covariates)
        remarks += _as_csdid(given, bool(covariates))
    if unit is None:
        given["repeated"] = "repeated=pool"
        remarks.append(
            "Without ivar() the rows are repeated cross-sections, which we average "
            "within units: for unit, name the place that is treated, such as the state."
        )
    for rows in [each for each in clauses if re.match(r"in\s", each.text)]:
        clauses.remove(rows)
        remarks.append(f"A formula has no '{rows.text}': choose them with data.iloc.")
    options = [item for item in given.values() if _is_ours(item)]
    if others := [item for item in given.values() if item not in options]:
        remarks.append(f"That leaves out {', '.join(others)}, which no formula takes.")
    right = " + ".join([treatment, *covariates])
    model = f"{outcome.text} ~ {right} | {unit or 'unit'} + {time}"
    model = " ".join([model, *(clause.text for clause in clauses if clause.text)])
    sentence = f"This is a Stata command. Write: {', '.join([model, *options])}"
    raise whole.part(0, command.end()).error("\n".join([sentence, *remarks]))


def _as_lwdid(given: dict[str, str], has_covariates: bool) -> Iterator[str]:
    """Add the command's defaults to its options, and say what still differs."""
    is_small = given.pop("small", None) is not None
    if given.pop("never", None) or is_small:
        given.setdefault("control", "control=never")
    if is_small and has_covariates:
        yield (
            "Under small, Stata drops the covariates when there are few treated or few "
            "control units. We keep them."
        )
    if not is_small and "gvar" in given:
        given.setdefault("control", "control=notyet")
        given["lead_base"] = "lead_base=window"
        yield (
            'Its Post_avg is fit.effects("simple"). It bootstraps its errors; the '
            "nearest of ours are vce=robust, estimand=population."
        )


def _as_csdid(given: dict[str, str], has_covariates: bool) -> Iterator[str]:
    """The same for csdid, whose errors allow for the sampling of the treated units."""
    method = unquoted(_pop_value(given, "method") or "dripw").lower()
    estimator, lacking = _CSDID_METHODS.get(method, ("aipw", f"method({method})"))
    if given.pop("never", None):
        given["control"] = "control=never"
    given["rolling"] = "rolling=longdiff"
    if has_covariates:  # without them, its methods are one
        given["estimator"] = f"estimator={estimator}"
        if lacking:
            yield f"We lack {lacking}. The nearest is estimator={estimator}."
    if not {"cluster", "vce"} & set(given):
        given["vce"] = "vce=hc0"
    given["estimand"] = "estimand=population"
    if not given.pop("long2", None):
        yield "The leads will be those of long2."


def _term(text: str) -> str:
    """The reference level of ib2.region does not change the effects."""
    text = re.sub(r"\bi?b(?:\d+|n)\.", "i.", text)
    return re.sub(r"^i?(\d+)\.(\w+)$", r"I(\2 == \1)", text)


def _in_base_period(terms: list[str]) -> list[str]:
    def wrapped(token: re.Match[str]) -> str:
        is_column = token.lastgroup in ("name", "quoted") and token[0] not in ("I", "C")
        return f"last({token[0].removeprefix('c.')})" if is_column else token[0]

    try:
        expanded = read_terms(Span.of(" + ".join(terms))) if terms else ()
    except FormulaError:
        return terms
    return list(dict.fromkeys(TOKEN.sub(wrapped, term) for term in expanded))


def _stata_options(span: Span) -> dict[str, str]:
    """Each option under its name, as name=value where it has a value."""
    options = {}
    for item in span.split(r"[\s,]+(?!\()"):
        if call := _CALL.fullmatch(item.outline()):
            options[call[1]] = f"{call[1]}={item.part(*call.span(2)).text}"
        elif item.text:
            options[item.text] = item.text
    return options


def _pop_value(options: dict[str, str], *names: str) -> str | None:
    found = [options.pop(name).partition("=")[2] for name in names if name in options]
    return found[0] if found else None


def _is_ours(item: str) -> bool:
    try:
        list(read_options(Span.of(item)))
    except FormulaError:
        return False
    # Stata's seed is that of its resampling, and ours that of dml's folds.
    return not item.startswith("seed=")


def refuse_fixest(outcome: Span, terms: Span, index: Span) -> None:
    """`sunab(g, year)`, `i(year, d)` `id[year]` and `id#c.year`."""
    _refuse_slopes(outcome, terms, index)
    parts = terms.split(r"\+")
    for part in parts:
        call = _CALL.fullmatch(part.outline())
        if not call or call[1] not in ("sunab", "i"):
            continue
        arguments = [each.text for each in part.part(*call.span(2)).split(",")]
        is_of_time = arguments[0] in (each.text for each in index.split(r"[+^]"))
        if call[1] == "sunab":
            treatment, options = "1", f", gvar={arguments[0]}"
        elif part is parts[0] or is_of_time:
            treatment, options = _event_dummies(arguments, is_of_time)
        else:
            continue
        others = [each.text for each in parts if each is not part and each.text != "1"]
        right = " + ".join([treatment, *others])
        if_indicator = ""
        if call[1] == "i" and not is_of_time:
            if_indicator = (
                f"If {arguments[0]} is a 0/1 treatment, write it without i(). If it "
                "is event time, "
            )
        raise part.error(
            f"{if_indicator}{call[1]}() is not needed, since every fit has an effect "
            f"for each cohort and period. Write: {outcome.text} ~ {right} | "
            f"{index.text}{options}, rolling=longdiff\n"
            f"{_EVENT_STUDY}{_placeholder_in(treatment + options)}"
        )


def _event_dummies(arguments: list[str], is_of_time: bool) -> tuple[str, str]:
    """The treatment and the options for `i(year, d, ref=2004)` or `i(event_time)`."""
    if not is_of_time or len(arguments) < 2 or "=" in arguments[1]:
        return "1", ", gvar=COHORT"
    time, group, *rest = arguments
    reference = re.fullmatch(r"(?:ref\s*=\s*)?(-?\d+)", rest[0]) if rest else None
    if reference:
        return f"{group}:I({time} > {reference[1]})", ""
    return f"{group}:I({time} >= START)", ""


def _placeholder_in(advice: str) -> str:
    if advice.endswith("=COHORT"):
        return " COHORT stands for the column of first treated periods."
    if advice.endswith("START)"):
        return " START stands for the first treated period."
    return ""


def _refuse_slopes(outcome: Span, terms: Span, index: Span) -> None:
    effects: list[str] = []
    sloped = []
    for part in index.split(r"\+"):
        matches = (form.fullmatch(part.text) for form in _SLOPES)
        slope = None if "`" in part.text[-1:] else next(filter(None, matches), None)
        if slope:
            sloped.append((part, slope["group"].strip(), slope["time"].strip()))
        if not slope or not effects:
            effects.append(sloped[-1][1] if slope else part.text)
    if not sloped:
        return
    part, group, time = sloped[0]
    model = f"{outcome.text} ~ {terms.text} | {' + '.join(effects)}"
    if len(effects) == 1:
        model += f" + {time}"
    if group == effects[0]:
        raise part.error(
            "Trends for each unit are removed by an option. Write: "
            f"{model}, rolling=detrend"
        )
    raise part.error(
        f"Linear trends by {group} are not offered, but two models contain them. To "
        f"compare units only within each {group}, write: {model} + {group}^{time}\n"
        f"If treatment is set by {group}, give each unit a trend: {model}, "
        "rolling=detrend"
    )
