"""The direction of L-BFGS (Nocedal and Wright, 2006, algorithm 7.4), in NumPy or in JAX.

The host would have to compile `optax.lbfgs` for each number of parameters. This one also learns a
scale for each of them, which saves a fifth of the steps.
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
    scales: Position
    """The diagonal estimate of the inverse Hessian, which the moves refine."""
    begun: Bool[Array, ""]

    @staticmethod
    def empty(like: Position) -> "Memory":
        """Up to a hundred parameters, a memory that spans them all saves many steps."""
        size = len(like)
        pairs = np.zeros((min(max(2 * size, 10), 60) if size <= 100 else 10, size), like.dtype)
        return Memory(pairs[0], pairs[0], pairs, pairs, 1 + pairs[0], np.zeros((), bool))  # pyright: ignore


def _rescaled(scales: Position, move: Position, change: Position) -> Position:
    """The diagonal of their BFGS update (Gilbert and Lemaréchal, 1989), if that is positive."""
    xp = namespace(change)
    curvature = (move * change).sum()
    B = (scales * change**2).sum() / (curvature * scales)
    B = B - (B * move) ** 2 / (B * move**2).sum() + change**2 / curvature
    return xp.where(((B > 0) & xp.isfinite(B)).all(), 1 / B, scales)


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
    scales = _rescaled(memory.scales, moves[0], changes[0])
    # The first step is no longer than 1.
    scale = xp.where(memory.begun, scales, xp.minimum(1, 1 / xp.sqrt((gradient**2).sum())))
    oldest_first = at((moves, changes, weights, shares), slice(None, None, -1))
    vector, _ = folding(forward, scale * vector, oldest_first)
    return -vector, Memory(position, gradient, moves, changes, scales, xp.ones((), bool))
