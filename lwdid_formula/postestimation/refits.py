"""Refits that raise no warnings, and keep what is worth saying as a few notes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.notes import Note, Notes, cause_of, some
from ..data.panel import Panel
from ..errors import LwdidError
from ..formula import Spec, revise
from ..methods import with_trend
from ..model.fitting import estimate, refit
from ..model.results import Fit, state_of

_FAILED = "no-estimate"


class Refits:
    """Labelled refits. One that fails gives None, and its reason becomes a note."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._state = fit, state_of(fit)
        self._notes = Notes()  # each is about the labels of its refits

    def with_options(self, label: str, **options: Any) -> Fit | None:
        return self._attempt(label, lambda notes: refit(self._fit, options, notes))

    def on_panel(self, label: str, panel: Panel, **options: Any) -> Fit | None:
        state = self._state

        def make(notes: Notes) -> Fit:
            spec = revise(state.stated, options, notes)
            return estimate(panel, spec, state.source, state.model.learners, notes)

        return self._attempt(label, make)

    @property
    def notes(self) -> tuple[str, ...]:
        """A thing said of many refits is said once, with the figures of the first."""
        alike: dict[str, list[Note]] = defaultdict(list)
        for note in self._notes:
            alike[note.text if note.code == _FAILED else note.code].append(note)
        return tuple(_said_once(notes) for notes in alike.values())

    def _attempt(self, label: str, make: Callable[[Notes], Fit]) -> Fit | None:
        notes = Notes()
        try:
            result = make(notes)
        except LwdidError as reason:
            self._notes.add(_FAILED, f"No estimate. {cause_of(reason)}", about=label)
            return None
        known = {note.code for note in self._state.notes.warnings}
        self._notes.extend(
            (note for note in notes.warnings if note.code not in known), about=label
        )
        return result


def _said_once(notes: list[Note]) -> str:
    first, *others = dict.fromkeys(label for note in notes for label in note.about)
    said = f"{first}: {notes[0].text}"
    if others:
        said += f" The same holds for: {some(others, 4)}".rstrip(".") + "."
    return said


def headlines(key: str, fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """A row a fit: its key, then as `Fit.effects`."""
    table = pd.concat(
        [
            state_of(fit).analysis.headline.table(fit.spec.level)
            for fit in fits.values()
        ],
        ignore_index=True,
    )
    table.insert(0, key, list(fits))
    return table


def sample_change(table: pd.DataFrame) -> tuple[str, ...]:
    low, high = np.min(table["n_treated"]), np.max(table["n_treated"])
    if low == high:
        return ()
    return (
        f"The rows are not about the same units: they have {low:,} to {high:,} "
        "treated units.",
    )


def in_family(spec: Spec, *, trend: bool) -> str:
    """`demean` or `detrend`, with the seasons that the fit has."""
    return with_trend(spec._transformation, trend).name
