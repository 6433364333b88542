"""The size of a difference between subgroups that share their states' shocks."""

import numpy as np
import pandas as pd

import lwdid_formula as lw
from tests.montecarlo.runner import percent, table

STATES, PERIODS = 30, 8


def difference(seed, treated, correlation):
    """Each state has two units of each kind. The kinds' state shocks have this correlation, and there is no effect."""
    rng = np.random.default_rng(seed)
    unit, period = np.indices((4 * STATES, PERIODS)).reshape(2, -1)
    state, kind = unit // 4, unit % 2
    first, other = rng.normal(size=(2, STATES, PERIODS))
    shocks = np.array([first, correlation * first + np.sqrt(1 - correlation**2) * other])
    y = 2 * shocks[kind, state, period] + rng.normal(size=len(unit))
    treat = (state < treated) & (period >= 5)
    data = pd.DataFrame({"unit": unit, "period": period, "state": state, "kind": kind, "y": y, "treat": treat})
    fit = lw.fit("y ~ treat | unit + period, vce=adaptive, cluster=state", data)
    return lw.subgroups(fit, "kind").differences.iloc[0].to_dict()


def triple_differences(run):
    rows = []
    for treated in (1, 3, 10):
        for correlation in (1, -1):
            draws = run(difference, treated, correlation)
            ratio = np.sqrt(np.mean(draws["std_error"] ** 2)) / draws["estimate"].std()
            rows.append([treated, correlation, f"{ratio:.2f}", percent(np.mean(draws["p_value"] <= 0.05), 2, 8)])
    return table(["Treated states", "Correlation", "Std. error / true", "Rejections, %"], rows)
