"""The manual's form of the long tables: a row for each group of designs, with each figure's range."""

import re

from tests.montecarlo.runner import table


def treated(row):
    count = sum(map(int, row["Cohorts"].split("+")))
    return {"Treated": "1" if count == 1 else "2 or 3" if count <= 3 else "10 or more"}


def spread(row):
    if "x2" in row["Errors"]:
        return {"Spread of the treated": "twice the controls'", "Design": row["Design"]}
    return {"Spread of the treated": "the controls'", "Design": "all six"}


def by(*columns):
    return lambda row: {column: row[column] for column in columns}


# A table's name -> the labels of a row's group, and the columns that the manual leaves out.
GROUPS = {
    "placebo": (by("Laws", "Weights"), {"Cohorts", "Worst panel"}),
    "placebo_power": (treated, {"Laws", "Weights", "Cohorts", "Length, `ols`", "Power, `ols`"}),
    "adaptive": (spread, {"Errors", "Event times"}),
    "classical": (
        lambda row: {"Design": row["Design"].split(",")[0]},
        {"Missing", "Controls", "Errors", "Event times"},
    ),
    "robust": (by("`vce`"), {"Design", "Errors", "Event times"}),
    "coverage": (lambda row: {"Estimator": "all eight"}, set()),
}


def extent(cells):
    figures = re.findall(r"\d+\.\d+", " ".join(cells))
    return " to ".join(dict.fromkeys(end(figures, key=float) for end in (min, max)))


def condensed(name, text):
    if name not in GROUPS:
        return text
    labels, hidden = GROUPS[name]
    header, _, *lines = ([cell.strip() for cell in line[1:-1].split("|")] for line in text.splitlines())
    rows, groups = [dict(zip(header, line, strict=True)) for line in lines], {}
    for row in rows:
        groups.setdefault(tuple(labels(row).values()), []).append(row)
    headings = list(labels(rows[0]))
    shown = [column for column in header if column not in {*hidden, *headings}]
    body = [[*group, *(extent(row[column] for row in each) for column in shown)] for group, each in groups.items()]
    return table([*headings, *shown], body)
