"""The prior over a block of rows, given the state before it.

With t₀ the time of that state and qⱼ = Q(tⱼ − t₀)Hⱼᵀ, the process noise gives two rows i ≥ j the
covariance HᵢA(tᵢ − tⱼ)qⱼ. One transition for each pair would cost more than the filter does. So the
block is cut in half, and each half again. Two rows on either side of a cut at the time s have the
covariance HᵢA(tᵢ − s) · A(s − tⱼ)qⱼ, a product of two vectors that each belong to one row. A row
then needs one transition for each level of cuts, and every transition goes forward in time.

A stationary model needs no Q. If P∞ is first taken out of the state's covariance, the same
formulas hold with qⱼ = P∞Hⱼᵀ, and with P∞ in the place of the last state's Q.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.products import matmul
from ..dynamics.subsystems import Small, Subsystem
from .block_diagonal import Packed
from .tiled_dynamics import TiledDynamics
from .tiles import total

Entries = list[Array | None]
"""A subsystem's vector, entry by entry, with None for a zero."""


class BlockPrior(NamedTuple):
    """From the state x before a block, its rows see Uᵀx and its last state is Φx, plus noise."""

    U: Float[Array, "d rows"]
    Phi: Packed
    G: Float[Array, "rows rows"]
    """The covariance of that noise between the rows."""
    V: Float[Array, "d rows"]
    """Its covariance between the last state and the rows."""
    Q: Packed | None
    """Its covariance in the last state; None for a stationary model."""


class Propagated(NamedTuple):
    """All that a block needs of the dynamics: vectors that have been carried through time."""

    vectors: Float[Array, "levels+3 d rows"]
    """Those that meet at each level's cuts; then V, U, and the first columns of Φ."""
    variances: Float[Array, " rows"]
    """The diagonal of G."""
    Q: Float[Array, "d rows"] | None
    """The first columns of each subsystem's Q."""


class _Cuts(NamedTuple):
    steps: Bool[np.ndarray, "levels+3 rows rows"]
    """For each of `Propagated.vectors`, the rows whose steps it is carried over."""
    backward: Bool[np.ndarray, "levels+3 rows"]
    """Whether it is a row of H that is carried back, and not a covariance carried forward."""
    parted: Bool[np.ndarray, "levels rows rows"]
    """The pairs of rows that meet at each level's cuts."""


@functools.cache
def _cuts(length: int) -> _Cuts:
    row = np.arange(length)
    half = 2 ** np.arange(length.bit_length())[:, None]
    # The level after the last has its cut at the end of the block, and so gives V.
    cut = row // (2 * half) * (2 * half) + half - 1
    first = np.vstack([np.minimum(row, cut), np.full((2, length), -1)])
    last = np.vstack([np.maximum(row, cut), row, np.full(length, length)])
    steps = (first[..., None] < row) & (row <= last[..., None])
    backward = np.vstack([row > cut, row >= 0, row < 0])
    parted = (row[:, None] ^ row[None]) // half[:-1, None] == 1
    return _Cuts(steps, backward, parted)


def _transitions(subsystem: Subsystem, lags: Float[Array, "*lags"]) -> tuple[Small, Small]:
    """A and Q, each of whose entries has the shape of `lags`."""
    transition = subsystem.transition
    for _ in lags.shape:
        transition = jax.vmap(transition)
    A, Q = (
        matrix if isinstance(matrix, list) else jnp.moveaxis(matrix, (-2, -1), (0, 1))
        for matrix in transition(lags)
    )
    return A, Q


def _transposed(matrix: Small) -> Small:
    if isinstance(matrix, list):
        return [list(column) for column in zip(*matrix, strict=True)]
    return matrix.swapaxes(0, 1)


def _times(matrix: Small, vector: Entries, like: Array) -> list[Array]:
    """The entries of the product, each in the shape of `like`."""
    pairs = [(j, jnp.broadcast_to(x, like.shape)) for j, x in enumerate(vector) if x is not None]
    if not isinstance(matrix, list):
        matrix = jnp.asarray(matrix, like.dtype)
        matrix = jnp.expand_dims(matrix, range(matrix.ndim, 2 + like.ndim))
        return list(total(matrix[:, j] * x[None] for j, x in pairs))
    sums = (total(row[j] * x for j, x in pairs if row[j] is not None) for row in matrix)
    return [jnp.zeros_like(like) if entry is None else entry for entry in sums]


def _propagate_subsystem(
    subsystem: Subsystem,
    H: Float[Array, "size rows"] | None,
    lags: Float[Array, "levels+3 rows"],
    stationary: bool,
) -> Propagated:
    """One subsystem's share."""
    levels, length = lags.shape
    elapsed, whole = lags[-2:]
    entries = subsystem.observation()[0] if H is None else H
    h: Entries = [None if x is None else jnp.asarray(x, lags.dtype) for x in entries]
    identity = list(jnp.eye(subsystem.size, length, dtype=lags.dtype))
    if stationary:
        q = _times(subsystem.initial(), h, elapsed)
        Q = None
    else:
        _, noise = _transitions(subsystem, elapsed)
        q = _times(noise, h, elapsed)
        Q = jnp.stack(_times(jax.tree.map(lambda x: x[..., -1:], noise), [*identity], whole))

    A, _ = _transitions(subsystem, lags)
    gives_Phi = np.arange(levels)[:, None] == levels - 1
    columns: Entries = [
        jnp.where(gives_Phi, a[None], b[None]) for a, b in zip(identity, q, strict=True)
    ]
    pairs = zip(_times(_transposed(A), h, lags), _times(A, columns, lags), strict=True)
    vectors = jnp.stack([jnp.where(_cuts(length).backward, *pair) for pair in pairs], axis=1)
    (variances,) = _times([h], list(q), elapsed)
    return Propagated(vectors, variances, Q)


def propagate(
    dynamics: TiledDynamics, lags: Float[Array, "levels+3 rows"], H: Float[Array, "rows d"] | None
) -> Propagated:
    """`H` is None for the dynamics' own."""
    length = lags.shape[1]
    one = functools.partial(_propagate_subsystem, lags=lags, stationary=dynamics.stationary)
    vectors, variances, noises = [], [], []
    for group, rows in zip(dynamics.groups, dynamics.by_stack(H), strict=True):
        pairs = zip(group, rows, strict=True)
        shares = [stack.map(one, own, out_axes=Propagated(2, 0, 1)) for stack, own in pairs]  # pyright: ignore
        joined = jnp.concatenate([share.vectors for share in shares], axis=2)
        vectors.append(joined.reshape(len(lags), -1, length))
        variances += [share.variances.sum(0) for share in shares]
        if not dynamics.stationary:
            noises.append(jnp.concatenate([x.Q for x in shares], axis=1).reshape(-1, length))
    Q = jnp.concatenate(noises) if noises else None
    return Propagated(jnp.concatenate(vectors, axis=1), total(variances), Q)


def lags_of(dt: Float[Array, " rows"]) -> Float[Array, "levels+3 rows"]:
    """The time over which each vector is carried, for a number of rows that is a power of 2."""
    # A sum of steps, since a difference of two times would lose a short step after a long gap.
    return matmul(jnp.asarray(_cuts(len(dt)).steps, dt.dtype), dt)


def block_prior(dynamics: TiledDynamics, propagated: Propagated) -> BlockPrior:
    vectors, variances, Q = propagated
    at_cuts = vectors[:-3]
    V, U, Phi = vectors[-3:]
    products = matmul(at_cuts.swapaxes(1, 2), at_cuts)
    parted = _cuts(len(variances)).parted
    G = total(jnp.where(mask, x, 0) for mask, x in zip(parted, products, strict=True))
    G = jnp.where(np.eye(len(G), dtype=bool), variances[None], G)
    Phi = Packed.from_columns(Phi, dynamics.shapes)
    return BlockPrior(U, Phi, G, V, None if Q is None else Packed.from_columns(Q, dynamics.shapes))


def pull_back(propagated: Propagated, gradient: BlockPrior) -> Propagated:
    """The gradient in the propagated vectors, from that in the prior that they give."""
    length = len(gradient.G)
    in_products = jnp.where(_cuts(length).parted, 2 * gradient.G[None], 0)
    at_cuts = matmul(propagated.vectors[:-3], in_products)
    rest = jnp.stack([gradient.V, gradient.U, gradient.Phi.to_columns(length)])
    in_Q = None if gradient.Q is None else gradient.Q.to_columns(length)
    return Propagated(jnp.concatenate([at_cuts, rest]), jnp.diagonal(gradient.G), in_Q)
