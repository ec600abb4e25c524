"""Matrix products at full precision, which a GPU's TF32 would otherwise cut to ten bits."""

import contextlib
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# Up to this length, a broadcast and a sum beat the call to a matrix-product library.
_LONGEST_SUMMED = 8


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Inside it, or in a function that it decorates, `@` is `matmul`."""
    with jax.default_matmul_precision("highest"):
        yield


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def product(a: Float[Array, "m d"], b: Float[Array, "d k"]) -> Float[Array, "m k"]:
    """`matmul` for loops, which a library call would keep from being fused."""
    if len(b) > _LONGEST_SUMMED:
        return matmul(a, b)
    return functools.reduce(lax.add, (a[:, i, None] * b[None, i] for i in range(len(b))))


def kronecker(a: Float[Array, " m"], b: Float[Array, " n"]) -> Float[Array, " m*n"]:
    """A short `b` goes entry by entry, since the gradient would be a slow sum along a tiny axis."""
    if len(b) > _LONGEST_SUMMED:
        return jnp.kron(a, b)
    return jnp.stack([a * entry for entry in jnp.unstack(b)], -1).reshape(-1)
