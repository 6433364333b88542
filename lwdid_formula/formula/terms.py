"""A formula's factors, and their expansion into terms: `a*b` gives a, b and a:b."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from ..errors import FormulaError
from .language import read_expression
from .text import MAX_PIECE_LENGTH, NAME, Span
from .text import TOKEN as TOKEN

# What to say of a name that is another program's function, option or operator.


_STEPWISE = (
    "A formula holds one model. Call lw.fit for each set of covariates, and put the "
    "fits side by side with lw.table."
)
VARYING_STANDS_ALONE = (
    "varying() is a term of its own, after the treatment. Put functions and products "
    "inside it, as in y ~ d + varying(log(x)) + varying(x:z)."
)
FOREIGN_FUNCTIONS = {
    "varying": VARYING_STANDS_ALONE,
    "i": "Write a covariate's categories as C(x).",
    **dict.fromkeys(("sw", "sw0", "csw", "csw0", "mvsw"), _STEPWISE),
    **dict.fromkeys(("ifelse", "if_else", "cond"), "Write np.where(x > 0, a, b)."),
    **{part: f"Write date.dt.{part}." for part in ("year", "quarter", "month", "day")},
    "dose": "dose() goes around the treatment, which is the first term: dose(x).",
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
}
FOREIGN_OPTIONS = {
    **dict.fromkeys(
        ("ivar", "tvar", "time", "idname", "tname", "absorb", "fixef"),
        "The unit and the time go after the bar: | state + year.",
    ),
    **dict.fromkeys(
        ("split", "fsplit", "by"),
        "A split gives several fits, so call lw.fit_many(formula, data, "
        'split="sex"). For one level, add if sex == 2 after the time.',
    ),
    **dict.fromkeys(("se", "r"), "Standard errors are set by vce=, as in vce=robust."),
    **dict.fromkeys(("cl", "clustervars"), "Write cluster= for this option."),
    **dict.fromkeys(
        ("ref", "base", "baseperiod", "base_period"),
        "To compare each period with the last before treatment, write "
        "rolling=longdiff. For an earlier reference period add exclude_pre=, which is "
        "1 for ref=-2.",
    ),
    "gname": "Write gvar= for this option.",
}
_BASE_LEVEL = re.compile(r"i?b(?:\d+|n)")
_TIME_SERIES = re.compile(r"(?i)(?:[ldfs]\d*)+")


def advice_on_operator(name: str, columns: Collection[str]) -> str:
    """For Stata's ib2.x and L.x; empty for any other name."""
    operator, _, column = name.partition(".")
    if column not in columns:
        return ""
    if _BASE_LEVEL.fullmatch(operator):
        return f" Write C({column}); the reference level does not change the effects."
    if _TIME_SERIES.fullmatch(operator):
        return (
            " Stata's lags and differences must be computed as columns first. For a "
            f"covariate's value just before treatment, write last({column})."
        )
    return ""


def advice_on_triple_difference(treatment: str, group: str) -> str:
    return (
        f"For a triple difference, fit {treatment} alone and read "
        f"lw.subgroups(fit, {group!r}).differences."
    )


# The factors of a formula, each a name or a Python expression, and the treatment.


_COLUMN = re.compile(rf"{NAME}|`[^`]+`")
_CALL = re.compile(rf"{NAME}\s*\(_*\)|\{{_+\}}")
_DOSE = re.compile(r"dose\s*\((_*)\)")
_GROUP = re.compile(r"\(_*\)")


class WithMainEffects(str):
    """d:post from d + post + d:post. The data may show it to be a triple difference."""


def read_treatment(span: Span) -> str:
    """One indicator or dose, `d:post` (which `d*post` also means), or 1."""
    if span.text == "1":
        return "1"
    if span.text == "0":
        raise span.error(
            "The treatment comes first; the model has no intercept to remove."
        )
    if "**" in span.outline():
        raise _power_error(span)
    parts = span.split(r"[:*]|##?")
    if len(parts) > 2:
        first, second, third = (part.text for part in parts[:3])
        raise span.error(
            "The treatment is one indicator, or the product of two such as d:post. "
            + advice_on_triple_difference(f"{first}:{second}", third)
        )
    product = ":".join(read_factor(part) for part in parts)
    _check_doses(product, span)
    return WithMainEffects(product) if "##" in span.outline() else product


def dose_of(treatment: str) -> str | None:
    """The x of dose(x), if the treatment, or this factor of it, has one."""
    if "dose" in treatment:
        for factor in map(Span.of, factors(treatment)):
            if call := _DOSE.fullmatch(factor.outline()):
                return factor.part(*call.span(1)).text
    return None


def _check_doses(treatment: str, span: Span) -> None:
    doses = [x for x in map(dose_of, factors(treatment)) if x is not None]
    if len(doses) > 1:
        raise span.error(
            f"A model has one dose. For their product, write dose({'*'.join(doses)})."
        )
    if doses and (
        not doses[0] or re.search(r",|\w\s*=(?!=)", Span.of(doses[0]).outline())
    ):
        raise span.error("dose() takes one column or expression, as in dose(x).")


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
    if is_group(span):
        return read_factor(span.part(1, -1))
    if not _CALL.fullmatch(span.outline()):
        raise span.error(why_not_a_factor(span))
    if text.startswith("{"):
        return read_factor(Span.of(f"I({text[1:-1]})"))
    return read_expression(span)


def factors(term: str) -> list[str]:
    """The factors of a term that has been read."""
    return [part.text for part in Span.of(term).split(":")] if ":" in term else [term]


def is_group(span: Span) -> bool:
    """Whether one pair of brackets encloses it all."""
    return _GROUP.fullmatch(span.outline()) is not None


def _power_error(span: Span) -> FormulaError:
    """R and formulaic read x**2 as x crossed with itself, which is x."""
    if (at := span.outline().find("^")) >= 0:
        power = span.text.replace("^", "**")
        return span.part(at, at + 1).error(f"^ is not a power here: write I({power}).")
    return span.error(f"Write a power inside I(), as in I({span.text}).")


def why_not_a_factor(span: Span) -> str:
    text, outline = span.text, span.outline()
    if re.fullmatch(r"-?\s*[01]", text) or re.search(r"-\s*1$", outline):
        return "The intercept is always in the model: it is neither added nor removed."
    if "=" in outline and not re.search(r"[<>!=]=", outline):
        return "Options come last, after '| unit + time' and a comma."
    if re.search(r"\s(if|in)\s", outline):
        return "A condition on the rows goes after the time: | state + year if x > 0."
    if re.search(r"[-+*/^<>=%&!]", outline):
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


# From the covariates as written to their terms: `a*b` gives a, b and a:b.
#
# formulaic multiplies the terms out. It is handed aliases and signs alone, once we have
# read each factor and refused what a Stata user would mean as arithmetic. So every
# error points into the user's own text, and every factor keeps its spelling.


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


_VARYING = re.compile(r"varying\s*\((_*)\)")


def read_controls(span: Span) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The covariates, and the terms inside varying(), which may hold a sum itself."""
    plain: list[str] = []
    varying: dict[frozenset[str], str] = {}
    for part in span.split(r"\+"):
        if call := _VARYING.fullmatch(part.outline()):
            refuse_varying(inner := part.part(*call.span(1)))
            varying |= {frozenset(factors(term)): term for term in read_terms(inner)}
        else:
            refuse_varying(part)
            plain.append(part.text)
    if not varying:
        return read_terms(span), ()
    covariates = read_terms(Span.of(" + ".join(plain))) if plain else ()
    return covariates, tuple(varying.values())


def refuse_varying(span: Span) -> None:
    """For a place where varying() has no meaning."""
    for token in TOKEN.finditer(span.text):
        if token[0] == "varying" and span.text[token.end() :].lstrip().startswith("("):
            raise span.part(*token.span()).error(VARYING_STANDS_ALONE)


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
        if "#" in span.outline():
            return self._factorial(span)
        parts = span.split(r"(?<!\*)\*(?!\*)")
        return self._crossed([self._interaction(part) for part in parts], "*", span)

    def _factorial(self, span: Span) -> _Piece:
        """Stata's a#b and a##b, in which a name is a category unless it has c."""
        groups = [
            [_stata_factor(part) for part in group.split("#")]
            for group in span.split("##")
        ]
        _check_size(2 ** len(groups) - 1, MAX_TERMS, span)
        products: list[list[str]] = [[]]
        for group in groups:
            products += [earlier + group for earlier in products]
        terms = (
            ":".join(_stata_power(*each) for each in Counter(product).items())
            for product in products[1:]
        )
        inner = self.sum(Span.of(" + ".join(terms)))
        return _Piece(f"({inner.code})", inner.size, inner.aliases)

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
            raise _power_error(span)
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


def _stata_factor(span: Span) -> str:
    text = read_factor(span)
    if text.startswith(("c.", "i.")) or not _COLUMN.fullmatch(text):
        return text
    return f"C({text})" if text.startswith("`") else f"i.{text}"


def _stata_power(factor: str, times: int) -> str:
    if times == 1 or factor.startswith(("i.", "C(")):
        return factor
    return f"I({factor.removeprefix('c.')}**{times})"


def _check_size(n_terms: int, most: int, span: Span) -> None:
    if n_terms > most:
        raise span.error(f"A model may have at most {MAX_TERMS} terms.")
