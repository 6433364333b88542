"""Matching on the covariates and on the propensity score, against formulas written out with all the distances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.spatial import distance

import lwdid_formula as lw
from tests import literal
from tests.cross_section import TWO_PERIODS, confounded_section
from tests.designs import WITH_X, as_two_periods, panel


@pytest.fixture(scope="module")
def section():
    return confounded_section()


def nearest(distances, count):
    """Each row's weights on its nearest columns, ties kept."""
    chosen = distances <= np.sort(distances, axis=1)[:, [count - 1]] + 1e-9
    return chosen / chosen.sum(axis=1, keepdims=True)


def mahalanobis(x):
    return distance.cdist(x, x, "mahalanobis", VI=np.linalg.inv(np.cov(x.T)))


def matching(y, d, distances, neighbors):
    """The estimate and its variance, by theorem 7 of Abadie and Imbens (2006)."""
    weights = nearest(distances[np.ix_(d, ~d)], neighbors)
    gaps = y[d] - weights @ y[~d]
    local_variance = [y[~d][row > 0].var(ddof=1) for row in nearest(distances[np.ix_(~d, ~d)], 2)]
    reuse = weights.sum(axis=0) ** 2 - np.sum(weights**2, axis=0)
    return gaps.mean(), (np.sum((gaps - gaps.mean()) ** 2) + reuse @ local_variance) / d.sum() ** 2


def arrays(section):
    return section[["x", "z"]].to_numpy(), section["y"].to_numpy(), section["d"].to_numpy() == 1


@pytest.mark.parametrize("neighbors", [1, 3])
@pytest.mark.parametrize("digits", [0, 8], ids=["with ties", "without"])
def test_mahalanobis_matching_has_abadie_and_imbenss_variance(section, neighbors, digits):
    section = section.round({"x": digits, "z": digits})
    x, y, d = arrays(section)
    fit = lw.fit(TWO_PERIODS, as_two_periods(section), estimator="match", neighbors=neighbors)
    assert (fit.att, fit.se**2) == pytest.approx(matching(y, d, mahalanobis(x), neighbors))


@pytest.mark.parametrize("neighbors", [1, 3])
def test_matching_on_the_score_allows_for_its_estimation(section, neighbors):
    """Theorem 2 of Abadie and Imbens (2016) adds b'Vb - c'Vc, where b is the ATT's gradient in the logit."""
    x, y, d = arrays(section)
    z = sm.add_constant(x)
    logit = sm.Logit(d, z).fit(disp=0)
    p = logit.predict()
    on_score = np.abs(p[:, None] - p)
    att, known_score_variance = matching(y, d, on_score, neighbors)

    def local_moments(unit, arm):
        """The mean of y, and its covariance with z, among the two units of this arm with the nearest scores."""
        pair = np.flatnonzero(arm)[np.argsort(on_score[unit, arm])[:2]]
        return y[pair].mean(), np.cov(y[pair], z[pair].T)[0, 1:]

    b, c, on_covariates = np.zeros(3), np.zeros(3), mahalanobis(x)
    for unit in range(len(y)):
        (mean1, cov1), (mean0, cov0) = local_moments(unit, d), local_moments(unit, ~d)
        density, odds, other = p[unit] * (1 - p[unit]), p[unit] / (1 - p[unit]), d != d[unit]
        c += density * (z[unit] * (mean1 - mean0 - att) + cov1 + odds * cov0) / d.sum()
        gap = y[unit] - nearest(on_covariates[[unit]][:, other], neighbors)[0] @ y[other]
        b += density * z[unit] * ((gap if d[unit] else -gap) - att) / d.sum()
    v = logit.cov_params()
    fit = lw.fit(TWO_PERIODS, as_two_periods(section), estimator="psm", neighbors=neighbors)
    assert (fit.att, fit.se**2) == pytest.approx((att, known_score_variance + b @ v @ b - c @ v @ c))


def test_cohorts_covary_through_the_residuals_of_the_controls_that_they_share():
    """A control's residual is from the mean of its nearest controls: with itself, the root of their number."""
    data = panel({2: 12, 3: 15}, 25, 3)
    x = data.groupby("unit")[["x", "z"]].first().to_numpy()
    influences = []
    for cell in literal.cells(data):
        if cell.period == 3:
            y, d = cell.y[cell.inside], cell.treated[cell.inside]
            to_controls = mahalanobis(x[cell.inside])[:, ~d]
            others = nearest(to_controls[~d] + np.diag(np.full(25, np.inf)), 4)
            influences.append(nearest(to_controls[d], 1).mean(axis=0) * (y[~d] - others @ y[~d]))
    covariance = lw.fit(WITH_X, data, estimator="match").cov("cell")
    assert covariance.loc[(2, 3), (3, 3)] == pytest.approx(influences[0] @ influences[1])


@pytest.mark.parametrize(("scale", "matched"), [(1 + 1e-6, 10), (1 - 1e-6, 9)])
def test_a_caliper_on_the_covariates_is_a_mahalanobis_distance(section, scale, matched):
    x, _, d = arrays(section)
    tenth_closest = np.sort(mahalanobis(x)[np.ix_(d, ~d)].min(axis=1))[9]
    fit = lw.fit(TWO_PERIODS, as_two_periods(section), estimator="match", caliper=scale * tenth_closest)
    assert fit.n_treated == matched


def test_a_caliper_leaves_out_the_treated_units_without_a_match(section):
    p = sm.Logit(section["d"], sm.add_constant(section[["x", "z"]])).fit(disp=0).predict()
    y, d = section["y"].to_numpy(), section["d"].to_numpy() == 1
    distances = np.abs(p[d, None] - p[~d])
    matched = distances.min(axis=1) <= 0.003
    with pytest.warns(lw.LwdidWarning, match=f"{np.sum(~matched)} treated units"):
        fit = lw.fit(TWO_PERIODS, as_two_periods(section), estimator="psm", caliper=0.003)
    assert fit.att == pytest.approx((y[d] - nearest(distances, 1) @ y[~d])[matched].mean())
    assert fit.n_treated == matched.sum()


def test_without_replacement_the_closer_unit_gets_a_contested_control():
    section = pd.DataFrame(
        {"id": range(6), "x": [0, 1, 0.9, 3, 9, 10], "d": [1, 1, 0, 0, 0, 0], "y": [5, 8, 1, 2, 4, 7]}
    )
    fit = lw.fit("y ~ treat + x | id + t, estimator=match", as_two_periods(section))
    assert fit.att == pytest.approx(6.5 - 1)
    assert lw.update(fit, replace=False).att == pytest.approx(6.5 - (1 + 2) / 2)
