"""Work that is done once, and kept with the object that it was done for."""

from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


def once(
    store: dict[Any, Any], key: Any, make: Callable[[], Result], given: object = None
) -> Result:
    """What `make` gives. It is made again only if `given` is another object."""
    if key not in store or store[key][0] is not given:
        store[key] = given, make()
    return store[key][1]
