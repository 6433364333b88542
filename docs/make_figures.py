"""Draw the figures of plots.md into img/. Run it after a change to the plots."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import lwdid_formula as lw

FOLDER = Path(__file__).parent / "img"


def panels(count: int) -> list[Axes]:
    figure = Figure(figsize=(3 + 4 * count, 4), layout="constrained")
    return list(figure.subplots(1, count, squeeze=False)[0])


def save(ax: Axes, name: str) -> None:
    """With a small palette, which makes the file a third of the size."""
    path = FOLDER / f"{name}.png"
    ax.figure.savefig(path, dpi=100)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(64, method=Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def main() -> None:
    castle = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    smoking = lw.fit("log(cigsale) ~ treat | state + year, rolling=detrend", lw.datasets.prop99())

    (ax,) = panels(1)
    detrended = lw.update(castle, rolling="detrend")
    save(castle.plot(label="Demeaned", others={"Detrended": detrended}, window=(-6, 4), ax=ax), "event")

    left, right = panels(2)
    smoking.plot("trajectories", ax=left)
    save(smoking.plot("gap", ax=right), "trajectories")

    left, right = panels(2)
    castle.plot("adoption", ax=left)
    save(castle.plot("cohort", ax=right), "cohorts")


if __name__ == "__main__":
    main()
