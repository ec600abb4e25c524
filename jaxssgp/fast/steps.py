"""`kalman.steps` on tiles, for a mean of one column."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.solve import reciprocal_unless
from ..kalman.steps import Observation
from .block_diagonal import BlockDiagonal
from .tiles import Matrix, Partition, Vector

Scalar = Float[Array, ""]


class Belief(NamedTuple):
    """The Gaussian N(m, P) over the state."""

    mean: Vector
    covariance: Matrix

    @staticmethod
    def split(m: Float[Array, " d"], P: Float[Array, "d d"], partition: Partition) -> "Belief":
        return Belief(Vector.split(m, partition), Matrix.split(P, partition, symmetric=True))

    def dense(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        return self.mean.dense(), self.covariance.dense()

    def scaled(self, factor: Scalar) -> "Belief":
        """N(m, factor·P)."""
        return Belief(self.mean, self.covariance * factor)


class Innovation(NamedTuple):
    """What the belief before an update said of the observation."""

    mean: Scalar
    """Hm."""
    variance: Scalar
    """HPHᵀ."""
    precision: Scalar
    """1/S, with S = HPHᵀ + noise; 0 if the observation was ignored."""
    cross: Vector
    """c = PHᵀ."""

    @property
    def gain(self) -> Vector:
        return self.cross * self.precision


class Message(NamedTuple):
    """What later observations say about the state, as seen from a reference belief (m, P).

    r and −N are the gradient and the Hessian in m of their log likelihood (de Jong, 1989).
    """

    r: Vector
    N: Matrix

    @staticmethod
    def empty(like: Belief) -> "Message":
        return Message(*jax.tree.map(jnp.zeros_like, like))


class SmoothingTerms(NamedTuple):
    """What later observations say about one row."""

    shift: Scalar
    """cᵀr."""
    reduction: Scalar
    """cᵀNc."""
    u: Scalar
    """The row's entry of K⁻¹y, with K the covariance of all the observations."""
    D: Scalar
    """Its entry on the diagonal of K⁻¹."""


def predict(state: Belief, A: BlockDiagonal, Q: BlockDiagonal) -> Belief:
    """m ← Am, P ← APAᵀ + Q."""
    m, P = state
    PAt = A.right(P)
    return Belief(A.apply(m), Q.added_to(A.complete(PAt)))


class Correction(NamedTuple):
    """What an observation changes in a belief."""

    cross: Vector
    """c, the covariance of the state with the observation."""
    precision: Scalar
    """1/S."""
    weight: Scalar
    """(y − Hm)/S."""

    @staticmethod
    def of(innovation: Innovation, y: Scalar) -> "Correction":
        precision = innovation.precision
        return Correction(innovation.cross, precision, precision * (y - innovation.mean))

    def applied_to(self, state: Belief) -> Belief:
        """m ← m + c(y − Hm)/S, P ← P − ccᵀ/S."""
        m, P = state
        gain = self.cross * self.precision
        return Belief(m + self.cross * self.weight, P - gain.outer(self.cross, symmetric=True))


def innovation_of(state: Belief, H: Vector, observation: Observation) -> Innovation:
    m, P = state
    cross = P.apply(H)
    variance = H.dot(cross)
    S = variance + observation.noise
    precision = reciprocal_unless(jnp.abs(S) <= observation.threshold, S)
    return Innovation(H.dot(m), variance, precision, cross)


def update(
    state: Belief, H: Vector, observation: Observation, *, refine: bool
) -> tuple[Belief, Innovation]:
    """m ← m + k(y − Hm), P ← P − kHP, with the gain k = PHᵀ/S."""
    innovation = innovation_of(state, H, observation)
    m, P = Correction.of(innovation, observation.y).applied_to(state)
    if refine:
        gain = innovation.gain
        P = refined(P, H, gain, gain * observation.noise)
    return Belief(m, P), innovation


def refined(X: Matrix, a: Vector, b: Vector, target: Vector) -> Matrix:
    """Restore the identity Xa = target, by a symmetric correction along b, where aᵀb is near 1.

    An update's subtraction cancels when the noise is far below HPHᵀ. Restoring PHᵀ = k·noise has
    the effect of Joseph's form, at a cost of O(d²).
    """
    X = X.symmetrised()
    error = X.apply(a) - target
    return X - b.paired(error - b * (0.5 * a.dot(error)))


def update_backward(
    message: Message,
    H: Vector,
    observation: Observation,
    innovation: Innovation,
    *,
    refine: bool = False,
) -> tuple[Message, SmoothingTerms]:
    """Take a message back through an update: r ← r + Hᵀu, N ← (I − kH)ᵀN(I − kH) + HᵀH/S."""
    r, N = message
    mean, variance, precision, cross = innovation
    Nc = N.apply(cross)
    shift = cross.dot(r)
    reduction = cross.dot(Nc)
    Nk = Nc * precision
    kNk = reduction * precision * precision
    u = (observation.y - mean - shift) * precision
    D = precision + kNk
    N = N - H.paired(Nk - H * (0.5 * D))
    if refine:
        # Here (I − kH)k = k·noise/S, which gives the new Nk without cancelling.
        kept = observation.noise * precision
        target = H * (variance * precision * precision - kNk * kept) + Nk * kept
        N = refined(N, innovation.gain, H, target)
    return Message(r + H * u, N), SmoothingTerms(shift, reduction, u, D)


def predict_backward(message: Message, A: BlockDiagonal) -> tuple[Message, Matrix]:
    """Take a message back through a prediction: r ← Aᵀr, N ← AᵀNA. Also returns NA."""
    transposed = A.T
    NA = transposed.right(message.N)
    return Message(transposed.apply(message.r), transposed.complete(NA)), NA
