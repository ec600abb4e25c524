"""Real-valued observations."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, gammainc, log_ndtr, ndtr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import fields
from ..dynamics.special import stirling_error
from .base import BuiltIn, Scalar, Traits, broadcast, read_constant


class Gaussian(BuiltIn):
    """y ~ N(f, variance), for a scalar `variance`. `GaussianProcess` is this model, but faster."""

    variance: fields.Number = fields.scalar(strict=True)
    _traits: ClassVar[Traits] = Traits(log_concave=True, linked=False)

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f, variance = broadcast(y, f, self.variance)
        return -0.5 * ((y - f) ** 2 / variance + jnp.log(2 * math.pi * variance))

    def cdf(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f, variance = broadcast(y, f, self.variance)
        return ndtr((y - f) / jnp.sqrt(variance))

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        mean, variance = broadcast(f, self.variance)
        return mean, variance

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        (f,) = broadcast(f)
        return f + jnp.sqrt(self.variance) * jax.random.normal(key, f.shape, f.dtype)

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        return y, jnp.sqrt(self.variance)


class StudentT(BuiltIn):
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

    def cdf(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f, df, scale = broadcast(y, f, self.df, self.scale)
        tail = betainc(df / 2, 0.5, df / (df + ((y - f) / scale) ** 2)) / 2
        return jnp.where(y < f, tail, 1 - tail)

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        finite = self.scale**2 * self.df / jnp.where(self.df > 2, self.df - 2, 1)
        mean, variance = broadcast(f, jnp.where(self.df > 2, finite, jnp.inf))
        return mean, variance

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        (f,) = broadcast(f)
        return f + self.scale * jax.random.t(key, self.df, f.shape, f.dtype)

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        return y, self.scale


class Gamma(BuiltIn):
    """Positive values with mean exp(f) and variance exp(2f)/shape, for a scalar `shape`."""

    shape: fields.Number = fields.scalar(strict=True)
    _traits: ClassVar[Traits] = Traits(log_concave=True, support="above 0")

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f, shape = broadcast(y, f, self.shape)
        log_ratio = jnp.log(y) - f
        # Stirling's form, in which nothing cancels for a large shape.
        peak = 0.5 * jnp.log(shape / (2 * math.pi)) - stirling_error(shape) - jnp.log(y)
        return peak - shape * (jnp.expm1(log_ratio) - log_ratio)

    def cdf(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        y, f, shape = broadcast(y, f, self.shape)
        return gammainc(shape, shape * jnp.maximum(y, 0) * jnp.exp(-f))

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        f, shape = broadcast(f, self.shape)
        return jnp.exp(f), jnp.exp(2 * f) / shape

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        f, shape = broadcast(f, self.shape)
        return jnp.exp(f) * jax.random.gamma(key, shape, dtype=f.dtype) / shape

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        return jnp.log(y), jnp.minimum(self.shape**-0.5, 0.5)

    def _supports(self, y: Any) -> Any:
        return y > 0

    def _cdf_slope(self, y: Scalar, f: Scalar) -> Scalar:
        return y * jnp.exp(self.log_prob(y, f))


class Censored(BuiltIn):
    """f plus Gaussian noise, where a y at or past a limit means only "at least so far".

    Args:
        variance: of the noise, a scalar.
        lower: a constant: None, a scalar, a column's name, or shape (n,).
        upper: the same.
    """

    variance: fields.Number = fields.scalar(strict=True)
    lower: Any = fields.for_each_row(limit=True, default=None, converter=read_constant)
    upper: Any = fields.for_each_row(limit=True, default=None, converter=read_constant)
    _traits: ClassVar[Traits] = Traits(log_concave=True, linked=False)

    def _limits(self, *values: ArrayLike) -> list[Array]:
        """The two limits, the noise's standard deviation and the values, in one shape."""
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        lower, upper, variance, *rest = broadcast(lower, upper, self.variance, *values)
        return [lower, upper, jnp.sqrt(variance), *rest]

    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        lower, upper, deviation, y, f = self._limits(y, f)
        z = (jnp.where(y <= lower, lower, jnp.where(y >= upper, upper, y)) - f) / deviation
        density = -0.5 * (z**2 + math.log(2 * math.pi)) - jnp.log(deviation)
        tail = log_ndtr(jnp.where(y <= lower, z, -z), series_order=8)
        return jnp.where((y <= lower) | (y >= upper), tail, density)

    def cdf(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        lower, upper, deviation, y, f = self._limits(y, f)
        return jnp.where(y < lower, 0, jnp.where(y >= upper, 1, ndtr((y - f) / deviation)))

    def moments(self, f: ArrayLike) -> tuple[Array, Array]:
        lower, upper, deviation, f = self._limits(f)
        # No mass lies beyond 40 deviations, so a limit may stand there.
        centre = jnp.clip(f, lower, upper)
        offset = (f - centre) / deviation
        a, b = (
            (jnp.clip(x, centre - 40 * deviation, centre + 40 * deviation) - centre) / deviation
            for x in (lower, upper)
        )
        below = ndtr(a - offset)
        above = ndtr(offset - b)
        between = 1 - below - above
        at_a, at_b = (jax.scipy.stats.norm.pdf(x - offset) for x in (a, b))
        first = a * below + b * above + offset * between + at_a - at_b
        second = a**2 * below + b**2 * above + (1 + offset**2) * between
        second += (a + offset) * at_a - (b + offset) * at_b
        return centre + deviation * first, deviation**2 * jnp.maximum(second - first**2, 0)

    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        lower, upper, deviation, f = self._limits(f)
        return jnp.clip(f + deviation * jax.random.normal(key, f.shape, f.dtype), lower, upper)

    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        lower, upper, deviation, y = self._limits(y)
        return jnp.clip(y, lower, upper), deviation

    def _conflicts(self, y: Any) -> dict[str, Any]:
        if self.lower is None or self.upper is None:
            return {}
        return {"a lower limit that is not below its upper one": self.lower >= self.upper}
