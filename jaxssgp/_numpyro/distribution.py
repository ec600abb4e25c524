"""A Gaussian process at some times, as a NumPyro distribution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from ..models.exact import GaussianProcess, prior_moments
from ..series import Inputs, Times
from .missing import OrMissing


class GaussianProcessDistribution(Distribution):
    pytree_data_fields = ("gp", "times", "yerr", "inputs")
    support = constraints.independent(OrMissing(constraints.real), 1)  # pyright: ignore[reportAssignmentType]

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
