"""This package against its peers, in one run: python -m tests.benchmarks.speed [section ...]

Needs the `bench` extra, and the folder that LWDID_FORMULA_DATA names for Walmart. Our side is always the
fit, the headline with its standard error, the event study and the pre-trend test, from the frame onward.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lwdid_formula as lw

PLAIN = "y ~ treat | unit + period, gvar=cohort, control=notyet"
COVARIATES = ["above_poverty", "manufacturing", "high_school"]


def analysis(formula, data):
    fit = lw.fit(formula, data)
    return fit.att, fit.se, fit.effects("event"), fit.pretrends()


def timed(*works, seconds=6.0):
    """Each work's median time and its result. They take turns, so that a busy spell slows them alike."""
    results = [work() for work in works]  # imports and compilation happen here
    times, started = [[] for _ in works], time.perf_counter()
    while len(times[0]) < 3 or time.perf_counter() - started < seconds:
        for work, record in zip(works, times, strict=True):
            turn = time.perf_counter()
            while True:
                start = time.perf_counter()
                work()
                record.append(time.perf_counter() - start)
                if time.perf_counter() - turn > 0.5:
                    break
    return [float(np.median(record)) for record in times], results


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def ms(seconds):
    return f"{1000 * seconds:,.1f} ms" if seconds < 1 else f"{seconds:,.2f} s"


def large(units=50_000):
    """20 periods; ten cohorts of 7% of the units each, from period 8 on."""
    cohorts = dict.fromkeys(range(8, 18), units * 7 // 100)
    data = lw.simulate.staggered(cohorts, units * 3 // 10, 20, seed=0).data
    return data[["unit", "period", "treat", "y"]].assign(cohort=data["cohort"].fillna(0).astype(int))


def smoking():
    data = lw.datasets.prop99()
    columns = {"unit": data["state"], "period": data["year"], "treat": data["treat"], "y": np.log(data["cigsale"])}
    return pd.DataFrame(columns).assign(cohort=1989 * (data["state"] == "California"))


def walmart():
    data = pd.read_csv(Path(os.environ["LWDID_FORMULA_DATA"]) / "walmart.csv.gz")
    data = data.rename(columns={"fips": "unit", "year": "period", "log_retail_emp": "y"})
    return data.assign(treat=((data["cohort"] > 0) & (data["period"] >= data["cohort"])).astype(int))


def against_diff_diff(name, data, target, rolling, covariates=None):
    from diff_diff import LWDiD

    formula = PLAIN.replace("treat", " + ".join(["treat", *(covariates or [])]), 1) + f", rolling={rolling}"
    formula += ", estimator=ipwra" if covariates else ""
    settings = {
        "rolling": rolling,
        "control_group": "not_yet_treated",
        "estimation_method": "dr" if covariates else "reg",
    }
    columns = {"outcome": "y", "unit": "unit", "time": "period", "treatment": "treat"}
    if data["cohort"].nunique() > 2:  # under common timing the peer is faster without it
        columns["first_treat"] = "cohort"
    (ours, theirs), (mine, peer) = timed(
        lambda: analysis(formula, data), lambda: LWDiD(**settings).fit(data, **columns, covariates=covariates)
    )
    gap = abs(mine[0] - peer.att)
    # The peer's doubly robust estimator is not IPWRA, so there the two agree only statistically.
    assert gap < (0.25 * mine[1] if covariates else 1e-8), f"{name}: {mine[0]} against {peer.att}"
    row(name, "diff-diff", ms(ours), ms(theirs), f"{theirs / ours:.1f}x", f"{target}x", f"{gap:.0e}")


def against_pyfixest(data):
    import pyfixest

    (ours, theirs), (_, peer) = timed(
        lambda: analysis(PLAIN, data), lambda: pyfixest.feols("y ~ treat | unit + period", data, vcov={"CRV1": "unit"})
    )
    assert abs(peer.coef()["treat"] - 1) < 4 * peer.se()["treat"]
    row("the same", "pyfixest, clustered TWFE", ms(ours), ms(theirs), f"{theirs / ours:.1f}x", "2x", "another model")


LWDID_SCRIPT = """
import json, pickle, sys, time, warnings
import pandas as pd
from lwdid import lwdid
warnings.simplefilter("ignore")
data, settings = pickle.load(open(sys.argv[1], "rb"))
data, times = pd.DataFrame(data), []
for _ in range(4):
    start = time.perf_counter()
    result = lwdid(data, y="y", ivar="unit", tvar="period", rolling="detrend", **settings)
    times.append(time.perf_counter() - start)
print(json.dumps([sorted(times[1:])[1], result.att]))
"""


def against_lwdid(python):
    """In another interpreter, since that package needs pandas 2."""
    castle = lw.datasets.castle().rename(columns={"state": "unit", "year": "period", "l_homicide": "y"})
    california = smoking().assign(d=lambda d: 1 * (d["cohort"] > 0), post=lambda d: 1 * (d["period"] >= 1989))
    cases = [
        ("Proposition 99, detrend", california, {"d": "d", "post": "post"}),
        (
            "castle, detrend, never treated",
            castle,
            {"gvar": "cohort", "control_group": "never_treated", "aggregate": "overall"},
        ),
    ]
    for name, data, settings in cases:
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "case").write_bytes(pickle.dumps((data.to_dict("list"), settings)))
            output = subprocess.check_output([python, "-c", LWDID_SCRIPT, str(Path(folder) / "case")], text=True)
        theirs, att = json.loads(output.splitlines()[-1])
        (ours,), (mine,) = timed(lambda d=data: analysis("y ~ treat | unit + period, rolling=detrend", d), seconds=1)
        assert abs(mine[0] - att) < 1e-8
        row(name, "lwdid", ms(ours), ms(theirs), f"{theirs / ours:.1f}x", "", f"{abs(mine[0] - att):.0e}")


def peers(options):
    header("Work", "Peer", "Ours", "Peer's", "Ratio", "Aim", "Gap in the ATT")
    against_diff_diff("Proposition 99, detrend", smoking(), 5, "detrend")
    against_diff_diff("Walmart, detrend", walmart(), 40, "detrend")
    against_diff_diff("Walmart, detrend, IPWRA, three covariates", walmart(), 20, "detrend", COVARIATES)
    against_diff_diff("50,000 units, 20 periods, 10 cohorts, demean", large(), 50, "demean")
    against_pyfixest(large())
    if options.lwdid_python:
        against_lwdid(options.lwdid_python)


def floor(data):
    """Lay the rows out as units by periods, and take one cross-product."""
    (unit, units), (period, periods) = pd.factorize(data["unit"]), pd.factorize(data["period"])
    y = np.empty((len(units), len(periods)))
    y[unit, period] = data["y"].to_numpy()
    return y.T @ y


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling(options):
    header("Work", "Time", "Against", "Ratio", "Aim")
    data, huge = large(), large(500_000)
    gappy, shuffled = data.sample(frac=0.9, random_state=0).sort_index(), data.sample(frac=1, random_state=0)
    works = [lambda d=d: analysis(PLAIN, d) for d in (data, gappy, shuffled, huge)]
    (balanced, missing, unsorted, tenfold, bare, bare_unsorted), _ = timed(
        *works, lambda: floor(data), lambda: floor(shuffled), seconds=20
    )
    for name, ours, against, theirs, aim in [
        ("A million rows", balanced, "reshape and cross-product", bare, "toward 3x"),
        ("The same, shuffled", unsorted, "reshape and cross-product", bare_unsorted, ""),
        ("10% of rows missing", missing, "balanced", balanced, "at most 5x"),
        ("Ten million rows", tenfold, "one million", balanced, "at most 12x"),
    ]:
        row(name, ms(ours), f"{against}, {ms(theirs)}", f"{ours / theirs:.1f}x", aim)
    size, peak = huge.memory_usage().sum(), peak_memory(works[3])
    row(
        "Ten million rows, peak memory",
        f"{peak / 1e6:,.0f} MB",
        f"the frame, {size / 1e6:,.0f} MB",
        f"{peak / size:.1f}x",
        "at most 3x",
    )


def in_a_new_process(function, *arguments):
    """The time of one call, and the process's peak resident memory, on Linux."""
    script = (
        "from tests.benchmarks.speed import *; warnings.simplefilter('ignore');"
        f"print({function}(*{arguments!r}), open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    seconds, kibibytes = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    return ms(seconds), f"{kibibytes * 1024 / 1e6:,.0f} MB"


def weekly(missing):
    data = lw.simulate.staggered(dict.fromkeys(range(55, 255, 4), 7), 150, 260, missing=missing, seed=0).data
    start = time.perf_counter()
    analysis(PLAIN, data)
    return time.perf_counter() - start


def spatial():
    data, rng = lw.simulate.staggered({3: 50_000}, 50_000, 4, seed=0).data, np.random.default_rng(0)
    data = data.assign(
        lat=rng.uniform(30, 48, 100_001)[data["unit"]], lon=rng.uniform(-120, -75, 100_001)[data["unit"]]
    )
    start = time.perf_counter()
    analysis(PLAIN + ", vce=conley, coords=lat + lon, cutoff=50", data)
    return time.perf_counter() - start


def memory(options):
    header("Work", "Time", "The process's peak memory")
    row("500 units, 260 weeks, 50 cohorts", *in_a_new_process("weekly", 0))
    row("The same, 10% of rows missing", *in_a_new_process("weekly", 0.1))
    row("Conley errors, 100,000 units, about 100 neighbours each", *in_a_new_process("spatial"))


def resampling(options):
    header("9,999 draws on the castle data, with the interval", "Time", "In plain fits", "Aim")
    data, formula = lw.datasets.castle(), "l_homicide ~ treat | state + year, gvar=cohort"
    fit, methods = lw.fit(formula, data), ("ritest", "wildboot", "bootstrap")
    draws = [lambda method=method: getattr(fit, method)(9999, seed=0).conf_int() for method in methods]
    (plain, *times), _ = timed(lambda: lw.fit(formula, data), *draws)
    for method, seconds in zip(methods, times, strict=True):
        row(f"`{method}`", ms(seconds), f"{seconds / plain:.0f} of {ms(plain)}", "at most 50")


def imports(options):
    """With compiled bytecode, as an installed package has."""
    header("Import", "Time", "Against pandas", "Aim")
    statements = ("import pandas", "import lwdid_formula", "from lwdid_formula import fit")
    script = "import time; start = time.perf_counter(); {}; print(time.perf_counter() - start)"
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    runs = [
        [
            float(subprocess.check_output([sys.executable, "-c", script.format(line)], env=environment))
            for line in statements
        ]
        for _ in range(11)
    ]
    theirs, *ours = np.median(runs, axis=0)
    for line, seconds in zip(statements[1:], ours, strict=True):
        row(f"`{line}`", ms(seconds), f"{seconds / theirs:.2f}x of {ms(theirs)}", "at most 1.5x")


SECTIONS = {section.__name__: section for section in (peers, scaling, memory, resampling, imports)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--lwdid-python", help="an interpreter that has the lwdid package")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.sections or SECTIONS:
        SECTIONS[name](arguments)
