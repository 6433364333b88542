"""The panel of a drawn model. Every number is continuous, so no regression fits exactly and no two distances tie."""

import numpy as np
import pandas as pd

NEVER = -1  # the code of the never treated, under never=
SEASONS = {"q": 4, "m": 12}


def n_seasons(choices):
    return int(choices.get("Q", SEASONS.get(choices.get("rolling", "demean")[-1], 1)))


def first_date(choices):
    """The earliest cohort's period, counted from 0. It leaves the transformation a few periods to spare."""
    return 4 + n_seasons(choices) + int(choices.get("degree", 0)) + int(choices.get("exclude_pre", 0))


def times(choices, period):
    """The labels of periods that are counted from 0."""
    period = np.asarray(period)
    if "freq" in choices:
        return pd.period_range("2001-01-01", periods=99, freq=choices["freq"]).start_time[period]
    return 2001 + period * (2 if choices.get("calendar") == "biennial" else 1)


def panel(choices):
    rng = np.random.default_rng(int(choices["seed"]))
    units = _units(choices, rng)
    shape = (len(units["start"]), int(np.nanmax(units["start"])) + 3 + 2 * ("paths" in choices))
    unit, period = np.nonzero(_observed(choices, units["start"], shape[1], rng))
    microdata = choices.get("repeated", "error") != "error"
    if microdata:
        unit, period = np.repeat([unit, period], rng.integers(1, 4, len(unit)), axis=1)
    data, n = {name: values[unit] for name, values in units.items()}, len(unit)

    treated = period >= data["start"]
    if choices.get("paths") == "true":
        leaves = data["start"] + rng.integers(1, 6, shape[0])[unit]
        treated &= (period < leaves) | (period > leaves + 1)
    noise = 0.3 * rng.normal(size=shape).cumsum(axis=1)[unit, period] + rng.normal(size=n)
    y = data["x1"] * period / 5 + rng.normal(size=shape[1])[period] + data["noise"] * noise + treated * data["effect"]
    start = np.nan_to_num(data["start"]).astype(int)
    data |= {
        "period": period,
        "time": times(choices, period),
        "cohort": pd.Series(times(choices, start)).where(start > 0, NEVER if "never" in choices else None),
        "treat": treated.astype(int),
        "d": (start > 0).astype(int),
        "after": (period >= first_date(choices)).astype(int),
        "quarter": period % n_seasons(choices) + 1,
        "xt": data["x2"] / 2 + rng.normal(size=n),
        "w": rng.integers(1, 4, n) if microdata else data["w"],
        "wt": data["w"] * rng.uniform(1, 2, n),
        "y": y,
        "other": rng.lognormal(size=n),
        "luck": rng.uniform(size=n),
        "v": data["x2"] + noise / 2 + rng.normal(size=n),
        "k": rng.integers(3, size=shape)[unit, period],
    }
    amount = np.where(start > 0, rng.lognormal(0, 0.5, shape[0])[unit], 0)
    data |= {
        "pop": data["size"] * rng.uniform(1, 2, shape)[unit, period],
        "amount": amount,
        "dose": amount * treated,
        "rising": amount * treated * (1 + rng.uniform(size=shape).cumsum(axis=1)[unit, period] / 9),
    }
    return pd.DataFrame(data)


def _units(choices, rng):
    size = choices.get("size")
    low, high = {"tiny": (1, 4), "small": (3, 7), "large": (100, 120)}.get(size, (10, 15))
    n_cohorts = int(choices.get("cohorts", 1))
    sizes = rng.integers(low, high, n_cohorts) // (n_cohorts if size == "large" else 1)
    if "single" in choices:
        sizes[rng.integers(n_cohorts)] = 1
    never = {"none": 0, "one": 1}.get(choices.get("untreated"), int(rng.integers(low, high)) + min(high, 15))
    dates = first_date(choices) + np.cumsum([0, *rng.integers(1, 3, n_cohorts - 1)])
    start = np.repeat([*dates, np.nan], [*sizes, never])
    arm = np.repeat(np.arange(n_cohorts + 1), [*sizes, never])
    place = np.concatenate([np.arange(n) for n in (*sizes, never)])
    n = len(start)

    def dealt(levels):
        """Levels that each cohort has about equally often."""
        return np.lexsort((rng.uniform(size=n), arm)) % levels

    regions = {"pairs": place % max(sizes), "uneven": np.minimum(dealt(7) // 3, 2)}
    return {
        "unit": rng.permutation(n) + 1,
        "start": start,
        "effect": rng.normal(0.5, 0.3, n),
        "noise": rng.lognormal(0, 0.3, n),
        "x1": rng.normal(size=n) + 0.2 * (arm < n_cohorts),
        "x2": rng.normal(size=n),
        "size": rng.lognormal(0, 0.5, n),
        "w": rng.integers(1, 5, n),
        "kind": np.array(["a", "b", "c"])[dealt(3)],
        "sex": np.array(["f", "m"])[dealt(2)],
        "region": regions.get(choices.get("regions"), dealt(2)) + 1,
        "state": 100 * arm + place // 3,  # clusters that are treated as one
        "market": dealt(max(n // 4, 2)) + 1,  # clusters that hold both sides
        "lat": rng.uniform(35, 45, n),
        "lon": rng.uniform(-100, -90, n),
    }


def _observed(choices, start, n_periods, rng):
    """(units, periods). A unit keeps the rows that date its treatment."""
    period, gaps = np.arange(n_periods), choices.get("gaps")
    chosen = rng.uniform(size=(len(start), 1)) < 0.3
    seen = np.ones((len(start), n_periods), bool)
    if gaps == "holes":
        seen = rng.uniform(size=seen.shape) > 0.1
    elif gaps == "attrition":
        seen = ~chosen | (period < rng.integers(first_date(choices), n_periods, chosen.shape))
    elif gaps == "entry":
        seen = ~chosen | (period >= rng.integers(1, 4, chosen.shape))
    elif gaps == "period":
        seen[:, rng.choice([2, n_periods - 2])] = False
    return seen | (period == start[:, None])
