"""How often each check speaks up without a fault, and (in brackets) with one.

python -m tests.montecarlo.diagnostics [design ...] [--adaptive] [--panels 1000]
"""

import argparse
import os
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import lwdid_formula as lw

from ..faults import CHECKS, FORMULA, panel


def adaptive_checks():
    """The tests that rest on the fit's standard errors, with log-normal weights and so with vce=adaptive."""

    def rejects(name):
        def speaks(data):
            fit = lw.fit(FORMULA, data.assign(w=np.exp(data.x)), weights="w")
            return getattr(lw.diagnostics, name)(fit).pvalue < 0.05

        return speaks

    return {name: (rejects(name), *CHECKS[name][1:]) for name in ("trends", "placebo", "anticipation")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=["staggered"])
    parser.add_argument("--adaptive", action="store_true", help="weighted fits, under vce=adaptive")
    parser.add_argument("--panels", type=int, default=1000, help="sound panels; a tenth as many have the fault")
    options = parser.parse_args()
    warnings.simplefilter("ignore", lw.LwdidWarning)
    for design in options.designs:
        frames = [panel(design, seed) for seed in range(options.panels)]
        print(f"\n| Check | {design} |\n|---|---|")
        for name, (speaks, sound, faulty) in (adaptive_checks() if options.adaptive else CHECKS).items():
            size = np.mean([speaks(sound(frame)) for frame in frames])
            power = np.mean([speaks(faulty(frame)) for frame in frames[: options.panels // 10]])
            print(f"| {name} | {100 * size:.1f} ({100 * power:.0f}) |", flush=True)


if __name__ == "__main__":
    main()
