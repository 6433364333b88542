"""What happened in which cells, as notes; and why a regression gave no estimate."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..data.panel import Panel
from ..errors import EstimationError
from ..notes import Notes, counted, some
from ..transform.layout import ANCHOR, POST, Keys, cell_name, in_first_spell
from ..transform.sections import CrossSections
from .ra import EFFECT, Design


class Log:
    """Collects what happened in which cells, so that each thing is said once."""

    def __init__(self, panel: Panel, strict: bool) -> None:
        self.panel, self._strict = panel, strict
        self._cells: dict[tuple[str, bool], list[Keys]] = defaultdict(list)
        self.set_aside = np.zeros((2, panel.n_units), dtype=bool)  # treated units, controls

    def remark(self, sentence: str, serious: bool, keys: Keys) -> None:
        keys = keys[keys["kind"] != ANCHOR]
        if len(keys):
            self._cells[sentence, serious].append(keys)

    def fail(self, reason: str, keys: Keys) -> None:
        post = keys[in_first_spell(keys)]
        if self._strict and len(post):
            raise EstimationError(f"The effect of {cell_name(post[0], self.panel)} cannot be estimated: {reason}.")
        self.remark(f"There is no estimate for {{}}, and the aggregates use the other cells: {reason}.", True, keys)

    def too_few(self, keys: Keys) -> None:
        self.remark(
            "There is no estimate for {}, and the aggregates use the other cells: a cell needs a treated unit, "
            "a control and three units in all, each with the outcome and enough pre-treatment periods.",
            True,
            keys,
        )

    def write(self, notes: Notes) -> None:
        for (sentence, serious), parts in self._cells.items():
            keys = np.concatenate(parts)
            keys = keys[np.argsort(keys["kind"] != POST, kind="stable")]
            names = some((cell_name(key, self.panel) for key in keys), 4)
            where = names if len(keys) == 1 else f"{counted(len(keys), 'cell')} ({names})"
            (notes.warn if serious and keys["kind"][0] == POST else notes.add)(sentence.replace("{}", where, 1))
        treated, controls = (self.panel.units[side] for side in self.set_aside)
        why = "set aside in at least one cell, by trim, by the caliper, or for want of overlap"
        if len(treated):
            notes.warn(f"{counted(len(treated), 'treated unit')} ({some(treated)}): {why}. The effect is for the rest.")
        if len(controls):
            notes.add(f"{counted(len(controls), 'control')} ({some(controls)}): {why}.")


def log_regression(design: Design, sections: CrossSections, log: Log, target: int) -> None:
    usable, enough = design.usable, design.has_units
    log.too_few(sections.keys[~enough[sections.sample]])
    for sample in np.flatnonzero(enough & ~(usable & design.kept.all(axis=1))).tolist():
        keys = sections.keys[sections.sample == sample]
        if usable[sample]:
            _remark_on_regressors(design, sample, keys, log)
        else:
            log.fail(_why_unidentified(design, sample, log.panel.x.names, target), keys)


def _remark_on_regressors(design: Design, sample: int, keys: Keys, log: Log) -> None:
    if not design.interacted[sample]:
        sentence = "In {}, the treated or the controls are too few for separate slopes, so both share the same slopes."
        log.remark(sentence, False, keys)
    main, interaction = np.split(design.kept[sample, 1:-1], 2)
    for column, name in enumerate(log.panel.x.names):
        if not main[column]:
            log.remark(f"{name} is constant or collinear in {{}}, and is dropped there.", False, keys)
        elif design.interacted[sample] and not interaction[column]:
            log.remark(
                f"The interaction of treatment with {name} is collinear in {{}}, and is dropped there.",
                False,
                keys,
            )


def _why_unidentified(design: Design, sample: int, names: tuple[str, ...], target: int) -> str:
    if target != EFFECT:
        return f"{names[target]} has too few units, or too little variation, for a slope"
    if not names:
        return "one side's weights are negligible beside the other's. Check the weights"
    if design.n[sample].sum() <= design.kept[sample, : 1 + len(names)].sum() + 1:
        return (
            f"{counted(int(design.n[sample].sum()), 'unit')} are too few for the covariates {some(names)}. "
            "Use fewer covariates"
        )
    return (
        f"no controls overlap with the treated in {some(_aliases_of_treatment(design, sample, names))}, "
        "so the effect is not identified. Drop or coarsen that covariate"
    )


def _aliases_of_treatment(design: Design, sample: int, names: tuple[str, ...]) -> list[str]:
    """The covariates in the combination that equals the treatment dummy."""
    # D lies in the span of the basis Q, so D = Q Q'D; among the controls that combination of covariates is 0.
    treated, control = design.basis[sample]
    coefficients = np.abs(control @ (design.treated_sums[sample] @ treated))[1:]
    return [name for name, size in zip(names, coefficients, strict=True) if size >= 1e-3 * coefficients.max()]
