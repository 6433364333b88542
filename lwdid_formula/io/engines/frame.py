"""A Polars, Arrow, DuckDB or Spark frame, and the queries that narwhals sends to it."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import narwhals as nw
import pandas as pd

from ..._utils.checks import require
from ..._utils.notes import counted
from ...errors import DataError, LwdidError
from ...formula.expressions import plain_reason
from ...formula.roles import Roles
from ..dtypes import from_arrow
from .queries import aliases, sum_cells

MAX_CELLS = 20_000_000
_SHORT_LIST = 50
_SEPARATOR = "\x1f"
_SQL_TYPES = {str: "VARCHAR", float: "DOUBLE", int: "HUGEINT"}
_SET_ZONE = {"DuckDB": "SET TimeZone = ...", "Spark": "spark.sql.session.timeZone"}
_PERIOD_LENGTHS = {"Y": "1y", "Q": "1q", "M": "1mo", "D": "1d"}


class EngineFrame:
    """A frame that is not pandas'. `engine` is its name in messages."""

    def __init__(self, native: Any, engine: str) -> None:
        require("pyarrow", "io", f"Reading from {engine}")
        self.engine = engine
        with self._errors():
            self.columns: list[str] = list(
                native.column_names if engine == "Arrow" else native.columns
            )
            internal = [f"column{number}" for number in range(len(self.columns))]
            self._frame = nw.from_native(
                _renamed(native, engine, self.columns, internal)
            )
            self._schema = self._frame.collect_schema()
        self._internal: dict[Hashable, str] = dict(
            zip(self.columns, internal, strict=True)
        )

    def select(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        with self._errors():
            query = self._frame.select([self._internal[column] for column in columns])
            return self._fetch(query).set_axis(list(columns), axis=1)

    def is_in(self, values: nw.Expr, choices: Sequence[str | float]) -> nw.Expr:
        """One test, however long the list.

        DuckDB would bind each of a long list's items anew at every step of a query, and
        scan them for every row. So it gets one string, to split and to join with.
        """
        listed = _SEPARATOR.join(map(str, choices)).replace("'", "''")
        is_long = listed.count(_SEPARATOR) + 1 == len(choices) > _SHORT_LIST
        if self.engine != "DuckDB" or not is_long:
            return values.is_in(choices)
        self.add(key := object(), values)
        name, kind = self._internal.pop(key), _SQL_TYPES[type(choices[0])]
        items = f"SELECT unnest(string_split('{listed}', '{_SEPARATOR}'))::{kind}"
        with self._errors():
            query = f"* REPLACE ({name} IN ({items}) AS {name})"
            self._frame = nw.from_native(self._frame.to_native().project(query))
        return nw.col(name)

    def add(self, name: Hashable, values: nw.Expr) -> None:
        """Make a further column."""
        with self._errors():
            self._internal[name] = f"column{len(self._schema)}"
            self._frame = self._frame.with_columns(values.alias(self._internal[name]))
            self._schema = self._frame.collect_schema()

    def distinct(self, column: Hashable, most: int) -> pd.Series:
        with self._errors():
            query = self._frame.select(value=self.comparable(column)).unique()
            return self._fetch(query.head(most))["value"]

    def labels(self, column: Hashable, numbers: bool, most: int) -> pd.Series:
        """A column's distinct categories. Numbers count as such only if `numbers`."""
        if self._is_number(column) and not numbers:
            return pd.Series(dtype=float)
        values = self.distinct(column, most)
        return values.astype("category") if self.is_category(column) else values

    def keep(self, condition: nw.Expr) -> tuple[int, int, int]:
        """Keep the rows that meet it. Count all rows, those kept, and the undecided."""
        with self._errors():
            truth = self._frame.select(truth=condition.cast(nw.Int64))
            column = nw.col("truth")
            query = truth.select(
                rows=nw.len(), kept=column.sum(), decided=column.count()
            )
            rows, kept, decided = map(int, self._fetch(query).fillna(0).iloc[0])
            self._frame = self._frame.filter(condition)
        return rows, kept, rows - decided

    def repeated_cells(self, roles: Roles, split: Hashable | None) -> pd.DataFrame:
        """The keys of a few cells with several rows; or proof that all can be
        fetched.
        """
        with self._errors():
            self.check_zone(roles.time)
            keys = self._keys(roles, split)
            rows = nw.col("rows")
            cells = self._frame.select(**keys).group_by(list(keys)).agg(rows=nw.len())
            size = self._fetch(cells.select(most=rows.max(), rows=rows.sum())).iloc[0]
            if size["most"] > 1:
                placed = cells.drop_nulls(list(keys)).filter(rows > 1)
                if len(examples := self._fetch(placed.sort(list(keys)).head(4))):
                    return examples
        _check_size(size["rows"], roles)
        return pd.DataFrame()

    def cell_sums(
        self,
        roles: Roles,
        outcomes: Sequence[nw.Expr],
        freq: str | None,
        split: Hashable | None,
    ) -> pd.DataFrame:
        """`sum_cells` for models that differ only in their outcome.

        Stored dates are gathered into periods of `freq`; other times stay as they are.
        """
        alias = aliases(roles)
        freq = freq if self.is_date(roles.time) else None
        averaged = [alias[each] for each in roles.averaged if self._is_number(each)]
        constant = [name for name in alias.values() if name not in averaged]
        with self._errors():
            self.check_zone(roles.time)
            keys = self._keys(roles, split, freq)
            columns = {name: self.comparable(each) for each, name in alias.items()}
            columns["w"] = nw.lit(1.0, nw.Float64)
            if roles.weights is not None:
                columns["w"] = self.number(roles.weights)
            for k, outcome in enumerate(outcomes):
                columns[f"y{k}"] = outcome.cast(nw.Float64)
            rows = self._frame.select(**keys, **columns)
            required = [alias[each] for each in roles.required]
            query = sum_cells(
                rows, list(keys), constant, averaged, required, len(outcomes)
            )
            sums = self._fetch(query.head(MAX_CELLS + 1))
        _check_size(len(sums), roles)
        if freq == "W":
            days = pd.to_timedelta(7 * sums["time"], "D")
            sums["time"] = pd.Timestamp("1970-01-05") + days
        if freq is not None:
            sums["time"] = sums["time"].dt.tz_localize(None).dt.to_period(freq)
        return sums

    def check_zone(self, time: Hashable) -> str | None:
        """DuckDB and Spark show instants in the session's zone, where an eastern
        midnight is the day before. A sentence, if that zone is still in doubt.
        """
        if self.engine not in _SET_ZONE or not self.zone(time):
            return None
        hour = self._single(time).dt.hour()
        with self._errors():
            query = self._frame.select(earliest=hour.min(), latest=hour.max())
            earliest, latest = self._fetch(query).fillna(0).iloc[0]
        zone = f"{self.engine}'s zone, {self.zone(time)}"
        way_out = f"set that zone ({_SET_ZONE[self.engine]}), or cast to dates."
        if earliest >= 10 and latest - earliest <= 1:
            raise DataError(
                f"In {zone}, every {time} is at about {earliest}:00. They may be the "
                f"next day's midnights elsewhere: {way_out}"
            )
        doubt = (
            f"{time} was read in {zone}. If its days are those of another, {way_out}"
        )
        return doubt if latest else None

    def dtype(self, column: Hashable) -> Any:
        return self._schema[self._internal[column]]

    def is_date(self, column: Hashable) -> bool:
        return self.dtype(column) in (nw.Date, nw.Datetime)

    def zone(self, column: Hashable) -> str | None:
        return getattr(self.dtype(column), "time_zone", None)

    def is_category(self, column: Hashable) -> bool:
        return self.dtype(column) in (nw.Categorical, nw.Enum)

    def is_text(self, column: Hashable) -> bool:
        return self.dtype(column) == nw.String or self.is_category(column)

    def _is_number(self, column: Hashable) -> bool:
        return self.dtype(column).is_numeric() or self.dtype(column) == nw.Boolean

    def number(self, column: Hashable) -> nw.Expr:
        if not self._is_number(column):
            raise DataError(
                f"{column} is stored as {self.dtype(column)}, with which "
                f"{self.engine} cannot calculate: compute a numeric column from it "
                "first, and name that column."
            )
        return nw.col(self._internal[column]).cast(nw.Float64)

    def comparable(self, column: Hashable) -> nw.Expr:
        """In a type that every engine orders alike, with null for missing."""
        value, dtype = self._single(column), self.dtype(column)
        if dtype == nw.Boolean:
            return value.cast(nw.Int8)
        if dtype.is_float():
            return value.cast(nw.Float64).fill_nan(None)
        if self.is_text(column):
            text = value.cast(nw.String)
            return nw.when(text.str.strip_chars() != "").then(text)
        return value

    def _single(self, column: Hashable) -> nw.Expr:
        if self.dtype(column).is_nested():
            raise DataError(
                f"{column} holds lists or other compound values; it needs one value a "
                "row."
            )
        return nw.col(self._internal[column])

    def _keys(
        self, roles: Roles, split: Hashable | None, freq: str | None = None
    ) -> dict[str, nw.Expr]:
        """`unit0`, `unit1`, ..., `time`, and perhaps `level`."""
        keys = {f"unit{k}": self._single(x) for k, x in enumerate(roles.unit_parts)}
        keys["time"] = self._single(roles.time)
        if freq == "W":
            keys["time"] = _week_number(keys["time"])
        elif freq is not None:
            keys["time"] = keys["time"].dt.truncate(_PERIOD_LENGTHS[freq])
        if split is not None:
            keys["level"] = self._single(split)
        return keys

    def _fetch(self, query: Any) -> pd.DataFrame:
        schema = query.collect_schema()
        frame = from_arrow(_collect(query, self.engine).to_arrow())
        for name, dtype in schema.items():
            # Spark hands over UTC, in which midnight on 1 January in Berlin is still
            # last year.
            if (
                dtype == nw.Datetime
                and dtype.time_zone
                and frame[name].dt.tz is not None
            ):
                frame[name] = frame[name].dt.tz_convert(dtype.time_zone)
        return frame

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except LwdidError:
            raise
        # The user's own query runs only now, and each engine fails its own way.
        except Exception as error:
            raise DataError(
                f"{self.engine} could not supply the data ({plain_reason(error)})."
            ) from error


def _week_number(date: nw.Expr) -> nw.Expr:
    """Weeks since Monday 5 January 1970, by the local calendar; narwhals cannot
    truncate to a week.
    """
    years = date.dt.year().cast(nw.Int64) - 1
    day = (
        365 * years
        + years // 4
        - years // 100
        + years // 400
        + date.dt.ordinal_day().cast(nw.Int64)
    )
    return (day - 1) // 7 - pd.Timestamp("1970-01-05").toordinal() // 7


def _renamed(native: Any, engine: str, old: list[str], new: list[str]) -> Any:
    if engine == "Spark":
        return native.toDF(*new)
    if engine == "Arrow":
        return native.rename_columns(new)
    if engine == "DuckDB":
        # narwhals does not take zoned nanoseconds, which pandas 2 writes to Parquet,
        # for dates.
        casts = [
            "::TIMESTAMPTZ" if str(dtype) == "TIMESTAMPTZ_NS" else ""
            for dtype in native.types
        ]
        return native.project(
            ", ".join(f"#{k + 1}{casts[k]} AS {name}" for k, name in enumerate(new))
        )
    return native.rename(dict(zip(old, new, strict=True)))


def _collect(query: Any, engine: str) -> Any:
    if isinstance(query, nw.DataFrame):
        return query
    return (
        query.collect(engine="streaming")
        if engine == "Polars"
        else query.collect(backend="pyarrow")
    )


def _check_size(cells: float, roles: Roles) -> None:
    if not cells > 0:
        raise DataError("The data have no rows.")
    if cells > MAX_CELLS:
        raise DataError(
            f"{roles.unit} and {roles.time} make more than "
            f"{counted(MAX_CELLS, 'unit-by-period cell')}, the most that is fetched "
            "from an engine. Use a coarser unit or period, with repeated=mean."
        )
