"""Products and solves with the covariance of the rows, for many columns at once, in O(n).

The filter's covariance recursion does not depend on y. So it runs once, and gives each row's
c = Ph and the variance S of its innovation. What is left for a column is linear: carry a state by
A, read it along h, and add to it along c. Going backward, h and c change places.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._linalg.products import full_precision, product
from .._linalg.trees import namespace
from .drivers import Driver
from .series import Open, Series
from .steps import PerRow

Columns = Float[Array, "n k"]
States = Float[Array, "d k"]
Weights = tuple[PerRow | float, PerRow | float]
"""Of a row's own entry of the column, and of what the row reads from the state."""


class Gains(NamedTuple):
    """The covariance recursion's results."""

    cross: Float[Array, "n d"]
    variance: PerRow
    """hᵀPh, given the earlier rows."""
    noise: PerRow
    precision: PerRow
    """1/S; or 0 for a row that is missing, or that the earlier rows determine."""
    mask: PerRow | None = None
    """Multiplies each row's output. Where it is 0, the row's entries are not read either."""

    @property
    def errors(self) -> Weights:
        """What the filter feeds to the state: the innovation over its variance."""
        return self.precision, -self.precision


def _exchange(x: States, reads: Array, adds: Array, weights: PyTree, b: Array) -> PyTree:
    """A row gives out one weighted sum of b and what it reads, and feeds another to the state."""
    output, feed, mask = weights
    b = jnp.where(mask == 0, 0, b)
    read = product(reads[None], x)[0]
    fed = feed[0] * b + feed[1] * read
    return x + adds[:, None] * fed[None], output[0] * b + output[1] * read


def _forward_row(x: States, row: PyTree) -> PyTree:
    (A, h, cross, weights), (b, disturbance) = row
    x = product(A, x) if disturbance is None else product(A, x) + disturbance
    return _exchange(x, h, cross, weights, b)


def _backward_row(x: States, row: PyTree) -> PyTree:
    (A, h, cross, weights), (b, _) = row
    x, output = _exchange(x, cross, h, weights, b)
    return product(A.T, x), output


@full_precision()
def sweep(
    driver: Driver,
    series: Series,
    gains: Gains,
    b: Columns,
    *,
    output: Weights,
    feed: Weights,
    reverse: bool = False,
    first: States | None = None,
    disturbances: Callable[[PerRow, Open, Array], Float[Array, "n d k"]] | None = None,
) -> Columns:
    """Every row's output, from the state `first`, or 0.

    disturbances(dt, open, indices of the rows) is what each step adds to the state.
    """
    xp = namespace(series.dt, b)
    length, size = gains.cross.shape
    mask = 1.0 if gains.mask is None else gains.mask
    weights = (output[0] * mask, output[1] * mask), feed, mask
    weights = jax.tree.map(lambda x: x + xp.zeros_like(gains.noise), weights)
    H = xp.broadcast_to(series.H, (length, size))
    rows = series.dt, series.open, xp.arange(length, dtype=xp.int32), (H, gains.cross, weights), b

    def visit(x: States, chunk: PyTree) -> tuple[States, PyTree]:
        dt, open, index, others, b = chunk
        driving = b, disturbances and disturbances(dt, open, index)
        rows = (series.transitions(dt, open)[0], *others), driving
        step = _backward_row if reverse else _forward_row
        x, outputs = driver.linear(x, rows, step=step, reverse=reverse)
        return x, (outputs,)

    first = xp.zeros((size, b.shape[1]), b.dtype) if first is None else first
    chunks = driver.chunks(rows, size, series.unpadded)
    _, (outputs,) = driver.loop(visit, first, chunks, reverse=reverse)
    return driver.joined(outputs, length)


def root(x: PerRow) -> PerRow:
    """√x, with a slope of 0 where x is 0."""
    xp = namespace(x)
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, 1)), 0)


def whiten(driver: Driver, series: Series, gains: Gains, b: Columns) -> Columns:
    """L⁻¹b, where LLᵀ is the covariance: the innovations over their standard deviations."""
    scale = root(gains.precision)
    return sweep(driver, series, gains, b, output=(scale, -scale), feed=gains.errors)


def unwhiten(driver: Driver, series: Series, gains: Gains, z: Columns) -> Columns:
    """Lz."""
    scale = root(gains.precision)
    deviation = scale * (gains.variance + gains.noise)
    return sweep(driver, series, gains, z, output=(deviation, 1.0), feed=(scale, 0.0))


def solve(driver: Driver, series: Series, gains: Gains, b: Columns) -> Columns:
    """(LLᵀ)⁻¹b."""
    errors = gains.errors
    innovations = sweep(driver, series, gains, b, output=(1.0, -1.0), feed=errors)
    return sweep(driver, series, gains, innovations, output=errors, feed=errors, reverse=True)


def multiply(driver: Driver, series: Series, prior: Gains, b: Columns) -> Columns:
    """(K + noise)·b, from the gains of a filter that saw nothing. So K may be singular."""
    given = driver, series, prior, b
    lower = sweep(*given, output=(prior.variance + prior.noise, 1.0), feed=(1.0, 0.0))
    return lower + sweep(*given, output=(0.0, 1.0), feed=(1.0, 0.0), reverse=True)


def prior_mean(driver: Driver, series: Series, gains: Gains) -> PerRow:
    """Hx at each row, for a state that starts at its mean and meets no noise."""
    given = driver, series, gains, 0 * series.dt[:, None]
    return sweep(*given, output=(0.0, 1.0), feed=(0.0, 0.0), first=series.mean[:, None])[:, 0]
