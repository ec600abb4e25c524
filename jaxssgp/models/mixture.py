"""The distribution of a weighted mixture, from a batch of predictions of any one kind."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import tracers
from .._linalg.trees import frozen, namespace
from ..compiling import compiled
from ..likelihoods.integrals import as_quantile

Weights = Float[Array, " members"]
_HALVINGS = 64
# Its exponential is finite in float32.
_LARGEST_LOG = 80
_given_members = compiled(lambda members, *_: members._uses())


def read_weights(weights: Any, like: Array) -> Weights:
    """Weights that add up to 1, for the members along the first axis of `like`."""
    if not like.ndim or not len(like):
        raise ValueError(
            "mixture needs a prediction with a leading batch axis, as jax.vmap over draws of the "
            f"parameters gives; got shape {like.shape}."
        )
    dtype = jnp.result_type(like, float)
    weights = np.ones(len(like)) if weights is None else weights
    weights = (jnp if tracers.is_traced(weights) else np).asarray(weights, float)
    if weights.shape != like.shape[:1]:
        raise ValueError(f"weights must have shape {like.shape[:1]}, got {weights.shape}.")
    valid = ((weights >= 0) & (weights < np.inf)).all() & (weights > 0).any()
    if not tracers.is_traced(valid) and not valid:
        raise ValueError(f"weights must be finite, not negative and not all 0; got {weights}.")
    # Weights that come from exponentials may be too large to add up.
    xp = namespace(weights)
    weights = xp.ldexp(weights, -xp.frexp(frozen(weights).max())[1])
    return tracers.nan_unless((weights / weights.sum()).astype(dtype), valid)


def _along_members(weights: Weights, like: Array) -> Array:
    return weights.reshape((-1,) + (1,) * (like.ndim - 1))


def _average(weights: Weights, values: Array) -> Array:
    """A member with no weight counts for nothing, even if it is NaN."""
    weights = _along_members(weights, values)
    return jnp.sum(weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values), axis=0)


@jax.jit
def moments(means: Array, variances: Array, weights: Weights) -> tuple[Array, Array]:
    mean = _average(weights, means)
    return mean, _average(weights, variances + (means - mean[None]) ** 2)


@_given_members
def cdf(members: Any, weights: Weights, y: Array) -> Array:
    return _average(weights, jax.vmap(lambda member: member.cdf(y))(members))


@_given_members
def log_prob(members: Any, weights: Weights, y: Array) -> Array:
    each = jax.vmap(lambda member: member.log_prob(y))(members)
    # `logsumexp` would give no gradient in a weight of 0.
    counted = _along_members(weights, each) != 0
    top = lax.stop_gradient(jnp.where(counted, each, -jnp.inf).max(0))
    top = jnp.where(jnp.isfinite(top), top, 0)
    below = each - top[None]
    below = jnp.where(counted | (below < _LARGEST_LOG), below, -jnp.inf)
    return top + jnp.log(_average(weights, jnp.exp(below)))


@_given_members
def quantile(members: Any, weights: Weights, probability: Array) -> Array:
    """By bisection, between the least and the greatest of the members' own quantiles."""
    held, fixed_weights, target = lax.stop_gradient((members, weights, probability))
    each = jax.vmap(lambda member: member.quantile(target))(held)
    counted = _along_members(fixed_weights, each) != 0
    low = jnp.where(counted, each, jnp.inf).min(0)
    high = jnp.where(counted, each, -jnp.inf).max(0)
    # A discrete distribution's quantile may be the lower end itself.
    high = jnp.where(cdf(held, fixed_weights, low) >= target, low, high)

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] + 0.5 * (ends[1] - ends[0])
        short = cdf(held, fixed_weights, middle) < target
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    _, found = lax.fori_loop(0, _HALVINGS, bisect, (low, high))
    if members._is_discrete():
        return jnp.round(found) + 0 * weights.sum()
    return as_quantile(found, probability, (members, weights), cdf=cdf)
