"""Predicates that stay scalar under `vmap`, where `lax.cond` would otherwise run both branches."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool


@custom_vmap
def any_in_batch(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any flag is set, in any member of any enclosing `vmap`."""
    return jnp.any(flag)


@any_in_batch.def_vmap
def _(axis_size: int, in_batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag), False


def batch_is_below(limit: float, operands: Any) -> Bool[Array, ""]:
    """Whether the enclosing `vmap`s over `operands` have fewer than `limit` members in all.

    The answer is a constant by the time that XLA sees it.
    """

    @custom_vmap
    def probe(operands: Any) -> Array:
        return jnp.asarray(limit > 1)

    @probe.def_vmap
    def _(axis_size: int, in_batched: Any, operands: Any) -> tuple[Array, bool]:
        return batch_is_below(limit / max(axis_size, 1), operands), False

    return probe(jax.tree.map(lax.stop_gradient, operands))
