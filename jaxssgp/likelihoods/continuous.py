"""Real-valued observations: the process plus noise."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import fields
from ..statespace.special import stirling_error
from .base import Likelihood, Scalar, Traits, broadcast


class Gaussian(Likelihood):
    """y ~ N(f, variance), for a scalar `variance`. `GaussianProcess` is this model, but faster."""

    variance: fields.Number = fields.scalar(strict=True)
    _traits: ClassVar[Traits] = Traits(log_concave=True, linked=False)

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f = broadcast(y, f)
        return -0.5 * ((y - f) ** 2 / self.variance + jnp.log(2 * math.pi * self.variance))

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        mean, variance = broadcast(f, self.variance)
        return mean, variance

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        (f,) = broadcast(f)
        return f + jnp.sqrt(self.variance) * jax.random.normal(key, f.shape, f.dtype)

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        return y, jnp.sqrt(self.variance)


class StudentT(Likelihood):
    """y = f + scale·ε, where ε has Student's t distribution: noise with outliers.

    Args:
        df: the degrees of freedom, a scalar. The variance is infinite unless df > 2.
        scale: a scalar.
    """

    df: fields.Number = fields.scalar(strict=True)
    scale: fields.Number = fields.scalar(strict=True)
    _traits: ClassVar[Traits] = Traits(linked=False)

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f = broadcast(y, f)
        half = self.df / 2
        # log Γ(h + ½) − log Γ(h) − ½ log h, in a form that does not cancel for a large df.
        gammas = (
            half * jnp.log1p(0.5 / half) - 0.5 + stirling_error(half + 0.5) - stirling_error(half)
        )
        shape = (half + 0.5) * jnp.log1p(((y - f) / self.scale) ** 2 / self.df)
        return gammas - 0.5 * math.log(2 * math.pi) - jnp.log(self.scale) - shape

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        finite = self.scale**2 * self.df / jnp.where(self.df > 2, self.df - 2, 1)
        mean, variance = broadcast(f, jnp.where(self.df > 2, finite, jnp.inf))
        return mean, variance

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        (f,) = broadcast(f)
        return f + self.scale * jax.random.t(key, self.df, f.shape, f.dtype)

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        return y, self.scale
