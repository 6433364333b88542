"""Runs one design many times, on every core, and lays the results out as a Markdown table."""

import warnings
import zlib
from functools import partial

import pandas as pd

import lwdid_formula as lw


class Runner:
    def __init__(self, panels, pool=None):
        self.panels, self.pool = panels, pool

    def __call__(self, experiment, *arguments, **keywords):
        """A row for each panel, of what `experiment(seed, ...)` returns. Each design has seeds of its own."""
        first = zlib.crc32(repr((experiment.__name__, arguments, keywords)).encode())
        work, seeds = partial(_quietly, experiment, arguments, keywords), range(first, first + self.panels)
        return pd.DataFrame(self.pool.map(work, seeds, 20) if self.pool else map(work, seeds), dtype=float)


def _quietly(experiment, arguments, keywords, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lw.LwdidWarning)
        return experiment(seed, *arguments, **keywords)


def percent(share, low=0.0, high=100.0):
    """In bold when it lies outside the range aimed at."""
    text = f"{100 * share:.1f}"
    return "" if pd.isna(share) else text if low <= float(text) <= high else f"**{text}**"


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])
