"""Two-way fixed effects, against pyfixest."""

import pickle

import pytest

import lwdid_formula as lw
from tests import test_released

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
