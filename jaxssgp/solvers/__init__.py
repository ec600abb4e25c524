"""Ways to run the filter and the smoother over a series. All give the same answers."""

from .choices import Parallel, Sequential

__all__ = ["Parallel", "Sequential"]


def __dir__() -> list[str]:
    return __all__
