"""What the user probably meant, when labels, values or the frame's shape look wrong."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from .._utils.arrays import Floats, Ints
from .._utils.labels import label_text
from .._utils.notes import Notes, some
from ..errors import DataError
from ..formula import Spec
from ..formula.text import quoted
from .columns import UNKNOWN, factorize, is_text, stripped

# As statistical offices, the OECD, Eurostat, the World Bank and Our World in Data name
# their sums of countries.
_TOTAL = re.compile(
    r"^(?:(?:grand )?totals?|all (?:states|countries|regions)|world(?: total)?|average"
    r"|national|overall|oecd.*|european union.*|euro ?(?:area|zone).*|e[ua][ -]?[12]\d"
    r"(?:_20\d\d|oecd)?|eu|g-?(?:7|20)|wld|euu|emu|oed|oavg|owid_(?:wrl|eu27|[hl]ic)"
    r"|(?:high|low|(?:lower|upper|low &)?[ -]?middle)[ -]income(?: countries)?)$",
    re.MULTILINE,
)


def doubt_case(labels: pd.Index, name: str, notes: Notes) -> None:
    """Only a warning, since some systems do tell ids apart by case."""
    if not is_text(labels):
        return
    texts = [text.casefold() for text in stripped(labels)]
    if len(set(texts)) < len(texts):
        folded = pd.Index(texts)
        alike = labels[folded == folded[folded.duplicated()][0]]
        notes.warn(
            "labels-by-case",
            f"{name} holds labels that differ only in case, such as "
            f"{some(map(repr, alike))}, and they were kept apart. If they are the "
            f"same, use data[{name!r}].str.lower().",
        )


def doubt_totals(units: pd.Index, name: str, notes: Notes) -> None:
    """Downloaded tables often have the sum of the units among them."""
    if not is_text(units):
        return
    texts = list(map(str.lower, stripped(units)))
    found = set(_TOTAL.findall("\n".join(texts)))
    if "texas" in texts or "tx" in texts:  # among its states, the nation is a total
        found |= {"united states", "us", "usa", "u.s."}
    totals = [units[at] for at, text in enumerate(texts) if text in found]
    if totals:
        listed = ", ".join(map(repr, map(str, totals)))
        notes.warn(
            "total-as-unit",
            f"In {name}, {listed} counted among the units. Leave out any sum of other "
            "units, by adding "
            f"if !inlist({quoted(name)}, {listed}) after the time.",
        )


# Numbers such as -999, which surveys write in place of a missing value.


# 99, 998, 999.9, 888, and the Census Bureau's -666666666 and -222222222.
_CODE = re.compile(r"-?(9+[6-9]|9{2,}\.9+|([6-8])\2+|([1-5])\3{4,})")
# Stata's missing values, where another program has taken them for numbers.
_ENORMOUS = 1e38


def doubt_missing_codes(values: Floats, name: str, notes: Notes) -> None:
    """Warn if the least or greatest values look like codes, and are far from the
    rest.
    """
    extremes = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    if not any(map(_looks_like_code, extremes)):
        return
    distinct = np.unique(values[np.isfinite(values)])
    low, high = 0, len(distinct) - 1
    while low < high and _looks_like_code(distinct[low]):
        low += 1
    while low < high and _looks_like_code(distinct[high]):
        high -= 1
    spread = distinct[high] - distinct[low]
    is_far = (distinct < distinct[low] - spread) | (distinct > distinct[high] + spread)
    if spread > 0 and is_far.any():
        codes = ", ".join(map(_written, distinct[is_far]))
        what = "value" if is_far.sum() == 1 else "values"
        notes.warn(
            "missing-code",
            f"{name} takes the {what} {codes}, far from all its others, and the fit "
            "used them all as numbers. Replace any code for a missing value with NaN, "
            f"or give lw.read missing=[{codes}].",
        )


def _looks_like_code(value: float) -> bool:
    return _ENORMOUS < abs(value) < np.inf or bool(_CODE.fullmatch(f"{value:.15g}"))


def _written(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


# Frames that are no panel as the formula stands: what the user probably meant.


_TIME_WORDS = "year|yr|quarter|qtr|month|week|day|date|time|period|wave"
_TIME_NAME = re.compile(rf"(?i)(.*[_. ])?({_TIME_WORDS})")
_MOST_PARTS = 4  # columns that together tell stacked series apart
_MOST_COLUMNS = 100  # that are searched for a better unit


def lack_of_periods(frame: pd.DataFrame, unit: Ints, time: Ints, spec: Spec) -> str:
    """What to say if no unit is seen in two periods; otherwise nothing."""
    period = np.zeros(unit.max() + 1, dtype=time.dtype)
    for rows in (slice(10_000), slice(None)):  # the first rows settle most panels
        period[unit[rows]] = time[rows]
        if (period[unit[rows]] != time[rows]).any():
            return ""
    problem = f"Each {spec.unit} appears in only one period of {spec.time}"
    if stub := _wide_stub(frame, spec):
        return (
            f"{problem}, and the data look wide, with a column for each period. Make "
            f"them long, with pd.wide_to_long(data, {stub[0]!r}, i={spec.unit!r}, "
            f"j='period', sep={stub[1]!r}).reset_index(), and use {stub[0]} as the "
            "outcome and period as the time."
        )
    if time.max() == 0:
        return (
            f"{spec.time} has only one value. The method needs each unit in periods "
            "before and after treatment begins."
        )
    return f"{problem}. {advise_on_cross_sections(frame, spec)}"


def _wide_stub(frame: pd.DataFrame, spec: Spec) -> tuple[str, str] | None:
    """The y and the _ of an outcome y_2005 that stands beside y_2004 and y_2006."""
    found = re.fullmatch(r"(\D+?)([_.]?)\d+", spec.outcome)
    if found is None:
        return None
    sibling = re.compile(re.escape(found[1] + found[2]) + r"\d+")
    n_siblings = sum(bool(sibling.fullmatch(str(name))) for name in frame.columns)
    return (found[1], found[2]) if n_siblings > 2 else None


def advise_on_cross_sections(frame: pd.DataFrame, spec: Spec) -> str:
    group = _treated_group(frame, spec)
    example = "state" if group is None else quoted(str(group))
    return (
        "That is a repeated cross-section, which is analysed as a panel of group "
        "means. As the unit, name the group in which treatment is assigned, and "
        f"average its rows{', for example' if group is None else ''}: "
        f"`| {example} + {quoted(spec.time)}, repeated=mean`."
    )


def _treated_group(frame: pd.DataFrame, spec: Spec) -> Hashable | None:
    """The finest column that recurs in every period, and within which timing agrees."""
    columns = dict(_coded_columns(frame, skip=spec._unit_columns))
    time = _named(columns, spec.time)
    timing = _named(columns, spec.gvar or spec.treatment)
    if time is None or timing is None:
        return None
    sizes = {}
    for name, codes in columns.items():
        n_groups = int(codes.max()) + 1
        if n_groups < 3 or codes.min() == UNKNOWN or codes is timing or codes is time:
            continue
        n_cells = _count(codes, time)
        recurs = n_cells >= 0.8 * n_groups * (time.max() + 1)
        if recurs and _count(codes, time, timing) == n_cells:
            sizes[name] = (n_groups, frame[name].dtype.kind != "f")
    return max(sizes, key=sizes.__getitem__, default=None)


def advise_on_repeats(frame: pd.DataFrame, unit: Ints, cell: Ints, spec: Spec) -> str:
    """The way out for rows that share a unit and a period, likeliest first."""
    if spec._averages_rows:
        return (
            f"Several labels in {spec.time} name one period: make a column with one "
            "label a period."
        )
    columns = dict(_coded_columns(frame, skip=(spec.unit, *spec._unit_columns)))
    if _count(cell, *columns.values()) == _count(cell):
        return (
            "They are exact copies: drop them with data.drop_duplicates(), or average "
            "them with repeated=mean."
        )
    average = (
        f"If the rows are a sample from each {spec.unit}, such as people in a survey, "
        "average them with repeated=mean."
    )
    parts = _missing_parts(columns, frame, unit, cell, spec)
    if not parts and unit.max() == 1:
        return (
            "If they are mistakes, drop them. If they are a survey of two groups, the "
            f"method cannot be used. {advise_on_two_groups(spec)}"
        )
    if not parts:
        wider = "country" if "state" in spec._unit_columns else "state"
        return (
            f"{average} If another column tells several series apart, keep one of them "
            f"with `if`. If {spec.unit} is a code that is reused, as county codes are "
            f"across states, name the unit by both: `{_index([wider], spec)}`. "
            "If the rows are mistakes, drop them."
        )
    first = frame[parts].dropna().iloc[:1]
    one_series = " & ".join(
        f"{quoted(str(part))} == {_literal(value)}"
        for part in parts
        for value in first[part]
    )
    n_levels = _count(*(columns[part] for part in parts))
    advice = _advise_on_parts(list(map(str, parts)), n_levels, one_series, spec)
    return f"{advice} {average}"


def _literal(value: object) -> str:
    is_number = isinstance(value, int | float | np.number)
    return label_text(value) if is_number else repr(str(value))


def advise_on_two_groups(spec: Spec) -> str:
    """The textbook regression, for a survey that has no third group."""
    unit, time = quoted(spec.unit), quoted(spec.time)
    treated = f"{spec.treatment}:{quoted(spec.post)}" if spec.post else spec.treatment
    if spec.gvar is not None:
        gvar = quoted(spec.gvar)
        treated = f"I(1 * ({gvar} > 0) * ({time} >= {gvar}))"
    formula = f"{spec.outcome} ~ 1 + C({unit}) + C({time}) + {treated}"
    return (
        "It measures noise by how groups differ, which takes at least three. Name a "
        "finer unit, such as the state, or run the plain regression "
        f"linearmodels.IV2SLS.from_formula({formula!r}, data).fit(), whose errors "
        "assume that no shock hits a whole group in a period."
    )


def _missing_parts(
    columns: dict[Hashable, Ints],
    frame: pd.DataFrame,
    unit: Ints,
    cell: Ints,
    spec: Spec,
) -> list[Hashable]:
    """The fewest coarse columns that tell the rows apart, and recur in each period."""
    timing = (spec.outcome, spec.treatment, spec.gvar, spec.time)
    n_cells = _count(cell)
    n_series = {
        name: _count(unit, codes)
        for name, codes in columns.items()
        if str(name) not in timing and _count(cell, codes) > n_cells
    }

    def fineness(name: Hashable) -> tuple[int, bool, int]:
        return n_series[name], frame[name].dtype.kind == "f", columns[name].max()

    def tell_apart(names: list[Hashable]) -> bool:
        return _count(cell, *(columns[name] for name in names)) == len(cell)

    parts = sorted(
        (name for name in n_series if 2 * n_series[name] <= len(cell)), key=fineness
    )
    if not tell_apart(parts):
        return []
    parts = next(([name] for name in parts if tell_apart([name])), parts)
    for name in parts[::-1]:
        if tell_apart(rest := [other for other in parts if other != name]):
            parts = rest
    recur = 2 * _count(unit, *(columns[name] for name in parts)) <= len(cell)
    return parts if recur and len(parts) <= _MOST_PARTS else []


def _advise_on_parts(
    parts: list[str], n_levels: int, one_series: str, spec: Spec
) -> str:
    part = " and ".join(parts)
    if len(parts) == 1 and _TIME_NAME.fullmatch(part):
        return (
            f"They differ in {part}, which seems to divide the periods. If so, make "
            f"one time column of {spec.time} and {part}, such as 2010q4 or a date."
        )
    advice = (
        f"They differ in {part}. If several series are stacked, keep one, as by adding "
        f"`if {one_series}` after the time. If each is a unit, as when county codes "
        f"are reused across states, write `{_index(parts, spec)}`."
    )
    if n_levels <= 3 and len(spec._unit_columns) == len(parts) == 1:
        advice += (
            f" For a triple difference across {part}, also add "
            f"`cluster={quoted(spec.unit)}`, and read "
            f"lw.subgroups(fit, {part!r}).differences."
        )
    return advice


def _index(parts: list[str], spec: Spec) -> str:
    unit = "^".join(map(quoted, (*parts, *spec._unit_columns)))
    return f"| {unit} + {quoted(spec.time)}"


def doubt_about_roles(units: pd.Index, periods: pd.Index, spec: Spec) -> str:
    """A caution if the unit looks like time, and time does not."""

    def is_time(name: str, labels: pd.Index) -> bool:
        is_dated = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
        return is_dated or _TIME_NAME.fullmatch(name) is not None

    is_swapped = is_time(spec.unit, units) and not is_time(spec.time, periods)
    if not is_swapped or len(spec._unit_columns) > 1:
        return ""
    return (
        f"{spec.unit} was taken as the unit and {spec.time} as the time. If it is the "
        f"other way round, write `| {quoted(spec.time)} + {quoted(spec.unit)}`."
    )


def refuse_region_first(frame: pd.DataFrame, time: Ints, spec: Spec) -> None:
    """In `| region^year + id`, the region is the same throughout each "period"."""
    if (
        len(spec._unit_columns) < 2
        or spec.time == "t"
        or _TIME_NAME.fullmatch(spec.time)
    ):
        return
    skip = tuple(set(map(str, frame.columns)) - set(spec._unit_columns))
    columns = dict(_coded_columns(frame, skip))
    parts = {name: _named(columns, name) for name in spec._unit_columns}
    regions = [
        name
        for name, codes in parts.items()
        if codes is not None and codes.max() > 0 and _count(time, codes) == _count(time)
    ]
    if regions and len(others := [name for name in parts if name not in regions]) == 1:
        effects = "^".join(map(quoted, (*regions, *others)))
        raise DataError(
            f"{spec.unit} was taken as the unit and {spec.time} as the time, but each "
            f"{spec.time} lies in one {regions[0]}. The unit comes first: for "
            f"region-by-period effects, write `| {quoted(spec.time)} + {effects}`."
        )


def doubt_about_groups(unit: Ints, time: Ints, spec: Spec) -> str:
    """A caution if groups of units share no period, as under a state-by-year column."""
    n_units, n_periods = int(unit.max()) + 1, int(time.max()) + 1
    if 2 * len(unit) > n_units * n_periods:
        return ""
    start = np.full(n_units, n_periods)
    np.minimum.at(start, unit, time)
    if _count(time, start[unit]) > n_periods:
        return ""
    return (
        f"{spec.time} splits the units into groups that share no period. If it stands "
        "for region-by-year effects, name the year and the region by their own "
        f"columns: `| {'^'.join(spec._unit_columns)} + year + region^year`."
    )


def _coded_columns(
    frame: pd.DataFrame, skip: tuple[str, ...]
) -> Iterator[tuple[Hashable, Ints]]:
    for name in frame.columns.drop_duplicates(keep=False)[:_MOST_COLUMNS]:
        if str(name) not in skip:
            try:
                yield name, factorize(frame[name], str(name))[0]
            except DataError:  # lists, in a column that the model does not use
                continue


def _named(columns: dict[Hashable, Ints], name: str) -> Ints | None:
    return next((codes for key, codes in columns.items() if str(key) == name), None)


def _count(*codes: Ints) -> int:
    """The number of distinct combinations."""
    joint = codes[0].astype(np.int64)
    for more in codes[1:]:
        joint = pd.factorize(joint * (int(more.max()) + 2) + more + 1)[0]
    return len(pd.unique(joint))
