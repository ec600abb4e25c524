"""Gaussian processes on time series in linear time, by Kalman filtering in JAX."""

from . import (
    approximations,
    datasets,
    interop,
    kernels,
    likelihoods,
    means,
    online,
    particles,
    plot,
    solvers,
)
from .automatic.fitting import autofit
from .fields import field
from .models.exact import GaussianProcess
from .models.latent import LatentGaussianProcess
from .models.posterior import Posterior
from .models.results import Prediction, State
from .rowvalues import ByGroup, ByRow
from .series import Times
from .storage import load, save
from .training.each import fit_each
from .training.fitting import fit
from .training.transforms import unconstrain

__version__ = "0.3.0"
__all__ = [
    "ByGroup",
    "ByRow",
    "GaussianProcess",
    "LatentGaussianProcess",
    "Posterior",
    "Prediction",
    "State",
    "Times",
    "approximations",
    "autofit",
    "datasets",
    "field",
    "fit",
    "fit_each",
    "interop",
    "kernels",
    "likelihoods",
    "load",
    "means",
    "online",
    "particles",
    "plot",
    "save",
    "solvers",
    "unconstrain",
]


def __dir__() -> list[str]:
    """Tab completion offers these, and not the private modules."""
    return [*__all__, "__version__"]
