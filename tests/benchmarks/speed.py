"""Our speed against peers and against ourselves: python -m tests.benchmarks.speed [table or row ...]

Needs the `bench` extra, and the folder that LWDID_FORMULA_DATA names for Walmart. In the tables `applied`, `growth` and
`release`, our work is the fit with its printed summary. In the others it is the fit, the headline with its standard
error, the event study and the pre-trend test. It always starts from the frame.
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
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

import numpy as np
import pandas as pd

import lwdid_formula as lw
from tests.benchmarks import workloads

PLAIN = "y ~ treat | unit + period, gvar=cohort, control=notyet"
IPWRA = PLAIN.replace("treat", "treat + x1 + x2 + x3", 1) + ", estimator=ipwra"

# The command line overwrites these.
OPTIONS = argparse.Namespace(scale=1.0, cpu=False, seconds=6.0, lwdid_python=None, release=None)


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


def summary(formula, data):
    return str(lw.fit(formula, data).summary())


@cache
def applied(missing=False, scale=1):
    data = workloads.applied(scale * OPTIONS.scale)
    return workloads.with_gaps(data) if missing else data


def two_way(data):
    import pyfixest

    return pyfixest.feols("y ~ treat | unit + period", data, vcov={"CRV1": "state"})


def two_way_poisson(data):
    import pyfixest

    return pyfixest.fepois("y ~ treat | unit + period", data, vcov={"CRV1": "state"})


class Applied(NamedTuple):
    """A row of the table `applied`: our model, and the peer's work on the same frame."""

    name: str
    formula: str
    aim: float
    load: Callable = applied
    peer: Callable = two_way

    def __call__(self):
        data = self.load()
        (ours, theirs), _ = timed(partial(summary, self.formula, data), partial(self.peer, data))
        row(self.name, ms(ours), ms(theirs), f"{theirs / ours:.1f}x", f"{self.aim:g}x")


CLUSTERED = "y ~ treat | unit + period, cluster=state"
FULL = "y ~ treat + x1 + x2 | unit + period, weights=w, cluster=state"
POISSON = "y ~ treat | unit + period, family=poisson"
GAPS = partial(applied, missing=True)
APPLIED = {
    "full": Applied("Two covariates, weights, clusters", FULL, 2),
    "states": Applied("`state^period`, clusters", "y ~ treat | unit + state^period, cluster=state", 2),
    "gaps": Applied("10% missing, clusters", CLUSTERED, 1.5, GAPS),
    "full_gaps": Applied("10% missing, covariates, weights, clusters", FULL, 1, GAPS),
    "adjust": Applied("10% missing, clusters, `unbalanced=adjust`", CLUSTERED + ", unbalanced=adjust", 1, GAPS),
    "poisson": Applied("`family=poisson`, against `fepois`", POISSON, 5, workloads.counts, two_way_poisson),
    "poisson_states": Applied("The same, clusters", POISSON + ", cluster=state", 5, workloads.counts, two_way_poisson),
}


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth(name, formula, large, small):
    works = [partial(summary, formula, data) for data in (large, small)]
    (ours, base), _ = timed(*works)
    more, less = map(peak_memory, works)
    row(name, ms(base), ms(ours), f"{ours / base:.1f}x", megabytes(less), megabytes(more), f"{more / less:.1f}x")


def more_units():
    growth("50,000 to 500,000 units: 10% missing, covariates, weights, clusters", FULL, GAPS(scale=10), GAPS())
    applied.cache_clear()


def more_regions():
    formula = "y ~ treat | unit + region^period"
    growth("1,000 to 10,000 regions of 8 units", formula, workloads.regions(10_000), workloads.regions(1_000))


# It repeats a fit with its summary for a twentieth of a second at each line of input, and answers with the median time.
RELEASE_SCRIPT = """
import pickle, statistics, sys, time, warnings
import lwdid_formula as lw
warnings.simplefilter("ignore")
formula, data, clock = pickle.load(open(sys.argv[1], "rb"))
for _ in sys.stdin:
    times = []
    while sum(times) < 0.05:
        start = clock()
        str(lw.fit(formula, data).summary())
        times.append(clock() - start)
    print(statistics.median(times), flush=True)
"""


def against_release(name, formula, load):
    """Each version runs in a process of its own, and they take turns."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        case = Path(folder) / "case"
        case.write_bytes(pickle.dumps((formula, load(), time.process_time if OPTIONS.cpu else time.perf_counter)))
        command, pipes = [sys.executable, "-c", RELEASE_SCRIPT, case], {"stdin": PIPE, "stdout": PIPE, "text": True}
        homes = Path(lw.__file__).parents[1], OPTIONS.release
        versions = [stack.enter_context(subprocess.Popen(command, cwd=home, **pipes)) for home in homes]

        def turn(version):
            print(file=version.stdin, flush=True)
            return float(version.stdout.readline())

        for version in versions:
            turn(version)  # the imports happen here
        turns, started = [], time.perf_counter()
        while len(turns) < 5 or time.perf_counter() - started < 3 * OPTIONS.seconds:
            turns.append([turn(version) for version in versions])
    ours, theirs = np.median(turns, axis=0)
    row(name, ms(ours), ms(theirs), f"{theirs / ours:.2f}x", "1x")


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


def varying():
    data = workloads.in_states(million())
    data = data.assign(x=np.random.default_rng(1).normal(size=len(data)))  # seed 0 would give the outcome's own noise
    for name, rows, options in [
        ("", data, ""),
        (", 10% missing, clusters", workloads.with_gaps(data), ", cluster=state"),
    ]:
        work = fitting(rows, options, PLAIN.replace("treat", "treat + varying(x)", 1))
        compare(f"`varying(x)`, a million rows{name}", work, "without it", fitting(rows, options), "at most 2x")


def with_summary():
    data = workloads.with_doses(applied())
    data = data.assign(x=np.random.default_rng(1).normal(size=len(data)))
    for term, terms in [("dose(x)", "dose(dose)"), ("varying(x)", "treat + varying(x)")]:
        work, plain = partial(summary, FULL.replace("treat", terms, 1), data), partial(summary, FULL, data)
        compare(f"`{term}`, covariates, weights, clusters, summary", work, "without it", plain, "at most 2x")


def doses():
    for name, formula, data in [
        ("a million rows", PLAIN, million()),
        ("covariates, weights, clusters", FULL, applied()),
        ("`robust`", PLAIN + ", vce=robust", million()),
    ]:
        dosed = fitting(workloads.with_doses(data), formula=formula.replace("treat", "dose(dose)", 1))
        compare(f"`dose(x)`, {name}", dosed, "a 0/1 treatment", fitting(data, formula=formula), "at most 2x")
    # The residuals then grow with the dose, so the fit works out the adaptive error in full, to warn of it.
    flat = workloads.with_doses(million()).assign(y=million()["y"])
    dosed = fitting(flat, formula=PLAIN.replace("treat", "dose(dose)", 1))
    compare("`dose(x)`, an effect not linear in it", dosed, "a 0/1 treatment", fitting(million()), "at most 2x")


def tenfold():
    """Always ten million rows, whatever the scale."""
    data = workloads.million(10)
    compare("Ten million rows", fitting(data), "one million", fitting(workloads.million()), "at most 12x")
    peak = peak_memory(fitting(data))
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
        f"vars(OPTIONS).update(scale={OPTIONS.scale}, cpu={OPTIONS.cpu});"
        f"once({workload!r}, {arguments!r}, {options!r})"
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
    "applied": (("Model, with its summary", "Ours", "pyfixest's", "Times as fast", "Aim"), APPLIED),
    "growth": (
        ("Work", "Time", "At ten times", "Ratio", "Peak memory", "At ten times", "Ratio"),
        by_name(more_units, more_regions),
    ),
    "release": (
        ("Fit and summary", "Ours", "The release's", "Times as fast", "Aim"),
        {
            "cohorts": partial(
                against_release, "60 monthly cohorts", "y ~ 1 | unit + period, gvar=cohort", workloads.monthly
            ),
            "california": partial(
                against_release, "Proposition 99", "y ~ treat | unit + period, rolling=detrend", workloads.smoking
            ),
        },
    ),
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
        by_name(balanced, shuffled, missing, ipwra_missing, robust, cr2, adaptive, learned, doses, varying)
        | by_name(with_summary, weekly, tenfold),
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
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release, for the table `release`")
    parser.parse_args(namespace=OPTIONS)
    asked = set(OPTIONS.names or (table for table in TABLES if OPTIONS.release or table != "release"))
    if asked & {"release", *choices["release"]} and not (OPTIONS.release and (OPTIONS.release / lw.__name__).is_dir()):
        parser.error(f"the table `release` needs --release, a folder that holds {lw.__name__}")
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
