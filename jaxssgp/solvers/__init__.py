"""Ways to run the filter and the smoother over a series. All give the same answers."""

from .parallel import Parallel
from .sequential import Sequential

__all__ = ["Parallel", "Sequential"]
