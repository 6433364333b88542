"""From text to a specification."""

from .parser import parse, revise
from .spec import Spec

__all__ = ["Spec", "parse", "revise"]
