"""What the two-way fixed effects coefficient is an average of."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._utils.arrays import Bools, Floats, Ints, ratio

_ZERO = 1e-10


class TwoByTwo(NamedTuple):
    """One of Goodman-Bacon's comparisons. Cohorts are columns of the panel."""

    treated: int
    control: int  # the number of periods, for the never treated
    estimate: float
    weight: float


def two_by_twos(y: Floats, cohort: Ints, weights: Floats) -> list[TwoByTwo]:
    """Goodman-Bacon's (2021) decomposition of a balanced panel.

    Cohort k is compared with group c over all periods if c is never treated, over those
    before c's date if that is later, and over those from c's date if it is earlier.
    With a of these periods before k's date and b from it on, the comparison's weight is
    proportional to n_k n_c a b, where n is a group's total weight.

    `y` is (units, periods); `cohort` and `weights` are (units,).
    """
    n_periods, groups = y.shape[1], np.unique(cohort).tolist()
    size = {g: weights[cohort == g].sum() for g in groups}
    mean = {g: weights[cohort == g] @ y[cohort == g] / size[g] for g in groups}
    found = []
    for k in groups:
        for c in groups:
            start, stop = (c, n_periods) if c < k else (0, c)
            if start < k < stop:
                gap = mean[k] - mean[c]
                estimate = gap[k:stop].mean() - gap[start:k].mean()
                weight = size[k] * size[c] * (k - start) * (stop - k)
                found.append(TwoByTwo(k, c, estimate, weight))
    total = sum(pair.weight for pair in found)
    return [pair._replace(weight=pair.weight / total) for pair in found]


def outcome_weights(treated: Bools, observed: Bools, weights: Floats) -> Floats:
    """(units, periods) W, such that the coefficient is the sum of W * y.

    W is the unit's weight times the treatment's residual from both fixed effects,
    scaled to sum to 1 over the treated observations. Those entries are de Chaisemartin
    and D'Haultfoeuille's (2020) weights on the treatment effects. The panel may be
    unbalanced, and treatment may end. All are 0 if the effects absorb the treatment.
    """
    counts = observed.sum(axis=1, keepdims=True)

    def within(values: Floats) -> Floats:
        unit_means = ratio(np.sum(values * observed, axis=1, keepdims=True), counts)
        return (values - unit_means) * observed

    # With the unit effects partialled out, the period effects solve a small system.
    weighted = weights[:, None] * observed
    normal = np.diag(weighted.sum(axis=0)) - ratio(weighted, counts).T @ observed
    total = weights @ within(treated.astype(float))
    period_effects = np.linalg.lstsq(normal, total, rcond=1e-12)[0]
    residual = within(treated - period_effects)
    residual[np.abs(residual) < _ZERO] = 0
    raw = weighted * residual
    return ratio(raw, raw[treated].sum())


def spread_for_zero(coefficient: float, weights: Floats, shares: Floats) -> float:
    """The least standard deviation of the effects at which the ATT could be zero.

    De Chaisemartin and D'Haultfoeuille's Corollary 1(i): |coefficient| / sd(w), where w
    is each treated observation's weight over its share of the ATT. As in their Stata
    command, the variance of w has n - 1 as its divisor.
    """
    n = len(weights)
    variance = float(shares @ (weights / shares - 1) ** 2) * n / max(n - 1, 1)
    return abs(coefficient) / np.sqrt(variance) if variance > _ZERO**2 else np.inf


def spread_for_reversal(coefficient: float, weights: Floats, shares: Floats) -> float:
    """The least standard deviation at which every effect could have the other sign.

    Corollary 1(ii). With w in falling order, let P, S and T be the sums of share,
    share * w and share * w^2 from an entry on. At the first entry with
    w < -S / (1 - P), it is |coefficient| / sqrt(T + S^2 / (1 - P)).
    """
    if weights.min() >= 0:
        return np.inf
    order = np.argsort(-weights / shares)
    share, w = shares[order], (weights / shares)[order]
    earlier = 1 - np.cumsum(share[::-1])[::-1]
    s = np.cumsum((share * w)[::-1])[::-1]
    t = np.cumsum((share * w**2)[::-1])[::-1]
    first = 1 + np.argmax((w * earlier < -s)[1:])
    return abs(coefficient) / np.sqrt(t[first] + s[first] ** 2 / earlier[first])
