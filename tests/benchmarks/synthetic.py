"""Synthetic DiD on Proposition 99, with its placebo error: python -m tests.benchmarks.synthetic

Needs the `bench` extra. Both sides start from the frame. Ours includes `lw.fit`, and makes each of the 38 placebo
assignments once. The peer draws them at random: 200 times by default, and 38 times for equal work.
"""

import warnings

import lwdid_formula as lw
from tests.benchmarks.speed import header, ms, row, timed

TARGET = 20


def ours(data):
    result = lw.synthetic(lw.fit("cigsale ~ treat | state + year", data))
    return result.att, result.se


def peer(data, draws):
    from diff_diff import SyntheticDiD

    model = SyntheticDiD(variance_method="placebo", n_bootstrap=draws, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = model.fit(data, "cigsale", "california", "state", "year", post_periods=list(range(1989, 2001)))
    return result.att, result.se


def main():
    data = lw.datasets.prop99()
    data["california"] = (data["state"] == "California").astype(int)
    times, results = timed(lambda: ours(data), lambda: peer(data, 200), lambda: peer(data, 38))
    names = ["lw.synthetic", "diff-diff, 200 draws (its default)", "diff-diff, 38 draws"]
    header("Program", "ATT", "Std. err.", "Time", "Over ours", "Target")
    for name, seconds, (att, se), target in zip(names, times, results, ["", f"{TARGET}x", ""], strict=True):
        assert abs(att - results[0][0]) < 0.01, f"{name}: {att} against {results[0][0]}"
        row(name, f"{att:.3f}", f"{se:.2f}", ms(seconds), f"{seconds / times[0]:.1f}x", target)


if __name__ == "__main__":
    main()
