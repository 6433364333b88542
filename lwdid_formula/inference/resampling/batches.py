"""Draws are made in batches of bounded size, with a progress bar once they take
long.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator

_ENTRIES = 1_000_000
_QUIET_SECONDS = 2.0


def batches(total: int, width: int | None, description: str) -> Iterator[int]:
    """Batch sizes for draws that hold `width` numbers each; without a width, one draw
    at a time.
    """
    step = 1 if width is None else max(_ENTRIES // width, 1)
    sizes = (min(step, total - start) for start in range(0, total, step))
    if not _someone_is_watching():
        yield from sizes
        return
    from tqdm import tqdm

    with tqdm(
        total=total, desc=description, unit=" draws", delay=_QUIET_SECONDS, leave=False
    ) as bar:
        for size in sizes:
            yield size
            bar.update(size)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (
        sys.stderr is not None and sys.stderr.isatty()
    )
