"""The language of `if`, `I()`, weights and groups: Stata's, R's and pandas' spellings.

`normalised` rewrites them as Python whose only tests are `and`, `or`, `not`, single
comparisons, `x in (...)` and `x is None`. data/expressions.py evaluates that on a
frame, and io/engines/expressions.py translates it for an engine.
"""

from __future__ import annotations

import ast
import keyword
import re
import warnings
from collections.abc import Iterator
from functools import lru_cache

from ..errors import FormulaError
from .text import NAME, OPERATOR_WORDS, QUOTED, TOKEN, Span

MAX_LENGTH = 10_000
MAX_DEPTH = 100
_MAX_NODES = 50_000  # inrange() repeats its first argument, so nesting multiplies them
_MAX_RANGE = 1_000
_TOO_DEEP = (
    f"An expression may be at most {MAX_DEPTH} operations deep. Compute a part of it "
    "as a column first."
)

# The functions that `normalised` rewrites, and how each is written.
FUNCTIONS = {
    "missing": "missing(x)",
    "mi": "mi(x)",
    "is.na": "is.na(x)",
    "inlist": "inlist(x, 1, 2)",
    "inrange": "inrange(x, 1, 5)",
    "mod": "mod(x, 2)",
    "c": "c(1, 2)",
}
CONSTANTS = {"TRUE": "True", "FALSE": "False", "NA": "np.nan"}
# With & and | as `and` and `or`, they bind as they do in Stata and R.
_SIGNS = {
    "%in%": " in ",
    "%%": "%",
    "&&": " and ",
    "&": " and ",
    "||": " or ",
    "|": " or ",
    "!=": "!=",
    "~=": "!=",
    "!": "~",
    "^": "**",
}
_SIGN = re.compile(
    rf"{QUOTED}|(?P<dot>(?<![\w)\]`])\.(?!\w))|{'|'.join(map(re.escape, _SIGNS))}"
)
_LITERAL = re.compile(
    rf"(?P<kept>{QUOTED})(?P<label_set>:[^\W\d]\w*)?"
    r"|(?<![\w.])(?P<function>t[mqd])\(\s*(?P<date>\w+)\s*\)"
    r"|(?<![\w.)])(?P<low>-?[0-9]{1,18})\s*:\s*(?P<high>-?[0-9]{1,18})"
)
# R has no ~ for negation, so before arithmetic that sign can only be Stata's.
_NEGATED_OPERAND = re.compile(
    rf"(?:(?P<r>!)|~)\s*(?P<operand>(?:{NAME}|`_*`)?(?:\(_*\))?)\s*"
    r"(?:[<>]|[=!~]=|(?(r)(?:[+*/^-]|%(?!in%))|(?!)))"
)


def read_expression(span: Span, role: str = "expression") -> str:
    """The text, once it is known to be one expression."""
    if len(span.text) > MAX_LENGTH:
        raise span.error(
            f"The {role} may be at most {MAX_LENGTH:,} characters long. Give a long "
            'list a name, as in "id in keep" with context={"keep": [...]}.'
        )
    if not span.text:
        raise span.error(f"The {role} is empty.")
    outline = span.outline()
    if lone := re.search(r"(?<![=!<>~])=(?!=)", outline):
        raise span.part(*lone.span()).error(
            "A test of equality is written ==, and a comma comes before the options."
        )
    _refuse_unclear_negation(span)
    is_one_piece = not re.search(r",|\bif\b", outline)
    try:
        tree = _tree(with_literals(span.text))
    except FormulaError as error:
        raise span.error(str(error)) from None
    if tree is None or not is_one_piece:
        raise span.error(
            f"This is not a valid {role}. Write it like sex == 2 & inlist(state, "
            '"CA", "NY"), and put a name with spaces or signs in backticks.'
        )
    _refuse_lone_value(tree, span)
    return span.text


def is_expression(text: str) -> bool:
    """Whether the text is more than a name, and can be read."""
    try:
        return not re.fullmatch(NAME, read_expression(Span.of(text)))
    except FormulaError:
        return False


def _refuse_lone_value(tree: ast.expr, span: Span) -> None:
    """`x == 1 | 2` is true in every row, since 2 is."""
    for node in ast.walk(tree):
        for side in node.values if isinstance(node, ast.BoolOp) else ():
            value = side.operand if isinstance(side, ast.UnaryOp) else side
            if isinstance(value, ast.Constant) and not isinstance(value.value, bool):
                raise span.error(
                    "Each side of | and & must be a whole test. For one of several "
                    "values, write inlist(x, 1, 2)."
                )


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


def with_literals(text: str) -> str:
    """R's 1:5, and Stata's tm(2019m3) and "South":labels, as Python.

    Text that parses without them is left alone: its colons are slices or dictionaries.
    """

    def rewritten(piece: re.Match[str]) -> str:
        if piece["kept"]:
            return piece["kept"]
        if piece["date"]:
            return f"{piece['function']}({piece['date']!r})"
        low, high = sorted((int(piece["low"]), int(piece["high"])))
        if high - low > _MAX_RANGE:
            raise FormulaError(f"For so long a range, write inrange(x, {low}, {high}).")
        return f"range({low}, {high + 1})"

    if not re.search(r":|\bt[mqd]\(", text) or _tree(text) is not None:
        return text
    return _LITERAL.sub(rewritten, text)


def _tree(text: str) -> ast.expr | None:
    """With x for each name that Python cannot read. None if it is no expression."""

    def placeholder(token: re.Match[str]) -> str:
        word = token.group()
        is_odd = not word.isidentifier() or keyword.iskeyword(word)
        is_name = token.lastgroup == "name" and word not in OPERATOR_WORDS
        return " x " if is_name and is_odd or token.lastgroup == "quoted" else word

    return _parsed(TOKEN.sub(placeholder, text))


def _parsed(code: str) -> ast.expr | None:
    def rewritten(sign: re.Match[str]) -> str:
        return " np.nan " if sign["dot"] else _SIGNS.get(sign.group(), sign.group())

    if "#" in re.sub(QUOTED, "", code):  # Python would take the rest for a comment
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            tree = ast.parse(f"({_SIGN.sub(rewritten, code)})", mode="eval").body
    except (SyntaxError, ValueError):
        return None
    except (RecursionError, MemoryError):
        raise FormulaError(_TOO_DEEP) from None
    return _within_limits(tree)


def _within_limits(tree: ast.expr) -> ast.expr:
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH + 2):  # the last two are a name and its context
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree
        if len(level) > _MAX_NODES:
            break
    raise FormulaError(_TOO_DEEP)


@lru_cache(maxsize=256)
def normalised(code: str, users_own: frozenset[str], is_condition: bool) -> str:
    """`code` has aliases for its columns. `users_own` are names to leave alone."""
    tree = _parsed(code)
    if tree is None:
        raise FormulaError("This is not a valid expression.")
    tree = _Normaliser(users_own, tree if is_condition else None).visit(tree)
    return ast.unparse(_within_limits(tree))


class _Normaliser(ast.NodeTransformer):
    def __init__(self, users_own: frozenset[str], condition: ast.expr | None) -> None:
        self._users_own, self._is_condition = users_own, condition is not None
        self._outermost = set() if condition is None else set(_branches(condition))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _not(node.operand) if isinstance(node.op, ast.Invert) else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        match node.left:
            # R's !x %in% c(1, 2), with no bracket before the sign
            case ast.UnaryOp(ast.Invert(), value, col_offset=node.col_offset):
                node.left = value
                return _not(self.visit(node))
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        links = zip(sides, node.ops, sides[1:], strict=False)
        return _joined(ast.And(), [_comparison(*link) for link in links])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name(name)) if name in FUNCTIONS:
                return node if name in self._users_own else self._function(name, node)
            case ast.Call(ast.Attribute(column, name), keywords=[]):
                return self._method(name, column, node)
        return node

    def _function(self, name: str, call: ast.Call) -> ast.expr:
        match name, None if call.keywords else call.args:
            case "missing" | "mi", [_, *_]:
                return _joined(ast.Or(), [_missing(each) for each in call.args])
            case "inlist", [value, _, *_]:
                return _among(value, call.args[1:])
            case "inrange", [value, low, high]:
                return _between(value, low, high, call not in self._outermost)
            case "mod", [value, divisor]:
                return ast.BinOp(value, ast.Mod(), divisor)
            case "c", [*values]:
                return ast.Tuple(_flattened(values), ast.Load())
        raise FormulaError(f"{name}() is written {FUNCTIONS[name]}.")

    def _method(self, name: str, column: ast.expr, call: ast.Call) -> ast.expr:
        """In a term, a method of a missing value is missing, isin() as any other."""
        match name, call.args:
            case "isna" | "isnull", []:
                return _missing(column)
            case "notna" | "notnull", []:
                return _not(_missing(column))
            case "isin", [values]:
                return _among(column, _members(values), self._is_condition)
            case "between", [low, high]:
                decides = self._is_condition and call not in self._outermost
                return _between(column, low, high, decides)
        return call


def _branches(condition: ast.expr) -> Iterator[ast.expr]:
    """The tests that drop the same rows whether they are false or undecided.

    A range is left undecided there, so that `if inrange(year - g, -3, 3)` warns that it
    drops the units without a g.
    """
    if isinstance(condition, ast.BoolOp):
        for test in condition.values:
            yield from _branches(test)
    else:
        yield condition


def _comparison(left: ast.expr, sign: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(sign, ast.In | ast.NotIn):
        test = _among(left, _members(right))
        return test if isinstance(sign, ast.In) else _not(test)
    if _means_missing(right):
        # In Stata a missing value is greater than every number.
        if isinstance(sign, ast.Eq | ast.GtE | ast.Is):
            return _missing(left)
        if isinstance(sign, ast.NotEq | ast.Lt | ast.IsNot):
            return _not(_missing(left))
    if isinstance(sign, ast.Is | ast.IsNot):
        raise FormulaError("A test of equality is written ==.")
    if _means_missing(left) or _means_missing(right):
        raise FormulaError("To test for a missing value, write missing(x).")
    return ast.Compare(left, [sign], [right])


def _members(node: ast.expr) -> list[ast.expr]:
    """After `in`, a column stands for all its values; in a list, for the row's."""
    is_written_out = isinstance(node, ast.Tuple | ast.List | ast.Set)
    is_plain = is_written_out or _means_missing(node)
    return [node if is_plain else ast.Starred(node, ast.Load())]


def _among(value: ast.expr, choices: list[ast.expr], decides: bool = True) -> ast.expr:
    """If it `decides`, it is false for a missing value, as in Stata, R and pandas."""
    choices = _flattened(choices)
    known = [choice for choice in choices if not _means_missing(choice)]
    test = ast.Compare(value, [ast.In()], [ast.Tuple(known, ast.Load())])
    if len(known) < len(choices):
        return _joined(ast.Or(), [_missing(value), test])
    return _joined(ast.And(), [test, _not(_missing(value))]) if decides else test


def _between(value: ast.expr, low: ast.expr, high: ast.expr, decides: bool) -> ast.expr:
    """As in Stata, a missing bound is no bound."""
    bounds = [(ast.GtE(), low), (ast.LtE(), high)]
    tests: list[ast.expr] = [
        ast.Compare(value, [sign], [bound])
        for sign, bound in bounds
        if not _means_missing(bound)
    ]
    if decides or not tests:
        tests.append(_not(_missing(value)))
    return _joined(ast.And(), tests)


def _flattened(nodes: list[ast.expr]) -> list[ast.expr]:
    flat = []
    for node in nodes:
        is_list = isinstance(node, ast.Tuple | ast.List | ast.Set)
        flat += _flattened(node.elts) if is_list else [node]  # type: ignore[attr-defined]
    return flat


def _means_missing(node: ast.expr) -> bool:
    match node:
        case ast.Constant(None | "") | ast.Attribute(ast.Name("np"), "nan"):
            return True
    return False


def _missing(value: ast.expr) -> ast.expr:
    return ast.Compare(value, [ast.Is()], [ast.Constant(None)])


def _not(test: ast.expr) -> ast.expr:
    return ast.UnaryOp(ast.Not(), test)


def _joined(sign: ast.boolop, tests: list[ast.expr]) -> ast.expr:
    return tests[0] if len(tests) == 1 else ast.BoolOp(sign, tests)
