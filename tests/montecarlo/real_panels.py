"""Real panels in which no unit is treated, to which false laws can be given.

The files are those of the folder that LWDID_FORMULA_DATA names; the page for contributors lists their sources.
"""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import lwdid_formula as lw


@dataclass(frozen=True)
class Untreated:
    y: np.ndarray  # (units, periods), balanced
    weights: np.ndarray | None = None  # these are by unit
    state: np.ndarray | None = None
    policies: np.ndarray | None = None  # (units, policies): where a real policy ever held

    def take(self, units, periods=slice(None)):
        others = {name: values[units] for name, values in vars(self).items() if name != "y" and values is not None}
        return replace(self, y=self.y[units][:, periods], **others)

    def frame(self, first):
        """The long form, with each unit treated from column `first`; one beyond the last column means never."""
        units, periods = self.y.shape
        by_unit = {"unit": np.arange(units), "cohort": np.where(first < periods, first + 1, 0)}
        by_unit |= {name: values for name, values in (("w", self.weights), ("state", self.state)) if values is not None}
        columns = {name: np.repeat(values, periods) for name, values in by_unit.items()}
        return pd.DataFrame(columns | {"period": np.tile(np.arange(1, periods + 1), units), "y": self.y.ravel()})


def _read(name):
    return pd.read_csv(Path(os.environ["LWDID_FORMULA_DATA"]) / name)


def _wide(data, unit, outcome, weights=None, state=None, policies=None):
    y = data.pivot(index=unit, columns="year", values=outcome).dropna()
    first = data.sort_values("year").groupby(unit).first().loc[y.index]
    return Untreated(
        y.to_numpy(float),
        weights and first[weights].to_numpy(float),
        state and pd.factorize(first[state])[0],
        policies and data.groupby(unit)[policies].max().loc[y.index].to_numpy(bool),
    )


def _cps(outcome):
    return _wide(_read("cps.csv.gz"), "state", outcome, policies=["min_wage", "open_carry", "abort_ban"])


def _donors():
    data = lw.datasets.prop99().query("state != 'California'")
    return _wide(data.assign(y=np.log(data["cigsale"])), "state", "y")


def _walmart():
    data = _read("walmart.csv.gz").query("cohort == 0")
    return _wide(data.assign(w=np.exp(data["log_retail_emp"])), "fips", "log_retail_emp", "w", "state")


def _minimum_wages():
    data = _read("mpdta.csv").query("`first.treat` == 0")
    data = data.assign(w=np.exp(data["lpop"]), state=data["countyreal"] // 1000)
    return _wide(data, "countyreal", "lemp", "w", "state")


def _mortality(rows, outcome="mortality"):
    data = _read("county_mortality.csv.gz")
    population = data.query("year == 2013").set_index("county")["population"]
    return _wide(data.query(rows).assign(w=data["county"].map(population)), "county", outcome, "w", "state")


_LOADERS = {
    "CPS wages": lambda: _cps("log_wage"),
    "CPS hours": lambda: _cps("hours"),
    "CPS unemployment": lambda: _cps("urate"),
    "Penn": lambda: _wide(_read("penn.csv.gz"), "country", "log_gdp", policies=["dem", "educ"]),
    "Proposition 99": _donors,
    "castle": lambda: _wide(lw.datasets.castle().query("cohort.isna()"), "state", "l_homicide", "popwt"),
    "Walmart": _walmart,
    "minimum wages": _minimum_wages,
    "mortality": lambda: _mortality("cohort == 0"),
    "mortality before 2014": lambda: _mortality("year < 2014"),
}
NAMES = tuple(_LOADERS)


def _thefts():
    data = _read("car_thefts.csv.gz").query("protected == 0")
    return _wide(data.assign(year=data["month"]), "block", "thefts")


def _in_levels(name):
    return replace(untreated(name), y=np.exp(untreated(name).y))


_COUNTS = {
    "car thefts": _thefts,
    "deaths": lambda: _mortality("cohort == 0", "deaths"),
    "teenage jobs": lambda: _in_levels("minimum wages"),
    "retail jobs": lambda: _in_levels("Walmart"),
}
COUNTS = tuple(_COUNTS)


@cache
def untreated(name):
    return (_LOADERS | _COUNTS)[name]()
