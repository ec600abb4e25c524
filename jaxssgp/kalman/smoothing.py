"""What all the rows say about each: marginals, states, and the covariance between rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._linalg.products import full_precision
from .._linalg.trees import at, folding, frozen, namespace
from . import passes, two_filter
from .drivers import Driver
from .passes import Chunk, Forward
from .series import Series, Squares, observations
from .start import Estimate
from .steps import Message, Observation, PerRow, Scalar, Square, Vector
from .two_filter import largest_cancellation

Moments = tuple[PerRow, PerRow]
"""A mean and a variance for each row."""


class Marginals(NamedTuple):
    """For each row, the prediction of Hx from the earlier rows, and what the later ones add.

    All are given δ, the vague part of the start, at its estimate.
    """

    y: PerRow
    """NaN if missing."""
    noise: PerRow
    mean: PerRow
    variance: PerRow
    precision: PerRow
    """As in `Innovation`."""
    shift: PerRow
    reduction: PerRow
    """cᵀr and cᵀNc, for the message from the later rows."""
    spread: PerRow
    spread_left_out: PerRow
    """What the doubt about δ adds to the variance given all the rows, and given the others."""
    squares: Scalar
    log_determinant: Scalar
    negatives: Int[Array, ""]
    """As in `start.Solution`."""
    last: tuple[Vector, Square]
    """The state's mean and covariance after the last row; not finite if they are not known."""
    mended: PerRow | None = None
    """The smoothed variance, found again wherever it cancels; see `with_variances_mended`."""

    @property
    def seen(self) -> Bool[Array, " n"]:
        return self.y == self.y

    @property
    def observation(self) -> Observation:
        return observations(self.y, self.noise, 0 * self.variance)

    def weights(self) -> PerRow:
        """Σ⁻¹y, where Σ is the covariance of all the observations."""
        return (self.observation.y - self.mean - self.shift) * self.precision

    def share_kept(self) -> PerRow:
        """noise/S, the share of c that a row's update keeps; 1 if there is no update."""
        return namespace(self).where(self.precision == 0, 1, self.noise * self.precision)

    def smoothed(self) -> Moments:
        """Given all the rows. Only the share that an update keeps enters, so that less cancels."""
        kept = self.share_kept()
        learnt = self.variance * self.precision * (self.observation.y - self.mean)
        variance = namespace(self).maximum(self.variance * kept - self.reduction * kept * kept, 0)
        variance = variance + self.spread if self.mended is None else self.mended
        return self.mean + learnt + kept * self.shift, variance

    def cancelled(self) -> Bool[Array, " n"]:
        """The rows at which P − PNP has lost too many digits.

        Its error is about eps times the filtered variance, times how much vaguer the earlier rows
        leave some observation than all the others do. The update takes care of the vaguest.
        """
        xp, found = namespace(self), frozen(self)
        vagueness = abs(found.variance * found.precision * (1 + found.reduction * found.precision))
        second = xp.maximum(xp.where(vagueness < vagueness.max(), vagueness, 0).max(), 1)
        _, smoothed = found.smoothed()
        filtered = found.variance * found.share_kept()
        return largest_cancellation(smoothed.dtype) * smoothed < second * filtered

    def left_out(self) -> Moments:
        """Given all the other rows."""
        xp = namespace(self)
        y, noise, _ = self.observation
        pull = self.reduction * self.precision
        mean = self.mean + (pull * (y - self.mean) + self.shift) / (1 + pull)
        variance = xp.maximum((self.variance - self.reduction * self.share_kept()) / (1 + pull), 0)
        # The estimate of δ has seen this row. Taking the row out enlarges its error by 1/rest.
        updates = (self.precision != 0) & (self.spread_left_out != 0)
        leverage = xp.where(updates, self.spread_left_out, 0) / xp.where(
            updates, variance + noise, 1
        )
        needed = abs(1 - leverage) <= 100 * float(jnp.finfo(self.y.dtype).eps)
        rest = xp.where(needed, 1, 1 - leverage)
        mean = mean - xp.where(needed, 0, (y - mean) * leverage / rest)
        variance = xp.where(needed, xp.inf, variance + self.spread_left_out / rest)
        return mean, xp.where(self.seen, variance, self.smoothed()[1])

    def log_determinant_over_noise(self) -> Scalar:
        """log |det(I + K/noise)|, where K is the prior covariance of the observed rows' Hx."""
        xp = namespace(self)
        ratio = self._ratios()
        return xp.log1p(xp.where(ratio < -1, -2 - ratio, ratio)).sum() + self.log_determinant

    def is_proper(self) -> Bool[Array, ""]:
        """Whether the posterior covariance is positive definite, although some noise is negative.

        By Sylvester's law of inertia, it is if the signs balance.
        """
        xp = namespace(self)
        return xp.where(self._ratios() < -1, xp.sign(self.noise), 0).sum() == self.negatives

    def _ratios(self) -> PerRow:
        xp = namespace(self)
        noisy = self.seen & (self.noise != 0)
        return xp.where(noisy, self.variance / xp.where(noisy, self.noise, 1), 0)


def undetermined(found: Forward) -> Bool[Array, " n"]:
    """The rows whose Hx has infinite variance."""
    xp = namespace(found.innovation)
    mean = found.innovation.mean
    observed = (found.innovation.precision != 0)[:, None]
    size = abs(mean) + xp.where(observed, abs(mean), 0).max(0, keepdims=True)
    size = size.astype(found.setup.series.y.dtype)
    return found.solution.estimate.leaves_open(mean, size)


def _later_terms(chunk: Chunk, later: Message) -> tuple[Float[Array, "n k"], PerRow]:
    """cᵀr and cᵀNc."""
    c = chunk.innovation.cross[:, None]
    return (c @ later.r)[:, 0], (c @ later.N @ c.mT)[:, 0, 0]


@full_precision()
def marginals(driver: Driver, series: Series) -> tuple[Scalar, Marginals]:
    """The log likelihood, and the marginals of Hx."""
    found = passes.forward(driver, passes.set_up(series, smooths=True))
    return found.log_likelihood, _marginals(driver, found)


def _marginals(driver: Driver, found: Forward) -> Marginals:
    series = found.setup.series
    xp = namespace(series.y)
    _, (terms,) = passes.backward(driver, found, lambda *given: (_later_terms(*given[:2]),))
    shift, reduction = driver.joined(terms, len(series.y))
    estimate, *scalars = found.solution
    noise = found.setup.rows.observation.noise
    mean, variance, precision, _ = found.innovation
    mean = mean @ estimate.combination
    # `Marginals.smoothed` and `left_out`, for the columns that are errors in δ.
    kept = xp.where(precision == 0, 1, noise * precision)[:, None]
    spread = estimate.spread(kept * (mean + shift))
    left_out = estimate.spread((mean + shift) / (1 + reduction * precision)[:, None])
    spreads = (xp.where(undetermined(found), xp.inf, x) for x in (spread, left_out))
    each = series.y, noise, mean[:, 0], variance, precision, shift[:, 0], reduction, *spreads
    last = _last(found, xp.eye(len(series.mean), dtype=mean.dtype))
    return Marginals._make((*each, *scalars, last, None))


@full_precision()
def with_variances_mended(
    driver: Driver, series: Series, given: Marginals, *, splits: bool = True
) -> Marginals:
    """With any smoothed variance that has cancelled found again, by two filters.

    `splits` is whether `given` came from a start that was split.
    """

    def again(series: Series) -> PerRow:
        found = passes.forward(driver, passes.set_up(series, smooths=splits))
        variance = two_filter.smoothed(driver, found, lambda x: x.variance)
        variance = namespace(variance).maximum(variance, 0)
        split = len(found.setup.start.entries)
        return variance + _marginals(driver, found).spread if split else variance

    _, variance = given.smoothed()
    return given._replace(mended=two_filter.mended(variance, given.cancelled(), again, series))


def moments_of_states(
    estimate: Estimate,
    columns: Float[Array, "n d k"],
    P: Squares,
    T: Float[Array, "e d"],
    shift: Float[Array, "n d k"] | float = 0.0,
) -> tuple[Float[Array, "n e"], Float[Array, "n e e"]]:
    """Of Tx, if x has the mean columns·combination + shift, and the covariance P given δ."""
    xp = namespace(columns)
    open = estimate.leaves_open(T @ columns, (abs(T) @ abs(columns)).astype(T.dtype))
    m = T @ (columns @ estimate.combination + shift)
    weights = estimate.weights.reshape(-1, 1, m.shape[-1])
    P = T @ P @ T.T + (m * weights)[..., 1:] @ m[..., 1:].mT
    diagonal = xp.eye(len(T), dtype=bool)[None]
    P = xp.where(diagonal & (P < 0), 0, (P + P.mT) / 2)
    return m[..., 0], _with_infinities(P, open)


def _with_infinities(P: Array, open: Bool[Array, "*n d"]) -> Array:
    """A value of infinite variance has no covariance with another."""
    xp = namespace(P)
    diagonal = xp.eye(P.shape[-1], dtype=bool).reshape(*[1] * (P.ndim - 2), *P.shape[-2:])
    either = open[..., :, None] | open[..., None, :]
    return xp.where(either, xp.where(diagonal, xp.inf, xp.nan), P)


@full_precision()
def states(driver: Driver, series: Series, T: Float[Array, "e d"]) -> tuple[Scalar, PyTree]:
    """The log likelihood; and the moments of Tx at each row, from m + Pr and P − PNP."""
    xp = namespace(series.y)
    found = passes.forward(driver, passes.set_up(series, smooths=True))

    def read(chunk: Chunk, later: Message, _: Message) -> PyTree:
        m, P = chunk.filtered
        smoothed = P - P @ later.N @ P
        before, after = (xp.diagonal(x, 0, 1, 2) for x in (P, smoothed))
        lost = (largest_cancellation(P.dtype) * after < before).any(1)
        return ((m, smoothed, P @ later.r, lost[:, None, None]),)

    def again(found: Forward) -> Squares:
        return two_filter.smoothed(driver, found, lambda x: x.covariance)

    _, (each,) = passes.backward(driver, found, read)
    m, P, shift, lost = driver.joined(each, len(series.y))
    P = two_filter.mended(P, lost, again, found)
    return found.log_likelihood, moments_of_states(found.solution.estimate, m, P, T, shift)


@full_precision()
def last_state(driver: Driver, series: Series, T: Float[Array, "e d"]) -> tuple[Scalar, PyTree]:
    """The same at the last row, which needs no backward pass."""
    found = passes.forward(driver, passes.set_up(series, smooths=True))
    return found.log_likelihood, _last(found, T)


def _last(found: Forward, T: Float[Array, "e d"]) -> tuple[Array, Array]:
    return at(moments_of_states(found.solution.estimate, *at(found.last, None), T), 0)


@full_precision()
def _carry_row(product: Square, row: PyTree) -> tuple[Square, Square]:
    (F,), (fresh,) = row
    product = F @ product + fresh
    return product, product


@full_precision()
def joint_covariance(driver: Driver, series: Series, chosen: Int[Array, " m"]) -> Array:
    """The smoothed covariance of Hx between some missing rows, which are given in order.

    For a row s before t it is (h − Nc)ₜᵀ·Φ·cₛ, where Φ is the product of the filter's closed-loop
    transitions (I − gain·hᵀ)A from s to t.
    """
    xp = namespace(series.y)
    found = passes.forward(driver, passes.set_up(series, smooths=True))
    length, size = found.setup.rows.H.shape

    def read(chunk: Chunk, later: Message, _: Message) -> PyTree:
        h, c = chunk.rows.H[:, :, None], chunk.innovation.cross[:, :, None]
        closed_loop = chunk.A - (c * chunk.innovation.precision[:, None, None]) @ (h.mT @ chunk.A)
        columns = chunk.innovation.mean + _later_terms(chunk, later)[0]
        return closed_loop, ((h - later.N @ c)[:, :, 0], columns)

    def multiply(product: Square, closed_loop: Squares, restarts: Array) -> PyTree:
        fresh = restarts[:, None, None]
        rows = (xp.where(fresh, 0, closed_loop),), (xp.where(fresh, closed_loop, 0),)
        product, products = driver.linear(product, rows, step=_carry_row, reverse=False)
        return product, (products,)

    _, (closed_loops, each) = passes.backward(driver, found, read)
    readers, columns = (x[chosen] for x in driver.joined(each, length))
    restarts = driver.chunks(xp.isin(xp.arange(length) - 1, chosen), size, series.unpadded)
    zero = xp.zeros((size, size), readers.dtype)
    _, (products,) = driver.loop(multiply, zero, closed_loops, restarts)
    crosses = found.innovation.cross[chosen]
    index = xp.arange(len(chosen))

    def again(given: tuple[Forward, Array]) -> Array:
        found, chosen = given
        return two_filter.smoothed(driver, found, lambda x: x.reader)[chosen]

    variances = (readers * crosses).sum(1)
    lost = largest_cancellation(variances.dtype) * variances < found.innovation.variance[chosen]
    readers = two_filter.mended(readers, lost[:, None], again, (found, chosen))

    def one_row(carried: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        j, product, cross, reader = row
        carried = xp.where((index == j)[:, None], cross[None], carried @ product.T)
        return carried, carried @ reader

    rows = index, driver.joined(products, length)[chosen], crosses, readers
    _, lower = folding(one_row, xp.zeros_like(crosses), rows)
    matrix = xp.where(index[:, None] == index[None], xp.maximum(lower, 0), lower + lower.T)
    weights = found.solution.estimate.weights[None, 1:]
    matrix = matrix + (columns[:, 1:] * weights) @ columns[:, 1:].T
    return _with_infinities(matrix, undetermined(found)[chosen])
