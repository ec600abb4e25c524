"""Using a Gaussian process from other libraries."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from . import precision
from .automatic.adapter import StatsForecastModel
from .models.base import ready
from .models.exact import GaussianProcess
from .models.structure import structure_of
from .series import read_inputs, read_times
from .series.inputs import with_known_series
from .series.rounding import trusted
from .series.table import check_errors, read_errors

__all__ = ["StatsForecastModel", "numpyro_distribution", "numpyro_latent"]


def numpyro_distribution(
    gp: GaussianProcess, t: Any, yerr: Any = None, *, inputs: Any = None
) -> Any:
    """The distribution of y at the times `t`, for `numpyro.sample`.

    `t`, `yerr` and the columns of `inputs` have shape (n,), which is its event shape. Its
    `log_prob` takes linear time, and NaN in y means missing, under an elementwise transform too.
    """
    try:
        from ._numpyro.distribution import GaussianProcessDistribution
        from ._numpyro.missing import WithMissing
    except ImportError as error:
        raise ImportError("numpyro_distribution needs NumPyro: pip install numpyro") from error
    if not isinstance(gp, GaussianProcess):
        raise TypeError(f"gp must be a GaussianProcess, got {type(gp).__name__}.")
    times = trusted(read_times(t, gp.time_unit))
    specs, _ = with_known_series(structure_of(ready(gp)).specs, inputs)
    # Which rows are observed is not known until `log_prob` is called.
    none = np.zeros(len(times), bool)
    beside = {"t": t, "yerr": yerr}
    errors = None if yerr is None else read_errors(yerr, len(times))
    check_errors(errors, none)
    columns = precision.in_float64(read_inputs)(
        inputs, specs, none, time_unit=gp.time_unit, beside=beside
    )
    return WithMissing(
        GaussianProcessDistribution(gp, times.with_zone(times.zone), errors, columns)
    )


def numpyro_latent(
    name: str, gp: GaussianProcess, t: Any, *, inputs: Any = None
) -> Float[Array, "*plates n"]:
    """Sample a process inside a NumPyro model, in the non-centred form that NUTS explores well.

    Args:
        name: the site that records the process. White noise z is sampled at `name + "_white"`.
        gp: the prior. Its noise variance counts, and may be 0.
        t: the times, of shape (n,).
        inputs: the columns that the model names, each of shape (n,).

    Returns:
        mean + Lz, of shape (n,), where L is the factor of `gp.factor(t)`. Inside a plate, each of
        its members gets a process of its own, along leading axes.
    """
    try:
        import numpyro
        from numpyro.distributions import Normal
    except ImportError as error:
        raise ImportError("numpyro_latent needs NumPyro: pip install numpyro") from error
    if not isinstance(gp, GaussianProcess):
        raise TypeError(f"gp must be a GaussianProcess, got {type(gp).__name__}.")
    factor = gp.factor(t, inputs=inputs)
    white: Any = numpyro.sample(f"{name}_white", Normal().expand(factor.mean.shape).to_event(1))
    # Each plate around the call adds a leading axis.
    columns = white.reshape(math.prod(white.shape[:-1]), len(factor.mean)).T
    draws = factor.mean[:, None] + factor.unwhiten(columns)
    process: Any = numpyro.deterministic(name, draws.T.reshape(white.shape))
    return process


def __dir__() -> list[str]:
    return __all__
