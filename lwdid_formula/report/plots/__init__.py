"""The figures. matplotlib is imported only when something is plotted."""

from .distribution import draws
from .kinds import plot

__all__ = ["draws", "plot"]
