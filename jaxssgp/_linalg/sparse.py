"""A square matrix with a few entries in each row, at known columns (the ELLPACK format)."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._xla.hints import computed_once
from .tiles import total

Pattern = Int[np.ndarray, "d width"]
"""The column of each entry, or −1 where a row has fewer. The matrix's transpose has the same."""


@dataclasses.dataclass(frozen=True)
class Sparse:
    entries: Float[Array, "d width"]
    pattern: Pattern

    @staticmethod
    def of(columns: Float[Array, "d at_least_width"], pattern: Pattern) -> "Sparse":
        return Sparse(columns[:, : pattern.shape[1]], pattern)

    def padded(self, width: int) -> Float[Array, "d width"]:
        """The entries, followed by zeros."""
        return jnp.pad(self.entries, [(0, 0), (0, width - self.pattern.shape[1])])

    def __matmul__(self, X: Float[Array, "d *k"]) -> Float[Array, "d *k"]:
        entries = jnp.expand_dims(self.entries, range(2, X.ndim + 1))
        return total(entries[:, j] * rows for j, rows in enumerate(self._rows_of(X)))

    @property
    def T(self) -> "Sparse":
        rows = np.arange(len(self.pattern))[:, None, None]
        places = np.argmax(self.pattern[self.pattern] == rows, axis=2)
        mirrored = self.entries.at[self.pattern, places].get(mode="promise_in_bounds")
        return Sparse(jnp.where(self.pattern >= 0, mirrored, 0), self.pattern)

    def dense(self) -> Float[Array, "d d"]:
        columns = np.arange(len(self.pattern))[None]
        return total(
            jnp.where(jnp.asarray(self.pattern)[:, j, None] == columns, self.entries[:, j, None], 0)
            for j in range(self.pattern.shape[1])
        )

    def like(self, X: Float[Array, "d d"]) -> "Sparse":
        """X's entries at this pattern."""
        rows = np.arange(len(X))[:, None]
        entries = X.at[rows, self.pattern].get(mode="promise_in_bounds")
        return Sparse(jnp.where(self.pattern >= 0, entries, 0), self.pattern)

    def sandwich(self, product: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """MXMᵀ for a symmetric X, from the product MX."""
        return computed_once(self @ computed_once(product.T))

    def _rows_of(self, X: Float[Array, "d *k"]) -> list[Array]:
        return [_rows(X, columns) for columns in self.pattern.T]


def _rows(X: Array, index: np.ndarray) -> Array:
    return X.at[np.maximum(index, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
