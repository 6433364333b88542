"""Every formula that an error or a note prints, in any test, is run when that test ends.

It must parse. If it came from `lw.fit` and is no mere example, it is fitted to the same data, where it may meet another
fault of those data, but not a FormulaError, a crash or the message that printed it.
"""

import re
import sys
import warnings
from functools import partial

import pytest

import lwdid_formula as lw
from lwdid_formula._utils.notes import Notes

_TO_ITS_END = r"(?:(?!\. |\.$|; |\n| for | and read | or | to |, which|, and |, if |, or ).)*"
_WHOLE = re.compile(rf"(?:: |[Ww]rite |[Ff]it |[Uu]se )(?P<mark>[`'\"]?)(?P<text>\S+ ~ [^|\n]+ \| {_TO_ITS_END})", re.M)
_AFTER_THE_BAR = re.compile(rf"(?:: |[Ww]rite |as in )(?P<mark>`?)(?P<text>\| {_TO_ITS_END})", re.M)
_CONDITION = re.compile(r"(?:add|adding) (?P<mark>`?)(?P<text>if .*?) after the time")
_QUOTED_SOURCE = re.compile(r"\n    .*\n +\^+")
# The names of examples, which the user is to replace.
_PLACEHOLDER = re.compile(r"\b(COHORT|START|country|state|year|region|unit|time|sex|x|id|treat|y)\b")


def _unless_in(text, option):
    return "" if f" {option[1]}=" in text else option[0]


def printed_formulas(message, formula="y ~ treat | id + t"):
    """The whole formulas in a message, and `formula` with each part that the message offers."""
    message = _QUOTED_SOURCE.sub("", message)
    start, _, rest = formula.partition("|")
    index, comma, options = re.sub(r" if .*?(?=, \w+=|$)", "", rest).partition(",")
    templates = {
        _WHOLE: lambda text: text,
        _AFTER_THE_BAR: lambda text: (
            start + text + re.sub(r", (\w+)=[^,]*", partial(_unless_in, text), comma + options)
        ),
        _CONDITION: lambda text: f"{start}|{index} {text}{comma}{options}",
    }
    for pattern, whole in templates.items():
        for found in pattern.finditer(message):
            yield whole(found["text"].rpartition(found["mark"])[0] if found["mark"] else found["text"])


def run_printed_formulas(message, call=None):
    """`call` holds the arguments of the `lw.fit` that gave the message."""
    try:
        own = [str(lw.parse(call["formula"], **call["options"]))] if call else []
    except lw.FormulaError:
        own = []
    for formula in printed_formulas(message, *own):
        lw.parse(formula)
        if call is None or not (own or formula in message):
            continue
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                lw.fit(formula, call["data"], context=call["context"])
        except lw.FormulaError as error:
            assert _PLACEHOLDER.search(str(error).partition(".")[0]), f"{message}\n{formula}\n{error}"
        except lw.LwdidError as error:
            assert message not in str(error), f"{formula} meets the same refusal: {error}"


def _call_of_fit():
    frame = sys._getframe()
    while frame is not None and frame.f_code is not lw.fit.__code__:
        frame = frame.f_back
    return frame and dict(frame.f_locals)


@pytest.fixture(autouse=True)
def every_printed_formula_runs():
    seen, record = {}, Notes._record

    def keep(message):
        if any(printed_formulas(message)):
            seen.setdefault(message, _call_of_fit())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lw.LwdidError, "__init__", lambda _, *words: keep(str(words[0]) if words else ""))
        patch.setattr(Notes, "_record", lambda notes, note: keep(note.text) or record(notes, note))
        yield
    for message, call in seen.items():
        run_printed_formulas(message, call)
