"""What the filter is given: a linear-Gaussian state-space model along some rows."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.trees import at, frozen, namespace
from .steps import Observation, PerRow, Scalar, Square, Vector

Squares = Float[Array, "n d d"]
Open = Float[Array, "n slots"] | None


class Transitions(Protocol):
    """A pytree that gives the steps of some rows. They are built a chunk at a time."""

    def __call__(self, dt: PerRow, open: Open) -> tuple[Squares, Squares]:
        """A and Q."""
        ...

    def noise_roots(self, dt: PerRow, open: Open) -> Squares:
        """Square roots of Q."""
        ...

    def pull_back(self, dt: PerRow, open: Open, dA: Squares, dQ: Squares) -> tuple[Self, PerRow]:
        """The gradient in itself and in dt, from that in A and Q."""
        ...


class Series(NamedTuple):
    """x₀ ~ N(mean, covariance), and at each row x ← Ax + N(0, Q) and y = Hx + N(0, noise)."""

    transitions: Transitions
    mean: Vector
    covariance: Square
    flat: Bool[Array, " d"] | None
    """The entries of x₀ whose variance is multiplied by infinity. It is None if x₀ is stationary
    and holds no coefficients, and so is seldom vague."""
    stationary: Bool[Array, ""]
    """Whether x₀ has the stationary covariance."""
    dt: PerRow
    open: Open
    """Which integrals of the state run during each step, if the rows are averages."""
    H: Float[Array, "#n d"]
    y: PerRow
    """NaN if missing."""
    noise: PerRow
    unpadded: Bool[Array, " n"] | None
    """False for the missing rows at the end that are padding. Their results may be zeros."""

    def observed(self, y: PerRow, noise: float, extra: PerRow) -> "Series":
        """With other observations, whose noise variances are `noise` + `extra`."""
        return self._replace(y=y, noise=noise + extra)

    def first(self, count: int) -> "Series":
        """The series of its first rows."""
        rows = {name: at(getattr(self, name), slice(count)) for name in _FOR_EACH_ROW}
        return self._replace(**rows)

    def without_padding(self) -> "Series":
        """Only the host can cut it off."""
        return (
            self.first(int(self.unpadded.sum())) if isinstance(self.unpadded, np.ndarray) else self
        )


_FOR_EACH_ROW = "dt", "open", "H", "y", "noise", "unpadded"


def usual_step(dt: Float[Array, "*n"]) -> Scalar:
    """The mean of the positive steps. A negative one leads from one series to the next."""
    xp = namespace(dt)
    return xp.maximum(dt, 0).sum() / xp.maximum(xp.sum(dt > 0, dtype=dt.dtype), 1)


def geometric_mean(values: PerRow, among: Bool[Array, " n"]) -> Scalar:
    """Of the positive values that `among` picks; 1 if it picks none."""
    xp = namespace(values, among)
    logs = xp.log(xp.where(among, values, 1))
    return xp.exp(logs.sum() / xp.maximum(xp.sum(among, dtype=logs.dtype), 1))


def resolution(variance: Float[Array, "*n"], dtype: jnp.dtype) -> Float[Array, "*n"]:
    """What rounding leaves of a variance of this size, once it has been observed exactly."""
    return 8 * float(jnp.finfo(dtype).eps) * variance


def observations(
    y: PerRow, noise: PerRow, known_below: PerRow, signed: Bool[Array, ""] | None = None
) -> Observation:
    """Rows for the filter. One with no noise is known already if its variance is `known_below`.

    `signed` is whether any row's noise is negative, after which a variance may be so too.
    """
    xp = namespace(y, noise, known_below)
    missing = xp.isnan(y)
    noise = xp.where(missing, 0, noise)
    # A predictive variance below half of a positive noise can only be rounding error.
    least = xp.maximum(0.5 * frozen(noise), 0)
    least = least if signed is None else xp.where(signed, 0, least)
    threshold = xp.where(noise == 0, known_below, least)
    return Observation(xp.where(missing, 0, y), noise, xp.where(missing, xp.inf, threshold))


def variance_seen(H: Float[Array, "*n d"], P: Square) -> Float[Array, "*n"]:
    """The size of HPHᵀ and of the terms that it is a sum of.

    Rows that differ in H can combine the terms in any way, and get the bound (Σ |Hᵢ|σᵢ)².
    """
    xp = namespace(H, P)
    variances = abs(xp.diagonal(P))
    return H**2 @ variances if H.size == len(P) else (abs(H) @ xp.sqrt(variances)) ** 2


def exact_threshold(
    H: Float[Array, "*n d"], dt: PerRow, typical: Square, Q: Square, stationary: Bool[Array, ""]
) -> PerRow:
    """The variance below which a row with no noise is known already, so that its gain is 0.

    `typical` is the size of the state's covariance, and Q is that of a usual step. A model with a
    start can be so much vaguer than its steps that rounding would seem to hide them.
    """
    informative = (variance_seen(H, Q) > 0) & (dt > 0) & ~stationary
    level = resolution(variance_seen(H, typical), dt.dtype)
    return frozen(namespace(level).where(informative, 0, level))
