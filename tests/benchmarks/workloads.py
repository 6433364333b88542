"""The panels that the speed benchmark fits. `scale` multiplies a simulated panel's units."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import lwdid_formula as lw

WALMART_COVARIATES = ["above_poverty", "manufacturing", "high_school"]


def staggered(units):
    """20 periods; ten cohorts of 7% of the units each, from period 8 on."""
    cohorts = dict.fromkeys(range(8, 18), units * 7 // 100)
    data = lw.simulate.staggered(cohorts, units * 3 // 10, 20, seed=0).data
    return data[["unit", "period", "treat", "y"]].assign(cohort=data["cohort"].fillna(0).astype(int))


def million(scale=1):
    return staggered(round(50_000 * scale))


def in_states(data):
    """Fifty states, each with units of every cohort."""
    return data.assign(state=data["unit"] % 50)


def applied(scale=1):
    """A million rows with two covariates, skewed weights and fifty states."""
    data = in_states(million(scale))
    x1, x2, size = np.random.default_rng(0).normal(size=(3, data["unit"].max() + 1))[:, data["unit"]]
    return data.assign(x1=x1, x2=x2, w=np.exp(size))


def counts():
    """The same million rows as Poisson counts, a quarter of them zero."""
    data, rng = applied(), np.random.default_rng(1)
    return data.assign(y=rng.poisson(2 * data["w"] * np.exp(0.02 * data["period"] - 0.2 * data["treat"])))


def with_doses(data):
    """A log-normal dose for each treated unit, with an effect of 1 for each unit of it."""
    dose = data["treat"] * np.random.default_rng([0, 1]).lognormal(size=data["unit"].max() + 1)[data["unit"]]
    return data.assign(dose=dose, y=data["y"] - data["treat"] + dose)


def regions(number):
    """Regions of four treated units and four controls, in eight periods."""
    data = lw.simulate.staggered({4: 4 * number}, 4 * number, 8, seed=0).data
    return data.assign(region=data["unit"] % number)


def monthly():
    """1,000 units in 96 months. Half of them are treated, in 60 cohorts."""
    unit, period = np.divmod(np.arange(96_000), 96)
    cohort = np.linspace(32, 95, 60).astype(int)[unit % 60] * (unit < 500)
    y = np.random.default_rng(0).normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "period": period + 1, "cohort": cohort, "y": y})


def with_covariates(scale=1):
    """100,000 rows, and three covariates whose means are higher among the treated."""
    data = staggered(round(5_000 * scale))
    draws = np.random.default_rng(0).normal(size=(3, data["unit"].max() + 1))
    x = draws[:, data["unit"]] + 0.3 * (data["cohort"].to_numpy() > 0)
    return data.assign(x1=x[0], x2=x[1], x3=x[2])


def with_gaps(data):
    """Without a tenth of the rows."""
    return data.sample(frac=0.9, random_state=0).sort_index()


def weekly(missing, scale=1):
    """500 units, 260 weeks, 50 cohorts."""
    cohorts = dict.fromkeys(range(55, 255, 4), round(7 * scale))
    return lw.simulate.staggered(cohorts, round(150 * scale), 260, missing=missing, seed=0).data


def spatial(scale=1):
    """100,000 units, each with about 100 others within 50 km."""
    half, rng = round(50_000 * scale), np.random.default_rng(0)
    data = lw.simulate.staggered({3: half}, half, 4, seed=0).data
    lat, lon = rng.uniform(30, 48, 2 * half + 1), rng.uniform(-120, -75, 2 * half + 1)
    return data.assign(lat=lat[data["unit"]], lon=lon[data["unit"]])


def smoking():
    data = lw.datasets.prop99()
    columns = {"unit": data["state"], "period": data["year"], "treat": data["treat"], "y": np.log(data["cigsale"])}
    return pd.DataFrame(columns).assign(cohort=1989 * (data["state"] == "California"))


def walmart():
    data = pd.read_csv(Path(os.environ["LWDID_FORMULA_DATA"]) / "walmart.csv.gz")
    data = data.rename(columns={"fips": "unit", "year": "period", "log_retail_emp": "y"})
    return data.assign(treat=((data["cohort"] > 0) & (data["period"] >= data["cohort"])).astype(int))
