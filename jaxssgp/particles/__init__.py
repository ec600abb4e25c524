"""Sequential Monte Carlo for a `LatentGaussianProcess`: exact as the particles grow many."""

from .chain import pimh
from .filtering import filter, log_likelihood

__all__ = ["filter", "log_likelihood", "pimh"]


def __dir__() -> list[str]:
    return __all__
