"""The one table of options, and the two ways of giving them: in the formula and as
keywords.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from .._utils.arguments import LEVELS, is_level
from ..methods import ESTIMATORS, TRANSFORMATIONS, VARIANCES, Method, names
from .text import Span, suggestion
from .values import (
    Choice,
    Code,
    Column,
    Columns,
    Flag,
    Kind,
    Level,
    Number,
    Terms,
    Whole,
)


@dataclass(frozen=True)
class Option:
    name: str
    kind: Kind
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True)
class Setting:
    """An option's value (`None` for its default) and where the user wrote it."""

    value: Any
    span: Span


def _one_of(table: Mapping[str, Method]) -> Choice:
    aliases = {
        alias: name for name, method in table.items() for alias in method.aliases
    }
    return Choice(tuple(table), aliases)


_CONTROL = Choice(
    ("never", "notyet"),
    {
        "never_treated": "never",
        "nevertreated": "never",
        "not_yet_treated": "notyet",
        "notyettreated": "notyet",
    },
)
_LEVEL = Level(is_level, LEVELS)

OPTIONS = (
    Option("rolling", _one_of(TRANSFORMATIONS)),
    Option("degree", Whole(1, 5)),
    Option("season", Column(), ("season_var",)),
    Option("Q", Whole(2, 366)),
    Option("gvar", Column()),
    Option("post", Column()),
    Option("never", Code()),
    Option("freq", Choice(("Y", "Q", "M", "W", "D"))),
    Option("pre", Whole(1)),
    Option("exclude_pre", Whole(0), ("exclude_pre_periods", "anticipation")),
    Option("control", _CONTROL, ("control_group",)),
    Option("estimator", _one_of(ESTIMATORS), ("method",)),
    Option("ps", Terms()),
    Option("pscore", Choice(("logit", "multinomial"))),
    Option(
        "trim", Number(lambda share: 0 < share < 0.5, "a number above 0 and below 0.5")
    ),
    Option("neighbors", Whole(1)),
    Option("caliper", Number(lambda distance: distance > 0, "a positive number")),
    Option("replace", Flag()),
    Option("folds", Whole(2, 100)),
    Option("seed", Whole(0, 2**32 - 1)),
    Option("vce", _one_of(VARIANCES)),
    Option("cluster", Column(), ("cluster_var",)),
    Option("coords", Columns()),
    Option(
        "cutoff",
        Number(lambda distance: distance > 0, "a positive number of kilometres"),
    ),
    Option("weights", Column()),
    Option("overall", Choice(("collapse", "joint"))),
    Option("unbalanced", Choice(("observed", "adjust"))),
    Option("paths", Flag()),
    Option("repeated", Choice(("error", "mean"))),
    Option("baseline", Choice(("equal", "learned"))),
    Option("lead_base", Choice(("later", "window"))),
    Option("estimand", Choice(("sample", "population"))),
    Option("bias_adjust", Flag()),
    Option("level", _LEVEL),
)
BY_NAME = {option.name: option for option in OPTIONS}
_BY_SPELLING = {
    key.lower(): option for option in OPTIONS for key in (option.name, *option.aliases)
}

# A comma, or a space that follows a finished value and comes before `key=` or `key(`.
_BETWEEN_OPTIONS = r",|(?<=[^\s=+:*,])\s+(?=\w+\s*[=(])|(?<=\))\s+(?=\w)"
# Stata's vce(cluster state).
_VCE_WITH_CLUSTER = re.compile(
    r"(?i)({})\s".format("|".join(names(VARIANCES, lambda vce: vce.takes_cluster)))
)


def read_options(span: Span) -> dict[str, Setting]:
    """`rolling=detrend, vce=hc3`, or Stata's `rolling(detrend) vce(hc3)`."""
    items = (item for item in span.split(_BETWEEN_OPTIONS) if item.text)
    return _collect(pair for item in items for pair in _read_item(item))


def read_keywords(keywords: Mapping[str, Any]) -> dict[str, Setting]:
    return _collect(
        pair for key, value in keywords.items() for pair in _read_keyword(key, value)
    )


def write_option(name: str, value: Any) -> str:
    return f"{name}={BY_NAME[name].kind.write(value)}"


def _read_item(item: Span) -> Iterator[tuple[str, Setting]]:
    match = re.fullmatch(r"(\w+)\s*(?:=(.*)|\((_*)\))?", item.outline(), re.DOTALL)
    if not match:
        raise item.error(
            "An option is written name=value or name(value), with commas between "
            "options."
        )
    option = _find(item.part(*match.span(1)))
    if match.lastindex in (2, 3):
        yield from _read_value(option, item.part(*match.span(match.lastindex)), item)
    elif isinstance(option.kind, Flag):
        yield option.name, Setting(True, item)
    else:
        raise item.error(f"This option needs a value: {option.name}=...")


def _read_keyword(key: str, value: Any) -> Iterator[tuple[str, Setting]]:
    option = _find(Span.of(str(key)))
    item = Span.of(f"{key}={None if value is None else option.kind.as_text(value)}")
    if value is None:
        yield option.name, Setting(None, item)
    else:
        yield from _read_value(option, item.part(item.text.index("=") + 1), item)


def _read_value(
    option: Option, value: Span, item: Span
) -> Iterator[tuple[str, Setting]]:
    if not value.text:
        raise item.error(f"This option needs a value: {option.name}=...")
    if option.name == "vce" and (clustered := _VCE_WITH_CLUSTER.match(value.text)):
        yield (
            "cluster",
            Setting(Column().read(value.part(clustered.end()), "cluster"), item),
        )
        value = value.part(0, clustered.end())
    yield option.name, Setting(option.kind.read(value, option.name), item)


def _find(key: Span) -> Option:
    word = key.text.lower()
    if word in _BY_SPELLING:
        return _BY_SPELLING[word]
    for option in OPTIONS:
        if isinstance(option.kind, Choice) and word in (
            *option.kind.values,
            *option.kind.aliases,
        ):
            raise key.error(
                f"{key.text} is a value, not an option. Did you mean "
                f"{option.name}={word}?"
            )
    hint = suggestion(word, _BY_SPELLING) or f" The options are {', '.join(BY_NAME)}."
    raise key.error(f"There is no option {key.text[:40]!r}.{hint}")


def _collect(pairs: Iterable[tuple[str, Setting]]) -> dict[str, Setting]:
    settings: dict[str, Setting] = {}
    for name, setting in pairs:
        if name in settings:
            raise setting.span.error(f"{name}= is given twice; keep one.")
        settings[name] = setting
    return settings
