"""One relative-magnitudes interval against moderndid's: python -m tests.benchmarks.sensitivity PYTHON

PYTHON is an interpreter that has `moderndid[didhonest,numba]`. The Medicaid data come from the folder that
LWDID_FORMULA_DATA names. Both sides get the same event study and covariance, M = 1, and their own defaults.
Times are CPU seconds, so run both on one thread: OPENBLAS_NUM_THREADS=1.
"""

import argparse
import json
import os
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lwdid_formula as lw
from lwdid_formula._utils.notes import Notes
from lwdid_formula.diagnostics._honest_math import relative_interval
from lwdid_formula.diagnostics.honest import long_differences
from tests.montecarlo.runner import table

MODERNDID_SCRIPT = """
import json, sys, time, warnings
import numpy as np
from moderndid import compute_conditional_cs_rm
warnings.simplefilter("ignore")
b, sigma, target = map(np.array, json.load(sys.stdin))
def interval(**settings):
    return compute_conditional_cs_rm(b, sigma, len(b) - len(target), len(target), target, m_bar=1, seed=0, **settings)
interval(grid_points=5)  # imports and compilation happen here
start = time.process_time()
result = interval()
seconds = time.process_time() - start
grid = np.asarray(result["grid"])
accepted = grid[np.asarray(result["accept"]) > 0]
print(json.dumps([seconds, accepted.min(), accepted.max(), grid[1] - grid[0]]))
"""


def medicaid():
    """The example of R's HonestDiD: the 2014 expansion through 2015, with five leads."""
    data = pd.read_csv(Path(os.environ["LWDID_FORMULA_DATA"]) / "medicaid.csv").query("year < 2016 and yexp2 != 2015")
    data = data.assign(treat=(data["yexp2"] == 2014) & (data["year"] >= 2014))
    return lw.fit("dins ~ treat | stfips + year, vce=cluster", data)


def cpu_seconds(work, repeats=21):
    """The median, which leaves out the first call's imports."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return np.median(times)


def main(python):
    fit = medicaid()
    study = long_differences(fit, 0, Notes()).study
    arrays = json.dumps([part.tolist() for part in (study.estimate, study.covariance, study.target)])
    output = subprocess.check_output([python, "-c", MODERNDID_SCRIPT], input=arrays, text=True)
    theirs, *peer, step = json.loads(output.splitlines()[-1])
    ours = relative_interval(study, 1, 0.05)
    # The peer rounds inward to its grid, and simulates one critical value.
    gap = np.abs(np.subtract(ours, peer)).max()
    assert gap < 2 * step, f"{ours} against {peer}"
    times = {
        "One interval": cpu_seconds(lambda: relative_interval(study, 1, 0.05)),
        "All of `honest`": cpu_seconds(lambda: lw.diagnostics.honest(fit, events=0)),
    }
    rows = [[name, f"{1000 * t:.1f} ms", f"{theirs:.1f} s", f"{theirs / t:,.0f}"] for name, t in times.items()]
    print(table(["Our work", "Ours", "moderndid's one interval", "Ratio"], rows))
    print(
        f"\nOurs is {np.round(ours, 5)} and the peer's {np.round(peer, 5)}: {gap / step:.2f} of its grid steps apart."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="an interpreter that has moderndid")
    warnings.simplefilter("ignore")
    main(parser.parse_args().python)
