"""Conley's errors when the treated form one block of the map, and when they are scattered."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd

import lwdid_formula as lw
from tests.montecarlo.runner import percent, table
from tests.notes import warning_codes

CONLEY = "y ~ treat | unit + period, vce=conley, coords=lat + lon, cutoff={}"
KM = 6371.0088 * np.pi / 180  # a degree, at the equator


@cache
def territory(units):
    """A square with eight units to a square degree, and the root of a covariance that ends at 100 km."""
    place = np.random.default_rng(0).uniform(0, np.sqrt(units / 8), (units, 2))
    km = KM * np.linalg.norm(place[:, None] - place, axis=2)
    return place, np.linalg.cholesky(np.maximum(1 - km / 100, 0) ** 2 + 0.3 * np.eye(units))


def panel(seed, units, treated, in_a_block):
    """Two periods with no effect. An `area` is a square of about 200 km."""
    rng, (place, root) = np.random.default_rng(seed), territory(units)
    order = np.argsort(place.max(axis=1)) if in_a_block else rng.permutation(units)
    unit, period = np.divmod(np.arange(2 * units), 2)
    data = pd.DataFrame({"unit": unit, "period": period, "lat": place[unit, 0], "lon": place[unit, 1]})
    data["area"] = (place[unit] * KM // 200) @ [100, 1]
    return data.assign(treat=np.isin(unit, order[:treated]) * period, y=(root @ rng.normal(size=(units, 2))).ravel())


def one_map(seed, units, treated, in_a_block):
    data = panel(seed, units, treated, in_a_block)
    fit = lw.fit(CONLEY.format(100), data)
    advised = lw.fit("y ~ treat | unit + period, vce=adaptive, cluster=area", data)
    return {"conley": fit.pvalue < 0.05, "warns": "few-areas" in warning_codes(fit), "advised": advised.pvalue < 0.05}


def conley(run):
    rows = []
    for in_a_block, (units, treated) in product((True, False), ((200, 10), (200, 40), (600, 300))):
        rates = run(one_map, units, treated, in_a_block).mean()
        rows.append([f"{treated} of {units}, {'one block' if in_a_block else 'scattered'}", *map(percent, rates)])
    return table(["Treated", "`conley`", "It warns", "`adaptive`, by 200 km squares"], rows)
