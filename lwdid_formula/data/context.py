"""The names that the user lends to a formula, kept with the fit."""

from __future__ import annotations

import pickle
from importlib import import_module
from types import ModuleType
from typing import Any


class Names(dict[str, Any]):
    """Pickling keeps what it can, so that a lambda does not stop a fit being saved."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {
            name: value.__name__
            for name, value in self.items()
            if isinstance(value, ModuleType)
        }
        values = {name: value for name, value in self.items() if _can_pickle(value)}
        return _restore_names, (values, modules)


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # An object's own __reduce__ may raise anything.
        return False
    return True


def _restore_names(values: dict[str, Any], modules: dict[str, str]) -> Names:
    return Names(
        values | {name: import_module(module) for name, module in modules.items()}
    )
