"""Counts and yes-or-no observations.

The counts' densities are in the saddle-point form of Loader (2000), in which nothing cancels
however large the count.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid, softplus
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import fields
from ..rowvalues import Column, as_row_value
from ..series import read_column
from ..statespace.special import stirling_error
from .base import Likelihood, Scalar, Traits, broadcast


def _deviance(count: Array, log_ratio: Array) -> Array:
    """x·log(x/m) + m − x for a count x, given log(m/x)."""
    return count * (jnp.expm1(log_ratio) - log_ratio)


def _log_peak(count: Array) -> Array:
    """log Poisson(x | rate x)."""
    return -0.5 * jnp.log(2 * math.pi * count) - stirling_error(count)


def _poisson_draw(key: PRNGKeyArray, rate: Array) -> Array:
    # JAX's sampler works in float32, which distorts it at rates where a normal is as good.
    large = rate > 1e5
    normal = jnp.round(rate + jnp.sqrt(rate) * jax.random.normal(key, rate.shape, rate.dtype))
    return jnp.where(large, normal, jax.random.poisson(key, jnp.where(large, 0, rate)))


class Counts(Likelihood):
    _traits: ClassVar[Traits] = Traits(True, counts=True, support="a count (0, 1, 2, …)")

    def _supports(self, y: Any) -> Any:
        return (y >= 0) & (y == y.round())


def _read_exposure(exposure: Any) -> Any:
    if isinstance(exposure, str | Column):
        return as_row_value(exposure)
    return fields.as_parameter(read_column(exposure, "exposure") if np.ndim(exposure) else exposure)


class Poisson(Counts):
    """y ~ Poisson(exposure·exp(f)).

    Args:
        exposure: a constant: a scalar, the name of a column of `inputs`, or shape (n,) with one
            for each row of the data.
    """

    exposure: Float[Array, "*n"] | Any = fields.for_each_row(default=1.0, converter=_read_exposure)

    def __check_init__(self) -> None:
        fields.check_field("exposure", fields.Rule("positive", gaps=True), self.exposure)

    @property
    def _exposure(self) -> Array:
        if isinstance(self.exposure, Column):
            raise TypeError(
                f"This Poisson reads its exposure from the column {self.exposure}, which only a "
                "model is given. Build Poisson(values) to call it directly."
            )
        return self.exposure

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f, exposure = broadcast(y, f, self._exposure)
        count = jnp.where(y == 0, 1, y)
        log_rate = f + jnp.log(jnp.where(y == 0, 1, exposure))
        positive = _log_peak(count) - _deviance(count, log_rate - jnp.log(count))
        return jnp.where(y == 0, -exposure * jnp.exp(f), positive)

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        f, exposure = broadcast(f, self._exposure)
        return exposure * jnp.exp(f), exposure * jnp.exp(f)

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        return _poisson_draw(key, self.moments(f)[0])

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        exposure = jnp.where(self._exposure > 0, self._exposure, 1)
        return jnp.log((y + 0.5) / exposure), (y + 0.5) ** -0.5


class NegativeBinomial(Counts):
    """Counts with mean μ = exp(f) and variance μ + dispersion·μ². `dispersion` is a scalar."""

    dispersion: fields.Number = fields.scalar(strict=True)

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f = broadcast(y, f)
        r = 1 / self.dispersion
        count = jnp.where(y == 0, 1, y)
        log_odds = f + jnp.log(self.dispersion)
        seen = jnp.log(count / r)
        deviance = _deviance(r, softplus(seen) - softplus(log_odds))
        deviance += _deviance(count, softplus(-seen) - softplus(-log_odds))
        peak = (
            _log_peak(count) + stirling_error(count + r) - stirling_error(r) - 0.5 * softplus(seen)
        )
        return jnp.where(y == 0, -r * softplus(log_odds), peak - deviance)

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        mean = jnp.exp(*broadcast(f))
        return mean, mean * (1 + self.dispersion * mean)

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        gamma_key, count_key = jax.random.split(key)
        mean, _ = self.moments(f)
        spread = jax.random.gamma(gamma_key, 1 / self.dispersion, mean.shape, mean.dtype)
        return _poisson_draw(count_key, mean * self.dispersion * spread)

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        return jnp.log(y + 0.5), jnp.sqrt(1 / (y + 0.5) + jnp.minimum(self.dispersion, 1))


class Bernoulli(Likelihood):
    """y is 1 with probability 1/(1 + exp(−f)), and otherwise 0."""

    _traits: ClassVar[Traits] = Traits(log_concave=True, support="0 or 1")

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f = broadcast(y, f)
        return -softplus((1 - 2 * y) * f)

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        (f,) = broadcast(f)
        return sigmoid(f), sigmoid(f) * sigmoid(-f)

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        probability, _ = self.moments(f)
        return jax.random.bernoulli(key, probability).astype(probability.dtype)

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        return jnp.zeros_like(y), jnp.ones_like(y)

    def _supports(self, y: Any) -> Any:
        return (y == 0) | (y == 1)
