"""Real data on which the published estimates can be reproduced."""

import os
from pathlib import Path

import pandas as pd

from .errors import DataError

__all__ = ["castle", "prop99"]

_SMOKING_FILE = "smoking_data.csv"
_SMOKING_URL = (
    "https://raw.githubusercontent.com/jgreathouse9/mlsynth/"
    f"62afd572182a6c6a28f083845f2c98722acfabe6/basedata/{_SMOKING_FILE}"
)
_SMOKING_SHA256 = "a13dd4d5d6e411839c1617c6b7df773129eac0559f064b848a235651fb330b40"


def castle() -> pd.DataFrame:
    """Load castle-doctrine laws and homicides in 50 states, 2000 to 2010.

    The data are from Cheng and Hoekstra (2013), through Cunningham (2021).

    Returns
    -------
    pandas.DataFrame
        `state`, `year`, the log homicide rate `l_homicide`, `treat`, and `cohort`: the
        year of adoption, missing for the 29 states that adopted no law. `region` and
        the population weight `popwt` are constant within a state. `poverty`,
        `unemployrt` and `l_income` vary over time, so enter them as `first(x)` or
        `premean(x)`.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> lw.datasets.castle().shape
    (550, 10)
    """
    from causaldata import castle as source

    raw = source.load_pandas().data
    # The source's `post` turns on in the year after adoption; Lee (2025, 3.7.2) dates
    # cohorts by adoption.
    cohort = raw["year"].where(raw["post"] > 0).groupby(raw["sid"]).transform("min") - 1
    # Census regions survive in the source only as region-by-year dummies, r20001 to
    # r20104.
    regions = enumerate(["northeast", "midwest", "south", "west"], start=1)
    in_region = pd.DataFrame(
        {name: raw.filter(regex=rf"^r20\d\d{k}$").sum(axis=1) for k, name in regions}
    )
    frame = pd.DataFrame(
        {
            "state": raw["sid"].astype("int64"),
            "year": raw["year"].astype("int64"),
            "l_homicide": raw["l_homicide"].astype("float64"),
            "cohort": cohort.astype("float64"),
            "treat": (raw["year"] >= cohort).astype("int64"),
            "region": in_region.idxmax(axis=1),
        }
    )
    return frame.join(
        raw[["poverty", "unemployrt", "l_income", "popwt"]].astype("float64")
    )


def prop99() -> pd.DataFrame:
    """Load cigarette sales in 39 states, 1970 to 2000, around Proposition 99.

    The data are from Abadie, Diamond and Hainmueller (2010). The file is downloaded
    once, unless the folder named by the environment variable `LWDID_FORMULA_DATA` holds
    `smoking_data.csv`.

    Returns
    -------
    pandas.DataFrame
        `state`, `year`, packs per head `cigsale`, and `treat`, which is 1 for
        California from 1989.

    Raises
    ------
    DataError
        If the file cannot be downloaded.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("log(cigsale) ~ treat | state + year", lw.datasets.prop99())
    >>> round(fit.att, 3)
    -0.422
    """
    raw = pd.read_csv(_smoking_path())
    return raw[["state", "year", "cigsale"]].assign(
        treat=raw["Proposition 99"].astype("int64")
    )


def _smoking_path() -> Path:
    folder = os.environ.get("LWDID_FORMULA_DATA")
    if folder and (Path(folder) / _SMOKING_FILE).is_file():
        return Path(folder) / _SMOKING_FILE
    import pooch

    try:
        cache = pooch.os_cache("lwdid_formula")
        return Path(
            pooch.retrieve(
                _SMOKING_URL, f"sha256:{_SMOKING_SHA256}", _SMOKING_FILE, cache
            )
        )
    except (OSError, ValueError):
        raise DataError(
            f"The Proposition 99 data could not be downloaded. Save {_SMOKING_URL} in "
            "a folder, and name that folder in the environment variable "
            "LWDID_FORMULA_DATA."
        ) from None
