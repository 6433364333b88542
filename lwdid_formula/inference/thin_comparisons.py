"""Comparisons that rest on less than they seem: few never treated, or few areas."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils.notes import Notes, counted
from ..transform.controls import controls_from
from .analysis import Analysis
from .vcov.robust import effective_areas

_TREATED_FOR_EACH = 4  # never-treated unit, from which those count as few
_SEVERAL = 10  # controls
_FEW_AREAS = 20


def not_yet_offer(analysis: Analysis) -> str:
    """Advice, if the never treated are few and the not yet treated would at least
    double the controls of the overall ATT's typical cell; otherwise nothing.
    """
    panel, spec = analysis.panel, analysis.spec
    treated = panel.n_units - panel.n_never
    if spec.control != "never" or _TREATED_FOR_EACH * panel.n_never > treated:
        return ""
    row = analysis.joint_headline.combination
    periods = analysis.cells.keys["period"][row.cells]
    first = controls_from(periods, panel, replace(spec, control="notyet"))
    not_yet = treated - np.searchsorted(panel.cohort, first)
    gain = round(np.average(not_yet, weights=row.weights))
    if gain < max(panel.n_never, _SEVERAL):
        return ""
    return (
        f" The {treated:,} treated units are compared with only {panel.n_never:,} "
        f"never treated: control=notyet adds about {gain:,} controls to a typical "
        "comparison."
    )


def note_few_never_treated(analysis: Analysis, notes: Notes) -> None:
    """Unless a warning has made the offer."""
    offer = not_yet_offer(analysis)
    if offer and not any(note.text.endswith(offer) for note in notes):
        warn = analysis.panel.n_never < _SEVERAL
        notes.add("few-never-treated", offer.strip(), warn=warn)


def warn_of_few_areas(analysis: Analysis, notes: Notes) -> None:
    """Residuals sum to zero on each side, so Conley's formula misses about the share
    1 / areas of its variance, and estimates the rest from few independent parts.
    """
    cells, row = analysis.cells, analysis.joint_headline.combination
    coords, cutoff = analysis.panel.coords, analysis.spec.cutoff
    assert coords is not None and cutoff is not None
    samples, position = np.unique(cells.sample[row.cells], return_inverse=True)
    shares, weights = np.bincount(position, row.weights), np.abs(cells.weights(samples))
    found = []
    for name, member in (("treated", cells.treated), ("control", cells.control)):
        weight = shares @ (weights * member[samples])
        if (inside := weight > 0).any():
            areas = effective_areas(weight[inside], coords[inside], cutoff, _FEW_AREAS)
            # A side that is merely small has a warning of its own.
            if areas < 0.9 * weight.sum() ** 2 / (weight @ weight):
                found.append((areas, name))
    areas, name = min(found, default=(_FEW_AREAS, ""))
    if round(areas) < _FEW_AREAS:
        notes.warn(
            "few-areas",
            f"Within {cutoff:g} km, the {name} units amount to only about "
            f"{counted(round(areas), 'independent area')}, so Conley's standard errors "
            "tend to be too small. Group neighbours into areas, and use "
            "vce=adaptive with cluster= that area.",
        )
