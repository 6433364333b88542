"""Data with a column for each period, answered with the line that makes them long."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

from .._utils.notes import some
from .spec import Spec

_NUMBERED = re.compile(r"(?P<stub>.*?[^\W\d_])(?P<sep>[_. ]?)(?P<number>[0-9]+)")
_YEAR = re.compile(r"[12][0-9]{3}")


def wide_advice(spec: Spec, available: Sequence[Hashable]) -> str | None:
    """For data that have no time column."""
    units = list(spec._unit_columns)
    years = [column for column in available if _YEAR.fullmatch(str(column))]
    stubs = _stubs([str(column) for column in available], spec)
    if stubs:
        sep = next(iter(stubs))[1]
        names = [stub for stub, other in stubs if other == sep]
        shown: Sequence[Hashable] = next(iter(stubs.values()))
        line = (
            f"pd.wide_to_long(data, {names!r}, i={units!r}, j={spec.time!r}, "
            f"sep={sep!r}).reset_index()"
        )
    elif len(years) >= 2:
        shown = years
        others = [column for column in available if column not in years]
        outcome = re.sub(r"^[\w.]+\((\w+)\)$", r"\1", spec.outcome).strip("`")
        line = (
            f"data.melt(id_vars={others!r}, var_name={spec.time!r}, "
            f"value_name={outcome!r})"
        )
    else:
        return None
    return (
        f"The data have no column {spec.time!r}, but they have {some(shown, 3)}: they "
        "look wide, with a column for each period. Make them long, with a row for each "
        f"unit and period: data = {line}"
    )


def _stubs(columns: list[str], spec: Spec) -> dict[tuple[str, str], list[str]]:
    """The numbered columns by stub and separator, if the outcome's are among them."""
    groups: dict[tuple[str, str], list[str]] = {}
    for column in columns:
        match = _NUMBERED.fullmatch(column)
        if match and match["stub"] not in columns:
            groups.setdefault((match["stub"], match["sep"]), []).append(column)
    words = re.findall(r"[\w.]+", spec.outcome)
    outcome = next((key for key in groups if key[0] in words), None)
    if outcome is None or len(groups[outcome]) < 2:
        return {}

    def suffixes(key: tuple[str, str]) -> set[str]:
        return {column.removeprefix("".join(key)) for column in groups[key]}

    # x1 and x2 beside y2000 and y2001 are two covariates, and not one in two periods.
    return {
        key: groups[key]
        for key in (outcome, *groups)
        if len(groups[key]) >= 2 and suffixes(key) <= suffixes(outcome)
    }
