"""One run of the Rao-Blackwellised particle filter."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._linalg.tiles import Vector, total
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


def _dot(row: Vector, states: Vector) -> PerParticle:
    """row·x for every particle. Written out, the sum vectorises along the particles."""
    pairs = [(h, x) for h, x in zip(row.parts, states.parts, strict=True) if h is not None]
    return _once(total(h[i] * x[i] if h.ndim else h * x for h, x in pairs for i in range(h.size)))


def sweep(
    key: PRNGKeyArray, setup: FilterSetup, count: int, threshold: Any, keep: Callable[[Cloud], Any]
) -> tuple[Float[Array, ""], PerParticle, Any]:
    """The log of an unbiased estimate of the evidence, the last weights, and what was kept.

    It resamples when the effective sample size falls below `threshold` of the particles. Each
    part of the state has the particles along its last axis.
    """
    observed = setup.observed
    dtype = setup.table.y.dtype

    def step(
        own_H: Vector, likelihoods: Rowwise, threshold: Any, carry: PyTree, row: PyTree
    ) -> PyTree:
        states, weights = carry
        keys, proposal, H, per_row, y, seen = row
        A = proposal.A
        guide = proposal.guide
        H = own_H if H is None else H
        everyone = jnp.arange(count, dtype=jnp.int32)
        even = jnp.full(count, 1 / count, dtype)
        # The margin keeps rounding from making even weights look uneven.
        uneven = effective_size(weights) < threshold * count * (1 - 1e-5)

        def resampled() -> tuple[Array, Vector]:
            uniforms = jax.random.uniform(keys[0], (count,), jnp.float32).astype(dtype)
            parents = jnp.where(uneven, _stratified(uniforms, weights), everyone)
            return parents, A.apply(jax.tree.map(lambda x: _once(_take(x, parents)), states))

        parents, predicted = lax.cond(
            any_in_batch(uneven), resampled, lambda: (everyone, A.apply(states))
        )
        weights = jnp.where(uneven, even, weights)
        normal = jax.random.normal(keys[1], (count,), jnp.float32).astype(dtype)
        innovation = _once(proposal.std * normal - _dot(proposal.pull, predicted))
        offset = _dot(H, predicted) + innovation
        likelihood = likelihoods.at(per_row)
        moves = tuple(jnp.multiply.outer(part, innovation) for part in proposal.gain.parts)
        states = predicted + Vector(moves)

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
    rows = keys, setup.proposal, setup.H, observed.likelihood.rows, observed.y, observed.seen
    states = Vector(tuple(jnp.zeros((*shape, count), dtype) for shape in setup.dynamics.partition))
    constants = setup.dynamics.observation(), observed.likelihood, threshold
    start = states, jnp.full(count, 1 / count, dtype)
    weights, (increments, kept) = native_call(loop, constants, start, rows, setup.table.unpadded)
    return setup.log_normaliser + increments.sum(), weights, kept
