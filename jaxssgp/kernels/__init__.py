"""Covariance functions, each with an exact state-space form."""

from .base import Kernel
from .general import CARMA, LinearSDE
from .matern import Matern, Matern12, Matern32, Matern52, Matern72, SpectralMatern
from .oscillators import SHO, Resonator
from .periodic import Constant, Cosine, Periodic
from .sde import SDE
from .squared_exponential import SquaredExponential
from .trends import Linear, Wiener

__all__ = [
    "CARMA",
    "SDE",
    "SHO",
    "Constant",
    "Cosine",
    "Kernel",
    "Linear",
    "LinearSDE",
    "Matern",
    "Matern12",
    "Matern32",
    "Matern52",
    "Matern72",
    "Periodic",
    "Resonator",
    "SpectralMatern",
    "SquaredExponential",
    "Wiener",
]
