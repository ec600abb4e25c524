"""One row of the Kalman filter, forward and backward.

A mean has k columns, which share the covariance and the gain. Only the first sees y. The others
carry a vague start; see `start`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.products import full_precision
from .._linalg.solve import reciprocal_unless, solve_shifted
from .._linalg.trees import namespace

Scalar = Float[Array, ""]
Vector = Float[Array, " d"]
Square = Float[Array, "d d"]
PerRow = Float[Array, " n"]
_LARGEST_GAIN = 100
_LARGEST_ERROR = 0.01
"""The share of a row's log density that rounding may change, where that is more than 1/2."""


class Belief(NamedTuple):
    """The Gaussian N(m, P) over the state."""

    mean: Float[Array, "d k"]
    covariance: Square


class Observation(NamedTuple):
    """y = hᵀx + noise. It is ignored unless the size of its variance S exceeds `threshold`."""

    y: Scalar
    noise: Scalar
    threshold: Scalar


class Innovation(NamedTuple):
    """What the belief before an update said of the observation."""

    mean: Float[Array, " k"]
    """hᵀm."""
    variance: Scalar
    """hᵀPh."""
    precision: Scalar
    """1/S, with S = hᵀPh + noise; 0 if the observation was ignored."""
    cross: Vector
    """c = Ph, so that the gain is c/S."""


class Message(NamedTuple):
    """r and −N, the gradient and the Hessian in m of the later rows' log likelihood."""

    r: Float[Array, "d k"]
    N: Square


class Smoothed(NamedTuple):
    """Given all the rows, from the later ones' information J, by I − PN = (I + PJ)⁻¹."""

    covariance: Square
    """P − PNP."""
    variance: Scalar
    """Of hᵀx."""
    reader: Vector
    """h − NPh."""


def predict(belief: Belief, A: Square, Q: Square) -> Belief:
    """The belief after the step x ← Ax + N(0, Q)."""
    m, P = belief
    return Belief(A @ m, A @ P @ A.T + Q)


def update(belief: Belief, h: Vector, observation: Observation) -> tuple[Belief, Innovation]:
    """The belief given one more observation, and what it had said of that observation."""
    m, P = belief
    y, noise, threshold = observation
    cross = P @ h
    variance = h @ cross
    S = variance + noise
    innovation = Innovation(h @ m, variance, reciprocal_unless(abs(S) <= threshold, S), cross)
    gain = cross * innovation.precision
    m = m + jnp.outer(gain, errors(y, innovation.mean))
    P = P - jnp.outer(gain, cross)
    # That subtraction cancels when the noise is far below hᵀPh. Restoring Ph = gain·noise has the
    # effect of Joseph's form.
    return Belief(m, _restored(P, h, gain, gain * noise)), innovation


def update_backward(
    message: Message, h: Vector, observation: Observation, innovation: Innovation
) -> Message:
    """The message with one more observation in it (de Jong, 1989)."""
    r, N = message
    mean, variance, precision, cross = innovation
    gain = cross * precision
    Nk = N @ gain
    kNk = gain @ Nk
    r = r + jnp.outer(h, errors(observation.y, mean) * precision - gain @ r)
    N = N - jnp.outer(h, Nk) - jnp.outer(Nk, h) + (precision + kNk) * jnp.outer(h, h)
    # This cancels as the update does, and N·gain has a form that does not.
    kept = observation.noise * precision
    exact = h * (variance * precision * precision - kNk * kept) + Nk * kept
    return Message(r, _restored(N, gain, h, exact))


def predict_backward(message: Message, A: Square) -> Message:
    """The message about the state one step earlier."""
    r, N = message
    return Message(A.T @ r, A.T @ N @ A)


@full_precision()
def filter_row(
    belief: Belief, row: tuple[Square, Square, Vector, Observation]
) -> tuple[Belief, tuple[Belief, Innovation]]:
    """A step for `scan`, which keeps the filtered belief and the innovation."""
    A, Q, h, observation = row
    filtered, innovation = update(predict(belief, A, Q), h, observation)
    return filtered, (filtered, innovation)


@full_precision()
def smooth_row(
    later: Message, row: tuple[Square, Vector, Observation, Innovation]
) -> tuple[Message, tuple[Message, Message]]:
    """A step for `scan` in reverse, which keeps the message without this row and with it."""
    A, h, observation, innovation = row
    message = update_backward(later, h, observation, innovation)
    return predict_backward(message, A), (later, message)


@full_precision()
def inform_row(
    J: Square, row: tuple[Square, Square, Vector, Observation, Square]
) -> tuple[Square, Smoothed]:
    """A step of the information filter in reverse, for `two_filter`. P is filtered."""
    A, Q, h, (_, noise, threshold), P = row
    sides = [P, P @ h, jnp.eye(len(J), dtype=J.dtype)]
    smoothed, cross, share = solve_shifted(P, J, sides, jnp.diagonal(P), None)
    J = J + jnp.outer(h, h) * reciprocal_unless(abs(noise) <= threshold, noise)
    (carried,) = solve_shifted(Q, J, [A], jnp.diagonal(Q), None)
    J = A.T @ J @ carried
    return (J + J.T) / 2, Smoothed(smoothed, h @ cross, h @ share)


def _restored(X: Square, a: Vector, b: Vector, target: Vector) -> Square:
    """X, made symmetric and corrected along b so that Xa = target, where aᵀb is near 1."""
    X = (X + X.T) / 2
    # If aᵀb is itself a sum that cancels, the correction would only magnify the rounding of Xa.
    error = jnp.where(abs(a) @ abs(b) < _LARGEST_GAIN, X @ a - target, 0)
    error = error - b * (a @ error) / 2
    return X - jnp.outer(b, error) - jnp.outer(error, b)


def errors(y: Float[Array, "*n"], mean: Float[Array, "*n k"]) -> Float[Array, "*n k"]:
    """y − hᵀm for each column, where y is 0 in all but the first."""
    xp = namespace(y, mean)
    first = xp.arange(mean.shape[-1]).reshape(*[1] * y.ndim, -1) == 0
    return xp.where(first, y[..., None], 0) - mean


def log_densities(
    observation: Observation,
    mean: PerRow,
    variance: PerRow,
    rounding: Scalar | PerRow | None = None,
) -> PerRow:
    """log N(y; mean, variance + noise). A row that is missing or known already adds nothing.

    It is NaN where the variance has lost its digits. `rounding` is how far off that may be.
    """
    xp = namespace(observation, mean)
    y, noise, threshold = observation
    residual = y - mean
    S = variance + noise
    ignored = abs(S) <= threshold
    silent = ignored & (noise == 0)
    S = xp.where(silent, 1, xp.where(ignored, noise, S))
    squared = residual * residual / S
    # Only a series with some negative noise, whose thresholds are 0, can have a negative S.
    S = xp.where((threshold > 0) & ~ignored, S, abs(S))
    density = -0.5 * (squared + xp.log((2 * math.pi) * S))
    if rounding is not None:
        blurred = rounding * (1 + abs(squared)) > S * (1 + _LARGEST_ERROR * abs(squared))
        density = xp.where(blurred & (noise > 0), xp.nan, density)
    # A known value may be off by 30 deviations at the threshold, and by y's own rounding.
    slack = 1e3 * threshold + (100 * float(jnp.finfo(y.dtype).eps) * y) ** 2
    return xp.where(silent, xp.where(residual * residual > slack, xp.nan, 0 * S), density)
