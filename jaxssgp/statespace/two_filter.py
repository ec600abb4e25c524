"""Smoothing in the two-filter form, which survives both a vague start and exact observations.

With the filtered belief as a message's reference, the smoothed covariance is P − PNP, which
cancels when P is vague. So the smoother refers its messages to (m, γP). With γ = 0 it is the
backward information filter. That divides by the noise, so a series with nearly exact
observations takes a small γ > 0, the "softness". The answer does not depend on γ.
"""

from jaxtyping import Array, Float

from . import steps
from .block_diagonal import BlockDiagonal
from .linear_solve import solve_shifted
from .steps import Gaussian, Message, Observation, Scalar
from .tiles import Vector


def refer(
    message: Message, old: Gaussian, new: Gaussian, tolerance: Float[Array, ""] | float = 0.0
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
    after: Gaussian,
    before: Gaussian,
    transition: tuple[BlockDiagonal, BlockDiagonal],
    H: Vector,
    observation: Observation,
) -> Message:
    """Take a message back over one row, from the reference `after` to the reference `before`."""
    A, Q = transition
    reached, innovation = steps.update(steps.predict(before, A, Q), H, observation, refine=True)
    message, _, _ = steps.absorb(refer(message, after, reached), H, observation.y, innovation)
    return steps.retreat(message, A)[0]


def smooth(
    filtered: Gaussian, message: Message, softness: Scalar, cross: Vector
) -> tuple[Scalar, Vector]:
    """Correct any earlier quantity z for the later observations.

    `cross` is the filtered covariance of the state with z. Returns the change in z's mean, and
    the smoothed covariance of the state with z. The message is referred to (m, softness·P).
    """
    P, (r, N) = filtered.covariance, message
    (solved,) = solve_shifted(P * (1 - softness), N, cross)
    return solved.dot(r), solved - P.apply(N.apply(solved)) * softness
