"""The two ways of giving an option: in the formula, and as a keyword."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..methods import VARIANCES, names
from .option_values import Choice, Flag
from .options import BY_NAME, OPTIONS, Option
from .terms import FOREIGN_OPTIONS
from .text import Span, suggestion


@dataclass(frozen=True)
class Setting:
    """An option's value (`None` for its default) and where the user wrote it."""

    value: Any
    span: Span


Named = tuple[str, Setting]

_BY_SPELLING = {
    key.lower(): option for option in OPTIONS for key in (option.name, *option.aliases)
}
# A space that follows a finished value and comes before `key=` or `key(`.
_BETWEEN_OPTIONS = r"(?<=[^\s=+:*,/^&|<>~-])\s+(?=\w+\s*[=(]|notyet\b)|(?<=\))\s+(?=\w)"
# A condition has spaces and equals signs of its own, so only a comma ends it.
_UNQUOTED_SUBSET = re.compile(r"""(?i)\bsubset\s*=(?!\s*("_*"|'_*')(\s+\w|\s*$))""")
_CLUSTERED = "|".join(names(VARIANCES, lambda vce: vce.takes_cluster))
_STATA_CLUSTER = re.compile(rf"(?is)(?P<vce>{_CLUSTERED})\s(?P<column>.+)")
_FIXEST_CLUSTER = re.compile(r"(?is)(?:cluster\s*)?~(?P<column>.+)")
_PYFIXEST_CLUSTER = re.compile(r"""(?is)\{\s*['"]CRV1['"]\s*:(?P<column>.+)\}""")


def read_options(span: Span) -> Iterator[Named]:
    for item in option_items(span):
        yield from _read_item(item)


def option_items(span: Span) -> Iterator[Span]:
    """`rolling=detrend, vce=hc3`, or Stata's `rolling(detrend) vce(hc3)`."""
    for group in span.split(","):
        subset = _UNQUOTED_SUBSET.search(group.outline())
        end = subset.start() if subset else len(group.text)
        items = (*group.part(0, end).split(_BETWEEN_OPTIONS), group.part(end))
        yield from (item for item in items if item.text)


def read_keywords(keywords: Mapping[str, Any]) -> dict[str, Setting]:
    return collect(
        pair for key, value in keywords.items() for pair in _read_keyword(key, value)
    )


def collect(pairs: Iterable[Named]) -> dict[str, Setting]:
    settings: dict[str, Setting] = {}
    for name, setting in pairs:
        if name in settings:
            raise setting.span.error(f"{name}= is given twice; keep one.")
        settings[name] = setting
    return settings


def _read_item(item: Span) -> Iterator[Named]:
    match = re.fullmatch(r"(\w+)\s*(?:=(.*)|\((_*)\))?", item.outline(), re.DOTALL)
    if not match:
        raise item.error(
            "An option is written name=value or name(value), with commas between "
            "options."
        )
    key = item.part(*match.span(1))
    value = None
    if match.lastindex in (2, 3):
        value = item.part(*match.span(match.lastindex))
    if key.text.lower() == "notyet":
        yield _not_yet(value, item)
        return
    option = _find(key)
    if value is not None:
        yield from read_value(option, value, item)
    elif isinstance(option.kind, Flag):
        yield option.name, Setting(True, item)
    elif option.name == "never":
        raise item.error(
            "For never-treated controls write control=never. The option never= takes "
            "the cohort column's code for never treated."
        )
    else:
        raise item.error(f"This option needs a value: {option.name}=...")


def _read_keyword(key: str, value: Any) -> Iterator[Named]:
    is_not_yet = str(key).lower() == "notyet"
    option = BY_NAME["control"] if is_not_yet else _find(Span.of(str(key)))
    if value is None:
        yield option.name, Setting(None, Span.of(f"{key}=None"))
        return
    item = Span.of(f"{key}={option.kind.as_text(value)}")
    text = item.part(item.text.index("=") + 1)
    if is_not_yet:
        yield _not_yet(text, item)
    else:
        yield from read_value(option, text, item)


def _not_yet(value: Span | None, item: Span) -> Named:
    """The switch of Stata's csdid."""
    is_on = value is None or Flag().read(value, "notyet")
    return "control", Setting("notyet" if is_on else "never", item)


def read_value(option: Option, value: Span, item: Span) -> Iterator[Named]:
    """The settings that one value makes; `item` is what an error will underline."""
    if not value.text:
        raise item.error(f"This option needs a value: {option.name}=...")
    is_subset = option.name == "subset" and not item.text.startswith("if")
    if is_subset and value.text.lstrip("'\" ").startswith("~"):
        raise value.error(
            "After subset=, fixest's ~ only begins a condition, but Stata's negates "
            "it. Leave the ~ out, or write ! for not."
        )
    if option.name == "vce" and (clustered := _with_cluster(value.text)):
        column = value.part(*clustered.span("column"))
        yield from read_value(BY_NAME["cluster"], column, item)
        value = Span.of(clustered.groupdict().get("vce", "cluster"))
    yield option.name, Setting(option.kind.read(value, option.name), item)


def _with_cluster(vce: str) -> re.Match[str] | None:
    """`vce(cluster state)`, `vcov=~state` or `vcov={"CRV1": "state"}`."""
    return (
        _STATA_CLUSTER.fullmatch(vce)
        or _FIXEST_CLUSTER.fullmatch(vce)
        or _PYFIXEST_CLUSTER.fullmatch(vce)
    )


def _find(key: Span) -> Option:
    word = key.text.lower()
    if word in _BY_SPELLING:
        return _BY_SPELLING[word]
    for option in OPTIONS:
        if isinstance(option.kind, Choice) and word in option.kind.spellings:
            raise key.error(
                f"{key.text} is a value, not an option. Did you mean "
                f"{option.name}={word}?"
            )
    if word in FOREIGN_OPTIONS:
        raise key.error(FOREIGN_OPTIONS[word])
    hint = suggestion(word, _BY_SPELLING) or f" The options are {', '.join(BY_NAME)}."
    raise key.error(f"There is no option {key.text[:40]!r}.{hint}")
