"""Polars, Arrow, DuckDB and Spark, through narwhals: they do the work, and only the
panel comes back.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import narwhals as nw
import pandas as pd

from ..._utils.extras import require
from ..._utils.notes import Notes, counted
from ...data.microdata import PanelRows, aliases, cell_means, name_cells
from ...data.time.timeline import PERIOD_NAMES
from ...errors import DataError, LwdidError
from ...formula.expressions import plain_reason
from ...formula.roles import Roles
from ...formula.spec import Spec
from ..dtypes import plain_frame
from .pushdown import translate
from .queries import KEYS, count_cells, sum_cells

MAX_CELLS = 20_000_000
_SET_ZONE = {"DuckDB": "SET TimeZone = ...", "Spark": "spark.sql.session.timeZone"}
_PERIOD_LENGTHS = {"Y": "1y", "Q": "1q", "M": "1mo", "D": "1d"}


class EngineFrame:
    """A frame that is not pandas'. `engine` is its name in messages."""

    def __init__(self, native: Any, engine: str) -> None:
        require("pyarrow", "io", f"Reading from {engine}")
        self._engine = engine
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
            frame = self._fetch(
                self._frame.select([self._internal[column] for column in columns])
            )
        return frame.set_axis(list(columns), axis=1)

    def panel_rows(self, roles: Roles) -> PanelRows:
        """The model's columns, once the engine has shown that they are a panel and of a
        size to fetch.
        """
        with self._errors():
            self._check_zone(roles.time)
            cells = count_cells(self._frame.select(**self._keys(roles)))
            size = self._fetch(
                cells.select(most=nw.col("rows").max(), rows=nw.col("rows").sum())
            ).iloc[0]
            if size["most"] > 1:
                self._refuse_repeats(cells, roles)
        _check_size(size["rows"], roles)
        return PanelRows(self.select(roles.columns))

    def collapse(self, spec: Spec, roles: Roles, notes: Notes) -> PanelRows:
        alias = aliases(roles)
        freq = spec.freq if self._dtype(roles.time) in (nw.Date, nw.Datetime) else None
        averaged = [
            alias[column] for column in roles.averaged if self._is_number(column)
        ]
        constant = [name for name in alias.values() if name not in averaged]
        with self._errors():
            self._check_zone(roles.time)
            inputs = {column: self._number(column) for column in roles.outcome.columns}
            rows = self._frame.select(
                **self._keys(roles, freq),
                y=translate(roles.outcome, inputs, self._engine),
                w=nw.lit(1.0, nw.Float64)
                if roles.weights is None
                else self._number(roles.weights),
                **{name: self._comparable(column) for column, name in alias.items()},
            )
            sums = self._fetch(sum_cells(rows, constant, averaged).head(MAX_CELLS + 1))
        _check_size(len(sums), roles)
        if freq == "W":
            sums["time"] = pd.Timestamp("1970-01-05") + pd.to_timedelta(
                7 * sums["time"], "D"
            )
        if freq is not None:
            sums["time"] = sums["time"].dt.tz_localize(None).dt.to_period(freq)
            notes.add(
                "grouped-dates",
                f"The dates in {spec.time} were grouped into {PERIOD_NAMES[freq]}, as "
                f"freq={freq} asks.",
            )
        cells = cell_means(sums, spec, roles, notes)
        for column in roles.carried:
            if self._dtype(column) in (nw.Categorical, nw.Enum):
                cells.frame[column] = cells.frame[column].astype("category")
        return cells

    def _refuse_repeats(self, cells: Any, roles: Roles) -> None:
        placed = cells.drop_nulls(KEYS).filter(nw.col("rows") > 1)
        if len(examples := self._fetch(placed.sort(KEYS).head(4))):
            raise DataError(
                f"The data have several rows for one {roles.unit} and {roles.time} "
                f"({name_cells(examples)}). Remove the duplicates, or give "
                f"repeated=mean to average them inside {self._engine}."
            )

    def _check_zone(self, time: Hashable) -> None:
        """DuckDB and Spark show instants in the session's zone, where an eastern
        midnight is the day before.
        """
        dtype = self._dtype(time)
        if self._engine not in _SET_ZONE or dtype != nw.Datetime or not dtype.time_zone:
            return
        hour = self._single(time).dt.hour()
        earliest, latest = self._fetch(
            self._frame.select(earliest=hour.min(), latest=hour.max())
        ).iloc[0]
        if pd.notna(earliest) and earliest >= 10 and latest - earliest <= 1:
            raise DataError(
                f"In {self._engine}'s zone, {dtype.time_zone}, every {time} is at "
                f"about {earliest}:00. They may be the next day's midnights "
                f"elsewhere: set that zone ({_SET_ZONE[self._engine]}), or cast to "
                "dates."
            )

    def _dtype(self, column: Hashable) -> Any:
        return self._schema[self._internal[column]]

    def _is_number(self, column: Hashable) -> bool:
        return self._dtype(column).is_numeric() or self._dtype(column) == nw.Boolean

    def _number(self, column: Hashable) -> nw.Expr:
        if not self._is_number(column):
            raise DataError(
                f"{column} is stored as {self._dtype(column)}, which {self._engine} "
                "cannot average: compute a numeric column from it first, and name "
                "that column."
            )
        return nw.col(self._internal[column]).cast(nw.Float64)

    def _comparable(self, column: Hashable) -> nw.Expr:
        """In a type whose least and greatest value every engine finds alike, with null
        for missing.
        """
        value, dtype = self._single(column), self._dtype(column)
        if dtype == nw.Boolean:
            return value.cast(nw.Int8)
        if dtype.is_float():
            return value.cast(nw.Float64).fill_nan(None)
        if dtype in (nw.String, nw.Categorical, nw.Enum):
            text = value.cast(nw.String)
            return nw.when(text.str.strip_chars() != "").then(text)
        return value

    def _single(self, column: Hashable) -> nw.Expr:
        if self._dtype(column).is_nested():
            raise DataError(
                f"{column} holds lists or other compound values; it needs one value a "
                "row."
            )
        return nw.col(self._internal[column])

    def _keys(self, roles: Roles, freq: str | None = None) -> dict[str, nw.Expr]:
        time = self._single(roles.time)
        if freq is not None:
            time = (
                _week_number(time)
                if freq == "W"
                else time.dt.truncate(_PERIOD_LENGTHS[freq])
            )
        return {"unit": self._single(roles.unit), "time": time}

    def _fetch(self, query: Any) -> pd.DataFrame:
        schema = query.collect_schema()
        frame = _to_pandas(_collect(query, self._engine).to_arrow())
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
                f"{self._engine} could not supply the data ({plain_reason(error)})."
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


def _to_pandas(table: Any) -> pd.DataFrame:
    import pyarrow as pa

    # Nullable, because floats would merge long ids.
    exact = {
        pa.int64(): pd.Int64Dtype(),
        pa.uint64(): pd.UInt64Dtype(),
        pa.bool_(): pd.BooleanDtype(),
    }
    return plain_frame(
        table.to_pandas(
            types_mapper=exact.get, date_as_object=False, ignore_metadata=True
        )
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
