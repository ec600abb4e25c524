"""Smoothing in the two-filter form, which survives both a vague start and exact observations.

With the filtered belief as a message's reference, the smoothed covariance is P − PNP, which
cancels when P is vague. So the smoother refers its messages to (m, γP). With γ = 0 it is the
backward information filter. That divides by the noise, so a series with nearly exact
observations takes a small γ > 0. The code calls it `reference_scale`, and the answer does not
depend on it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.block_diagonal import BlockDiagonal
from .._linalg.solve import solve_shifted
from .._linalg.tiles import Vector
from . import steps
from .steps import Belief, Message, Observation, Scalar


def refer(
    message: Message, old: Belief, new: Belief, tolerance: Float[Array, ""] | float | None = 0.0
) -> Message:
    """The same message from another reference, which differs by δ in mean and Δ in covariance.

    r ← (I + NΔ)⁻¹(r − Nδ), N ← (I + NΔ)⁻¹N.
    """
    r, N = message
    shifted = r - N.apply(new.mean - old.mean)
    r, N = solve_shifted(N, new.covariance - old.covariance, shifted, N, tolerance=tolerance)
    return Message(r, N.symmetrised())


def step_back(
    message: Message,
    after: Belief,
    before: Belief,
    transition: tuple[BlockDiagonal, BlockDiagonal],
    H: Vector,
    observation: Observation,
) -> Message:
    """Take a message back over one row, from the reference `after` to the reference `before`."""
    A, Q = transition
    predicted = steps.predict(before, A, Q)
    reached, innovation = steps.update(predicted, H, observation, refine=True)
    message = refer(message, after, reached)
    message, _ = steps.update_backward(message, H, observation, innovation)
    return steps.predict_backward(message, A)[0]


def correct(
    filtered: Belief, message: Message, reference_scale: Scalar, cross: Vector
) -> tuple[Scalar, Vector]:
    """Correct any earlier quantity z for the later observations.

    `cross` is the filtered covariance of the state with z. Returns the change in z's mean, and
    the smoothed covariance of the state with z. The message is referred to (m, γP).
    """
    P = filtered.covariance
    r, N = message
    (solved,) = solve_shifted(P * (1 - reference_scale), N, cross)
    return solved.dot(r), solved - P.apply(N.apply(solved)) * reference_scale


def moments(
    filtered: Belief, message: Message, reference_scale: Scalar, H: Vector
) -> tuple[Scalar, Scalar]:
    """The smoothed mean and variance of Hx."""
    shift, cross = correct(filtered, message, reference_scale, filtered.covariance.apply(H))
    return H.dot(filtered.mean) + shift, jnp.maximum(H.dot(cross), 0)


def correct_columns(
    filtered: Belief, message: Message, reference_scale: Scalar, columns: Float[Array, "d d"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """`correct` for each column of a dense matrix. For P itself, it smooths the state."""

    def one(column: Array) -> tuple[Array, Array]:
        cross = Vector.split(column, filtered.mean.partition)
        shift, cross = correct(filtered, message, reference_scale, cross)
        return shift, cross.dense()

    return jax.vmap(one, in_axes=1, out_axes=(0, 1))(columns)
