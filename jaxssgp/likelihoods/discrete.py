"""Counts and yes-or-no observations.

The counts' densities are in the saddle-point form of Loader (2000), in which nothing cancels
however large the count.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.nn import sigmoid, softplus
from jax.scipy.special import betainc, gammaincc
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import fields
from ..dynamics.special import stirling_error
from .base import BuiltIn, Scalar, Traits, broadcast, read_constant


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


class Counts(BuiltIn):
    _traits: ClassVar[Traits] = Traits(True, counts=True, support="a count (0, 1, 2, …)")

    def _supports(self, y: Any) -> Any:
        return (y >= 0) & (y == y.round())

    def _cdf_slope(self, y: Scalar, f: Scalar) -> Scalar:
        return (y + 1) * jnp.exp(self.log_prob(y + 1, f))


class Poisson(Counts):
    """y ~ Poisson(exposure·exp(f)).

    Args:
        exposure: a constant: a scalar, the name of a column of `inputs`, or shape (n,) with one
            for each row of the data.
    """

    exposure: Float[Array, "*n"] | Any = fields.for_each_row(default=1.0, converter=read_constant)
    _non_negative: ClassVar[tuple[str, ...]] = ("exposure",)

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f, exposure = broadcast(y, f, self.exposure)
        count = jnp.where(y == 0, 1, y)
        log_rate = f + jnp.log(jnp.where(y == 0, 1, exposure))
        positive = _log_peak(count) - _deviance(count, log_rate - jnp.log(count))
        return jnp.where(y == 0, -exposure * jnp.exp(f), positive)

    def cdf(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, rate = broadcast(y, self.moments(f)[0])
        return jnp.where(y < 0, 0, gammaincc(jnp.floor(jnp.maximum(y, 0)) + 1, rate))

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        f, exposure = broadcast(f, self.exposure)
        return exposure * jnp.exp(f), exposure * jnp.exp(f)

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        return _poisson_draw(key, self.moments(f)[0])

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        exposure = jnp.where(self.exposure > 0, self.exposure, 1)
        return jnp.log((y + 0.5) / exposure), (y + 0.5) ** -0.5

    def _conflicts(self, y: Any) -> dict[str, Any]:
        return {
            "a positive count but an exposure of 0": (y > 0) & (self.exposure == 0),
            "a negative exposure": self.exposure < 0,
        }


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

    def cdf(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f, dispersion = broadcast(y, f, self.dispersion)
        count = jnp.floor(jnp.maximum(y, 0))
        mass = betainc(1 / dispersion, count + 1, sigmoid(-f - jnp.log(dispersion)))
        return jnp.where(y < 0, 0, mass)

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


class Bernoulli(BuiltIn):
    """y is 1 with probability 1/(1 + exp(−f)), and otherwise 0."""

    _traits: ClassVar[Traits] = Traits(log_concave=True, support="0 or 1")

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f = broadcast(y, f)
        return -softplus((1 - 2 * y) * f)

    def cdf(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f = broadcast(y, f)
        return jnp.where(y < 0, 0, jnp.where(y >= 1, 1, sigmoid(-f)))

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


class Binomial(Counts):
    """The number of successes, each with probability 1/(1 + exp(−f)).

    Args:
        trials: a constant: a scalar, a column's name, or shape (n,).
    """

    trials: Float[Array, "*n"] | Any = fields.for_each_row(converter=read_constant)
    _non_negative: ClassVar[tuple[str, ...]] = ("trials",)

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f, trials = broadcast(y, f, self.trials)
        inner = (y > 0) & (y < trials)
        yes = jnp.where(inner, y, 1)
        no = jnp.where(inner, trials - y, 1)
        deviance = _deviance(yes, jnp.log1p(no / yes) - softplus(-f))
        deviance += _deviance(no, jnp.log1p(yes / no) - softplus(f))
        peak = _log_peak(yes) + _log_peak(no) - _log_peak(yes + no)
        at_an_end = -trials * softplus(jnp.where(y == 0, f, -f))
        outside = jnp.where(jnp.isnan(y + trials), jnp.nan, -jnp.inf)
        rest = jnp.where((y == 0) | (y == trials), at_an_end, outside)
        return jnp.where(inner, peak - deviance, rest)

    def cdf(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f, trials = broadcast(y, f, self.trials)
        count = jnp.floor(jnp.maximum(y, 0))
        mass = betainc(jnp.maximum(trials - count, 1), count + 1, sigmoid(-f))
        return jnp.where(y < 0, 0, jnp.where(y >= trials, 1, mass))

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        f, trials = broadcast(f, self.trials)
        return trials * sigmoid(f), trials * sigmoid(f) * sigmoid(-f)

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        f, trials = broadcast(f, self.trials)
        return jax.random.binomial(key, trials, sigmoid(f), dtype=f.dtype)

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        yes = y + 0.5
        no = jnp.maximum(self.trials - y, 0) + 0.5
        return jnp.log(yes / no), jnp.sqrt(jnp.minimum(1 / yes + 1 / no, 1))

    def _conflicts(self, y: Any) -> dict[str, Any]:
        return {
            "more successes than trials": y > self.trials,
            "a negative number of trials": self.trials < 0,
            "a number of trials that is not whole": self.trials % 1 > 0,
        }

    def _cdf_slope(self, y: Scalar, f: Scalar) -> Scalar:
        return super()._cdf_slope(y, f) * sigmoid(-f)
