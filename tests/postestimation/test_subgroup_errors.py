"""The standard error of a difference between subgroups that share clusters, lie near one another, or share controls."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lwdid_formula as lw
from tests.designs import PLAIN, WITH_X, panel


def difference(formula, data, **options):
    return lw.subgroups(lw.fit(formula, data, **options), "kind").differences.iloc[0]


def collapsed(data):
    """A row a unit, with the change in its mean outcome at period 4."""
    means = data.groupby([data["period"] >= 4, "unit"])["y"].mean()
    return data.groupby("unit").first().assign(y=means[True] - means[False], d=lambda u: 1 * u["cohort"].notna())


def test_under_conley_it_is_that_of_the_interacted_regression():
    data = panel({4: 16}, 24, 6).assign(kind=lambda d: 1 * (d["unit"] % 3 == 0), lat=lambda d: d["z"], lon=0.0)
    units = collapsed(data)
    regression = smf.ols("y ~ d * kind", units).fit()
    influence = np.linalg.pinv(regression.model.exog)[-1] * regression.resid
    kilometres = 6371.0088 * np.radians(np.abs(np.subtract.outer(*[units["lat"].to_numpy()] * 2)))
    variance = influence @ np.maximum(1 - kilometres / 100, 0) @ influence
    row = difference(PLAIN, data, vce="conley", coords=("lat", "lon"), cutoff=100)
    assert (row["estimate"], row["std_error"] ** 2) == pytest.approx((regression.params["d:kind"], variance))


def test_under_cr2_it_is_that_of_each_levels_regression_summed_by_cluster():
    """The second kind is missing from the last clusters, and from one of the treated."""
    data = panel({4: 6}, 9, 6, cluster_size=4)
    data["kind"] = data["unit"] % 2 * data["cluster"].between(2, 12)
    scores = []
    for _, units in collapsed(data).groupby("kind"):
        regression = smf.ols("y ~ d", units).fit()
        weights, same = np.linalg.pinv(regression.model.exog), np.equal.outer(*[units["cluster"].to_numpy()] * 2)
        values, vectors = np.linalg.eigh(np.eye(len(units)) - regression.model.exog @ weights * same)
        adjusted = weights[1] @ (vectors / np.sqrt(values)) @ vectors.T
        scores.append((adjusted * regression.resid).groupby(units["cluster"]).sum())
    expected = np.linalg.norm(scores[1].sub(scores[0], fill_value=0))
    assert difference(PLAIN, data, vce="cr2", cluster="cluster")["std_error"] == pytest.approx(expected)


@pytest.mark.parametrize("multiple", [1.5, -1])
@pytest.mark.parametrize(
    ("formula", "cohorts", "options"),
    [
        (PLAIN, {4: 1}, {"vce": "adaptive"}),
        (PLAIN, {4: 1}, {"vce": "cluster"}),
        (PLAIN, {3: 1, 5: 3}, {"weights": "w", "control": "notyet"}),
        (WITH_X, {3: 4, 5: 5}, {"vce": "adaptive", "estimator": "ipwra", "estimand": "population"}),
    ],
    ids=["adaptive", "cluster", "staggered", "ipwra"],
)
def test_a_level_that_is_a_multiple_of_another_is_perfectly_correlated_with_it(formula, cohorts, options, multiple):
    """The variance that is borrowed for a few treated clusters must be shared too."""
    data = panel(cohorts, 12, 6, cluster_size=4)
    twins = pd.concat([data.assign(kind=0), data.assign(kind=1, unit=-data["unit"], y=multiple * data["y"])])
    alone = lw.fit(formula, data, cluster="cluster", **options)
    row = difference(formula, twins, cluster="cluster", **options)
    assert row["std_error"] == pytest.approx(abs(multiple - 1) * alone.se, rel=1e-5)


@pytest.mark.parametrize("cluster", [None, "cluster"])
def test_adaptive_levels_that_share_no_cluster_are_compared_by_welchs_test(cluster):
    data = panel({4: 4}, 14, 6, cluster_size=3).assign(kind=lambda d: d["cluster"] % 2)
    one, other = (lw.fit(PLAIN, part, vce="adaptive", cluster=cluster) for _, part in data.groupby("kind"))
    variance = one.se**2 + other.se**2
    df = variance**2 / (one.se**4 / one.df + other.se**4 / other.df)
    row = difference(PLAIN, data, vce="adaptive", cluster=cluster)
    assert (row["std_error"] ** 2, row["df"]) == pytest.approx((variance, df))


def test_a_level_with_few_treated_clusters_does_not_inherit_the_whole_fits_degrees_of_freedom():
    data = panel({4: 20}, 20, 6, cluster_size=4)
    data["kind"] = data["unit"] % 2 * (data["cluster"] > 18)
    fit = lw.fit(PLAIN, data, vce="cr2", cluster="cluster")
    result = lw.subgroups(fit, "kind")
    variance = result.table["std_error"] ** 2
    welch = variance.sum() ** 2 / np.sum(variance**2 / result.table["df"])
    assert welch < fit.df / 2 and result.differences["df"].item() == pytest.approx(welch)


def kinds_of_law(cohorts, never, blank=None, **options):
    data = panel(cohorts, never, 6, **options)
    return data.assign(kind=np.where(data["cohort"].isna(), blank, np.where(data["unit"] % 3, "strict", "mild")))


@pytest.mark.parametrize("blank", [None, ""])
def test_controls_with_no_level_serve_every_level(blank):
    data = kinds_of_law({3: 6, 5: 6}, 9, blank)
    result = lw.subgroups(lw.fit(PLAIN, data), "kind")
    for kind, part in result.fits.items():
        alone = lw.fit(PLAIN, data[data["cohort"].isna() | (data["kind"] == kind)])
        assert (part.att, part.se, lw.update(part).att) == pytest.approx((alone.att, alone.se, alone.att))
    assert list(result.fits) == ["mild", "strict"] and "9 controls, which serve every level" in result.notes[0]
    assert result.differences[["n_treated", "n_control"]].to_numpy().tolist() == [[12, 9]]


def test_a_control_of_unknown_level_stays_out_where_every_level_has_its_own():
    data = panel({4: 8}, 12, 6).assign(kind=lambda d: (d["unit"] % 2).where(d["unit"] < 19))
    assert lw.subgroups(lw.fit(PLAIN, data), "kind").table["n_control"].sum() == 10


@pytest.mark.parametrize("vce, cov_type", [("hc0", "HC0"), ("hc3", "HC3")])
@pytest.mark.parametrize("sizes", [(12, 8), (1500, 1500)], ids=str)
def test_shared_controls_cancel_from_a_robust_difference(sizes, vce, cov_type):
    data = kinds_of_law({4: sizes[0]}, sizes[1])
    direct = smf.ols("y ~ kind", collapsed(data).query("d == 1")).fit(cov_type=cov_type)
    row = difference(PLAIN, data, vce=vce)
    assert (row["estimate"], row["std_error"]) == pytest.approx((direct.params.iloc[1], direct.bse.iloc[1]))


@pytest.mark.parametrize("n_controls", [1, 8])
def test_shared_controls_cancel_from_a_classical_difference(n_controls):
    data = kinds_of_law({4: 12}, n_controls)
    units = collapsed(data)
    mild, strict = (smf.ols("y ~ d", units[units["kind"] != other]).fit().scale for other in ("strict", "mild"))
    variance = mild / 4 + strict / 8 + (mild**0.5 - strict**0.5) ** 2 / n_controls
    assert difference(PLAIN, data)["std_error"] ** 2 == pytest.approx(variance)
