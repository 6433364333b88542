"""Notes about cells: each thing is said once, with the cells that it happened in."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._utils.notes import Note, Notes, Severity, counted, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..transform.keys import ANCHOR, POST, Keys, cell_name, in_first_spell


class CellNotes:
    """Writes notes in whose text {} stands for the cells, to be named once all are
    known.
    """

    def __init__(self, panel: Panel, strict: bool) -> None:
        self.panel, self._strict = panel, strict
        self._notes = Notes()
        # treated units, controls
        self.set_aside = np.zeros((2, panel.n_units), dtype=bool)

    def add(
        self, code: str, text: str, keys: Keys, severity: Severity = Severity.NOTE
    ) -> None:
        self.extend([Note(code, text, severity)], keys)

    def extend(self, notes: Iterable[Note], keys: Keys) -> None:
        keys = keys[keys["kind"] != ANCHOR]
        if len(keys):
            self._notes.extend(notes, about=keys)

    def fail(self, reason: str, keys: Keys) -> None:
        post = keys[in_first_spell(keys)]
        if self._strict and len(post):
            raise EstimationError(
                f"The effect of {cell_name(post[0], self.panel)} cannot be estimated: "
                f"{reason}."
            )
        self.add(
            "unidentified-cells",
            "There is no estimate for {}, and the aggregates use the other cells: "
            f"{reason}.",
            keys,
            Severity.WARNING,
        )

    def too_few(self, keys: Keys) -> None:
        self.add(
            "empty-cells",
            "There is no estimate for {}, and the aggregates use the other cells: "
            "a cell needs a treated unit, a control and three units in all, each "
            "with the outcome and enough pre-treatment periods.",
            keys,
            Severity.WARNING,
        )

    def write(self, notes: Notes) -> None:
        for note in self._notes:
            keys = np.concatenate(note.about)
            keys = keys[np.argsort(keys["kind"] != POST, kind="stable")]
            names = some((cell_name(key, self.panel) for key in keys), 4)
            where = (
                names if len(keys) == 1 else f"{counted(len(keys), 'cell')} ({names})"
            )
            serious = note.is_warning and keys["kind"][0] == POST
            notes.add(note.code, note.text.replace("{}", where, 1), warn=serious)
        treated, controls = (self.panel.units[side] for side in self.set_aside)
        why = (
            "set aside in at least one cell, by trim, by the caliper, or for want of "
            "overlap"
        )
        if len(treated):
            notes.warn(
                "treated-set-aside",
                f"{counted(len(treated), 'treated unit')} ({some(treated)}): {why}. "
                "The effect is for the rest.",
            )
        if len(controls):
            notes.add(
                "controls-set-aside",
                f"{counted(len(controls), 'control')} ({some(controls)}): {why}.",
            )
