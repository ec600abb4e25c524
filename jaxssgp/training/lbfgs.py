"""The direction of L-BFGS (Nocedal and Wright, 2006, algorithm 7.4), in NumPy or in JAX.

It is that of `optax.lbfgs`, which the host would have to compile for each number of parameters.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.trees import at, folding, namespace
from .coordinates import Position


class Memory(NamedTuple):
    """The last point, and the changes that led to it, the newest first and then zeros."""

    position: Position
    gradient: Position
    moves: Float[Array, "m p"]
    changes: Float[Array, "m p"]
    """In the gradient, over each move."""
    begun: Bool[Array, ""]

    @staticmethod
    def empty(like: Position) -> "Memory":
        """Up to a hundred parameters, a memory that spans them all saves many steps."""
        size = len(like)
        pairs = np.zeros((min(max(2 * size, 10), 60) if size <= 100 else 10, size), like.dtype)
        return Memory(pairs[0], pairs[0], pairs, pairs, np.zeros((), bool))  # pyright: ignore


def direction_at(memory: Memory, position: Position, gradient: Position) -> tuple[Position, Memory]:
    """Minus the gradient, times the estimate of the inverse Hessian; and the memory after it."""
    xp = namespace(gradient)
    newest = position - memory.position, gradient - memory.gradient
    moves, changes = (
        xp.concatenate([xp.where(memory.begun, new, 0)[None], old[:-1]])
        for new, old in zip(newest, (memory.moves, memory.changes), strict=True)
    )
    curvatures = (moves * changes).sum(1)
    weights = xp.where(curvatures == 0, 0, 1 / xp.where(curvatures == 0, 1, curvatures))

    def backward(vector: Position, pair: tuple[Array, ...]) -> tuple[Position, Array]:
        move, change, weight = pair
        share = weight * (move * vector).sum()
        return vector - share * change, share

    def forward(vector: Position, pair: tuple[Array, ...]) -> tuple[Position, None]:
        move, change, weight, share = pair
        return vector + (share - weight * (change * vector).sum()) * move, None

    vector, shares = folding(backward, gradient, (moves, changes, weights))
    squares = (changes[0] ** 2).sum()
    scale = xp.where(squares > 0, curvatures[0] / xp.where(squares > 0, squares, 1), 1)
    # The first step is no longer than 1.
    scale = xp.where(memory.begun, scale, xp.minimum(1, 1 / xp.sqrt((gradient**2).sum())))
    oldest_first = at((moves, changes, weights, shares), slice(None, None, -1))
    vector, _ = folding(forward, scale * vector, oldest_first)
    return -vector, Memory(position, gradient, moves, changes, xp.ones((), bool))
