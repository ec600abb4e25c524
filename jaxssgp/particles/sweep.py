"""One run of the Rao-Blackwellised particle filter."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._linalg.products import product
from .._xla.batching import any_in_batch, masked_scan
from .._xla.hints import computed_once
from .._xla.native import native_call
from ..likelihoods.rowwise import Rowwise, log_prob
from .proposal import FilterSetup

PerParticle = Float[Array, " particles"]
GUIDED_THRESHOLD = 0.5
"""A guided filter's weights stay nearly even, so resampling them would only add noise."""


class Cloud(NamedTuple):
    """The particles at one row, once weighted."""

    process: Float[Array, " particles"]
    weights: Float[Array, " particles"]
    parents: Int[Array, " particles"]
    likelihood: Any


_once = functools.partial(computed_once, derivative_too=False)


def _stratified(uniforms: PerParticle, weights: PerParticle) -> Int[Array, " particles"]:
    """One ancestor from each of equal strata of the weights, by bisection."""
    count = len(weights)
    levels = (count - 1).bit_length()
    # The cumulative sum, by doubling.
    totals = weights
    for level in range(levels):
        totals = _once(totals + lax.pad(totals, totals.dtype.type(0), [(2**level, -(2**level), 0)]))
    points = _once((jnp.arange(count) + uniforms) * (totals[-1] / count))

    def narrow(level: Array, chosen: Array) -> Array:
        trial = jnp.minimum(chosen + (1 << (levels - 1 - level)).astype(jnp.int32), count - 1)
        return jnp.where(_take(totals, trial - 1) <= points, trial, chosen)

    return lax.fori_loop(0, levels, narrow, jnp.zeros(count, jnp.int32))


def _take(array: Array, indices: Array) -> Array:
    return array.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def effective_size(weights: PerParticle) -> Float[Array, ""]:
    return 1 / jnp.sum(weights * weights)


def _dot(row: Float[Array, " d"], states: Float[Array, "d particles"]) -> PerParticle:
    return _once(product(row[None], states)[0])


def sweep(
    key: PRNGKeyArray, setup: FilterSetup, count: int, threshold: Any, keep: Callable[[Cloud], Any]
) -> tuple[Float[Array, ""], PerParticle, Any]:
    """The log of an unbiased estimate of the evidence, the last weights, and what was kept.

    It resamples when the effective sample size falls below `threshold` of the particles.
    """
    observed = setup.observed
    dtype = setup.table.y.dtype

    def step(likelihoods: Rowwise, threshold: Any, carry: PyTree, row: PyTree) -> PyTree:
        states, weights = carry
        keys, proposal, per_row, y, seen = row
        A = proposal.A
        guide = proposal.guide
        everyone = jnp.arange(count, dtype=jnp.int32)
        even = jnp.full(count, 1 / count, dtype)
        # The margin keeps rounding from making even weights look uneven.
        uneven = effective_size(weights) < threshold * count * (1 - 1e-5)

        def resampled() -> tuple[Array, Array]:
            uniforms = jax.random.uniform(keys[0], (count,), jnp.float32).astype(dtype)
            parents = jnp.where(uneven, _stratified(uniforms, weights), everyone)
            return parents, product(A, _once(_take(states, parents)))

        parents, predicted = lax.cond(
            any_in_batch(uneven), resampled, lambda: (everyone, product(A, states))
        )
        weights = jnp.where(uneven, even, weights)
        normal = jax.random.normal(keys[1], (count,), jnp.float32).astype(dtype)
        innovation = _once(proposal.std * normal - _dot(proposal.pull, predicted))
        offset = _dot(proposal.H, predicted) + innovation
        likelihood = likelihoods.at(per_row)
        states = predicted + jnp.outer(proposal.gain, innovation)
        process = guide.anchor + offset
        log_ratios = jax.vmap(lambda f: log_prob(likelihood, y, f))(process)
        log_ratios = log_ratios - offset * (guide.slope - 0.5 * guide.precision * offset)
        log_ratios = jnp.where(weights > 0, jnp.where(seen, log_ratios, 0), -jnp.inf)
        largest = log_ratios.max()
        weights = jnp.where(largest == -jnp.inf, even, weights * jnp.exp(log_ratios - largest))
        mass = weights.sum()
        weights = weights / mass
        log_increment = largest + jnp.log(mass)
        kept = keep(Cloud(process, weights, parents, likelihood))
        return (states, weights), (log_increment, kept)

    def loop(constants: PyTree, start: PyTree, rows: PyTree, unpadded: Array | None) -> PyTree:
        (_, weights), outputs = masked_scan(
            functools.partial(step, *constants), start, rows, unpadded
        )
        return weights, outputs

    keys = jax.random.split(key, (len(observed.y), 2))
    rows = keys, setup.proposal, observed.likelihood.rows, observed.y, observed.seen
    states = jnp.zeros((setup.proposal.H.shape[1], count), dtype)
    constants = observed.likelihood, threshold
    start = states, jnp.full(count, 1 / count, dtype)
    weights, (increments, kept) = native_call(loop, constants, start, rows, setup.table.unpadded)
    return setup.log_normaliser + increments.sum(), weights, kept
