"""Blocks: the independent pieces of a state, each with its own transition.

A block's methods are formulas in scalars. `Stack` holds many blocks of one kind, and `vmap`
runs the formulas for all of them at once.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Scalar = Float[Array, ""]

Small = Any
"""A small matrix: an array, or nested lists of numbers and scalars with None for zeros."""

LARGEST_UNROLLED = 6
"""The largest matrix that is worth compiling entry by entry."""


def as_array(matrix: Small, dtype: Any) -> Float[Array, "m n"]:
    if not isinstance(matrix, list):
        return jnp.asarray(matrix, dtype)
    return jnp.asarray([[0.0 if x is None else x for x in row] for row in matrix], dtype)


def as_entries(matrix: Small, dtype: Any) -> list[list[Any]]:
    return [[None if x is None else jnp.asarray(x, dtype) for x in row] for row in matrix]


def scaled(factor: Scalar, matrix: Small) -> Small:
    if not isinstance(matrix, list):
        return factor * jnp.asarray(matrix, factor.dtype)
    return [[None if x is None else factor * x for x in row] for row in matrix]


def zeros(size: int) -> Small:
    return [[None] * size for _ in range(size)]


def first_entry(size: int) -> Small:
    """The observation row that reads entry 0."""
    return [[1.0, *[None] * (size - 1)]]


def _kron(a: Small, b: Small, dtype: Any) -> Small:
    if isinstance(a, list) and isinstance(b, list) and len(a[0]) * len(b[0]) <= LARGEST_UNROLLED:
        return [
            [None if x is None or y is None else x * y for x in upper for y in lower]
            for upper in a
            for lower in b
        ]
    return jnp.kron(as_array(a, dtype), as_array(b, dtype))


def _plus(a: Small, b: Small, dtype: Any, sign: float = 1.0) -> Small:
    if not (isinstance(a, list) and isinstance(b, list)):
        return as_array(a, dtype) + sign * as_array(b, dtype)

    def entry(x: Any, y: Any) -> Any:
        return x if y is None else sign * y if x is None else x + sign * y

    return [list(map(entry, *rows)) for rows in zip(a, b, strict=True)]


class Block(eqx.Module):
    """An SDE in well-scaled private coordinates."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of entries in the state."""

    @abc.abstractmethod
    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        """A and Q."""

    @abc.abstractmethod
    def initial(self) -> Small:
        """P₀."""

    def observation(self) -> Small:
        """H, as one row."""
        return first_entry(self.size)

    @property
    def has_fixed_observation(self) -> bool:
        """Whether H is free of parameters."""
        return True

    def basis(self) -> tuple[Small, Small]:
        """T and T⁻¹, where T takes these coordinates to the textbook's."""
        return np.eye(self.size), np.eye(self.size)

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self)[0].dtype


class ScaledBlock(Block):
    """A block with its covariance multiplied by a factor."""

    factor: Scalar
    block: Block

    @property
    def size(self) -> int:
        return self.block.size

    @property
    def has_fixed_observation(self) -> bool:
        return self.block.has_fixed_observation

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        A, Q = self.block.transition(dt)
        return A, scaled(self.factor, Q)

    def initial(self) -> Small:
        return scaled(self.factor, self.block.initial())

    def observation(self) -> Small:
        return self.block.observation()

    def basis(self) -> tuple[Small, Small]:
        return self.block.basis()


class ProductBlock(Block):
    """The Kronecker product of two blocks. If one is not stationary, the other has no noise."""

    left: Block
    right: Block
    left_stationary: bool = eqx.field(static=True)
    right_stationary: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.left.size * self.right.size

    @property
    def has_fixed_observation(self) -> bool:
        return self.left.has_fixed_observation and self.right.has_fixed_observation

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        dtype = self.dtype
        (A1, Q1), (A2, Q2) = self.left.transition(dt), self.right.transition(dt)
        P1, P2 = self.left.initial(), self.right.initial()
        if not self.left_stationary:
            Q = _kron(Q1, P2, dtype)
        elif not self.right_stationary:
            Q = _kron(P1, Q2, dtype)
        else:
            # P₁⊗P₂ − (P₁ − Q₁)⊗(P₂ − Q₂), arranged so that nothing cancels in a short step.
            Q = _plus(_kron(Q1, P2, dtype), _kron(_plus(P1, Q1, dtype, -1.0), Q2, dtype), dtype)
        return _kron(A1, A2, dtype), Q

    def initial(self) -> Small:
        return _kron(self.left.initial(), self.right.initial(), self.dtype)

    def observation(self) -> Small:
        return _kron(self.left.observation(), self.right.observation(), self.dtype)

    def basis(self) -> tuple[Small, Small]:
        (T1, inverse1), (T2, inverse2) = self.left.basis(), self.right.basis()
        return _kron(T1, T2, self.dtype), _kron(inverse1, inverse2, self.dtype)


class Stack(eqx.Module):
    """Blocks of one kind, with a leading axis on every leaf."""

    blocks: Block
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """For each block, where its entries stand in the textbook's state."""

    @staticmethod
    def at(blocks: Block, places: Int[np.ndarray, "count size"]) -> "Stack":
        return Stack(blocks, tuple(map(tuple, places.tolist())))

    @staticmethod
    def in_a_row(blocks: Block) -> "Stack":
        count = len(jax.tree.leaves(blocks)[0])
        return Stack.at(blocks, np.arange(count * blocks.size).reshape(count, -1))

    @staticmethod
    def single(block: Block) -> "Stack":
        return Stack.in_a_row(jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), block))

    def __len__(self) -> int:
        return len(self.places)

    def shifted(self, offset: int) -> "Stack":
        return Stack.at(self.blocks, np.array(self.places) + offset)

    def scaled(self, factor: Scalar) -> "Stack":
        return Stack(ScaledBlock(jnp.broadcast_to(factor, (len(self),)), self.blocks), self.places)

    def times(self, other: "Stack", other_dim: int, stationary: tuple[bool, bool]) -> "Stack":
        """Every product of one of these blocks with one of the other's."""
        left = jax.tree.map(lambda leaf: jnp.repeat(leaf, len(other), axis=0), self.blocks)
        right = jax.tree.map(
            lambda leaf: jnp.tile(leaf, (len(self),) + (1,) * (leaf.ndim - 1)), other.blocks
        )
        outer, inner = np.array(self.places), np.array(other.places)
        places = outer[:, None, :, None] * other_dim + inner[None, :, None, :]
        return Stack.at(
            ProductBlock(left, right, *stationary), places.reshape(len(self) * len(other), -1)
        )


def merged(stacks: list[Stack]) -> list[Stack]:
    """Join the stacks that are of one kind."""
    kinds: dict[Any, list[Stack]] = {}
    for stack in stacks:
        leaves, structure = jax.tree.flatten(stack.blocks)
        kinds.setdefault((structure, *(leaf.shape[1:] for leaf in leaves)), []).append(stack)
    return [
        Stack(
            jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *(s.blocks for s in same)),
            tuple(place for stack in same for place in stack.places),
        )
        for same in kinds.values()
    ]
