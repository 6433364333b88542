"""Refits that raise no warnings, and keep what is worth saying as a few notes."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.panel import Panel
from ..errors import LwdidError
from ..formula import Spec, revise
from ..model import estimate, refit
from ..notes import Notes, some
from ..results import Fit


class Refits:
    """Each refit has a label. One that fails gives None, and its reason becomes a note."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._known = fit, set(map(_gist, fit.notes))
        self._said: dict[str, tuple[str, list[str]]] = {}

    def with_options(self, label: str, **options: Any) -> Fit | None:
        return self._attempt(label, lambda notes: refit(self._fit, options, notes))

    def on_panel(self, label: str, panel: Panel, **options: Any) -> Fit | None:
        fit = self._fit

        def make(notes: Notes) -> Fit:
            spec = revise(fit._stated, options, notes)
            return estimate(panel, spec, fit._source, fit._analysis.model.learners, notes)

        return self._attempt(label, make)

    @property
    def notes(self) -> tuple[str, ...]:
        """A thing said of many refits is said once, with the figures of the first."""
        return tuple(
            f"{first}: {sentence}" + (f" Likewise: {some(others, 4)}".rstrip(".") + "." if others else "")
            for sentence, (first, *others) in self._said.values()
        )

    def _attempt(self, label: str, make: Callable[[Notes], Fit]) -> Fit | None:
        notes = Notes()
        try:
            result = make(notes)
        except LwdidError as reason:
            self._say(label, f"No estimate. {str(reason).splitlines()[0]}")
            return None
        for sentence in notes.warnings:
            if _gist(sentence) not in self._known:
                self._say(label, sentence)
        return result

    def _say(self, label: str, sentence: str) -> None:
        labels = self._said.setdefault(_gist(sentence), (sentence, []))[1]
        if label not in labels:
            labels.append(label)


def _gist(sentence: str) -> str:
    return re.sub(r"\(.*?\)|[-\d.,]+(e[-+]\d+)?", "", sentence)


def headlines(key: str, fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """A row a fit: its key, then as `Fit.effects`."""
    table = pd.concat([fit._analysis.headline.table(fit.spec.level) for fit in fits.values()], ignore_index=True)
    table.insert(0, key, list(fits))
    return table


def sample_change(table: pd.DataFrame) -> tuple[str, ...]:
    low, high = np.min(table["n_treated"]), np.max(table["n_treated"])
    return () if low == high else (f"The rows are not about the same units: they have {low:,} to {high:,} treated.",)


def in_family(spec: Spec, base: str) -> str:
    """`demean` or `detrend`, with the seasons that the fit has."""
    return base + spec.rolling[-1] * spec._seasonal
