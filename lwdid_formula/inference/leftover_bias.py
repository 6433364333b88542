"""The warning that inexact matches bias the overall ATT."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._utils.arrays import Floats, Ints
from .._utils.notes import Notes
from ..data.panel import Panel
from ..estimators.bias_adjustment import correction
from ..estimators.propensity import Logit
from ..estimators.sample import NotEstimable, Sample
from ..transform.rows import standardized
from ..transform.sections import CrossSections, cell_sections
from .analysis import Analysis

_TOLERATED = 0.25  # standard errors


def review_matches(analysis: Analysis, notes: Notes) -> None:
    spec = analysis.spec
    if not spec._estimator.matching or spec.bias_adjust:
        return
    bias = float((analysis.joint_headline.combination @ _cell_biases(analysis))[0])
    se = analysis.headline.se[0]
    if abs(bias) > _TOLERATED * se:
        others = "a caliper" if spec.replace else "replace=true"
        notes.warn(
            "matching-bias",
            "The matches are inexact, which biases the overall ATT by about "
            f"{bias:.3g}, or {abs(bias) / se:.2f} standard errors. Use "
            f"bias_adjust=true (Abadie and Imbens, 2011), {others}, or "
            "estimator=ipwra.",
        )


def _cell_biases(analysis: Analysis) -> Floats:
    """The regression correction of each cell of the overall ATT, and 0 for the rest."""
    cells, panel, spec = analysis.cells, analysis.panel, analysis.spec
    biases = np.zeros(len(cells.keys))
    sections = cell_sections(analysis.rows, panel, spec)
    for section, (block, _) in zip(sections, cells.blocks, strict=True):
        post = cells.first_spell[block]
        for number in np.unique(section.sample[post]):
            own = np.flatnonzero(post & (section.sample == number))
            at = block.start + own
            weights = cells.weights(cells.sample[at[:1]])[0]
            with suppress(NotEstimable):  # too few controls to tell
                sample = _sample(section, own, panel)
                biases[at] = _bias(sample, weights, on_score=spec.pscore is not None)
    return biases


def _bias(sample: Sample, weights: Floats, on_score: bool) -> Floats:
    """Under psm only the gap in the score is a bias.

    Given the score, the covariates differ by chance, and the standard error counts
    that.
    """
    if on_score:
        score = Logit()(sample)
        index = np.vstack([score.sample.ps[0], score.log_odds])
        sample = replace(score.sample, x=index)
    sample = sample.subset(~sample.d | (weights[sample.units] > 0))
    use = -weights[sample.units[sample.control]] * sample.n1
    return sample.y[:, sample.control] @ correction(sample, sample.x, use).weights


def _sample(section: CrossSections, cells: Ints, panel: Panel) -> Sample:
    inside = section.member[section.sample[cells[0]]]
    units = section.rows[inside]
    panel = panel.for_cohort(int(section.keys["cohort"][0]))
    return Sample(
        y=section.y[cells][:, inside],
        x=standardized(panel.x)[:, units],
        ps=standardized(panel.ps)[:, units],
        weight=np.ones(len(units)),
        units=units,
        n1=int(inside[: section.n_own].sum()),
        x_names=panel.x.names,
        ps_names=panel.ps.names,
    )
