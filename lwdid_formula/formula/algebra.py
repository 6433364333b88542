"""The terms of a formula: sums and interactions of factors, each a name or a Python
expression.
"""

from __future__ import annotations

import ast
import keyword
import re
import warnings
from collections.abc import Iterable

from .text import MAX_PIECE_LENGTH, QUOTED, WORD, Span

MAX_TERMS = 500
MAX_TERMS_LENGTH = 15_000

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

Term = tuple[str, ...]


def read_terms(span: Span) -> tuple[str, ...]:
    """The terms of a sum, multiplied out: `x*z` gives x, z and x:z."""
    terms = tuple(":".join(term) for term in _sum(span))
    if len(" + ".join(terms)) > MAX_TERMS_LENGTH:
        raise span.error(
            f"Multiplied out, the terms may be at most {MAX_TERMS_LENGTH:,} "
            "characters long."
        )
    return terms


def read_treatment(span: Span) -> str:
    """One indicator, `d:post` (which `d*post` also means), or 1."""
    if span.text == "1":
        return "1"
    if span.text == "0":
        raise span.error(
            "The treatment comes first; the model has no intercept to remove."
        )
    _refuse_powers(span)
    parts = span.split(r"[:*]")
    if len(parts) > 2:
        raise span.error(
            "The treatment is one indicator, or the product of two such as d:post."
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
    outline = span.outline()
    if _GROUP.fullmatch(outline):
        return read_factor(span.part(1, -1))
    if not _CALL.fullmatch(outline):
        raise span.error(_why_not_a_factor(text, outline))
    call = f"I({text[1:-1]})" if text.startswith("{") else text
    if len(call) > MAX_PIECE_LENGTH or not _is_python(call):
        raise span.error(
            "This is not a valid expression. Put a name with spaces or signs in "
            "backticks."
        )
    return call


def factors(term: str) -> list[str]:
    """The factors of a term that has been read."""
    return [part.text for part in Span.of(term).split(":")] if ":" in term else [term]


def _sum(span: Span) -> list[Term]:
    return _distinct(
        (term for part in span.split(r"\+") for term in _product(part)), span
    )


def _product(span: Span) -> list[Term]:
    _refuse_powers(span)
    terms: list[Term] = []
    for part in span.split(r"\*"):
        right = _interaction(part)
        terms = _distinct([*terms, *right, *_cross(terms, right, span)], span)
    return terms


def _interaction(span: Span) -> list[Term]:
    terms: list[Term] = [()]
    for part in span.split(":"):
        right: list[Term] = (
            _sum(part.part(1, -1))
            if _GROUP.fullmatch(part.outline())
            else [(read_factor(part),)]
        )
        terms = _cross(terms, right, span)
    return terms


def _cross(left: list[Term], right: list[Term], span: Span) -> list[Term]:
    if repeated := {name for term in left for name in term} & {
        name for term in right for name in term
    }:
        name = min(repeated)
        raise span.error(
            f"{name} is multiplied by itself: write I({name}**2) for its square."
        )
    return _distinct((first + second for first in left for second in right), span)


def _distinct(terms: Iterable[Term], span: Span) -> list[Term]:
    seen: dict[frozenset[str], Term] = {}
    for term in terms:
        seen.setdefault(frozenset(term), term)
        if len(seen) > MAX_TERMS:
            raise span.error(f"A model may have at most {MAX_TERMS} terms.")
    return list(seen.values())


def _refuse_powers(span: Span) -> None:
    # R and formulaic read x**2 as x crossed with itself, which is x.
    if "**" in span.text and "**" in span.outline():
        raise span.error(f"Write a power inside I(), as in I({span.text}).")


def _refuse_foreign_signs(span: Span) -> None:
    code = re.sub(QUOTED, lambda match: "_" * len(match.group()), span.text)
    if (at := code.find("^")) >= 0:
        power = span.text.replace("^", "**")
        advice = power if _CALL.fullmatch(span.outline()) else f"I({power})"
        raise span.part(at, at + 1).error(f"^ is not a power here: write {advice}.")
    if (at := code.find("#")) >= 0:
        raise span.part(at, at + 1).error("Write Stata's a#b as a:b, and a##b as a*b.")


def _why_not_a_factor(text: str, outline: str) -> str:
    if re.fullmatch(r"-?\s*[01]", text) or re.search(r"-\s*1$", outline):
        return "The intercept is always in the model: it is neither added nor removed."
    if "=" in outline and not re.search(r"[<>!=]=", outline):
        return "Options come last, after '| unit + time' and a comma."
    if re.search(r"[-+*/<>=%&]", outline):
        return (
            f"Write arithmetic inside I(), as in I({text}); put a name that has such "
            "signs in backticks."
        )
    if text[0] in "'\"":
        return "Put a column's name in backticks, not in quotation marks."
    return (
        "Expected a column or a function of columns. Join terms with +, and put odd "
        "names in backticks."
    )


def _is_python(expression: str) -> bool:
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
