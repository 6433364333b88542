"""Time and memory of `lw.read` beside `pandas.read_csv`, on clean CSV files.

    python tests/benchmarks/reading.py [ROWS]

Each reading runs in a process of its own, after the imports and one small reading. The best of three counts.
Memory is the growth of the peak resident size, which Linux reports.
"""

import csv
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import lwdid_formula as lw

READERS = {"pandas": pd.read_csv, "lw": lw.read}


def write_files(folder, n_rows):
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(n_rows), 20)
    numbers = pd.DataFrame({"id": unit, "year": 2000 + year, "treat": ((unit % 3 == 0) & (year > 9)) * 1})
    numbers[["y", "x"]] = rng.normal(size=(n_rows, 2))
    mixed = numbers.round(2).assign(
        county=[f"County {k}" for k in unit],
        region=np.array(["east", "north", "west"])[unit % 3],
        date=[f"{2000 + k}-12-31" for k in year],
        cohort=np.where(unit % 3 == 0, 2010, np.nan),
    )
    files = {
        "numbers": (numbers, {}),
        "short integers": (numbers.assign(y=rng.integers(100, size=n_rows), x=unit % 7), {}),
        "numbers and text": (mixed, {}),
        "quoted, as from R": (mixed, {"quoting": csv.QUOTE_NONNUMERIC}),
    }
    for label, (frame, options) in files.items():
        path = folder / f"{label}.csv"
        frame.to_csv(path, index=False, **options)
        frame.head(2000).to_csv(path.with_suffix(".txt"), index=False, **options)
        yield label, path


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(reader, path):
    READERS[reader](Path(path).with_suffix(".txt"))
    memory, wall, cpu = peak_megabytes(), time.perf_counter(), time.process_time()
    READERS[reader](path)
    return [time.perf_counter() - wall, time.process_time() - cpu, peak_megabytes() - memory]


def best_of_three(reader, path):
    command = [sys.executable, __file__, "--measure", reader, str(path)]
    return np.min([json.loads(subprocess.check_output(command)) for _ in range(3)], axis=0)


def main(n_rows=1_000_000):
    print(f"{n_rows:,} rows, pandas {pd.__version__}; lw.read / pandas.read_csv")
    print("| File | Seconds | CPU seconds | Megabytes |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for label, path in write_files(Path(folder), n_rows):
            pairs = zip(best_of_three("lw", path), best_of_three("pandas", path), strict=True)
            cells = [f"{ours:.3g} / {theirs:.3g} = {ours / theirs:.2f}" for ours, theirs in pairs]
            print("|", " | ".join([label, *cells]), "|", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main(*map(int, sys.argv[1:]))
