"""The inverse of a small matrix's Cholesky factor."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._xla.native import native_call

Square = Float[Array, "n n"]


def inverse_cholesky(S: Square) -> Square:
    """L⁻¹, where LLᵀ = S; NaN unless S is positive definite."""
    # LAPACK's threads take longer to wake than this takes, and far longer if a core is busy.
    return lax.platform_dependent(S, cpu=_by_elimination, default=_by_library)


def _by_library(S: Square) -> Square:
    L = lax.linalg.cholesky(S, symmetrize_input=False)
    return lax.linalg.triangular_solve(
        L, jnp.eye(len(S), dtype=S.dtype), left_side=True, lower=True
    )


def _by_elimination(S: Square) -> Square:
    def eliminate(S: Square) -> Square:
        index = jnp.arange(len(S), dtype=jnp.int32)

        def column(X: Square, j: Array) -> tuple[Square, Array]:
            # Below the diagonal, each column that is cleared then holds that column of L⁻¹.
            row = X[j]
            factors = jnp.where(index > j, row / row[j], 0)[:, None]
            final = jnp.where(index < j, row, index == j) * lax.rsqrt(row[j])
            return jnp.where(index[None] == j, -factors, X - factors * row[None]), final

        return lax.scan(column, S, index)[1]

    return native_call(eliminate, S)
