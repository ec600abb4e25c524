"""Block-diagonal matrices, which make a step cost O(d²·b) for blocks of size b, not O(d³).

Blocks of one size form a group of k, and share every operation, so that compile time does not
grow with k. Within a group, the state lists entry 0 of every block, then entry 1, and so on,
which keeps the long axis innermost.
"""

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._linalg.products import matmul
from .._xla.hints import computed_once
from .tiles import Matrix, Tile, Vector, diagonal_of, scale, total

LARGEST_SUMMED_BLOCK = 8
"""Larger blocks are multiplied by a library call."""


class BlockDiagonal(abc.ABC):
    """What the steps need from A and Q."""

    @abc.abstractmethod
    def _combine(self, i: int, tile: Callable[[int], Tile], *, last: bool) -> Tile:
        """Σⱼ A[i, j]·tile(j), acting on each tile's first or last axis."""

    @abc.abstractmethod
    def _tile(self, i: int, j: int) -> Tile:
        """One tile of the same matrix, written out."""

    @property
    @abc.abstractmethod
    def T(self) -> "BlockDiagonal":
        """The transpose."""

    @abc.abstractmethod
    def entries_of_product(self, u: Vector, v: Vector, X: Matrix, Y: Matrix) -> "BlockDiagonal":
        """The entries of uvᵀ − XYᵀ at the places where this matrix has entries."""

    @abc.abstractmethod
    def entries_of_symmetric(self, u: Vector, X: Matrix) -> "BlockDiagonal":
        """The gradient of ½ tr((uuᵀ − X)·Q) in the stored entries of this symmetric matrix Q."""

    def apply(self, x: Vector) -> Vector:
        """Ax."""
        indices = range(len(x.parts))
        return Vector(tuple(self._combine(i, x.parts.__getitem__, last=False) for i in indices))

    def left(self, M: Matrix) -> Matrix:
        """AM."""
        return Matrix.build(
            len(M.rows), lambda i, j: self._combine(i, lambda s: M[s, j], last=False), False
        )

    def right(self, M: Matrix) -> Matrix:
        """MAᵀ."""
        return Matrix.build(
            len(M.rows), lambda i, j: self._combine(j, lambda s: M[i, s], last=True), False
        )

    def complete(self, MAt: Matrix) -> Matrix:
        """AMAᵀ for a symmetric M, from MAᵀ."""
        return Matrix.build(
            len(MAt.rows), lambda i, j: self._combine(i, lambda s: MAt[s, j], last=False), True
        )

    def added_to(self, P: Matrix) -> Matrix:
        """P + Q, both symmetric."""
        return P + Matrix.build(len(P.rows), self._tile, True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Unrolled(BlockDiagonal):
    """Each entry of each group is its own array of shape () or (k,), and so is each part."""

    entries: tuple[tuple[Tile, ...], ...]

    def _combine(self, i: int, tile: Callable[[int], Tile], *, last: bool) -> Tile:
        row = enumerate(self.entries[i])
        return total(scale(entry, tile(j), last=last) for j, entry in row if entry is not None)

    def _tile(self, i: int, j: int) -> Tile:
        entry = self.entries[i][j]
        if entry is None or entry.ndim == 0:
            return entry
        return jnp.where(jnp.eye(len(entry), dtype=bool), entry[None, :], 0)

    def _map(self, entry: Callable[[int, int], Array]) -> "Unrolled":
        return Unrolled(
            tuple(
                tuple(None if old is None else entry(i, j) for j, old in enumerate(row))
                for i, row in enumerate(self.entries)
            )
        )

    @property
    def T(self) -> "Unrolled":
        return Unrolled(tuple(zip(*self.entries, strict=True)))

    def entries_of_product(self, u: Vector, v: Vector, X: Matrix, Y: Matrix) -> "Unrolled":
        parts: dict[tuple[int, ...], list[int]] = {}
        for s, shape in enumerate(u.partition):
            parts.setdefault(shape, []).append(s)

        def entry(i: int, j: int) -> Array:
            # Terms of one shape are added first, since a sum along an axis does not vectorise.
            alike = (total(lax.mul(X[i, s], Y[j, s]) for s in same) for same in parts.values())
            product = total(
                x.sum(-1) if shape else x for x, shape in zip(alike, parts, strict=True)
            )
            return lax.sub(lax.mul(u.parts[i], v.parts[j]), product)

        return self._map(entry)

    def entries_of_symmetric(self, u: Vector, X: Matrix) -> "Unrolled":
        def entry(i: int, j: int) -> Array:
            # An entry above the diagonal stands for its mirror image too.
            value = lax.sub(lax.mul(u.parts[i], u.parts[j]), diagonal_of(X[i, j]))
            return value * 0.5 if i == j else value

        return self._map(entry)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(BlockDiagonal):
    """Each group is one array and one part, for states too long to compile entry by entry."""

    groups: tuple[Float[Array, "b b k"], ...]

    @staticmethod
    def from_columns(columns: Float[Array, "d width"], shapes: list[tuple[int, int]]) -> "Packed":
        """From the first columns of each block, for groups of these block sizes and counts."""
        parts = lax.split(columns, [b * k for b, k in shapes])
        pairs = zip(parts, shapes, strict=True)
        return Packed(tuple(x[:, :b].reshape(b, k, b).swapaxes(1, 2) for x, (b, k) in pairs))

    def to_columns(self, width: int) -> Float[Array, "d width"]:
        """The inverse of `from_columns`, with zeros in the spare columns."""
        parts = (group.swapaxes(1, 2).reshape(-1, len(group)) for group in self.groups)
        return jnp.concatenate([jnp.pad(x, [(0, 0), (0, width - x.shape[1])]) for x in parts])

    def __matmul__(self, X: Float[Array, "d *k"]) -> Float[Array, "d *k"]:
        """AX, for a plain array."""
        parts = lax.split(X, [len(group) * group.shape[2] for group in self.groups])
        indices = range(len(parts))
        return jnp.concatenate([self._combine(i, parts.__getitem__, last=False) for i in indices])

    def entries_of(self, X: Float[Array, "d d"]) -> "Packed":
        """The entries of a plain array at the places where this matrix has entries."""
        groups = []
        offset = 0
        for b, _, k in (group.shape for group in self.groups):
            places = offset + np.arange(b * k).reshape(b, k)
            groups.append(X.at[places[:, None], places[None]].get(mode="promise_in_bounds"))
            offset += b * k
        return Packed(tuple(groups))

    def dense(self) -> Float[Array, "d d"]:
        return block_diag(*(self._tile(i, i) for i in range(len(self.groups))))

    def _combine(self, i: int, tile: Callable[[int], Tile], *, last: bool) -> Tile:
        A = self.groups[i]
        x = tile(i)
        b, _, k = A.shape
        others = x.size // (b * k)
        by_block = x.reshape(others, b, k, 1) if last else x.reshape(1, b, k, others)
        if b > LARGEST_SUMMED_BLOCK and k == 1:
            return matmul(x, A[..., 0].T) if last else matmul(A[..., 0], x)
        if b > LARGEST_SUMMED_BLOCK:
            result = jnp.einsum("ijk,mjkn->mikn", A, by_block, precision=lax.Precision.HIGHEST)
        else:
            result = total(A[None, :, j, :, None] * by_block[:, None, j] for j in range(b))
        return result.reshape(x.shape)

    def _tile(self, i: int, j: int) -> Tile:
        if i != j:
            return None
        b, _, k = self.groups[i].shape
        same_block = jnp.eye(k, dtype=bool)[None, :, None, :]
        return jnp.where(same_block, self.groups[i][:, None], 0).reshape(b * k, b * k)

    def right(self, M: Matrix) -> Matrix:
        # Along the first axis, the reshaping stays out of the innermost loop.
        return computed_once(self.left(M.T)).T

    def as_one_block(self) -> "Packed":
        return Packed((self.dense()[:, :, None],))

    @property
    def T(self) -> "Packed":
        return Packed(tuple(group.swapaxes(0, 1) for group in self.groups))

    def entries_of_product(self, u: Vector, v: Vector, X: Matrix, Y: Matrix) -> "Packed":
        def group(i: int) -> Array:
            b, _, k = self.groups[i].shape

            def term(s: int) -> Array:
                x = X[i, s].reshape(b, k, -1)
                y = Y[i, s].reshape(b, k, -1)
                if b > LARGEST_SUMMED_BLOCK:
                    return jnp.einsum("ikn,jkn->ijk", x, y, precision=lax.Precision.HIGHEST)
                return jnp.stack([(x * y[j][None]).sum(-1) for j in range(b)], axis=1)

            outer = u.parts[i].reshape(b, 1, k) * v.parts[i].reshape(1, b, k)
            return outer - total(map(term, range(len(self.groups))))

        return Packed(tuple(map(group, range(len(self.groups)))))

    def entries_of_symmetric(self, u: Vector, X: Matrix) -> "Packed":
        def group(i: int) -> Array:
            b, _, k = self.groups[i].shape
            same_block = jnp.eye(k, dtype=bool)[None, :, None, :]
            blocks = jnp.where(same_block, X[i, i].reshape(b, k, b, k), 0).sum(1)
            return 0.5 * (u.parts[i].reshape(b, 1, k) * u.parts[i].reshape(1, b, k) - blocks)

        return Packed(tuple(map(group, range(len(self.groups)))))
