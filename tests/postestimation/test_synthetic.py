"""`lw.synthetic`, against Lee (2025), R's synthdid, and Stata's sdid and sdid_event.

R and Stata stop their iteration early, and we solve exactly. Each tolerance against them allows for that alone.
"""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import lwdid_formula as lw
from lwdid_formula.postestimation.synthetic import weights as donors_module
from lwdid_formula.postestimation.synthetic.weights import simplex_weights
from tests.notes import warned

pytestmark = pytest.mark.filterwarnings("ignore::lwdid_formula.LwdidWarning")

FORMULA = "y ~ treat | unit + period"
QUOTA = "womparl ~ quota | country + year"
SOUTH = ["Alabama", "Arkansas", "Louisiana", "Mississippi"]
MIDWEST = ["Illinois", "Iowa", "Minnesota", "Ohio"]


@pytest.fixture(scope="module")
def smoking(reference_file):
    reference_file("smoking_data.csv")
    return lw.datasets.prop99()


@pytest.fixture(scope="module")
def quota(reference_file):
    data = pd.read_csv(reference_file("quota.csv.gz"))
    return data.assign(cohort=data["year"].where(data["quota"] == 1).groupby(data["country"]).transform("min"))


def panel(cohorts=None, never=12, **options):
    return lw.simulate.staggered(cohorts or {5: 2, 7: 3}, never, 8, errors="walk", seed=0, **options).data


def fitted(data=None, **options):
    return lw.fit(FORMULA, panel() if data is None else data, **options)


# ---- Published figures


@pytest.mark.parametrize(
    "pool, sc, sdid", [(None, -0.304, -0.286), (SOUTH, -0.571, -0.392), (MIDWEST, -0.437, -0.275)], ids=str
)
def test_the_synthetic_columns_of_tables_3_3_to_3_5(smoking, pool, sc, sdid):
    data = smoking if pool is None else smoking[smoking["state"].isin(["California", *pool])]
    fit = lw.fit("log(cigsale) ~ treat | state + year", data)
    assert (lw.synthetic(fit, "sc").att, lw.synthetic(fit).att) == pytest.approx((sc, sdid), abs=0.0005)


def test_one_call_of_compare_gives_table_3_3(smoking):
    table = lw.compare(lw.fit("log(cigsale) ~ treat | state + year", smoking)).table.set_index("estimator")
    published = {"demean": -0.422, "detrend": -0.227, "sc": -0.304, "sdid": -0.286}
    assert dict(table["estimate"][list(published)]) == pytest.approx(published, abs=0.0005)
    # By statsmodels, from the regression with the three recent residuals written out.
    assert tuple(table.loc["learned", ["estimate", "std_error"]]) == pytest.approx((-0.3016489, 0.0866089), abs=1e-6)


def test_proposition_99_in_packs_is_that_of_rs_synthdid(smoking):
    fit = lw.fit("cigsale ~ treat | state + year", smoking)
    sdid, sc = lw.synthetic(fit), lw.synthetic(fit, "sc")
    assert fit.att == pytest.approx(-27.34911, abs=1e-5)
    assert sdid.att == pytest.approx(-15.60383, abs=0.002)
    assert sc.att == pytest.approx(-19.61966, abs=0.11)
    periods = {1986: 0.366, 1987: 0.206, 1988: 0.427}
    assert dict(sdid.time_weights[sdid.time_weights > 0]) == pytest.approx(periods, abs=0.0005)
    states = {"Nevada": 0.124, "New Hampshire": 0.105, "Connecticut": 0.078, "Delaware": 0.070, "Colorado": 0.058}
    assert dict(sdid.unit_weights.nlargest(5)) == pytest.approx(states, abs=0.001)
    assert 1 / np.sum(sdid.time_weights**2) == pytest.approx(2.783, abs=0.0005)
    assert 1 / np.sum(sdid.unit_weights**2) == pytest.approx(16.388, abs=0.02)
    assert 7.981 < sdid.se < 9.87941  # three runs of Stata's, each on random draws


@pytest.mark.parametrize("method", ["sdid", "sc"])
def test_the_placebo_error_is_the_spread_of_a_false_law_in_each_donor(method):
    data = panel({6: 1}, never=7)
    donors, placebos = data[data["cohort"].isna()], []
    for unit in donors["unit"].unique():
        false = donors.assign(treat=((donors["unit"] == unit) & (donors["period"] >= 6)).astype(int))
        placebos.append(lw.synthetic(fitted(false), method, vce="none").effects("period")["estimate"])
    result = lw.synthetic(fitted(data), method)
    assert list(result.effects("period")["std_error"]) == pytest.approx(np.std(placebos, axis=0))
    assert result.se == pytest.approx(np.std(np.mean(placebos, axis=1)))
    assert result.pvalue == pytest.approx(2 * stats.norm.sf(abs(result.att) / result.se))
    assert result.conf_int(level=90) == pytest.approx(stats.norm.interval(0.9, result.att, result.se))
    assert "all 7 assignments" in repr(result)


def test_the_castle_laws_of_section_3_7():
    result = lw.synthetic(lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle()))
    assert result.att == pytest.approx(0.099, abs=0.001)  # the exact figure is 0.0982
    assert result.se == pytest.approx(0.069, rel=0.15)  # 200 draws have a relative error of 5%, and Stata's 50 of 10%


def test_the_quota_cohorts_are_statas(quota):
    result = lw.synthetic(lw.fit(QUOTA, quota), vce="none")
    stata = [8.3888685, 6.9677465, 13.952256, -3.4505431, 2.7490355, 21.762716, -0.82032354]
    assert list(result.effects("cohort")["cohort"]) == [2000, 2002, 2003, 2005, 2010, 2012, 2013]
    assert list(result.effects("cohort")["estimate"]) == pytest.approx(stata, abs=0.02)
    assert result.att == pytest.approx(8.034102, abs=0.005)


def test_the_staggered_jackknife_is_statas(quota):
    data = quota[~quota["country"].isin(["Algeria", "Kenya", "Samoa", "Swaziland", "Tanzania"])]
    result = lw.synthetic(lw.fit(QUOTA, data), vce="jackknife")
    assert result.att == pytest.approx(10.33066, abs=0.006)
    assert result.se == pytest.approx(6.0056, abs=0.002)


def net_of_gdp(data, rows):
    """Stata's covariates(lngdp, projected): take out the slope of a two-way regression on these rows."""
    design = pd.get_dummies(data.loc[rows, ["lngdp", "country", "year"]], columns=["country", "year"], dtype=float)
    slope = np.linalg.lstsq(design, data["womparl"][rows], rcond=None)[0][0]
    return data.assign(womparl=data["womparl"] - slope * data["lngdp"])


def projected(data, rows):
    return lw.synthetic(lw.fit(QUOTA, net_of_gdp(data, rows)), vce="none")


def test_the_event_study_is_that_of_statas_sdid_event(quota):
    data = quota.dropna(subset="lngdp")
    assert projected(data, data["cohort"].isna()).att == pytest.approx(8.059266, abs=0.005)
    result = projected(data, data["quota"] == 0)
    stata = [6.739649, 7.38131, 6.749378, 8.593622, 6.304031, 8.35644, 8.191521, 8.248533]
    assert result.att == pytest.approx(8.0528896, abs=0.005)
    assert list(result.effects("event").query("0 <= event_time <= 7")["estimate"]) == pytest.approx(stata, abs=0.01)


def stopped_early(sigma):
    """The solver of R and Stata: 100 Frank-Wolfe steps, small weights set to zero, and steps until little is gained."""

    def steps(a, b, zeta, x, most):
        penalty, last = len(a) * zeta**2, np.inf
        for _ in range(most):
            gradient, direction = (a @ x - b) @ a + penalty * x, -x
            direction[gradient.argmin()] += 1
            curvature = np.sum((a @ direction) ** 2) + penalty * direction @ direction
            x = x + np.clip(-gradient @ direction / curvature, 0, 1) * direction
            loss = np.mean((a @ x - b) ** 2) + zeta**2 * x @ x
            if last - loss <= (1e-5 * sigma) ** 2:
                break
            last = loss
        return x, loss

    def solve(a, b, zeta, centred):
        exact, a, b = simplex_weights(a, b, zeta, centred=centred), a - a.mean(axis=0), b - b.mean()
        x = steps(a, b, zeta, np.full(a.shape[1], 1 / a.shape[1]), 100)[0]
        x[x <= x.max() / 4] = 0
        x, loss = steps(a, b, zeta, x / x.sum(), 10_000)
        assert np.mean((a @ exact - b) ** 2) + zeta**2 * exact @ exact <= loss * (1 + 1e-12)
        return x

    return solve


def test_with_statas_solver_in_place_of_ours_the_event_study_is_statas_to_its_last_digits(quota, monkeypatch):
    """So stopping early is the whole difference. Here it moves the ATT by 0.011, and our weights have less loss."""
    data = quota.dropna(subset="lngdp").query("cohort.isna() or cohort == 2002")
    adjusted = net_of_gdp(data, data["quota"] == 0)
    before = adjusted.query("cohort.isna() and year < 2002").pivot(index="country", columns="year", values="womparl")
    monkeypatch.setattr(donors_module, "simplex_weights", stopped_early(np.diff(before).std(ddof=1)))
    result = lw.synthetic(lw.fit(QUOTA, adjusted), vce="none")
    leads = [0.130741, 0.413107, 0.487666, 0.757853, 0.544387, 0.527418, 0.515641, 0.465436, 0.283275, 0.139392]
    leads += [0.242148, -0.218417]
    effects = [4.086404, 9.164442, 7.938505, 7.198138, 7.000870, 6.828273, 6.864061, 6.302866, 6.089694, 8.778086]
    effects += [8.185586, 6.349021, 5.587233, 5.575424]
    assert result.att == pytest.approx(6.8534716, abs=1e-6)
    assert list(result.effects("event")["event_time"]) == list(range(-12, 14))
    assert list(result.effects("event")["estimate"]) == pytest.approx(leads + effects, abs=1e-5)


# ---- Properties


@pytest.mark.parametrize("method", ["sdid", "sc"])
def test_every_effect_follows_from_the_reported_weights(method):
    data = panel()
    result, y = lw.synthetic(fitted(data), method, reps=5), data.pivot(index="unit", columns="period", values="y")
    cells = result.effects("cell")
    for cohort, rows in cells.groupby("cohort"):
        omega, time = result.unit_weights[cohort], result.time_weights[cohort]
        gap = y.loc[data["unit"][data["cohort"] == cohort].unique()].mean() - omega @ y.loc[omega.index]
        assert list(rows["estimate"]) == pytest.approx(list(gap - time @ gap[time.index]))
    after = cells.query("event_time >= 0")
    assert result.att == pytest.approx(np.average(after["estimate"], weights=after["n_treated"]))
    for by, key, rows in (("cohort", "cohort", after), ("period", "period", after), ("event", "event_time", cells)):
        sizes = rows.groupby(key)["n_treated"].sum()
        means = (rows["estimate"] * rows["n_treated"]).groupby(rows[key]).sum() / sizes
        assert list(result.effects(by)["estimate"]) == pytest.approx(list(means))
    assert list(result.effects().columns) == list(fitted().effects().columns)


def test_unit_effects_and_a_common_linear_trend_do_not_move_synthetic_did():
    data = panel()
    moved = data.assign(y=1e6 * data["y"] + 1e9 * np.sin(data["unit"]) + 3e6 * data["period"])
    one, other = (lw.synthetic(fitted(each), reps=10) for each in (data, moved))
    assert (other.att / 1e6, other.se / 1e6) == pytest.approx((one.att, one.se), rel=1e-8)


@pytest.mark.parametrize("options, gone", [({"pre": 3}, [1, 2]), ({"exclude_pre": 1}, [5])])
def test_the_window_options_leave_periods_out_of_the_weights(options, gone):
    data = panel({6: 2})
    cut = lw.synthetic(fitted(data[~data["period"].isin(gone)]), vce="jackknife")
    result = lw.synthetic(fitted(data, **options), vce="jackknife")
    assert (result.att, result.se) == pytest.approx((cut.att, cut.se))
    assert list(result.time_weights.index) == list(cut.time_weights.index)


@pytest.mark.parametrize("pre", [None, 3])
def test_synthetic_control_on_castle_is_the_limit_of_a_falling_penalty_under_any_names(pre):
    """Some cohorts can be matched perfectly, in many ways. A penalty of 1e-4 is small, yet far above rounding."""
    data = lw.datasets.castle()
    one, other = (
        lw.synthetic(lw.fit("l_homicide ~ treat | state + year", each, pre=pre), "sc", vce="none")
        for each in (data, data.assign(state=-data["state"]))
    )
    assert list(one.effects("cell")["estimate"]) == pytest.approx(list(other.effects("cell")["estimate"]), abs=1e-9)
    y, cohort = data.pivot(index="year", columns="state", values="l_homicide"), data.groupby("state")["cohort"].first()
    for year in range(2005, 2010):
        window = y.loc[year - (pre or 9) : year - 1]
        donors, target = window.loc[:, cohort.isna()].to_numpy(), window.loc[:, cohort == year].mean(axis=1).to_numpy()
        ridge = simplex_weights(donors, target, 1e-4, centred=False)
        assert one.unit_weights[year].to_numpy() == pytest.approx(ridge, abs=1e-4)


def test_the_jackknife_has_welchs_df():
    data = panel({6: 4})
    result, y = lw.synthetic(fitted(data), vce="jackknife"), data.pivot(index="unit", columns="period", values="y")
    change = y.loc[:, 6:].mean(axis=1) - y.loc[:, :5] @ result.time_weights
    omega = result.unit_weights
    treated, donors = change.drop(omega.index), change[omega.index]
    estimates = [treated.drop(unit).mean() - omega @ donors for unit in treated.index]
    estimates += [treated.mean() - np.average(donors.drop(unit), weights=omega.drop(unit)) for unit in donors.index]
    squares = (estimates - np.mean(estimates)) ** 2 * 15 / 16
    df = squares.sum() ** 2 / (squares[:4].sum() ** 2 / 3 + squares[4:].sum() ** 2 / (1 / (omega @ omega) - 1))
    assert (result.se**2, result.effects()["df"].item()) == pytest.approx((squares.sum(), df))
    assert result.pvalue == pytest.approx(2 * stats.t.sf(abs(result.att) / result.se, df))
    assert result.conf_int() == pytest.approx(stats.t.interval(0.95, df, result.att, result.se))


@pytest.mark.parametrize("cohorts", [{6: 2}, {5: 2, 7: 3}], ids=str)
def test_the_jackknife_warns_of_a_cohort_of_two_and_its_advice_works(cohorts):
    fit = fitted(panel(cohorts))
    with pytest.warns(lw.LwdidWarning, match="only two units.*Use vce='placebo'"):
        assert lw.synthetic(fit, vce="jackknife").effects()["df"].item() < 10
    assert lw.synthetic(fit, vce="placebo", reps=5).notes == ()


def test_with_few_spare_donors_the_default_error_is_the_spread_of_the_estimates():
    fits = [fitted(lw.simulate.staggered({6: 20}, 21, 8, errors="ar1", seed=seed).data) for seed in range(40)]
    results = [lw.synthetic(fit) for fit in fits]
    assert {result.vce for result in results} == {"jackknife"} and "only 1 left" in results[0].notes[0]
    assert np.mean([result.se for result in results]) == pytest.approx(np.std([r.att for r in results]), rel=0.3)
    lone = fitted(panel({5: 1, 7: 6}))
    for fit, options in ((fits[0], {"vce": "placebo"}), (fits[0], {"method": "sc"}), (lone, {})):
        with warned() as codes:
            assert lw.synthetic(fit, reps=5, **options).vce == "placebo"
        assert "few-spare-donors" in codes
    assert lw.synthetic(fitted(panel({7: 6})), reps=5).notes == ()


def test_the_seed_decides_the_placebo_draws():
    errors = [lw.synthetic(fitted(), reps=10, seed=seed).se for seed in (1, 1, 2)]
    assert errors[0] == errors[1] != errors[2]


# ---- What it cannot honour


@pytest.mark.parametrize(
    "formula, options, words",
    [
        ("y ~ treat + x | unit + period", {}, r"covariates \(x\)"),
        (FORMULA, {"weights": "w"}, "weights=w"),
        (FORMULA, {"cluster": "group"}, "cluster=group"),
        (FORMULA, {"vce": "conley", "coords": ["x", "w"], "cutoff": 50}, "Conley"),
        (FORMULA, {"paths": True}, "paths=true"),
        (FORMULA, {"pre": 1}, "two pre-treatment periods"),
        (f"{FORMULA} + group^period", {}, "regions"),
        (f"{FORMULA} if unit + period != 4", {}, r"gaps in 3 units \(1, 2, 3\)"),
        (f"{FORMULA} if cohort > 0", {}, "never-treated"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(formula, options, words):
    fit = lw.fit(formula, panel().assign(w=lambda d: d["unit"] % 3 + 1, group=lambda d: d["unit"] % 2), **options)
    with pytest.raises(lw.EstimationError, match=words):
        lw.synthetic(fit)


@pytest.mark.parametrize("arguments", [{"method": "did"}, {"vce": "hc1"}, {"reps": 1}, {"seed": -1}])
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(lw.FormulaError, match=f"^{next(iter(arguments))} must"):
        lw.synthetic(fitted(), **arguments)


def test_options_that_are_not_used_are_named():
    result = lw.synthetic(fitted(rolling="detrend", control="notyet"), reps=5)
    for shown in (repr(result), result._repr_html_()):
        assert "rolling=detrend, control=notyet are not used" in " ".join(shown.split())
    assert lw.synthetic(fitted(), reps=5).notes == ()


def test_the_default_error_falls_back_openly_and_a_stated_one_never_does():
    many_treated = fitted(panel({5: 6, 7: 6}, never=12))
    result = lw.synthetic(many_treated)
    assert result.vce == "jackknife" and result.se > 0 and "jackknife is used" in result.notes[0]
    with pytest.raises(lw.EstimationError, match=r"more donors than treated.*Use vce='jackknife'"):
        lw.synthetic(many_treated, vce="placebo")
    with pytest.raises(lw.EstimationError, match=r"cohort 5 has one.*Use vce='placebo'"):
        lw.synthetic(fitted(panel({5: 1})), vce="jackknife")
    with warned() as codes:
        result = lw.synthetic(fitted(panel({5: 1, 7: 12})))
    assert codes == {"no-standard-error"}
    assert np.isnan(result.se) and np.isfinite(result.att) and "no standard error" in result.verdict


def test_few_donors_or_identical_ones_draw_a_warning():
    data = panel({5: 1})
    with warned() as codes:
        lw.synthetic(fitted(panel({5: 1}, never=4)))
        result = lw.synthetic(fitted(data.assign(y=data["period"] + 2.0 * data["treat"])))
    assert codes >= {"few-donors", "no-standard-error"}
    assert result.att == pytest.approx(2) and np.isnan(result.se)


def test_synthetic_control_warns_when_no_mix_of_donors_reaches_the_treated(smoking):
    south = smoking[smoking["state"].isin(["California", *SOUTH])]
    with pytest.warns(lw.LwdidWarning, match="already lie .* below their synthetic control"):
        result = lw.synthetic(lw.fit("log(cigsale) ~ treat | state + year", south.query("year > 1979")), "sc")
    y = np.log(south.query("1979 < year < 1989").pivot(index="year", columns="state", values="cigsale"))
    assert f"lie {(y[SOUTH] @ result.unit_weights - y['California']).mean():.3g} below" in result.notes[-1]
    assert lw.synthetic(lw.fit("log(cigsale) ~ treat | state + year", smoking), "sc").notes == ()


# ---- Reports


@pytest.mark.parametrize("method", ["sdid", "sc"])
def test_the_trajectories_are_the_treated_and_their_weighted_donors(smoking, method):
    result = lw.synthetic(lw.fit("cigsale ~ treat | state + year", smoking), method, vce="none")
    y = smoking.pivot(index="state", columns="year", values="cigsale")
    lines = {line.get_label(): line.get_ydata() for line in result.plot().lines}
    assert lines["California"] == pytest.approx(y.loc["California"].to_numpy())
    assert lines["Synthetic control"] == pytest.approx((result.unit_weights @ y.drop("California")).to_numpy())
    counterfactual = lines["Counterfactual" if method == "sdid" else "Synthetic control"]
    assert np.mean(lines["California"][-12:] - counterfactual[-12:]) == pytest.approx(result.att)
    pyplot.close("all")


def test_a_staggered_result_plots_any_cohort():
    result = lw.synthetic(fitted(), reps=5)
    assert result.plot().lines[0].get_label() == "Cohort 7"
    assert result.plot(cohort=5).lines[0].get_label() == "Cohort 5"
    widths = [bar.get_width() for bar in result.plot("weights", cohort=5).patches]
    assert widths == pytest.approx(sorted(result.unit_weights[5][lambda w: w > 1e-9], reverse=True))
    points = result.plot("event", cohort=5).containers[0].lines[0].get_ydata().astype(float)
    assert points == pytest.approx(result.effects("cell").query("cohort == 5")["estimate"].to_numpy())
    with pytest.raises(lw.FormulaError, match="one of 5, 7"):
        result.plot(cohort=6)
    pyplot.close("all")


def test_it_goes_into_a_table_a_file_and_a_pickle(tmp_path):
    fit = fitted()
    result = lw.synthetic(fit, reps=5)
    text = str(lw.table([fit, result], by="cohort", digits=4))
    for figure in (result.att, result.se, *result.effects("cohort")["estimate"]):
        assert f"{figure:.4f}" in text
    assert "SDID" in text and "placebo" in text and text.count("Cohort 5") == 1
    for suffix in ("tex", "html", "md", "xlsx", "csv", "dta", "json"):
        result.export(tmp_path / f"result.{suffix}")
    assert json.loads((tmp_path / "result.json").read_text())["att"] == result.att
    assert pd.read_csv(tmp_path / "result.csv")["std_error"][0] == pytest.approx(result.se)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
