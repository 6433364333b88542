"""Notes about cells: each thing is said once, with the cells that it happened in."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._utils.arrays import Bools, Floats
from .._utils.notes import Note, Notes, Severity, counted, some
from ..data.panel import Panel
from ..errors import EstimationError
from ..transform.keys import ANCHOR, POST, Keys, cell_name, in_first_spell
from ..transform.learned_baseline import DF_PER_SLOPE
from ..transform.sections import CrossSections


class CellNotes:
    """Writes notes in which {} stands for the cells, named once all are known."""

    def __init__(self, panel: Panel, strict: bool) -> None:
        self.panel, self._strict = panel, strict
        self._notes = Notes()
        # treated units, controls
        self.set_aside = np.zeros((2, panel.n_units), dtype=bool)
        # the same, for want of the other side in their region
        self._outside_regions = np.zeros((2, panel.n_units), dtype=bool)

    def add(
        self, code: str, text: str, keys: Keys, severity: Severity = Severity.NOTE
    ) -> None:
        self.extend([Note(code, text, severity)], keys)

    def extend(self, notes: Iterable[Note], keys: Keys) -> None:
        notes = list(notes)
        if notes and len(keys := keys.compress(keys["kind"] != ANCHOR)):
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
        where = "" if self.panel.region is None else " in the same region"
        self.add(
            "empty-cells",
            "There is no estimate for {}, and the aggregates use the other cells: "
            f"a cell needs a treated unit, a control{where} and three units in all, "
            "each with the outcome and enough pre-treatment periods.",
            keys,
            Severity.WARNING,
        )

    def nothing_learned(
        self, sections: CrossSections, slopes: Floats, usable: Bools
    ) -> None:
        """Name the cells that keep the plain baseline; `usable` is by sample."""
        plain = (sections.learning & usable)[sections.sample] & ~slopes.any(axis=1)
        self.add(
            "baseline-not-learned",
            "In {}, the baseline is the usual one: learning it takes "
            f"{DF_PER_SLOPE} residual degrees of freedom, and more pre-treatment "
            "periods than the transformation itself needs.",
            sections.keys[plain],
        )

    def outside_regions(self, sections: CrossSections, left_out: Bools) -> None:
        """Record whom the post-treatment samples lose; `left_out` is by sample."""
        post = np.unique(sections.sample[sections.keys["kind"] == POST])
        lost = left_out[post].any(axis=0)
        for side, arm in enumerate(sections.arms):
            self._outside_regions[side, sections.rows[arm][lost[arm]]] = True

    def write(self, notes: Notes) -> None:
        self._write_regions(notes)
        for note in self._notes:
            keys = np.concatenate(note.about)
            keys = keys[np.argsort(keys["kind"] != POST, kind="stable")]
            where = some((cell_name(key, self.panel) for key in keys), 4)
            if len(keys) > 1:
                where = f"{counted(len(keys), 'cell')} ({where})"
            serious = note.is_warning and keys["kind"][0] == POST
            notes.add(note.code, note.text.replace("{}", where, 1), warn=serious)
        self._write_set_aside(notes)

    def _write_regions(self, notes: Notes) -> None:
        treated, controls = self._outside_regions
        if treated.any():
            notes.warn(
                "treated-outside-regions",
                f"{self._named(treated, 'treated unit')}: left out of the cells in "
                "which their region has no control. The effect is for the rest.",
            )
        if controls.any():
            notes.add(
                "controls-outside-regions",
                f"{self._named(controls, 'control')}: left out of the cells in which "
                "their region has no treated unit.",
            )

    def _write_set_aside(self, notes: Notes) -> None:
        treated, controls = self.set_aside
        why = (
            "set aside in at least one cell, by trim, by the caliper, or for want of "
            "overlap"
        )
        if treated.any():
            notes.warn(
                "treated-set-aside",
                f"{self._named(treated, 'treated unit')}: {why}. The effect is for "
                "the rest.",
            )
        if controls.any():
            named = self._named(controls, "control")
            notes.add("controls-set-aside", f"{named}: {why}.")

    def _named(self, units: Bools, noun: str) -> str:
        return f"{counted(int(units.sum()), noun)} ({some(self.panel.units[units])})"
