"""Using a Gaussian process from other libraries."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from . import fields
from .automatic.adapter import StatsForecastModel
from .models.exact import GaussianProcess, prior_moments
from .models.structure import structure_of
from .series import Inputs, Times, read_inputs, read_times
from .series.table import check_errors, read_errors

__all__ = ["StatsForecastModel", "numpyro_distribution", "numpyro_latent"]


@functools.cache
def _distribution_class() -> type:
    try:
        from numpyro.distributions import Distribution, constraints
    except ImportError as error:
        raise ImportError("numpyro_distribution needs NumPyro: pip install numpyro") from error

    class GaussianProcessDistribution(Distribution):
        pytree_data_fields = ("gp", "times", "yerr", "inputs")
        support = constraints.real_vector  # pyright: ignore[reportAssignmentType]

        def __init__(self, gp: GaussianProcess, times: Times, yerr: Any, inputs: Inputs) -> None:
            self.gp = gp
            self.times = times
            self.yerr = yerr
            self.inputs = inputs
            # NumPyro's own check would refuse NaN, which here means missing.
            super().__init__(event_shape=(len(times),), validate_args=False)

        @property
        def batch_shape(self) -> tuple[int, ...]:
            """From its arrays, since `vmap` adds axes to those without calling the constructor."""
            return np.shape(self.times.value)[:-1]

        def _for_each(self, function: Callable[..., Array], *values: Array) -> Array:
            """function(member, *values) over the batch, whose axes lead in the values too."""
            for _ in self.batch_shape:
                function = jax.vmap(function)
            return function(self, *values)

        def __reduce__(self) -> tuple[Any, ...]:
            return _distribution, (self.gp, self.times, self.yerr, self.inputs)

        def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
            def draw(one: Any, key: PRNGKeyArray) -> Array:
                rows = {"yerr": one.yerr, "inputs": one.inputs}
                return one.gp.sample(key, one.times, sample_shape, noise=True, **rows)

            batch = self.batch_shape
            draws = self._for_each(draw, jax.random.split(key, batch) if batch else key)
            return jnp.moveaxis(draws, range(len(batch)), range(len(sample_shape), draws.ndim - 1))

        def log_prob(self, value: Any, intermediates: Any = None) -> Array:
            def score(one: Any, y: Array) -> Array:
                return one.gp.log_likelihood(one.times, y, one.yerr, inputs=one.inputs)

            shape = np.broadcast_shapes(np.shape(value)[:-1], self.batch_shape)
            if not shape:
                return score(self, value)
            values = jnp.broadcast_to(value, (*shape, np.shape(value)[-1]))
            values = values.reshape(-1, *self.batch_shape, values.shape[-1])
            return jax.vmap(functools.partial(self._for_each, score))(values).reshape(shape)

        @property
        def mean(self) -> Array:
            return self._for_each(lambda x: prior_moments(x.gp, x.times, x.yerr, x.inputs).mean)

        @property
        def variance(self) -> Array:
            return self._for_each(lambda x: prior_moments(x.gp, x.times, x.yerr, x.inputs).variance)

    return GaussianProcessDistribution


def _distribution(*parts: Any) -> Any:
    return _distribution_class()(*parts)


def numpyro_distribution(
    gp: GaussianProcess, t: Any, yerr: Any = None, *, inputs: Any = None
) -> Any:
    """The distribution of y at the times `t`, for `numpyro.sample`.

    `t`, `yerr` and the columns of `inputs` have shape (n,), which is its event shape. Its
    `log_prob` takes linear time, and NaN in y means missing.
    """
    if not isinstance(gp, GaussianProcess):
        raise TypeError(f"gp must be a GaussianProcess, got {type(gp).__name__}.")
    times = read_times(t, gp.time_unit)
    specs = structure_of(fields.with_arrays(gp)).specs
    # Which rows are observed is not known until `log_prob` is called.
    none = np.zeros(len(times), bool)
    beside = {"t": t, "yerr": yerr}
    errors = None if yerr is None else read_errors(yerr, len(times))
    check_errors(errors, none)
    columns = read_inputs(inputs, specs, none, time_unit=gp.time_unit, beside=beside)
    return _distribution(gp, times, errors, columns)


def numpyro_latent(
    name: str, gp: GaussianProcess, t: Any, *, inputs: Any = None
) -> Float[Array, " n"]:
    """Sample a process inside a NumPyro model, in the non-centred form that NUTS explores well.

    Args:
        name: the site that records the process. White noise z is sampled at `name + "_white"`.
        gp: the prior. Its noise variance counts, and may be 0.
        t: the times, of shape (n,).
        inputs: the columns that the model names, each of shape (n,).

    Returns:
        mean + Lz, of shape (n,), where L is the factor of `gp.factor(t)`.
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
    process: Any = numpyro.deterministic(name, factor.mean + factor.unwhiten(white))
    return process


def __dir__() -> list[str]:
    return __all__
