"""Vectors and matrices held as separate tiles.

The state is cut into parts, each a scalar or a one-dimensional array. A vector holds one array
for each part, and a matrix one for each pair of parts. With scalar parts, zeros and symmetry
drop out while tracing, and `vmap` puts its axis where the vector units want it. With a single
part, this is plain dense algebra. The steps are written once, for any partition.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, Float

from .._linalg.products import product
from .._linalg.trees import Tree

Tile = Any
"""An array, or None for a zero that is known while tracing."""

Partition = tuple[tuple[int, ...], ...]
"""The shape of each part."""


def total(tiles: Iterable[Tile]) -> Tile:
    """The sum of tiles of one shape."""
    present = [tile for tile in tiles if tile is not None]
    return functools.reduce(lax.add, present) if present else None


def _subtract(a: Tile, b: Tile) -> Tile:
    if b is None:
        return a
    return lax.neg(b) if a is None else lax.sub(a, b)


def scale(factor: Tile, tile: Tile, *, last: bool = False) -> Tile:
    """Multiply by a scalar, or by a vector that runs along the tile's first or last axis."""
    if factor is None or tile is None:
        return None
    if 0 < factor.ndim < tile.ndim:
        factor = lax.broadcast_in_dim(factor, tile.shape, (tile.ndim - 1 if last else 0,))
    return lax.mul(factor, tile)


def _outer(a: Tile, b: Tile) -> Tile:
    if a is None or b is None:
        return None
    return a[:, None] * b[None, :] if a.ndim and b.ndim else lax.mul(a, b)


def _contract(tile: Tile, part: Tile, *, last: bool) -> Tile:
    """The inner product of a vector's part with the tile's first or last axis."""
    terms = scale(part, tile, last=last)
    if terms is None or part.ndim == 0:
        return terms
    return terms.sum(-1 if last else 0)


def _spans(partition: Partition) -> list[slice]:
    edges = [0, *itertools.accumulate(math.prod(shape) for shape in partition)]
    return [slice(begin, end) for begin, end in itertools.pairwise(edges)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vector:
    """A vector with one tile for each part of the state."""

    parts: tuple[Tile, ...]

    @staticmethod
    def split(dense: Float[Array, " d"], partition: Partition) -> "Vector":
        pairs = zip(_spans(partition), partition, strict=True)
        return Vector(tuple(dense[span].reshape(shape) for span, shape in pairs))

    @property
    def partition(self) -> Partition:
        return tuple(part.shape for part in self.parts)

    def filled(self, like: "Vector") -> "Vector":
        """With its structural zeros written out."""
        return self + jax.tree.map(jnp.zeros_like, like)

    def masked(self, like: "Vector") -> "Vector":
        """With the structural zeros of another."""
        pairs = zip(self.parts, like.parts, strict=True)
        return Vector(tuple(None if other is None else part for part, other in pairs))

    def dense(self) -> Float[Array, " d"]:
        return jnp.concatenate([part.reshape(-1) for part in self.parts])

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(tuple(map(total, zip(self.parts, other.parts, strict=True))))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(tuple(map(_subtract, self.parts, other.parts)))

    def __mul__(self, factor: Float[Array, ""]) -> "Vector":
        return Vector(tuple(scale(factor, part) for part in self.parts))

    def dot(self, other: "Vector") -> Float[Array, ""]:
        pairs = zip(self.parts, other.parts, strict=True)
        return total(_contract(a, b, last=False) for a, b in pairs)

    def outer(self, other: "Vector", *, symmetric: bool = False) -> "Matrix":
        """The outer product; `symmetric` builds only its upper triangle."""
        return Matrix.build(
            len(self.parts), lambda i, j: _outer(self.parts[i], other.parts[j]), symmetric
        )

    def paired(self, other: "Vector") -> "Matrix":
        """abᵀ + baᵀ."""
        return self.outer(other, symmetric=True) + other.outer(self, symmetric=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matrix:
    """A square matrix with one tile for each pair of parts; if symmetric, the upper ones only."""

    rows: tuple[tuple[Tile, ...], ...]
    symmetric: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def build(parts: int, tile: Callable[[int, int], Tile], symmetric: bool) -> "Matrix":
        rows = tuple(
            tuple(None if symmetric and j < i else tile(i, j) for j in range(parts))
            for i in range(parts)
        )
        return Matrix(rows, symmetric)

    @staticmethod
    def split(dense: Float[Array, "d d"], partition: Partition, *, symmetric: bool) -> "Matrix":
        spans = _spans(partition)
        return Matrix.build(
            len(partition),
            lambda i, j: dense[spans[i], spans[j]].reshape(partition[i] + partition[j]),
            symmetric,
        )

    @staticmethod
    def identity(partition: Partition, dtype: DTypeLike) -> "Matrix":
        def tile(i: int, j: int) -> Array:
            if i != j:
                return jnp.zeros(partition[i] + partition[j], dtype)
            return jnp.eye(*partition[i], dtype=dtype) if partition[i] else jnp.ones((), dtype)

        return Matrix.build(len(partition), tile, False)

    @property
    def partition(self) -> Partition:
        return tuple(row[i].shape[:1] for i, row in enumerate(self.rows))

    def __getitem__(self, index: tuple[int, int]) -> Tile:
        i, j = index
        return _transposed(self.rows[j][i]) if self.symmetric and j < i else self.rows[i][j]

    def dense(self) -> Float[Array, "d d"]:
        sizes = list(enumerate(math.prod(shape) for shape in self.partition))
        return jnp.block([[self[i, j].reshape(m, n) for j, n in sizes] for i, m in sizes])

    @property
    def T(self) -> "Matrix":
        if self.symmetric:
            return self
        return Matrix.build(len(self.rows), lambda i, j: _transposed(self[j, i]), False)

    def diagonal(self) -> Vector:
        return Vector(tuple(diagonal_of(row[i]) for i, row in enumerate(self.rows)))

    def symmetrised(self) -> "Matrix":
        """The symmetric part, which also clears rounding errors within the diagonal tiles."""

        def tile(i: int, j: int) -> Array:
            if (self.symmetric and i != j) or (i == j and self[i, i].ndim == 0):
                return self[i, j]
            return (self[i, j] + _transposed(self[j, i])) * 0.5

        return Matrix.build(len(self.rows), tile, True)

    def _elementwise(self, other: "Matrix", operation: Callable[[Tile, Tile], Tile]) -> "Matrix":
        symmetric = self.symmetric and other.symmetric
        return Matrix.build(
            len(self.rows), lambda i, j: operation(self[i, j], other[i, j]), symmetric
        )

    def __add__(self, other: "Matrix") -> "Matrix":
        return self._elementwise(other, lambda a, b: total((a, b)))

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self._elementwise(other, _subtract)

    def __mul__(self, factor: Float[Array, ""]) -> "Matrix":
        return Matrix.build(len(self.rows), lambda i, j: scale(factor, self[i, j]), self.symmetric)

    def apply(self, vector: Vector) -> Vector:
        """Mx."""

        def term(i: int, j: int) -> Tile:
            if self.symmetric and j <= i:
                return _contract(self.rows[j][i], vector.parts[j], last=False)
            return _contract(self.rows[i][j], vector.parts[j], last=True)

        indices = range(len(self.rows))
        return Vector(tuple(total(term(i, j) for j in indices) for i in indices))

    def __matmul__(self, other: "Matrix") -> "Matrix":
        partition = self.partition
        if any(partition):
            return Matrix.split(product(self.dense(), other.dense()), partition, symmetric=False)
        inner = range(len(partition))
        return Matrix.build(
            len(partition),
            lambda i, j: total(lax.mul(self[i, s], other[s, j]) for s in inner),
            False,
        )


def diagonal_of(tile: Array) -> Array:
    """The diagonal, by a mask and a sum, which a native loop can hold."""
    if tile.ndim == 0:
        return tile
    return jnp.where(jnp.eye(len(tile), dtype=bool), tile, 0).sum(0)


def repartition(tree: Tree, partition: Partition) -> Tree:
    """The same vectors and matrices, cut into other parts."""

    def convert(node: Vector | Matrix) -> Vector | Matrix:
        if isinstance(node, Vector):
            return Vector.split(node.dense(), partition)
        return Matrix.split(node.dense(), partition, symmetric=node.symmetric)

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Vector | Matrix))


def _transposed(tile: Tile) -> Tile:
    return tile if tile is None or tile.ndim < 2 else tile.T
