"""A vague start, carried as extra columns of the mean (de Jong, 1991).

After a start that is far vaguer than the noise, P − ccᵀ/S and P − PNP cancel. So the first state
is written as m + Bδ + N(0, P₀), where P₀ is on the scale of the noise and δ holds the rest. Given
δ the filter is an ordinary one, whose mean is linear in δ: the columns of B go through it beside
m. The one-step errors are then a regression on δ, which least squares solves. A flat prior on an
entry of δ gives the exact diffuse start.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.solve import inverse, semidefinite_root
from .._linalg.trees import folding, frozen, namespace
from .series import Series, Squares, geometric_mean
from .steps import Belief, Message, PerRow, Scalar, Square, Vector

Columns = Float[Array, "*n k"]
VAGUE = {4: 10.0, 8: 1e3}
"""By the bytes in a float, how many times the noise a variance may be before it joins δ."""


class Start(NamedTuple):
    """The first state. Its mean has the columns [m, B], of which some may be 0 and unused."""

    belief: Belief
    root: Square
    """The Cholesky factor of the whole covariance."""
    entries: Int[np.ndarray, " q"]
    """For each column of B, the column of `root` that it is a multiple of."""
    shares: Float[Array, " q"]
    """The square of that multiple, and the share of that column's variance that is in P₀."""
    precisions: Float[Array, " q"]
    """Of the prior of δ; 0 where it is flat."""
    used: Bool[Array, " q"]


class Estimate(NamedTuple):
    """The posterior of δ, as new columns: the mean, and independent errors about it."""

    combination: Float[Array, "*n k k"]
    """What to multiply the columns by."""
    weights: Float[Array, "*n k"]
    """1 for the mean, and then the variance of each error; 0 if that is infinite."""
    unknown: Bool[Array, "*n k"]
    """The errors of infinite variance, which a flat prior leaves until the data determine them."""

    def spread(self, combined: Columns) -> Float[Array, "*n"]:
        """The variance that δ adds to some values, from their combined columns."""
        weights = self.weights[(None,) * (combined.ndim - self.weights.ndim)]
        return (combined[..., 1:] ** 2 * weights[..., 1:]).sum(-1)

    def leaves_open(self, columns: Float[Array, "*n m k"], size: Array) -> Bool[Array, "*n m"]:
        """Whether each of some values has infinite variance. `size` is that of their terms."""
        beyond_rounding = abs(columns @ self.combination) > _tolerance(size) * (
            size @ abs(self.combination)
        )
        unknown = self.unknown[(None,) * (columns.ndim - 1 - self.unknown.ndim)]
        return (beyond_rounding & unknown[..., None, :]).any(-1)


def _tolerance(like: Array) -> float:
    """Below this share of its terms, a sum of columns counts as 0."""
    return float(jnp.finfo(like.dtype).eps) ** 0.7


def whole(series: Series) -> Start:
    """The start of a series, with no column but its mean."""
    none = series.mean[:0]
    belief = Belief(series.mean[:, None], series.covariance)
    return Start(belief, semidefinite_root(series.covariance), np.arange(0), none, none, none > 0)


def split(series: Series, A: Squares, Q: Square) -> Start:
    """The start of a series. A is for lags from 0 to its span, and Q is for its usual step."""
    xp = namespace(series.y)
    P = series.covariance.astype(xp.float64) if xp is np else series.covariance
    root = semidefinite_root(P)
    H, noise, seen = frozen((series.H, abs(series.noise), ~xp.isnan(series.y)))
    largest_H = abs(H if len(H) == 1 else xp.where(seen[:, None], H, 0)).max(0)
    noisy = seen & (noise > 0)
    level = xp.where(noisy.any(), geometric_mean(noise, noisy), 0) + largest_H**2 @ xp.diagonal(Q)
    size = ((largest_H @ abs(A @ frozen(root))) ** 2).max(0)
    measurable = (level > 0) & (size > 0)
    vague = measurable & (size > VAGUE[series.y.dtype.itemsize] * level)
    flat = (xp.diagonal(root) > 0) & (False if series.flat is None else series.flat)
    used = vague | flat
    shares = xp.where(used & measurable, level / xp.where(measurable, size, 1), 1).astype(P.dtype)
    B = root * xp.sqrt(shares)[None]
    touched = ((root != 0) & used[None]).any(1)
    P = xp.where(touched[:, None] & touched[None], B @ B.T, P)
    precisions = xp.where(flat, 0, xp.where(vague, shares / xp.where(vague, 1 - shares, 1), 1))
    entries = np.flatnonzero(used) if xp is np else np.arange(len(P))
    B = xp.where(used[None], B, 0)[:, entries]
    belief = Belief(xp.concatenate([series.mean[:, None], B], axis=1), P)
    return Start(belief, root, entries, shares[entries], precisions[entries], used[entries])


class Solution(NamedTuple):
    """The regression on δ. `squares` and `log_determinant` are its part of −2·log likelihood."""

    estimate: Estimate
    squares: Scalar
    log_determinant: Scalar
    negatives: Int[Array, ""]
    """How many errors have a negative variance, as they can where a row's noise has."""


def _with_prior(start: Start, errors: Columns, precisions: PerRow) -> tuple[Columns, PerRow]:
    """The regression's rows and weights. Elimination turns the first k into the combination."""
    xp = namespace(errors)
    identity = xp.eye(errors.shape[1], dtype=errors.dtype)
    weights = xp.concatenate([0 * precisions[:1], start.precisions, precisions])
    return xp.concatenate([identity, errors]), weights


def _is_flat(start: Start) -> Bool[Array, " k"]:
    return namespace(start.precisions).pad(start.precisions == 0, (1, 0))


def solve(start: Start, errors: Columns, precisions: PerRow) -> Solution:
    """δ given all the rows, by modified Gram-Schmidt. The normal equations would cancel."""
    xp = namespace(errors)
    if not len(start.entries):
        one = xp.ones(1, errors.dtype)
        zero = xp.zeros((), errors.dtype)
        return Solution(Estimate(one[None], one, one < 0), zero, zero, xp.zeros((), np.int32))
    X, weights = _with_prior(start, errors, precisions)
    index = xp.arange(X.shape[1])
    flat = _is_flat(start)
    least = _tolerance(start.shares) ** 2 * (abs(weights) @ X**2)

    def eliminate(X: Columns, j: Array) -> tuple[Columns, Scalar]:
        products = (weights * X[:, j]) @ X
        pivot = xp.where(flat[j] & (abs(products[j]) <= least[j]), 0, products[j])
        later = ((index > j) | (index == 0)) & (pivot != 0)
        return X - xp.outer(X[:, j], xp.where(later, products, 0) / _or_one(pivot)), pivot

    X, pivots = folding(eliminate, X, index[1:])
    combination = X[: len(index)]
    variances = xp.pad(xp.where(pivots == 0, 0, 1 / _or_one(pivots)), (1, 0), constant_values=1)
    # A flat prior's variance is κ/share, and the limit leaves κ out.
    prior = xp.where(flat[1:], start.shares, start.precisions)
    logs = xp.where(pivots == 0, -xp.inf, xp.log(abs(_or_one(pivots)) / prior))
    return Solution(
        Estimate(combination, variances, xp.pad(pivots == 0, (1, 0))),
        squares=start.precisions @ combination[1:, 0] ** 2,
        log_determinant=logs.sum(),
        negatives=(pivots < 0).sum(dtype=np.int32),
    )


def solve_in_turn(start: Start, errors: Columns, precisions: PerRow) -> Estimate:
    """δ given no row, the first, the first two, and so on: n + 1 estimates.

    It is `solve` with running sums, which is Gentleman's (1973) form of Givens rotations.
    """
    xp = namespace(errors)
    if not len(start.entries):
        ones = xp.ones((len(errors) + 1, 1), errors.dtype)
        return Estimate(ones[:, None], ones, ones < 0)
    X, weights = _with_prior(start, errors, precisions)
    k = X.shape[1]
    index = xp.arange(k)
    flat = _is_flat(start)
    least = _tolerance(X) ** 2 * xp.cumsum(xp.where(weights[:, None] != 0, X**2, 0), axis=0)

    def before(sums: Array) -> Array:
        return xp.concatenate([0 * sums[:1], sums[:-1]])

    def eliminate(carry: tuple[Array, ...], j: Array) -> tuple[tuple[Array, ...], PerRow]:
        X, weights, combinations = carry
        x = xp.where(flat[j] & (X[:, j] ** 2 <= least[:, j]), 0, X[:, j])
        pivots = xp.cumsum(weights * x * x)
        sums = xp.cumsum((weights * x)[:, None] * X, axis=0)
        slopes = xp.where(((index > j) | (index == 0))[None], sums, 0) / _or_one(pivots)[:, None]
        X = X - x[:, None] * before(slopes)
        weights = weights * xp.where(pivots == 0, 1, before(pivots) / _or_one(pivots))
        combinations = combinations - combinations[:, :, j, None] * slopes[k - 1 :, None]
        return (X, weights, combinations), pivots[k - 1 :]

    identities = xp.broadcast_to(xp.eye(k, dtype=X.dtype), (len(errors) + 1, k, k))
    (*_, combinations), pivots = folding(eliminate, (X, weights, identities), index[1:])
    pivots = xp.pad(pivots.T, [(0, 0), (1, 0)], constant_values=1)
    return Estimate(combinations, xp.where(pivots == 0, 0, 1 / _or_one(pivots)), pivots == 0)


def _or_one(pivots: Array) -> Array:
    return namespace(pivots).where(pivots == 0, 1, pivots)


def gradient(start: Start, estimate: Estimate, message: Message) -> tuple[Vector, Square]:
    """Of the log likelihood in the first mean and covariance: r, and (rrᵀ − N)/2.

    `message` is from all the rows, in combined columns.
    """
    xp = namespace(message)
    R, weights = message.r, estimate.weights[None, 1:]
    r = R[:, 0]
    N = message.N - (R[:, 1:] * weights) @ R[:, 1:].T
    if not len(start.entries):
        return r, (xp.outer(r, r) - N) / 2
    # Along B these are differences that cancel, but there the posterior of δ gives them directly.
    chosen = xp.where(start.used[None], xp.eye(len(r), dtype=r.dtype)[:, start.entries], 0)
    used = chosen.any(1)
    basis = start.root + xp.diag(xp.diagonal(start.root) == 0).astype(r.dtype)
    basis = basis * xp.where(used, chosen @ xp.sqrt(start.shares), 1)[None]
    pulled = start.precisions[:, None] * estimate.combination[1:]
    prior = xp.where(start.precisions == 0, start.shares, start.precisions)
    along_B = xp.diag(prior) - (pulled[:, 1:] * weights) @ pulled[:, 1:].T
    r = xp.where(used, chosen @ pulled[:, 0], r @ basis)
    N = xp.where(used[:, None] & used[None], chosen @ along_B @ chosen.T, basis.T @ N @ basis)
    dual = inverse(basis)
    return r @ dual, dual.T @ (xp.outer(r, r) - N) @ dual / 2
