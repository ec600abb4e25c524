"""The two passes over a series: the filter forward, and the message back."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._linalg.trees import at, frozen, joined, namespace
from . import start as vague
from .drivers import Chunks, Driver
from .series import Open, Series, Squares, exact_threshold, observations, usual_step, variance_seen
from .start import Solution, Start
from .steps import (
    Belief,
    Innovation,
    Message,
    Observation,
    PerRow,
    Scalar,
    Square,
    errors,
    log_densities,
)

_LAGS = 5


class Rows(NamedTuple):
    """Every array has one entry for each row."""

    dt: PerRow
    open: Open
    H: Float[Array, "n d"]
    observation: Observation


class Setup(NamedTuple):
    """A series, ready for the filter."""

    series: Series
    rows: Rows
    start: Start
    nominal: Square
    """What the associative driver filters each run from. It is 0 unless some row is nearly exact,
    since such a row cannot be filtered from a point."""


class Chunk(NamedTuple):
    """What the filter made of some rows."""

    rows: Rows
    A: Squares
    first: Belief
    """Before the first row's prediction."""
    filtered: Belief
    innovation: Innovation


class Forward(NamedTuple):
    """The filter's results. Their means are in the start's columns, not yet combined."""

    setup: Setup
    innovation: Innovation
    solution: Solution
    log_likelihood: Scalar
    last: Belief
    kept: Chunks
    """Each `Chunk` if the driver stores them, and otherwise only its rows and its first belief."""


def set_up(series: Series, *, smooths: bool = False, with_floor: bool = False) -> Setup:
    """With the start split, and the guards that tell a tiny variance from rounding error.

    The host splits off whatever is vague. A program must carry a column for each entry of the
    state, or none. So it splits a start that is seldom vague only if it `smooths` variances.

    `with_floor` gives a noise of rounding's size to each row that a step adds less than that to. A
    Cholesky factor of such rows would otherwise divide by pivots that are rounding error.
    """
    xp = namespace(series.y)
    transitions, H, dt, noise = frozen((series.transitions, series.H, series.dt, series.noise))
    usual = usual_step(dt)
    ratio = xp.maximum(xp.maximum(dt, 0).sum() / xp.where(usual > 0, usual, 1), 1)
    lags = usual * ratio ** np.linspace(0, 1, _LAGS, dtype=dt.dtype)
    lags = xp.concatenate([lags, xp.stack([0 * usual, dt.max()])])
    open = None if series.open is None else xp.ones((len(lags), series.open.shape[1]), dt.dtype)
    A, Q = transitions(lags, open)
    splits = xp is np or smooths or series.flat is not None
    start = vague.split(series, A, Q[0]) if splits else vague.whole(series)
    typical = A[-1] @ frozen(start.belief.covariance) @ A[-1].T + Q[-1]
    threshold = exact_threshold(H, dt, typical, Q[0], series.stationary)
    observation = observations(series.y, series.noise, threshold, (noise < 0).any())
    gained = variance_seen(H, Q[0])
    # With two entries the first update is exact, so the second one's error is not magnified.
    if with_floor and len(typical) > 2:
        floor = xp.where(gained < 4 * threshold, 4 * threshold, 0)
        low = (noise < floor) & ~xp.isnan(series.y)
        # A row that the past fixes then has a variance of up to twice the floor.
        observation = observation._replace(
            noise=xp.where(low, floor, observation.noise),
            threshold=xp.where(low, 3 * floor, observation.threshold),
        )
    eps = float(jnp.finfo(dt.dtype).eps)
    nearly_exact = ((abs(noise) <= eps**0.5 * gained) & ~xp.isnan(series.y)).any()
    nominal = xp.where(nearly_exact, eps ** (1 / 3) * typical, 0)
    every_H = xp.broadcast_to(series.H, (len(dt), len(typical)))
    return Setup(series, Rows(series.dt, series.open, every_H, observation), start, nominal)


def _filter_chunk(driver: Driver, setup: Setup, first: Belief, rows: Rows) -> tuple[Belief, Chunk]:
    A, Q = setup.series.transitions(rows.dt, rows.open)
    last, found = driver.filter(first, (A, Q, rows.H, rows.observation), setup.nominal)
    return last, Chunk(rows, A, first, *found)


def forward(driver: Driver, setup: Setup, *, goes_back: bool = True) -> Forward:
    """Filter every row, and then solve for the vague part of the start."""
    series, rows, start, _ = setup
    length, size = rows.H.shape
    stores = goes_back and driver.stores(length, size)

    def visit(first: Belief, rows: Rows) -> tuple[Belief, PyTree]:
        last, chunk = _filter_chunk(driver, setup, first, rows)
        # What the data cannot tell apart stays large in these terms, and cancels in their sum.
        terms = (rows.H**2 * chunk.filtered.covariance.diagonal(0, 1, 2)).sum(1)
        return last, ((chunk.innovation, terms), chunk if stores else (first, rows))

    last, (each, kept) = driver.loop(
        visit, start.belief, driver.chunks(rows, size, series.unpadded)
    )
    innovation, terms = driver.joined(each, length)
    rounding = float(jnp.finfo(series.y.dtype).eps) * terms
    solution = vague.solve(start, errors(rows.observation.y, innovation.mean), innovation.precision)
    mean = innovation.mean @ solution.estimate.combination[:, 0]
    value = log_densities(rows.observation, mean, innovation.variance, rounding).sum()
    value = value - (solution.squares + solution.log_determinant) / 2
    return Forward(setup, innovation, solution, value, last, kept)


def recalled(driver: Driver, found: Forward, kept: PyTree) -> Chunk:
    """The chunk, which is filtered again if it was not stored."""
    return kept if isinstance(kept, Chunk) else _filter_chunk(driver, found.setup, *kept)[1]


def read_filter(driver: Driver, found: Forward, read: Callable[[Chunk], PyTree]) -> PyTree:
    """read(chunk), which has an entry for each row, over all the rows."""

    def visit(_: None, kept: PyTree) -> tuple[None, PyTree]:
        return None, (read(recalled(driver, found, kept)),)

    _, (results,) = driver.loop(visit, None, found.kept)
    return driver.joined(results, len(found.setup.rows.dt))


def backward(
    driver: Driver, found: Forward, read: Callable[[Chunk, Message, Message], tuple[PyTree, ...]]
) -> tuple[Message, tuple[Chunks, ...]]:
    """The message about the first state, and the results of read(chunk, later, message).

    At each row, `later` is the message from the rows after it, and `message` has that row in it
    too. Both are in combined columns, as are the chunk's innovations, but not its beliefs.
    """
    combination = found.solution.estimate.combination

    def visit(message: Message, kept: PyTree) -> tuple[Message, PyTree]:
        chunk = recalled(driver, found, kept)
        innovation = chunk.innovation._replace(mean=chunk.innovation.mean @ combination)
        rows = chunk.A, chunk.rows.H, chunk.rows.observation, innovation
        earlier, messages = driver.smooth(message, rows)
        return earlier, read(chunk._replace(innovation=innovation), *messages)

    xp = namespace(combination)
    empty = Message(*map(xp.zeros_like, found.setup.start.belief))
    return driver.loop(visit, empty, found.kept, reverse=True)


def before_each(first: PyTree, after: PyTree) -> PyTree:
    """The value before each row, from that before the first and those after each."""
    return joined(at(first, None), at(after, slice(-1)))
