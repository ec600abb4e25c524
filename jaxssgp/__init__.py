"""Gaussian processes on time series in linear time, by Kalman filtering in JAX."""

from . import datasets, kernels, means, solvers
from .fields import field
from .models.exact import GaussianProcess
from .models.posterior import Posterior
from .models.results import Prediction, State
from .training.fitting import fit
from .training.transforms import unconstrain

__all__ = [
    "GaussianProcess",
    "Posterior",
    "Prediction",
    "State",
    "datasets",
    "field",
    "fit",
    "kernels",
    "means",
    "solvers",
    "unconstrain",
]
