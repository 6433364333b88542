"""What other programs accept and we do not, answered with the formula to write."""

from __future__ import annotations

import re

from ..errors import FormulaError
from .settings import read_options
from .text import Span

_COMMAND = re.compile(r"(csdid2?|lwdid)\s+(?=[\w`])")
_REGRESSION = re.compile(
    r"(reg(ress|hdfe)?|areg|xtreg|(xt)?h?didregress|did_imputation|did_multiplegt\w*"
    r"|eventstudyinteract|jwdid)\s+(?=[\w`(])"
)
_CALL = re.compile(r"(\w+)\s*\((_*)\)")
_SLOPE = re.compile(r"(.+?)\[_+\]")
_CLAUSES = r"\s(?=if\b)|(?=\[)"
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
    outcome, *covariates = (part.text for part in variables.split(r"\s+"))
    given = _stata_options(tail[0]) if tail else {}
    unit = _pop_value(given, "ivar", "i") or "unit"
    time = _pop_value(given, "tvar", "time", "t") or "time"
    treatment = "1"
    if command[1] != "lwdid":
        # It takes covariates in the base period, and is doubly robust by default.
        defaults = {"rolling": "rolling=longdiff"}
        if covariates and "method" not in given:
            defaults["method"] = "method=dripw"
        if not {"cluster", "vce"} & set(given):
            defaults["vce"] = "vce=hc0"
        # Its errors allow for the sampling of the treated units.
        defaults["estimand"] = "estimand=population"
        given |= defaults
        covariates = [_in_base_period(term) for term in covariates]
    elif "gvar" not in given and covariates:
        treatment = covariates.pop(0)
    options = [item for item in given.values() if _is_ours(item)]
    model = f"{outcome} ~ {' + '.join([treatment, *covariates])} | {unit} + {time}"
    model = " ".join([model, *(clause.text for clause in clauses if clause.text)])
    sentence = f"This is a Stata command. Write: {', '.join([model, *options])}"
    if others := [item for item in given.values() if item not in options]:
        sentence += f"\nThat leaves out {', '.join(others)}, which no formula takes."
    raise whole.part(0, command.end()).error(sentence)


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


def _in_base_period(term: str) -> str:
    term = term.replace("##", "*").replace("#", ":")
    return re.sub(r"[\w.]+", r"last(\g<0>)", term)


def _is_ours(item: str) -> bool:
    try:
        list(read_options(Span.of(item)))
    except FormulaError:
        return False
    # Stata's seed is that of its resampling, and ours that of dml's folds.
    return not item.startswith("seed=")


def refuse_fixest(outcome: Span, terms: Span, index: Span) -> None:
    """`sunab(g, year)`, `i(year, d)` and `id[year]`."""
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
    effects, sloped = [], []
    for part in index.split(r"\+"):
        slope = _SLOPE.fullmatch(part.outline())
        if slope:
            sloped.append(part)
        if not slope:
            effects.append(part.text)
        elif not effects:
            effects.append(part.part(*slope.span(1)).text)
    if not sloped:
        return
    if len(effects) == 1:
        effects.append(sloped[0].text.partition("[")[2].strip("[] "))
    raise sloped[0].error(
        "Trends for each unit are removed by an option. Write: "
        f"{outcome.text} ~ {terms.text} | {' + '.join(effects)}, rolling=detrend"
    )
