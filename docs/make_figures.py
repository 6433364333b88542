"""Draw the README's figure into img/. Run it after a change to the plots."""

from pathlib import Path

from PIL import Image

import lwdid_formula as lw

PATH = Path(__file__).parent / "img" / "event.png"


def main() -> None:
    castle = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    detrended = lw.update(castle, rolling="detrend")
    ax = castle.plot(label="Demeaned", others={"Detrended": detrended}, window=(-6, 4))
    ax.set_ylabel("Effect on log homicide rate")
    ax.figure.savefig(PATH, dpi=150)
    # A small palette makes the file a third of the size.
    with Image.open(PATH) as image:
        small = image.convert("RGB").quantize(64, method=Image.Quantize.MAXCOVERAGE)
    small.save(PATH, optimize=True)


if __name__ == "__main__":
    main()
