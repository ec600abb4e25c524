"""Subsystems: the independent pieces of a state, each with its own transition.

A subsystem's methods are formulas in scalars, which `vmap` runs for a whole stack of them at once.
"""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, PyTree

from ..compiling import Use

Scalar = Float[Array, ""]

Small = Any
"""A small matrix: an array, or nested lists of numbers and scalars with None for zeros."""

LARGEST_UNROLLED = 6
"""The largest matrix that is worth compiling entry by entry."""


def as_array(matrix: Small, dtype: DTypeLike) -> Float[Array, "m n"]:
    if not isinstance(matrix, list):
        return jnp.asarray(matrix, dtype)
    rows = [[0.0 if x is None else x for x in row] for row in matrix]
    known = all(isinstance(x, float) for row in rows for x in row)
    return jnp.asarray(np.array(rows, dtype) if known else rows, dtype)


def as_entries(matrix: Small, dtype: DTypeLike) -> Small:
    return [[None if x is None else jnp.asarray(x, dtype) for x in row] for row in matrix]


def scaled(factor: Scalar, matrix: Small) -> Small:
    if not isinstance(matrix, list):
        return factor * jnp.asarray(matrix, factor.dtype)
    return [[None if x is None else factor * x for x in row] for row in matrix]


def zeros(size: int) -> Small:
    return [[None] * size for _ in range(size)]


def identity(size: int) -> Small:
    return [[1.0 if i == j else None for j in range(size)] for i in range(size)]


def first_entry(size: int) -> Small:
    """The observation row that reads entry 0."""
    return [[1.0, *[None] * (size - 1)]]


def kron(a: Small, b: Small, dtype: DTypeLike) -> Small:
    if isinstance(a, list) and isinstance(b, list) and len(a[0]) * len(b[0]) <= LARGEST_UNROLLED:
        return [
            [None if x is None or y is None else x * y for x in upper for y in lower]
            for upper in a
            for lower in b
        ]
    return jnp.kron(as_array(a, dtype), as_array(b, dtype))


def plus(a: Small, b: Small, dtype: DTypeLike, sign: float = 1.0) -> Small:
    """a + sign·b."""
    if not (isinstance(a, list) and isinstance(b, list)):
        return as_array(a, dtype) + sign * as_array(b, dtype)

    def entry(x: Small, y: Small) -> Small:
        if y is None:
            return x
        return sign * y if x is None else x + sign * y

    return [list(map(entry, *rows)) for rows in zip(a, b, strict=True)]


class Subsystem(eqx.Module):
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

    def equations(self) -> tuple[Float[Array, "size size"], Float[Array, "size size"]]:
        """F and L·Qc·Lᵀ, which are the slopes of A and Q at a step of 0."""
        zero = jnp.zeros((), self.dtype)

        def both(dt: Scalar) -> tuple[Array, ...]:
            return tuple(as_array(matrix, zero.dtype) for matrix in self.transition(dt))

        return jax.jvp(both, (zero,), (zero + 1,))[1]

    def observation(self) -> Small:
        """H, as one row."""
        return first_entry(self.size)

    @property
    def has_fixed_observation(self) -> bool:
        """Whether H is free of parameters."""
        return True

    @property
    def is_polynomial(self) -> bool:
        """Whether the state is (f, f′, …) with a diagonal P₀, and only noise moves the last."""
        return False

    def basis(self) -> tuple[Small, Small]:
        """T and T⁻¹, where T takes these coordinates to the textbook's."""
        return identity(self.size), identity(self.size)

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self)[0].dtype


class ScaledSubsystem(Subsystem):
    """A subsystem with its covariance multiplied by a factor."""

    factor: Scalar
    subsystem: Subsystem

    @property
    def size(self) -> int:
        return self.subsystem.size

    @property
    def has_fixed_observation(self) -> bool:
        return self.subsystem.has_fixed_observation

    @property
    def is_polynomial(self) -> bool:
        return self.subsystem.is_polynomial

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        A, Q = self.subsystem.transition(dt)
        return A, scaled(self.factor, Q)

    def initial(self) -> Small:
        return scaled(self.factor, self.subsystem.initial())

    def observation(self) -> Small:
        return self.subsystem.observation()

    def basis(self) -> tuple[Small, Small]:
        return self.subsystem.basis()


class ProductSubsystem(Subsystem):
    """The Kronecker product of two subsystems. If one is not stationary, the other has no noise."""

    left: Subsystem
    right: Subsystem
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
        A1, Q1 = self.left.transition(dt)
        A2, Q2 = self.right.transition(dt)
        P1 = self.left.initial()
        P2 = self.right.initial()
        if not self.left_stationary:
            Q = kron(Q1, P2, dtype)
        elif not self.right_stationary:
            Q = kron(P1, Q2, dtype)
        else:
            # P₁⊗P₂ − (P₁ − Q₁)⊗(P₂ − Q₂), arranged so that nothing cancels in a short step.
            Q = plus(kron(Q1, P2, dtype), kron(plus(P1, Q1, dtype, -1.0), Q2, dtype), dtype)
        return kron(A1, A2, dtype), Q

    def initial(self) -> Small:
        return kron(self.left.initial(), self.right.initial(), self.dtype)

    def observation(self) -> Small:
        return kron(self.left.observation(), self.right.observation(), self.dtype)

    def basis(self) -> tuple[Small, Small]:
        T1, inverse1 = self.left.basis()
        T2, inverse2 = self.right.basis()
        return kron(T1, T2, self.dtype), kron(inverse1, inverse2, self.dtype)


class ClosedFormSubsystem(Subsystem):
    """A user's kernel with its own `transition`."""

    kernel: Any
    P0: Float[Array, "d d"]
    H: Float[Array, "1 d"]
    F: Float[Array, "d d"]
    diffusion: Float[Array, "d d"]

    @property
    def size(self) -> int:
        return self.H.shape[-1]

    @property
    def has_fixed_observation(self) -> bool:
        return False

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        A, Q = (jnp.asarray(matrix, self.H.dtype) for matrix in self.kernel.transition(dt))
        return A, 0.5 * (Q + Q.T)

    def equations(self) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
        return self.F, self.diffusion

    def initial(self) -> Small:
        return self.P0

    def observation(self) -> Small:
        return self.H


def uses_in(tree: PyTree) -> Iterator[Use]:
    """The user's code in any dynamics that `tree` holds, for `compiled`."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, ClosedFormSubsystem)):
        if isinstance(node, ClosedFormSubsystem):
            yield Use(node, (jax.ShapeDtypeStruct((), node.H.dtype),), _transitions_of)


def _transitions_of(subsystems: ClosedFormSubsystem, dt: Array) -> PyTree:
    """Of the first in a stack, which all run the same code."""
    first = (0,) * (subsystems.H.ndim - 2)
    return jax.tree.map(lambda leaf: leaf[first], subsystems).transition(dt)
