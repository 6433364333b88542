"""Conditions on rows, as Stata, R and pandas write them, rewritten as plain Python.

`as_python` changes the signs, and needs no data. `normalised` then leaves only `and`,
`or`, `not`, single comparisons, `in` with a tuple and `missing(x)`, so that pandas and
the query engines have little to interpret.
"""

from __future__ import annotations

import ast
import re

from .terms import NAME, is_python
from .text import MAX_PIECE_LENGTH, QUOTED, Span

# The functions that `normalised` rewrites.
FUNCTIONS = ("missing", "mi", "inlist", "inrange", "mod", "c")

_MAX_RANGE = 1_000
_SIGNS = {
    "%in%": " in ",
    "%%": "%",
    "&&": " and ",
    "&": " and ",
    "||": " or ",
    "|": " or ",
    "!=": "!=",
    "~=": "!=",
    "!": " not ",
    "~": " not ",
    "^": "**",
}
_WORDS = {
    "TRUE": "True",
    "FALSE": "False",
    "NA": "None",
    "np.nan": "None",
    "is.na": "missing",
}
_PIECE = re.compile(
    rf"(?P<kept>{QUOTED})|(?P<word>{NAME})"
    r"|(?P<range>(?<![\w.)])(?P<low>-?[0-9]{1,18})\s*:\s*(?P<high>-?[0-9]{1,18}))"
    r"|(?P<dot>(?<![\w)\]`])\.(?!\w))"
    rf"|(?P<sign>{'|'.join(map(re.escape, _SIGNS))})"
)
_NEGATED_OPERAND = re.compile(
    rf"[!~]\s*(?P<operand>(?:{NAME}|`_*`)?(?:\(_*\))?)\s*(?:[<>+*/^-]|[=!~]=|%(?!in%))"
)
_LONE_VALUE = re.compile(r"(?:[|&]|\b(?:or|and)\b)\s*-?[\d.]+\s*(?:[|&)]|or\b|and\b|$)")


def read_condition(span: Span) -> str:
    """The condition's text, once it is known to be one."""
    if len(span.text) > MAX_PIECE_LENGTH:
        raise span.error(
            f"A condition may be at most {MAX_PIECE_LENGTH:,} characters long."
        )
    if not span.text:
        raise span.error("The condition is empty.")
    outline = span.outline()
    if lone := re.search(r"(?<![=!<>~])=(?!=)", outline):
        raise span.part(*lone.span()).error(
            "A test of equality is written ==, and a comma comes before the options."
        )
    _refuse_unclear_negation(span)
    is_one_piece = not re.search(r"[,\[]\s*_*\s*$|,|\bif\b|#", outline)
    if not is_one_piece or not is_python(as_python(span.text)):
        raise span.error(
            "This is not a valid condition. Write it like sex == 2 & inlist(state, "
            '"CA", "NY"), and put a name with spaces or signs in backticks.'
        )
    _refuse_lone_value(span)
    return span.text


def _refuse_lone_value(span: Span) -> None:
    """`x == 1 | 2` is true in every row, since 2 is."""
    if _LONE_VALUE.search(re.sub(QUOTED, _blank_quoted, span.text)):
        raise span.error(
            "Each side of | and & must be a whole test. For one of several values, "
            "write inlist(x, 1, 2)."
        )


def _blank_quoted(piece: re.Match[str]) -> str:
    """Text stands as a number would, and a name in backticks as a name."""
    return "x" if piece.group().startswith("`") else "0"


def _refuse_unclear_negation(span: Span) -> None:
    """Stata reads `!x == 2` as `(!x) == 2`, and R reads it as `!(x == 2)`."""
    outline = span.outline()
    for match in _NEGATED_OPERAND.finditer(outline):
        if match["operand"]:
            raise span.part(*match.span()).error(
                "Stata applies this negation before the comparison, and R after it. "
                "Put brackets around what is negated, as in !(x == 2)."
            )
    for group in re.finditer(r"\(_+\)", outline):
        _refuse_unclear_negation(span.part(group.start() + 1, group.end() - 1))


def as_python(condition: str) -> str:
    """With `&` and `|` as `and` and `or`, which bind as they do in Stata and R."""

    def rewritten(piece: re.Match[str]) -> str:
        if piece["range"]:
            low, high = sorted((int(piece["low"]), int(piece["high"])))
            if high - low > _MAX_RANGE:
                raise Span(condition, *piece.span()).error(
                    f"For so long a range, write inrange(x, {low}, {high})."
                )
            return f"c({', '.join(map(str, range(low, high + 1)))})"
        if piece["dot"]:
            return " None "
        return (_SIGNS | _WORDS).get(piece.group(), piece.group())

    return _PIECE.sub(rewritten, condition).strip()


def normalised(code: str) -> str:
    tree = ast.parse(f"({code})", mode="eval").body
    return ast.unparse(ast.fix_missing_locations(_Normaliser().visit(tree)))


class _Normaliser(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if node.keywords:
            return node
        match node.func:
            case ast.Name(id=name):
                return _function(name, node.args) or node
            case ast.Attribute(value=column, attr=name):
                return _method(name, column, node.args) or node
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        links = zip(sides, node.ops, sides[1:], strict=False)
        return _joined(ast.And(), [_comparison(*link) for link in links])


def _function(name: str, arguments: list[ast.expr]) -> ast.expr | None:
    match name, arguments:
        case "missing" | "mi", [_, *_]:
            return _joined(ast.Or(), [_missing(each) for each in arguments])
        case "inlist", [value, _, *_]:
            return _among(value, arguments[1:])
        case "inrange", [value, low, high]:
            return _between(value, low, high)
        case "mod", [value, divisor]:
            return ast.BinOp(value, ast.Mod(), divisor)
        case "c", _:
            return ast.Tuple(_flattened(arguments), ast.Load())
    return None


def _method(name: str, column: ast.expr, arguments: list[ast.expr]) -> ast.expr | None:
    match name, arguments:
        case "isna" | "isnull", []:
            return _missing(column)
        case "notna" | "notnull", []:
            return _not(_missing(column))
        case "isin", [_]:
            return _among(column, arguments)
        case "between", [low, high]:
            return _between(column, low, high)
    return None


def _comparison(left: ast.expr, sign: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(sign, ast.In):
        return _among(left, [right])
    if isinstance(sign, ast.NotIn):
        return _not(_among(left, [right]))
    if _means_missing(right):
        # In Stata a missing value is greater than every number.
        if isinstance(sign, ast.Eq | ast.GtE | ast.Is):
            return _missing(left)
        if isinstance(sign, ast.NotEq | ast.Lt | ast.IsNot):
            return _not(_missing(left))
    return ast.Compare(left, [sign], [right])


def _among(value: ast.expr, choices: list[ast.expr]) -> ast.expr:
    choices = _flattened(choices)
    known = [choice for choice in choices if not _means_missing(choice)]
    test = ast.Compare(value, [ast.In()], [ast.Tuple(known, ast.Load())])
    if len(known) < len(choices):
        return _joined(ast.Or(), [_missing(value), test])
    return test


def _between(value: ast.expr, low: ast.expr, high: ast.expr) -> ast.expr:
    """As in Stata, a missing bound is no bound."""
    bounds = [(ast.GtE(), low), (ast.LtE(), high)]
    tests: list[ast.expr] = [
        ast.Compare(value, [sign], [bound])
        for sign, bound in bounds
        if not _means_missing(bound)
    ]
    return _joined(ast.And(), tests or [_not(_missing(value))])


def _flattened(nodes: list[ast.expr]) -> list[ast.expr]:
    flat = []
    for node in nodes:
        is_list = isinstance(node, ast.Tuple | ast.List | ast.Set)
        flat += _flattened(node.elts) if is_list else [node]  # type: ignore[attr-defined]
    return flat


def _means_missing(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and node.value in (None, "")


def _missing(value: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("missing", ast.Load()), [value], [])


def _not(test: ast.expr) -> ast.expr:
    return ast.UnaryOp(ast.Not(), test)


def _joined(sign: ast.boolop, tests: list[ast.expr]) -> ast.expr:
    return tests[0] if len(tests) == 1 else ast.BoolOp(sign, tests)
