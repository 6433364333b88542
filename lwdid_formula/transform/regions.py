"""Who is left to compare when comparisons are made within regions."""

from __future__ import annotations

from dataclasses import replace

from .._utils.arrays import Bools, Ints, totals
from .sections import CrossSections


def within_regions(section: CrossSections, region: Ints) -> tuple[CrossSections, Bools]:
    """Keep, in each sample, the regions that hold a treated unit and a control.

    The second result marks the members that this leaves out: (samples, columns).
    """
    codes = region[section.rows]
    treated = section.member.copy()
    treated[:, section.n_own :] = False
    control = section.member & ~treated
    compared = (totals(treated, codes) > 0) & (totals(control, codes) > 0)
    member = section.member & compared[:, codes]
    return replace(section, member=member), section.member & ~member
