"""One run of the Rao-Blackwellised particle filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..likelihoods.rowwise import log_prob
from ..statespace.batching import any_in_batch
from ..statespace.special import shared
from ..statespace.tiles import matmul
from .plan import Plan

GUIDED_THRESHOLD = 0.5
"""A guided filter's weights stay nearly even, so resampling them would only add noise."""


class Cloud(NamedTuple):
    """The particles at one row, once weighted."""

    process: Float[Array, " particles"]
    weights: Float[Array, " particles"]
    parents: Int[Array, " particles"]
    likelihood: Any


def _stratified(key: PRNGKeyArray, weights: Float[Array, " particles"]) -> Int[Array, " particles"]:
    count, totals = len(weights), jnp.cumsum(weights)
    strata = jnp.arange(count) + jax.random.uniform(key, (count,), jnp.float32).astype(
        weights.dtype
    )
    chosen = jnp.searchsorted(
        totals, shared(strata * (totals[-1] / count)), side="right", method="scan_unrolled"
    )
    return jnp.minimum(chosen, count - 1).astype(jnp.int32)


def effective_size(weights: Float[Array, " particles"]) -> Float[Array, ""]:
    return 1 / jnp.sum(weights * weights)


def sweep(
    key: PRNGKeyArray, plan: Plan, count: int, threshold: Any, keep: Callable[[Cloud], Any]
) -> tuple[Float[Array, ""], Float[Array, " particles"], Any]:
    """The log of an unbiased estimate of the evidence, the last weights, and what was kept.

    It resamples when the effective sample size falls below `threshold` of the particles.
    """
    dynamics, observed, dtype = plan.dynamics, plan.observed, plan.frame.dt.dtype
    H, everyone = dynamics.dense_observation(), jnp.arange(count, dtype=jnp.int32)
    even = jnp.full(count, 1 / count, dtype)

    def step(carry: Any, row: Any) -> Any:
        (states, weights), (keys, (A, gain, pull, std, guide), per_row, y, seen) = carry, row
        uneven = effective_size(weights) < threshold * count * (1 - 1e-5)

        def resampled() -> Any:
            parents = jnp.where(uneven, _stratified(keys[0], weights), everyone)
            return (
                parents,
                states.at[parents].get(mode="promise_in_bounds"),
                jnp.where(uneven, even, weights),
            )

        parents, states, weights = lax.cond(
            any_in_batch(uneven), resampled, lambda: (everyone, states, weights)
        )

        # One product predicts the states, and reads the two numbers needed from each.
        transition = dynamics.written_out(A)
        readers = matmul(jnp.stack([H, pull]), transition)
        ahead = matmul(states, jnp.concatenate([transition, readers]).T)
        innovation = shared(std * jax.random.normal(keys[1], (count,), dtype) - ahead[:, -1])
        offset, likelihood = ahead[:, -2] + innovation, observed.likelihood.at(per_row)
        states = ahead[:, :-2] + innovation[:, None] * gain[None, :]

        process = guide.anchor + offset
        ratios = jax.vmap(lambda f: log_prob(likelihood, y, f))(process)
        ratios = ratios - offset * (guide.slope - 0.5 * guide.precision * offset)
        ratios = jnp.where(weights > 0, jnp.where(seen, ratios, 0), -jnp.inf)
        top = ratios.max()
        weights = jnp.where(top == -jnp.inf, even, weights * jnp.exp(ratios - top))
        total = weights.sum()
        weights = weights / total
        return (states, weights), (
            top + jnp.log(total),
            keep(Cloud(process, weights, parents, likelihood)),
        )

    keys = jax.random.split(key, (len(observed.y), 2))
    rows = keys, plan.proposal, observed.likelihood.rows, observed.y, observed.seen
    start = jnp.zeros((count, dynamics.dim), dtype), even
    (_, weights), (increments, kept) = lax.scan(step, start, rows)
    return plan.log_normaliser + increments.sum(), weights, kept
