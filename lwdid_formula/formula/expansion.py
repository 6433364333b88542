"""From the covariates as written to their terms: `a*b` gives a, b and a:b.

formulaic multiplies the terms out. It is handed aliases and signs alone, once we have
read each factor and refused what a Stata user would mean as arithmetic. So every error
points into the user's own text, and every factor keeps its spelling.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

from .algebra import is_group, power_error, read_factor, why_not_a_factor
from .text import Span

MAX_TERMS = 500
MAX_TERMS_LENGTH = 15_000
_MAX_WORK = 20_000  # terms that formulaic may form, before it removes duplicates

Term = tuple[str, ...]


def read_terms(span: Span) -> tuple[str, ...]:
    """The terms of a sum, in the order in which they arise."""
    expander = _Expander()
    terms = expander.terms(expander.sum(span))
    _check_size(len(terms), MAX_TERMS, span)
    texts = tuple(":".join(expander.factor[alias] for alias in term) for term in terms)
    if len(" + ".join(texts)) > MAX_TERMS_LENGTH:
        raise span.error(
            f"Multiplied out, the terms may be at most {MAX_TERMS_LENGTH:,} "
            "characters long."
        )
    return texts


@dataclass(frozen=True)
class _Piece:
    code: str  # for formulaic
    size: int  # no fewer than its terms
    aliases: frozenset[str]


class _Expander:
    def __init__(self) -> None:
        self.factor: dict[str, str] = {}
        self._alias: dict[str, str] = {}

    def terms(self, piece: _Piece) -> list[Term]:
        if not re.search(r"[-*(]", piece.code):
            # With nothing to multiply out, formulaic is not worth its time to import.
            distinct: dict[frozenset[str], Term] = {}
            for text in piece.code.split(" + "):
                term = tuple(text.split(":"))
                distinct.setdefault(frozenset(term), term)
            return list(distinct.values())
        from formulaic import Formula

        return [
            tuple(factor.expr for factor in term.factors)
            for term in Formula(f"0 + ({piece.code})", _ordering="none")
        ]

    def sum(self, span: Span) -> _Piece:
        total = _Piece("", 0, frozenset())
        for summand in span.split(r"\+"):
            added, *removed = summand.split(r"(?<!\*\*)(?<!\^)-")
            if removed and not added.text:
                raise summand.error(why_not_a_factor(summand))
            piece = self._product(added)
            code = f"{total.code} + {piece.code}" if total.code else piece.code
            total = _Piece(code, total.size + piece.size, total.aliases | piece.aliases)
            _check_size(total.size, _MAX_WORK, span)
            for part in removed:
                total = self._without(total, part, summand)
        return total

    def _without(self, total: _Piece, part: Span, summand: Span) -> _Piece:
        """Removing a term that is not there would do nothing, so it is arithmetic."""
        if re.fullmatch(r"[\d.]+", part.text):
            raise summand.error(why_not_a_factor(summand))
        piece = self._product(part)
        present = set(map(frozenset, self.terms(total)))
        if not present.issuperset(map(frozenset, self.terms(piece))):
            raise summand.error(
                f"For a difference, write I({summand.text}). Outside I(), a minus "
                f"removes a term, and {part.text} is not among the terms before it."
            )
        return _Piece(f"{total.code} - ({piece.code})", total.size, total.aliases)

    def _product(self, span: Span) -> _Piece:
        parts = span.split(r"(?<!\*)\*(?!\*)")
        return self._crossed([self._interaction(part) for part in parts], "*", span)

    def _interaction(self, span: Span) -> _Piece:
        parts = span.split(":")
        return self._crossed([self._power(part) for part in parts], ":", span)

    def _power(self, span: Span) -> _Piece:
        base, *exponents = span.split(r"\*\*|\^")
        if not exponents:
            return self._operand(span)
        is_whole = len(exponents) == 1 and re.fullmatch(r"[1-9]\d?", exponents[0].text)
        piece = self._operand(base) if is_whole and is_group(base) else None
        n_terms = len(self.terms(piece)) if piece else 0
        if piece is None or n_terms < 2:
            raise power_error(span)
        order = min(int(exponents[0].text), n_terms)
        _check_size(n_terms**order, _MAX_WORK, span)
        crossed = _Piece(f"{piece.code}**{order}", n_terms**order, piece.aliases)
        # Main effects come first, as in R.
        terms = sorted(self.terms(crossed), key=len)
        code = " + ".join(map(":".join, terms))
        return _Piece(f"({code})", len(terms), piece.aliases)

    def _operand(self, span: Span) -> _Piece:
        if is_group(span):
            inner = self.sum(span.part(1, -1))
            return _Piece(f"({inner.code})", inner.size, inner.aliases)
        text = read_factor(span)
        alias = self._alias.setdefault(text, f"x{len(self._alias)}")
        self.factor[alias] = text
        return _Piece(alias, 1, frozenset({alias}))

    def _crossed(self, pieces: list[_Piece], sign: str, span: Span) -> _Piece:
        size, aliases = pieces[0].size, pieces[0].aliases
        for piece in pieces[1:]:
            if repeated := aliases & piece.aliases:
                name = min(self.factor[alias] for alias in repeated)
                raise span.error(
                    f"{name} is multiplied by itself: write I({name}**2) for its "
                    "square."
                )
            main_effects = size + piece.size if sign == "*" else 0
            size = size * piece.size + main_effects
            aliases |= piece.aliases
            _check_size(size, _MAX_WORK, span)
        return _Piece(sign.join(piece.code for piece in pieces), size, aliases)


def _check_size(n_terms: int, most: int, span: Span) -> None:
    if n_terms > most:
        raise span.error(f"A model may have at most {MAX_TERMS} terms.")
