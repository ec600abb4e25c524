"""The Kalman filter's steps, forward and backward. Every solver and model runs these."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .block_diagonal import BlockDiagonal
from .special import reciprocal_unless
from .tiles import Cut, Matrix, Vector

Scalar = Float[Array, ""]


class Gaussian(NamedTuple):
    """A belief about the state, in the solvers' private coordinates."""

    mean: Vector
    covariance: Matrix

    @staticmethod
    def split(mean: Float[Array, " d"], covariance: Float[Array, "d d"], cut: Cut) -> "Gaussian":
        return Gaussian(Vector.split(mean, cut), Matrix.split(covariance, cut, symmetric=True))

    def dense(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        return self.mean.dense(), self.covariance.dense()

    def narrowed(self, factor: Scalar) -> "Gaussian":
        return Gaussian(self.mean, self.covariance * factor)


class Observation(NamedTuple):
    """y = Hx + noise. It is ignored unless its predictive variance exceeds `floor` in size."""

    y: Scalar
    noise: Scalar
    floor: Scalar


class Innovation(NamedTuple):
    """What an update learnt."""

    mean: Scalar
    """Hm, before the update."""
    variance: Scalar
    """HPHᵀ, before the update."""
    precision: Scalar
    """1/S, with S = HPHᵀ + noise; 0 if the observation was ignored."""
    gain: Vector


class Message(NamedTuple):
    """What later observations say about the state, as seen from a reference belief (m, P).

    r and −N are the gradient and the Hessian in m of their log likelihood (de Jong, 1989).
    """

    r: Vector
    N: Matrix

    @staticmethod
    def empty(like: Gaussian) -> "Message":
        return Message(*jax.tree.map(jnp.zeros_like, like))


def predict(state: Gaussian, A: BlockDiagonal, Q: BlockDiagonal) -> Gaussian:
    """m ← Am, P ← APAᵀ + Q."""
    return Gaussian(A.apply(state.mean), Q.added_to(A.complete(A.right(state.covariance))))


def update(
    state: Gaussian, H: Vector, observation: Observation, *, refine: bool
) -> tuple[Gaussian, Innovation]:
    """m ← m + k(y − Hm), P ← P − kHP, with the gain k = PHᵀ/S.

    That subtraction cancels when the noise is far below HPHᵀ. `refine` then restores the
    identity PHᵀ = k·noise, which has the effect of Joseph's form at a cost of O(d²).
    """
    m, P = state
    cross = P.apply(H)
    mean, variance = H.dot(m), H.dot(cross)
    S = variance + observation.noise
    precision = reciprocal_unless(jnp.abs(S) <= observation.floor, S)
    gain = cross * precision
    m = m + gain * (observation.y - mean)
    P = P - gain.outer(cross, symmetric=True)
    if refine:
        P = P.symmetrised()
        error = P.apply(H) - gain * observation.noise
        P = P - gain.paired(error - gain * (0.5 * H.dot(error)))
    return Gaussian(m, P), Innovation(mean, variance, precision, gain)


def absorb(
    message: Message, H: Vector, y: Scalar, innovation: Innovation
) -> tuple[Message, Scalar, Scalar]:
    """Take a message back through an update.

    Also returns this row's entries u of K⁻¹y and D of the diagonal of K⁻¹, with K the covariance
    of all the observations.
    """
    r, N = message
    Nk = N.apply(innovation.gain)
    u = (y - innovation.mean) * innovation.precision - innovation.gain.dot(r)
    D = innovation.precision + innovation.gain.dot(Nk)
    return Message(r + H * u, N - H.paired(Nk - H * (0.5 * D))), u, D


def retreat(message: Message, A: BlockDiagonal) -> tuple[Message, Matrix]:
    """Take a message back through a prediction: r ← Aᵀr, N ← AᵀNA. Also returns NA."""
    transposed = A.T
    NA = transposed.right(message.N)
    return Message(transposed.apply(message.r), transposed.complete(NA)), NA
