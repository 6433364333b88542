"""Applies the chosen estimator to every cross-section: Procedure 4.1, step 3."""

from __future__ import annotations

from collections.abc import Iterable

from .._utils.notes import Notes
from ..errors import EstimationError
from ..transform.rows import Rows
from ..transform.sections import CrossSections
from .cell_notes import CellNotes
from .cells import Cells, stack
from .ra import EFFECT
from .task import Model, Task


def estimate_cells(
    sections: Iterable[CrossSections],
    rows: Rows,
    model: Model,
    notes: Notes,
    target: int = EFFECT,
) -> Cells:
    """A cell of the headline that the covariates leave unidentified is an error; other
    failures are listed.

    The sections are used up: their outcomes become the residuals.
    """
    log = CellNotes(model.panel, strict=target == EFFECT)
    estimator = model.spec._estimator.function(Task(model, rows, log, target))
    parts = [estimator(section) for section in sections]
    if not parts:
        raise EstimationError("No cohort has a control.")
    log.write(notes)
    return stack(parts, rows)
