"""Two-way fixed effects, against pyfixest."""

import pickle

import pytest

import lwdid_formula as lw
from tests import test_released
from tests.designs import panel
from tests.notes import warned

pyfixest = pytest.importorskip("pyfixest")


@pytest.mark.parametrize(
    ("cluster", "weights", "rows"),
    [("state", None, 550), ("region", None, 550), ("state", "w", 500)],
)
def test_the_error_and_the_p_value_are_pyfixests(cluster, weights, rows):
    data = lw.datasets.castle().sample(rows, random_state=1).assign(w=lambda data: 1 + data["state"] % 5)
    formula = "l_homicide ~ treat | state + year"
    ours = lw.twfe(lw.fit(formula, data, gvar="cohort", cluster=cluster, weights=weights))
    theirs = pyfixest.feols(formula, data, vcov={"CRV1": cluster}, weights=weights).tidy().loc["treat"]
    ours = pickle.loads(pickle.dumps(ours))
    figures = [ours.params.item(), ours.std_errors.item(), ours.pvalues.item(), *ours.conf_int().loc["treat"]]
    assert figures == pytest.approx(theirs[["Estimate", "Std. Error", "Pr(>|t|)", "2.5%", "97.5%"]].tolist(), rel=1e-5)


def test_with_period_effects_by_region_it_is_pyfixests_too():
    data, formula = lw.datasets.castle(), "l_homicide ~ treat | state + region^year"
    theirs = pyfixest.feols(formula, data.query("region != 'northeast'"), vcov={"CRV1": "state"})
    ours = lw.twfe(lw.fit(formula, data, subset="region != 'northeast'"))
    assert ours.std_errors.item() == pytest.approx(theirs.se().item())


@pytest.mark.parametrize("data", [test_released.staggered, test_released.unbalanced])
def test_the_corrected_released_errors_are_pyfixests(data):
    formula = "y ~ treat | unit + time"
    fit, theirs = lw.fit(formula, data()), pyfixest.feols(formula, data(), vcov={"CRV1": "unit"}).se()["treat"]
    compared = lw.compare(fit).table.set_index("estimator")["std_error"]
    assert [lw.twfe(fit).std_errors.item(), compared["twfe"]] == pytest.approx([theirs] * 2, rel=1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
def test_with_many_regions_the_effects_are_absorbed_and_it_is_still_pyfixests(weights):
    data = panel({3: 150, 4: 150}, 300, 6).assign(region=lambda d: d["unit"] % 150).sample(frac=0.95, random_state=0)
    formula = "y ~ treat | unit + region^period"
    fit = lw.fit(formula, data, gvar="cohort", weights=weights, vce="hc1")
    ours = lw.twfe(fit, sample="all")
    theirs = pyfixest.feols(formula, data, {"CRV1": "unit"}, weights=weights, fixef_rm="none")
    assert (ours.params.item(), ours.std_errors.item()) == pytest.approx((theirs.coef().item(), theirs.se().item()))
    assert len(ours.included_effects) == 2


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"rolling": "detrend", "exclude_pre": 1}])
def test_the_sample_of_all_rows_is_the_plain_regressions(options):
    """The fit drops the always treated, a unit whose covariate is missing, and under detrend an early cohort."""
    data = panel({2: 5, 3: 5, 6: 5}, 9, 8).query("period > 1").sample(frac=0.95, random_state=0)
    data.loc[data["unit"] == 20, "z"] = None
    fit = lw.fit("y ~ treat + z | unit + period", data, gvar="cohort", **options)
    theirs = pyfixest.feols("y ~ treat | unit + period", data, {"CRV1": "unit"}, weights=options.get("weights"))
    ours, parts = lw.twfe(fit, sample="all"), lw.diagnostics.bacon(fit, sample="all")
    expected = (theirs.coef().item(), theirs.coef().item(), theirs.se().item())
    assert (ours.params.item(), parts.twfe, ours.std_errors.item()) == pytest.approx(expected)
    assert ours.nobs == len(data) and str(len(data)) in str(lw.table([fit, ours]))
    for call in (lw.twfe, lw.diagnostics.bacon):
        with pytest.warns(lw.LwdidWarning, match=f'5 always-treated units, and give {expected[0]:.4g}.*sample="all"'):
            call(fit)
        with warned() as codes:
            call(fit, sample="all"), call(lw.fit("y ~ treat | unit + period", panel({3: 5}, 5, 5)))
        assert not codes
        with pytest.raises(lw.FormulaError, match="sample must be one of fit, all"):
            call(fit, sample="full")


def test_hainmueller_and_hangartners_figures_with_and_without_the_always_treated(reference_file):
    """From fixest and R's did, whose errors are bootstrapped."""
    pytest.importorskip("rdata")
    fit = lw.fit("nat_rate_ord ~ indirect | bfs + year, rolling=longdiff, vce=hc0", reference_file("hh2019.rda"))
    for sample, published in (("all", (1.339, 0.187)), ("fit", (1.609, 0.195))):
        result = lw.twfe(fit, sample=sample)
        assert (result.params.item(), result.std_errors.item()) == pytest.approx(published, abs=5e-4)
    for control, published in (("never", (1.331, 0.302)), ("notyet", (1.292, 0.308))):
        simple = lw.update(fit, control=control, estimand="population").effects("simple").iloc[0]
        assert (simple["estimate"], simple["std_error"]) == pytest.approx(published, abs=5e-4)
    parts = lw.diagnostics.bacon(fit, sample="all")
    assert (parts.twfe, parts.table["weight"] @ parts.table["estimate"]) == pytest.approx((1.339, 1.339), abs=5e-4)


def test_the_always_treated_get_negative_weights():
    data = panel({2: 15, 6: 15, 9: 15}, 15, 13).query("period > 1")
    treat = data.pivot(index="unit", columns="period", values="treat").to_numpy(float)
    residual = treat - treat.mean(axis=0) - treat.mean(axis=1, keepdims=True) + treat.mean()
    parts = lw.diagnostics.bacon(lw.fit("y ~ treat | unit + period", data), sample="all")
    assert parts.n_negative == (residual[treat == 1] < -1e-9).sum() == 75
    assert parts.table["weight"] @ parts.table["estimate"] == pytest.approx(parts.twfe)


def test_all_the_rows_of_a_subgroup_are_those_of_its_level():
    data = panel({2: 4, 5: 8}, 8, 7).query("period > 1")
    fit = lw.subgroups(lw.fit("y ~ treat | unit + period", data), "unit % 2").fits[1]
    alone = lw.fit(fit.spec, data.query("unit % 2 == 1"))
    for sample in ("fit", "all"):
        assert lw.twfe(fit, sample=sample).params.item() == pytest.approx(lw.twfe(alone, sample=sample).params.item())
