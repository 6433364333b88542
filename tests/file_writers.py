"""The clean panel of `panels.py`, saved in the ways that the tests of files share."""

import functools

import openpyxl
import pandas as pd
import pyreadstat

import lwdid_formula as lw
from tests.panels import clean

TREAT = "y ~ treat | id + t"
GVAR = "y ~ 1 | id + t, gvar=g"


def yearly(first=2001):
    frame = clean()
    return frame.assign(t=frame["t"] + first - 1, g=frame["g"] + first - 1)


@functools.cache
def right(formula=TREAT):
    return lw.fit(formula, yearly())


def as_csv(frame=None, **options):
    frame = yearly()[["id", "t", "y", "treat"]] if frame is None else frame
    return frame.to_csv(index=False, lineterminator="\n", **options)


def saved(content, name="p.csv"):
    """In the current folder, which the `folder` fixture of each test file makes a temporary one."""
    with open(name, "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode())
    return name


def days(years, origin="1960-01-01"):
    return (pd.to_datetime(years.astype("Int64").astype("string"), format="%Y") - pd.Timestamp(origin)).dt.days


def stata(frame, **formats):
    pyreadstat.write_dta(frame.select_dtypes("number").astype(float), "p.dta", variable_format=formats)
    return "p.dta"


def book_of(frame, rows_below_header=0):
    book = openpyxl.Workbook()
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    for row in (list(frame.columns), *[[]] * rows_below_header, *values):
        book.active.append(row)
    return book
