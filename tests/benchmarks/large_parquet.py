"""Fit 100 million rows of Parquet through DuckDB, in under 2 GB.

    python tests/benchmarks/large_parquet.py [--rows 100000000]

Writing and fitting each run in a fresh process, so that the peak is the fit's alone. Linux and macOS.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FORMULA = "log(wage) ~ treat | county + year, gvar=cohort, repeated=mean, weights=weight"
EFFECT = 0.05
LIMIT_GB = 2.0
COUNTIES, YEARS, ROWS_A_FILE = 3000, 20, 2_000_000


def write(folder, rows):
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng = np.random.default_rng(0)
    county_effect = rng.normal(size=COUNTIES)
    for start in range(0, rows, ROWS_A_FILE):
        size = min(ROWS_A_FILE, rows - start)
        county, year = rng.integers(COUNTIES, size=size), 2000 + rng.integers(YEARS, size=size)
        cohort = np.array([0, 0, 2008, 2011, 2014])[county % 5]
        treat = (cohort > 0) & (year >= cohort)
        wage = np.exp(county_effect[county] + 0.02 * (year - 2000) + EFFECT * treat + rng.normal(size=size))
        columns = {"county": county, "year": year, "cohort": cohort, "treat": treat, "wage": wage}
        table = pa.table(columns | {"weight": rng.uniform(0.5, 2, size)})
        pq.write_table(table, folder / f"{start}.parquet", row_group_size=250_000)


def fit(folder, rows):
    import duckdb

    import lwdid_formula as lw

    started = time.perf_counter()
    result = lw.fit(FORMULA, duckdb.read_parquet(str(folder / "*.parquet")))
    seconds = time.perf_counter() - started
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    size_gb = sum(file.stat().st_size for file in folder.iterdir()) / 1e9
    print(f"{rows:,} rows ({size_gb:.2f} GB of Parquet) to {result.nobs:,} cells in {seconds:.1f} s")
    print(f"ATT {result.att:.5f} (se {result.se:.5f}); the true effect is {EFFECT}")
    print(f"Peak memory {peak_gb:.2f} GB; the limit is {LIMIT_GB:.0f} GB")
    if peak_gb >= LIMIT_GB or abs(result.att - EFFECT) > 4 * result.se:
        sys.exit("Failed.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.step:
        return {"write": write, "fit": fit}[args.step[0]](Path(args.step[1]), args.rows)
    with tempfile.TemporaryDirectory() as folder:
        for step in ("write", "fit"):
            command = [sys.executable, __file__, "--rows", str(args.rows), "--step", step, folder]
            if status := subprocess.run(command).returncode:
                return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
