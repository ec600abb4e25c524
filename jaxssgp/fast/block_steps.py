"""The Kalman filter's steps for a block of rows at once, in matrix products.

They give what `steps` gives one row after another, for a dense state. For a stationary model, P
is the state's covariance less the stationary one; see `block_prior`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.products import matmul
from .._xla.hints import computed_once
from .block_diagonal import Packed
from .block_prior import BlockPrior
from .cholesky import inverse_cholesky

Mean = Float[Array, " d"]
Square = Float[Array, "d d"]
PerRow = Float[Array, " rows"]


class Innovations(NamedTuple):
    """What the state before a block said of its rows. A missing row has zeros throughout."""

    whitening: Float[Array, "rows rows"]
    """L⁻¹, where LLᵀ = S is the covariance of the observations."""
    z: PerRow
    """L⁻¹(y − Uᵀm), the one-step errors over their standard deviations."""
    W: Float[Array, "d rows"]
    """The covariance of the last state with z."""


class Forecast(NamedTuple):
    """The block's prior given the earlier rows."""

    mean: PerRow
    K: Float[Array, "rows rows"]
    """The covariance of Hx between the rows."""
    C: Float[Array, "d rows"]
    """Its covariance with the last state."""


def forecast(prior: BlockPrior, m: Mean, P: Square) -> Forecast:
    PU = matmul(P, prior.U)
    K = matmul(prior.U.T, PU) + prior.G
    return Forecast(matmul(m, prior.U), K, prior.Phi @ PU + prior.V)


def innovations(
    ahead: Forecast, y: PerRow, noise: PerRow, seen: Bool[Array, " rows"]
) -> Innovations:
    S = jnp.where(seen[:, None] & seen[None], ahead.K, 0)
    S += jnp.where(np.eye(len(y), dtype=bool), jnp.where(seen, noise, 1)[None], 0)
    whitening = jnp.where(seen[:, None], inverse_cholesky(S), 0)
    return Innovations(whitening, matmul(whitening, y - ahead.mean), matmul(ahead.C, whitening.T))


def _sandwich(M: Packed, MX: Square) -> Square:
    """MXMᵀ for a symmetric X, from the product MX."""
    return computed_once(M @ computed_once(MX.T))


def update(prior: BlockPrior, m: Mean, P: Square, found: Innovations) -> tuple[Mean, Square]:
    """The state after the block: m ← Φm + Wz, P ← ΦPΦᵀ + Q − WWᵀ."""
    Phi = prior.Phi
    P = _sandwich(Phi, computed_once(Phi @ P)) - matmul(found.W, found.W.T)
    if prior.Q is not None:
        P += prior.Q.dense()
    return Phi @ m + matmul(found.W, found.z), 0.5 * (P + P.T)


class RowByRow(NamedTuple):
    """What `steps` would have found at each row, with c = PHᵀ before that row's update."""

    mean: PerRow
    variance: PerRow
    """Of Hx, given the earlier rows."""
    shift: PerRow
    reduction: PerRow
    """The parts of cᵀr and of cᵀNc that the block's own later rows give."""
    cross: Float[Array, "d rows"]
    """c, carried through those rows' updates to the last state."""


def row_by_row(ahead: Forecast, found: Innovations) -> RowByRow:
    before = np.triu(np.ones(ahead.K.shape, bool), 1)
    with_z = matmul(found.whitening, ahead.K)
    with_earlier = jnp.where(before, with_z, 0)
    # Column i holds the covariance of row i with each row, given the rows before i.
    conditional = ahead.K - matmul(with_z.T, with_earlier)
    with_later = matmul(found.whitening, jnp.where(before.T, conditional, 0))
    return RowByRow(
        mean=ahead.mean + matmul(found.z, with_earlier),
        variance=jnp.diagonal(conditional),
        shift=matmul(found.z, with_later),
        reduction=jnp.sum(with_later**2, axis=0),
        cross=ahead.C - matmul(found.W, with_earlier + with_later),
    )


class Backward(NamedTuple):
    """A message (r, N) taken back over a block. Σ is the covariance of all the observations."""

    r: Mean
    N: Square
    u: PerRow
    """The block's part of Σ⁻¹y."""
    D: Float[Array, "rows rows"]
    """Its diagonal block of Σ⁻¹."""
    NK: Float[Array, "d rows"]
    """The later N times the block's gain K = WL⁻¹."""
    PhiN: Square
    """Φᵀ times the later N."""
    in_rows: Float[Array, "d rows"]
    """UD − ΦᵀNK."""


def backward(
    U: Float[Array, "d rows"], Phi: Packed, found: Innovations, r: Mean, N: Square
) -> Backward:
    """r ← Φᵀr + Uu, N ← (Φ − KUᵀ)ᵀN(Φ − KUᵀ) + US⁻¹Uᵀ."""
    Phi_T = Phi.T
    whitening = found.whitening
    K = matmul(found.W, whitening)
    NK = matmul(N, K)
    u = matmul(found.z, whitening) - matmul(r, K)
    D = matmul(whitening.T, whitening) + matmul(K.T, NK)
    PhiN = Phi_T @ N
    PhiNK = Phi_T @ NK
    in_rows = matmul(U, D) - PhiNK
    # Only the symmetric part counts, in which the two cross terms are equal.
    earlier = _sandwich(Phi_T, PhiN) + matmul(in_rows - PhiNK, U.T)
    return Backward(Phi_T @ r + matmul(U, u), 0.5 * (earlier + earlier.T), u, D, NK, PhiN, in_rows)


def gradient(
    prior: BlockPrior, m: Mean, P: Square, r: Mean, N: Square, back: Backward
) -> BlockPrior:
    """Of the log likelihood in the prior, from the state before it and the message after it."""
    smoothed = m + matmul(P, back.r)
    in_U = jnp.outer(smoothed, back.u) - matmul(P, back.in_rows)
    # ∂Φ = r·smoothedᵀ − N(Φ − KUᵀ)P, of which only the subsystems' own entries are needed.
    closed_loop = back.PhiN.T - matmul(back.NK, prior.U.T)
    in_Phi = prior.Phi.entries_of(jnp.outer(r, smoothed) - matmul(closed_loop, P))
    in_G = 0.5 * (jnp.outer(back.u, back.u) - back.D)
    in_Q = None if prior.Q is None else prior.Q.entries_of(0.5 * (jnp.outer(r, r) - N))
    return BlockPrior(in_U, in_Phi, in_G, jnp.outer(r, back.u) + back.NK, in_Q)
