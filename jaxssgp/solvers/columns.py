"""Products and solves with the covariance of the rows, for many columns at once, in O(n).

The filter's covariance recursion does not depend on y. So it runs once, and gives each row's
c = PHᵀ and the variance S of its innovation. What is left for a column is linear: carry a state by
A, read it along H, and add to it along c. Going backward, H and c change places.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg.tiles import Vector
from .._xla.batching import varying_like
from .._xla.native import native_call
from ..statespace.dynamics import Dynamics
from . import filtering
from .base import Solver
from .system import Rows, System

PerRow = Float[Array, " n"]
Columns = Float[Array, "n k"]
Weights = tuple[PerRow | float, PerRow | float]
"""Of a row's own entry of the column, and of what the row reads from the state."""


class Gains(NamedTuple):
    """The covariance recursion's results."""

    dynamics: Dynamics
    dt: PerRow
    open: Float[Array, "n slots"] | None
    H: Vector | None
    cross: Vector
    variance: PerRow
    """HPHᵀ, given the earlier rows."""
    noise: PerRow
    precision: PerRow
    """1/S; or 0 for a row that is missing, or that the earlier rows determine."""
    unpadded: Bool[Array, " n"] | None
    mask: PerRow | None = None
    """Multiplies each row's output. Where it is 0, the row's entries are not read either."""


def gains_of(solver: Solver, system: System, rows: Rows) -> Gains:
    """Of y, only which rows are missing counts."""
    innovation = solver.forward(filtering.innovations, system, rows).outputs
    return Gains(
        dynamics=system.dynamics,
        dt=rows.dt,
        open=rows.open,
        H=rows.H,
        cross=innovation.cross,
        variance=innovation.variance,
        noise=system.observations(rows).noise,
        precision=innovation.precision,
        unpadded=rows.unpadded,
    )


class Recursion(NamedTuple):
    """What the recursion needs at each row."""

    dt: PerRow
    open: Array | None
    H: Vector | None
    cross: Vector
    b: Columns
    output: Weights
    feed: Weights
    mask: PerRow | None = None
    disturbance: Vector | None = None
    """What a forward step adds to each column's state before the row reads it."""

    @staticmethod
    def of(gains: Gains, b: Columns, output: Weights, feed: Weights) -> "Recursion":
        output, feed = jax.tree.map(lambda x: x + jnp.zeros_like(gains.dt), (output, feed))
        return Recursion(gains.dt, gains.open, gains.H, gains.cross, b, output, feed, gains.mask)


def run_chunk(
    dynamics: Dynamics, states: Vector, rows: Recursion, driven: bool, *, reverse: bool = False
) -> tuple[Vector, Columns]:
    """Each row gives out one weighted sum, and feeds another to the state."""

    def loop(
        dynamics: Dynamics, states: Vector, A: PyTree, rows: Recursion
    ) -> tuple[Vector, Columns]:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(states: Vector, item: tuple[PyTree, Recursion]) -> tuple[Vector, Array]:
            A, row = item
            H = dynamics.observation() if row.H is None else row.H

            def one_column(x: Vector, b: Array, disturbance: Vector | None) -> tuple[Vector, Array]:
                x = x if reverse else A.apply(x)
                x = x if disturbance is None else x + disturbance
                read = (row.cross if reverse else H).dot(x)
                x = x + (H if reverse else row.cross) * (row.feed[0] * b + row.feed[1] * read)
                return A.T.apply(x) if reverse else x, row.output[0] * b + row.output[1] * read

            b = row.b if driven else jnp.zeros(states.parts[0].shape[-1], row.b.dtype)
            b = b if row.mask is None else jnp.where(row.mask == 0, 0, b)
            states, outputs = jax.vmap(one_column, -1, -1)(states, b, row.disturbance)
            return states, outputs if row.mask is None else outputs * row.mask

        return lax.scan(step, varying_like(states, (A, rows)), (A, rows), reverse=reverse)

    A, _ = filtering.transitions(dynamics, rows.dt, rows.open)
    return native_call(loop, dynamics, states, A, rows)


def _sweep(
    solver: Solver,
    gains: Gains,
    b: Columns,
    *,
    output: Weights,
    feed: Weights,
    reverse: bool = False,
    first: Vector | None = None,
) -> Columns:
    """`run_chunk` over all the rows, from the state `first`, or 0."""
    rows = Recursion.of(gains, b, output, feed)
    first = gains.dynamics.zeros() if first is None else first
    states = jax.tree.map(lambda x: jnp.repeat(x[..., None], b.shape[1], axis=-1), first)
    visit = functools.partial(run_chunk, reverse=reverse)
    return solver.linear(visit, gains.dynamics, states, rows, gains.unpadded, reverse=reverse)


def root(x: PerRow) -> PerRow:
    """√x, with a slope of 0 where x is 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _errors(gains: Gains) -> Weights:
    """What the filter feeds to the state: the innovation over its variance."""
    return gains.precision, -gains.precision


def whiten(solver: Solver, gains: Gains, b: Columns) -> Columns:
    """L⁻¹b, where LLᵀ is the covariance: the innovations over their standard deviations."""
    scale = root(gains.precision)
    return _sweep(solver, gains, b, output=(scale, -scale), feed=_errors(gains))


def unwhiten(solver: Solver, gains: Gains, z: Columns) -> Columns:
    """Lz."""
    scale = root(gains.precision)
    deviation = scale * (gains.variance + gains.noise)
    return _sweep(solver, gains, z, output=(deviation, 1.0), feed=(scale, 0.0))


def solve(solver: Solver, gains: Gains, b: Columns) -> Columns:
    """(LLᵀ)⁻¹b."""
    errors = _errors(gains)
    innovations = _sweep(solver, gains, b, output=(1.0, -1.0), feed=errors)
    return _sweep(solver, gains, innovations, output=errors, feed=errors, reverse=True)


def multiply(solver: Solver, prior: Gains, noise: PerRow, b: Columns) -> Columns:
    """(K + noise)·b, from the gains of a filter that saw nothing. So K may be singular."""
    lower = _sweep(solver, prior, b, output=(prior.variance + noise, 1.0), feed=(1.0, 0.0))
    return lower + _sweep(solver, prior, b, output=(0.0, 1.0), feed=(1.0, 0.0), reverse=True)


def prior_mean(solver: Solver, gains: Gains, initial: Vector) -> PerRow:
    """Hx at each row, where the state starts at `initial` and meets no noise."""
    nothing = jnp.zeros_like(gains.dt)[:, None]
    return _sweep(solver, gains, nothing, output=(0.0, 1.0), feed=(0.0, 0.0), first=initial)[:, 0]


def predicting(gains: Gains, y: Columns) -> Recursion:
    """The rows of the filter's mean, which give out Hx as the earlier rows predict it."""
    return Recursion.of(gains, y, output=(0.0, 1.0), feed=_errors(gains))


def corrections(solver: Solver, gains: Gains, innovations: Columns) -> Columns:
    """What each row and the later ones add to the prediction of its Hx."""
    # An update keeps the share noise/S of c, so nothing vague enters.
    kept = jnp.where(gains.precision == 0, 1, gains.noise * gains.precision)
    output = gains.variance * gains.precision, kept
    return _sweep(solver, gains, innovations, output=output, feed=_errors(gains), reverse=True)


def smoothed_means(solver: Solver, gains: Gains, y: Columns) -> Columns:
    """Of Hx at every row, for a state whose prior mean is 0. `y` is 0 where it is missing."""
    predicted = _sweep(solver, gains, y, output=(0.0, 1.0), feed=_errors(gains))
    return predicted + corrections(solver, gains, y - predicted)
