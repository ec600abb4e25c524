"""Using a Gaussian process from other libraries."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .models.exact import GaussianProcess
from .series import Times, read_times

__all__ = ["numpyro_distribution"]


@functools.cache
def _distribution_class() -> type:
    try:
        from numpyro.distributions import Distribution, constraints
    except ImportError as error:
        raise ImportError("numpyro_distribution needs NumPyro: pip install numpyro") from error

    class GaussianProcessDistribution(Distribution):
        pytree_data_fields = ("gp", "times")
        support = constraints.real_vector  # pyright: ignore[reportAssignmentType]

        def __init__(self, gp: GaussianProcess, times: Times) -> None:
            self.gp, self.times = gp, times
            # NumPyro's own check would refuse NaN, which here means missing.
            super().__init__(event_shape=(len(times),), validate_args=False)

        def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
            return self.gp.sample(key, self.times, sample_shape, noise=True)

        def log_prob(self, value: Any, intermediates: Any = None) -> Array:
            score = functools.partial(self.gp.log_likelihood, self.times)
            if jnp.ndim(value) <= 1:
                return score(value)
            return jax.vmap(score)(value.reshape(-1, value.shape[-1])).reshape(value.shape[:-1])

    return GaussianProcessDistribution


def numpyro_distribution(gp: GaussianProcess, t: Any) -> Any:
    """The distribution of y at the times `t`, of shape (n,), for `numpyro.sample`.

    Its event shape is (n,), its `log_prob` takes linear time, and NaN in y means missing.
    """
    if not isinstance(gp, GaussianProcess):
        raise TypeError(f"gp must be a GaussianProcess, got {type(gp).__name__}.")
    return _distribution_class()(gp, read_times(t, gp.time_unit))
