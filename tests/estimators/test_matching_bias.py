"""The regression correction for inexact matches, and the warning where it is missing."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lwdid_formula as lw
from tests.cross_section import TWO_PERIODS, confounded_section
from tests.designs import WITH_X, as_two_periods, panel
from tests.estimators.test_matching import arrays, mahalanobis, nearest
from tests.notes import said

FIVE = "y ~ treat + x0 + x1 + x2 + x3 + x4 | id + t"


def corrected(y, d, x, distances, neighbors):
    """Abadie and Imbens' (2011) estimate, its gaps, and each control's weight in the treated units' total."""
    weights = nearest(distances[np.ix_(d, ~d)], neighbors)
    x, use = sm.add_constant(x), weights.sum(axis=0)
    mu = sm.WLS(y[~d], x[~d], use).fit().predict(x)
    gaps = y[d] - (weights @ y[~d] + mu[d] - weights @ mu[~d])
    through_slopes = (x[d].sum(axis=0) - use @ x[~d]) @ np.linalg.solve(x[~d].T * use @ x[~d], x[~d].T * use)
    return gaps, y - mu, (use + through_slopes) ** 2 - np.sum(weights**2, axis=0)


def confounded(rng, n=600):
    """Five covariates drive both selection and the trend, and there is no effect."""
    x = rng.normal(size=(n, 5))
    index = x.sum(axis=1) / 5**0.5
    columns = {"id": range(n), "d": 1 * (index - 0.5 > rng.logistic(size=n)), "y": index + 0.7 * rng.normal(size=n)}
    return as_two_periods(pd.DataFrame(x).add_prefix("x").assign(**columns))


@pytest.mark.parametrize("neighbors", [1, 3])
def test_the_corrected_estimate_and_its_variance_written_out(neighbors):
    section = confounded_section()
    x, y, d = arrays(section)
    gaps, residuals, reuse = corrected(y, d, x, mahalanobis(x), neighbors)
    local = [residuals[~d][row > 0].var(ddof=1) for row in nearest(mahalanobis(x)[np.ix_(~d, ~d)], 2)]
    variance = (np.sum((gaps - gaps.mean()) ** 2) + reuse @ local) / d.sum() ** 2
    fit = lw.fit(TWO_PERIODS, as_two_periods(section), estimator="match", neighbors=neighbors, bias_adjust=True)
    assert (fit.att, fit.se**2) == pytest.approx((gaps.mean(), variance))


@pytest.mark.parametrize("formula", [TWO_PERIODS, "y ~ treat | id + t, ps=x + z"])
def test_matches_on_the_score_are_corrected_for_every_term(formula):
    section = confounded_section()
    x, y, d = arrays(section)
    p = sm.Logit(d, sm.add_constant(x)).fit(disp=0).predict()
    fit = lw.fit(formula, as_two_periods(section), estimator="psm", bias_adjust=True)
    assert fit.att == pytest.approx(corrected(y, d, x, np.abs(p[:, None] - p), 1)[0].mean())


@pytest.mark.parametrize("treated", [1, 12])
def test_linear_confounding_is_removed_from_every_cell(treated):
    data = panel({3: treated, 5: 10}, 40, 6)
    exact = data.assign(y=(data["x"] - 2 * data["z"]) * data["period"] + 3 * data["treat"])
    fit = lw.fit(WITH_X, exact, estimator="match", bias_adjust=True)
    cells = fit.effects("cell")
    assert cells["estimate"].to_numpy() == pytest.approx(3.0 * (cells["event_time"] >= 0).to_numpy(), abs=1e-9)
    assert said(fit, "uses all the controls") == (treated == 1)


def test_the_warning_gives_the_size_of_the_correction():
    data = confounded(np.random.default_rng(1))
    with pytest.warns(lw.LwdidWarning, match="inexact.*bias_adjust=true"):
        plain = lw.fit(FIVE, data, estimator="match")
    adjusted = lw.update(plain, bias_adjust=True)
    assert said(plain, f"by about {plain.att - adjusted.att:.3g},") and not said(adjusted, "inexact")


@pytest.mark.parametrize(
    ("options", "biased"),
    [({"estimator": "match"}, True), ({"estimator": "psm", "replace": False}, True), ({"estimator": "psm"}, False)],
    ids=str,
)
def test_biased_matching_warns_and_the_correction_restores_the_test(options, biased):
    rng, rows = np.random.default_rng(0), []
    for _ in range(15):
        plain = lw.fit(FIVE, confounded(rng), **options)
        rows.append((said(plain, "inexact"), lw.update(plain, bias_adjust=True).tstat))
    warned, t = np.array(rows).T
    assert warned.mean() > 0.9 if biased else warned.mean() < 0.2
    assert abs(t.mean()) < 3 / np.sqrt(15) and 0.5 < t.std() < 1.5
