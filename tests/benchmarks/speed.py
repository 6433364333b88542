"""Our speed against peers and against ourselves: python -m tests.benchmarks.speed [table or row ...]

Needs the `bench` extra, and the folder that LWDID_FORMULA_DATA names for Walmart. Our side is always the
fit, the headline with its standard error, the event study and the pre-trend test, from the frame onward.
"""

import argparse
import importlib
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import lwdid_formula as lw
from tests.benchmarks import workloads

PLAIN = "y ~ treat | unit + period, gvar=cohort, control=notyet"
IPWRA = PLAIN.replace("treat", "treat + x1 + x2 + x3", 1) + ", estimator=ipwra"

# The command line overwrites these.
OPTIONS = argparse.Namespace(scale=1.0, cpu=False, seconds=6.0, lwdid_python=None)


def clock():
    return time.process_time() if OPTIONS.cpu else time.perf_counter()


def analysis(formula, data):
    fit = lw.fit(formula, data)
    return fit.att, fit.se, fit.effects("event"), fit.pretrends()


def timed(*works, seconds=None):
    """Each work's median time and its result. They take turns, so that a busy spell slows them alike."""
    results = [work() for work in works]  # imports and compilation happen here
    times, started = [[] for _ in works], time.perf_counter()
    while len(times[0]) < 3 or time.perf_counter() - started < (seconds or OPTIONS.seconds):
        for work, record in zip(works, times, strict=True):
            turn = time.perf_counter()
            while True:
                start = clock()
                work()
                record.append(clock() - start)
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


def megabytes(size):
    return f"{size / 1e6:,.0f} MB"


@cache
def million():
    return workloads.million(OPTIONS.scale)


def fitting(data, options="", formula=PLAIN):
    return partial(analysis, formula + options, data)


def against_diff_diff(name, load, target, rolling, covariates=None):
    from diff_diff import LWDiD

    data = load()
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


def against_pyfixest():
    import pyfixest

    data = million()
    (ours, theirs), (_, peer) = timed(
        lambda: analysis(PLAIN, data), lambda: pyfixest.feols("y ~ treat | unit + period", data, vcov={"CRV1": "unit"})
    )
    assert abs(peer.coef()["treat"] - 1) < 4 * peer.se()["treat"]
    row(
        "A million rows",
        "pyfixest, clustered TWFE",
        ms(ours),
        ms(theirs),
        f"{theirs / ours:.1f}x",
        "2x",
        "another model",
    )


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


def against_lwdid():
    """In another interpreter, since that package needs pandas 2."""
    python = OPTIONS.lwdid_python
    if not python:
        return
    castle = lw.datasets.castle().rename(columns={"state": "unit", "year": "period", "l_homicide": "y"})
    california = workloads.smoking().assign(d=lambda d: 1 * (d["cohort"] > 0), post=lambda d: 1 * (d["period"] >= 1989))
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


def floor(data):
    """Lay the rows out as units by periods, and take one cross-product."""
    (unit, units), (period, periods) = pd.factorize(data["unit"]), pd.factorize(data["period"])
    y = np.empty((len(units), len(periods)))
    y[unit, period] = data["y"].to_numpy()
    return y.T @ y


def ratio_row(name, ours, against, theirs, aim, unit=ms):
    row(name, unit(ours), f"{against}, {unit(theirs)}", f"{ours / theirs:.1f}x", aim)


def compare(name, work, against, reference, aim=""):
    (ours, theirs), _ = timed(work, reference)
    ratio_row(name, ours, against, theirs, aim)


def against_floor(name, data, options, aim):
    compare(name, fitting(data, options), "reshape and cross-product", partial(floor, data), aim)


def balanced():
    against_floor("A million rows", million(), "", "toward 3x")


def shuffled():
    against_floor("A million rows, shuffled", million().sample(frac=1, random_state=0), "", "")


def robust():
    against_floor("`robust`, a million rows", million(), ", vce=robust", "at most 5x")


def missing():
    gaps = fitting(workloads.with_gaps(million()))
    compare("A million rows, 10% missing", gaps, "balanced", fitting(million()), "at most 5x")


def ipwra_missing():
    data = workloads.with_covariates(OPTIONS.scale)
    for control, name in [("never", "never treated"), ("notyet", "not yet treated")]:
        formula = IPWRA.replace("notyet", control)
        gaps, whole = (fitting(d, formula=formula) for d in (workloads.with_gaps(data), data))
        compare(f"IPWRA, 100,000 rows, 10% missing, {name}", gaps, "balanced", whole, "at most 5x")


def against_robust(name, data, options):
    compare(name, fitting(data, options), "`robust`", fitting(data, ", vce=robust"), "at most 2x")


def cr2():
    against_robust("`cr2` by 50 states, a million rows", workloads.in_states(million()), ", vce=cr2, cluster=state")


def adaptive():
    against_robust("`adaptive`, a million rows", million(), ", vce=adaptive")


def learned():
    for name, data in [("a million rows", million()), ("Walmart", workloads.walmart())]:
        work = fitting(data, ", baseline=learned")
        compare(f"`baseline=learned`, {name}", work, "without it", fitting(data), "at most 2x")


def tenfold():
    """Always ten million rows, whatever the scale."""
    data = workloads.million(10)
    compare("Ten million rows", fitting(data), "one million", fitting(workloads.million()), "at most 12x")
    tracemalloc.start()
    analysis(PLAIN, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ratio_row("Ten million rows, peak memory", peak, "the frame", data.memory_usage().sum(), "at most 3x", megabytes)


def once(workload, arguments, options):
    """Print the time of one analysis, and the process's peak resident memory, on Linux."""
    analysis(PLAIN, workloads.staggered(100))  # imports happen here
    importlib.import_module("scipy.sparse")  # but for this one, which only large fits need
    data = getattr(workloads, workload)(*arguments, scale=OPTIONS.scale)
    start = clock()
    analysis(PLAIN + options, data)
    seconds = clock() - start
    print(seconds, 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))


def in_a_new_process(workload, *arguments, options=""):
    script = (
        "from tests.benchmarks.speed import *; warnings.simplefilter('ignore');"
        f"vars(OPTIONS).update({vars(OPTIONS)!r}); once({workload!r}, {arguments!r}, {options!r})"
    )
    return tuple(map(float, subprocess.check_output([sys.executable, "-c", script]).split()))


def weekly():
    name = "500 units, 260 weeks, 50 cohorts, 10% missing"
    gaps, whole = in_a_new_process("weekly", 0.1), in_a_new_process("weekly", 0)
    ratio_row(name, gaps[0], "balanced", whole[0], "at most 3x")
    ratio_row("The same, the process's peak memory", gaps[1], "balanced", whole[1], "at most 500 MB", megabytes)


def conley():
    seconds, peak = in_a_new_process("spatial", options=", vce=conley, coords=lat + lon, cutoff=50")
    row("Conley errors, 100,000 units, about 100 neighbours each", ms(seconds), megabytes(peak))


def draws():
    data, formula = lw.datasets.castle(), "l_homicide ~ treat | state + year, gvar=cohort"
    fit, methods = lw.fit(formula, data), ("ritest", "wildboot", "bootstrap")
    draws = [lambda method=method: getattr(fit, method)(9999, seed=0).conf_int() for method in methods]
    (plain, *times), _ = timed(lambda: lw.fit(formula, data), *draws)
    for method, seconds in zip(methods, times, strict=True):
        row(f"`{method}`", ms(seconds), f"{seconds / plain:.0f} of {ms(plain)}", "at most 50")


def imports():
    """With compiled bytecode, as an installed package has."""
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


def by_name(*rows):
    return {function.__name__: function for function in rows}


# Each table's columns, and its rows by the names that choose them.
TABLES = {
    "peers": (
        ("Work", "Peer", "Ours", "Peer's", "Ratio", "Aim", "Gap in the ATT"),
        {
            "prop99": partial(against_diff_diff, "Proposition 99, detrend", workloads.smoking, 15, "detrend"),
            "walmart": partial(against_diff_diff, "Walmart, detrend", workloads.walmart, 100, "detrend"),
            "walmart_ipwra": partial(
                against_diff_diff,
                "Walmart, detrend, IPWRA, three covariates",
                workloads.walmart,
                50,
                "detrend",
                workloads.WALMART_COVARIATES,
            ),
            "million": partial(against_diff_diff, "A million rows, demean", million, 50, "demean"),
            "pyfixest": against_pyfixest,
            "lwdid": against_lwdid,
        },
    ),
    "scaling": (
        ("Work", "Measured", "Against", "Ratio", "Aim"),
        by_name(balanced, shuffled, missing, ipwra_missing, robust, cr2, adaptive, learned, weekly, tenfold),
    ),
    "memory": (("Work", "Time", "The process's peak memory"), by_name(conley)),
    "resampling": (
        ("9,999 draws on the castle data, with the interval", "Time", "In plain fits", "Aim"),
        by_name(draws),
    ),
    "importing": (("Import", "Time", "Against pandas", "Aim"), by_name(imports)),
}


def main():
    choices = {table: list(rows) for table, (_, rows) in TABLES.items()}
    listed = "; ".join(f"{table} ({', '.join(rows)})" for table, rows in choices.items())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"all by default, or any of: {listed}")
    parser.add_argument("--scale", type=float, help="multiply the units of the simulated panels, for example by 10")
    parser.add_argument("--cpu", action="store_true", help="use CPU time, which a busy machine disturbs less")
    parser.add_argument("--seconds", type=float, help="repeat each comparison for this long, and at least 3 times")
    parser.add_argument("--lwdid-python", help="an interpreter that has the lwdid package")
    parser.parse_args(namespace=OPTIONS)
    asked = set(OPTIONS.names or TABLES)
    if unknown := asked.difference(choices, *choices.values()):
        parser.error(f"no table or row is called {', '.join(sorted(unknown))}. Choose from: {listed}")
    warnings.simplefilter("ignore")
    if OPTIONS.scale != 1:
        print(f"The simulated panels have {OPTIONS.scale:g} times the units that the rows name.")
    for table, (columns, rows) in TABLES.items():
        chosen = [print_row for name, print_row in rows.items() if asked & {table, name}]
        if chosen:
            header(*columns)
        for print_row in chosen:
            print_row()


if __name__ == "__main__":
    main()
