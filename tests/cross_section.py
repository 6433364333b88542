"""The cross-section on which the estimators are compared with their formulas."""

import numpy as np
import pandas as pd

TWO_PERIODS = "y ~ treat + x + z | id + t"


def confounded_section():
    """160 units, whose treatment `d` and outcome `y` both depend on `x` and `z`; with weights `w` and clusters `g`."""
    rng = np.random.default_rng(5)
    x, z = rng.normal(size=(2, 160))
    d = (x / 2 - z / 3 - 0.7 + rng.logistic(size=160) > 0).astype(int)
    y = x + z**2 + d * (1 + x) + rng.normal(size=160)
    return pd.DataFrame(
        {"id": range(160), "x": x, "z": z, "d": d, "y": y, "w": rng.uniform(0.5, 3, 160), "g": np.arange(160) % 23}
    )
