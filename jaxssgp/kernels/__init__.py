"""Covariance functions, each with an exact state-space form."""

from .base import Kernel
from .derived import Derived
from .factors import Factors
from .general import CARMA, LinearSDE
from .matern import Matern, Matern12, Matern32, Matern52, Matern72, SpectralMatern
from .oscillators import SHO, Resonator
from .periodic import Constant, Cosine, Periodic
from .regression import Groups, Regression
from .sde import SDE
from .shared import Shared
from .spatial import Spatial
from .squared_exponential import SquaredExponential
from .trends import Linear, Wiener
from .weighted import Weighted

__all__ = [
    "CARMA",
    "SDE",
    "SHO",
    "Constant",
    "Cosine",
    "Derived",
    "Factors",
    "Groups",
    "Kernel",
    "Linear",
    "LinearSDE",
    "Matern",
    "Matern12",
    "Matern32",
    "Matern52",
    "Matern72",
    "Periodic",
    "Regression",
    "Resonator",
    "Shared",
    "Spatial",
    "SpectralMatern",
    "SquaredExponential",
    "Weighted",
    "Wiener",
]


def __dir__() -> list[str]:
    return __all__
