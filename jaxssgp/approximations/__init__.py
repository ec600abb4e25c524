"""Ways to turn a likelihood into Gaussian pseudo-observations."""

from .laplace import Laplace
from .variational import Variational

__all__ = ["Laplace", "Variational"]


def __dir__() -> list[str]:
    return __all__
