import gc
import os
import sys
from pathlib import Path

# The tests run in one process a core, where threaded BLAS only gets in its own way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings

from tests.formula.printed_formulas import every_printed_formula_runs  # noqa: F401 (it joins every test)

# The imported libraries hold millions of objects, which every full collection would scan again.
gc.set_threshold(50_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

REFERENCE_DATA = Path(os.environ.get("LWDID_FORMULA_DATA", Path(__file__).parents[2] / "shared" / "data"))
if REFERENCE_DATA.is_dir():
    os.environ["LWDID_FORMULA_DATA"] = str(REFERENCE_DATA)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def reference_file():
    """Find a published data set that is not ours to distribute. CI must have it; others may skip."""

    def find(name):
        path = REFERENCE_DATA / name
        if not path.exists():
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop(f"{name} is not in the folder that LWDID_FORMULA_DATA names")
        return path

    return find
