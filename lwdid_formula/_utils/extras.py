"""Optional dependencies, imported when first needed."""

from importlib import import_module
from types import ModuleType

from ..errors import LwdidError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which command installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise LwdidError(
            f"{purpose} needs {module.partition('.')[0]}, from the '{extra}' extra: "
            f'run pip install ".[{extra}]" in your copy of lwdid_formula.'
        ) from None
