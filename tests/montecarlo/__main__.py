"""The Monte Carlo study: python -m tests.montecarlo [table ...] [--panels 2000] [--write]"""

import argparse
import os
import re
from multiprocessing import Pool
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from tests.montecarlo import (
    counts,
    doses,
    few,
    learned,
    papers,
    placebo,
    precision,
    regions,
    sensitivity,
    size,
    spatial,
    synthetic,
    triple_differences,
    varying,
)
from tests.montecarlo.condense import condensed
from tests.montecarlo.runner import Runner

TABLES = (placebo.placebo, placebo.placebo_power, regions.regions, size.adaptive)
TABLES += (size.classical, size.robust, size.power, size.warnings, papers.table_3_2)
TABLES += (papers.double_robustness, papers.coverage, few.skewed, few.clusters)
TABLES += (sensitivity.honest_coverage, sensitivity.reported_power)
TABLES += (precision.precision, precision.precision_limits, learned.learned)
TABLES += (triple_differences.triple_differences, synthetic.synthetic, spatial.conley)
TABLES += (counts.counts,)
TABLES += (doses.doses_classical, doses.doses_placebo)
TABLES += (varying.varying,)
DOCS = Path(__file__).parents[2] / "docs"


def write(name, text):
    """Between the table's markers, on whichever page of the manual has them.

    Only the console lists every design, and flags a rate.
    """
    text = condensed(name, text.replace("**", ""))
    marked = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        page.write_text(marked.sub(f"\n{text}\n\n", page.read_text("utf-8"), count=1), "utf-8")


def main():
    tables = {make.__name__: make for make in TABLES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    parser.add_argument("--panels", type=int, default=2000, help="simulated panels a design")
    parser.add_argument("--write", action="store_true", help="put the tables into the manual")
    options = parser.parse_args()
    with Pool() as pool:
        run = Runner(options.panels, pool)
        for name in options.tables or tables:
            text = tables[name](run)
            print(f"\n{name}\n\n{text}", flush=True)
            if options.write:
                write(name, text)


if __name__ == "__main__":
    main()
