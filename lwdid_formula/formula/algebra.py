"""The factors of a formula, each a name or a Python expression, and the treatment."""

from __future__ import annotations

import ast
import keyword
import re
import warnings

from ..errors import FormulaError
from .idioms import advice_on_triple_difference
from .text import MAX_PIECE_LENGTH, QUOTED, WORD, Span

NAME = rf"[^\W\d]{WORD}*(?:\.{WORD}+)*"
TOKEN = re.compile(
    rf"""(?P<quoted>`[^`]*`|Q\(\s*(?:"[^"]*"|'[^']*')\s*\))|(?P<string>[rb]?(?:{QUOTED}))"""
    rf"|(?P<number>\.?\d[\w.]*)|(?P<attribute>\.{NAME})|(?P<name>{NAME})"
)
OPERATOR_WORDS = frozenset(
    {"and", "or", "not", "if", "else", "in", "is", "True", "False", "None"}
)

_COLUMN = re.compile(rf"{NAME}|`[^`]+`")
_CALL = re.compile(rf"{NAME}\s*\(_*\)|\{{_+\}}")
_GROUP = re.compile(r"\(_*\)")


def read_treatment(span: Span) -> str:
    """One indicator, `d:post` (which `d*post` also means), or 1."""
    if span.text == "1":
        return "1"
    if span.text == "0":
        raise span.error(
            "The treatment comes first; the model has no intercept to remove."
        )
    if "**" in span.outline():
        raise power_error(span)
    parts = span.split(r"[:*]")
    if len(parts) > 2:
        first, second, third = (part.text for part in parts[:3])
        raise span.error(
            "The treatment is one indicator, or the product of two such as d:post. "
            + advice_on_triple_difference(f"{first}:{second}", third)
        )
    return ":".join(read_factor(part) for part in parts)


def read_factor(span: Span) -> str:
    """A column's name or one function call."""
    text = span.text
    if not text:
        raise span.error("A term is missing here.")
    if len(text) > MAX_PIECE_LENGTH:
        raise span.error(
            f"A name or an expression may be at most {MAX_PIECE_LENGTH:,} characters "
            "long."
        )
    if _COLUMN.fullmatch(text):
        return text
    _refuse_foreign_signs(span)
    if is_group(span):
        return read_factor(span.part(1, -1))
    if not _CALL.fullmatch(span.outline()):
        raise span.error(why_not_a_factor(span))
    call = f"I({text[1:-1]})" if text.startswith("{") else text
    if len(call) > MAX_PIECE_LENGTH or not is_python(call):
        raise span.error(
            "This is not a valid expression. Put a name with spaces or signs in "
            "backticks."
        )
    return call


def factors(term: str) -> list[str]:
    """The factors of a term that has been read."""
    return [part.text for part in Span.of(term).split(":")] if ":" in term else [term]


def is_group(span: Span) -> bool:
    """Whether one pair of brackets encloses it all."""
    return _GROUP.fullmatch(span.outline()) is not None


def power_error(span: Span) -> FormulaError:
    """R and formulaic read x**2 as x crossed with itself, which is x."""
    _refuse_foreign_signs(span)
    return span.error(f"Write a power inside I(), as in I({span.text}).")


def _refuse_foreign_signs(span: Span) -> None:
    code = re.sub(QUOTED, lambda match: "_" * len(match.group()), span.text)
    if (at := code.find("^")) >= 0:
        power = span.text.replace("^", "**")
        advice = power if _CALL.fullmatch(span.outline()) else f"I({power})"
        raise span.part(at, at + 1).error(f"^ is not a power here: write {advice}.")
    if (at := code.find("#")) >= 0:
        raise span.part(at, at + 1).error("Write Stata's a#b as a:b, and a##b as a*b.")


def why_not_a_factor(span: Span) -> str:
    text, outline = span.text, span.outline()
    if re.fullmatch(r"-?\s*[01]", text) or re.search(r"-\s*1$", outline):
        return "The intercept is always in the model: it is neither added nor removed."
    if "=" in outline and not re.search(r"[<>!=]=", outline):
        return "Options come last, after '| unit + time' and a comma."
    if re.search(r"\s(if|in)\s", outline):
        return "A condition on the rows goes after the time: | state + year if x > 0."
    if re.search(r"[-+*/<>=%&]", outline):
        return (
            f"Write arithmetic inside I(), as in I({text}); put a name that has such "
            "signs in backticks."
        )
    if level := re.fullmatch(rf"(\d+)\.({NAME})", text):
        return f"For Stata's {text}, write I({level[2]} == {level[1]})."
    if text[0] in "'\"":
        return "Put a column's name in backticks, not in quotation marks."
    return (
        "Expected a column or a function of columns. Join terms with +, and put odd "
        "names in backticks."
    )


def is_python(expression: str) -> bool:
    def placeholder(token: re.Match[str]) -> str:
        is_column = token.lastgroup == "name" and token.group() not in OPERATOR_WORDS
        if (
            is_column
            and token.group().isidentifier()
            and not keyword.iskeyword(token.group())
        ):
            return token.group()
        return " x " if is_column or token.lastgroup == "quoted" else token.group()

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            ast.parse(f"({TOKEN.sub(placeholder, expression)})", mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    return True
