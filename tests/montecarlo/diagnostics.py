"""How often each check speaks up without a fault, on 1,000 panels, and (in brackets) with one, on 100.

python -m tests.montecarlo.diagnostics [design ...]
"""

import os
import sys
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import lwdid_formula as lw

from ..faults import CHECKS, panel

SOUND, FAULTY = 1000, 100


def main(designs):
    warnings.simplefilter("ignore", lw.LwdidWarning)
    for design in designs:
        frames = [panel(design, seed) for seed in range(SOUND)]
        print(f"\n| Check | {design} |\n|---|---|")
        for name, (speaks, sound, faulty) in CHECKS.items():
            size = np.mean([speaks(sound(frame)) for frame in frames])
            power = np.mean([speaks(faulty(frame)) for frame in frames[:FAULTY]])
            print(f"| {name} | {100 * size:.1f} ({100 * power:.0f}) |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["staggered"])
