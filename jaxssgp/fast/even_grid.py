"""The likelihood on an even grid in O(d) a row, by Chandrasekhar's recursion.

With a stationary start and no missing row, each step changes the predicted covariance by a matrix
of rank one, WMWᵀ. So the filter needs W and never P (Morf, Sidhu and Kailath, 1974). Each state of
a trend adds one to that rank, and `grid_regressors` takes care of its start and of any gaps.

Nothing damps the rounding errors: they act as an error of eps times the prior variance in each
autocovariance. Where that could matter, the result is NaN; see `LARGEST_ERROR`. That rule is set
by undamped terms, and is cautious for others.

The times must be concrete and even to within their own rounding, and all rows must have one H and
one noise variance. A gap is a time of the grid with no value or with several. A trend is any
`Linear` and `Wiener` terms, integrated once at most, with no `start` given.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg.trees import at, even_split, folded, inner_product, unfolded
from .._xla.batching import masked_scan, varying_like
from .._xla.hints import computed_once, first_true
from .._xla.native import native_call
from . import grid_regressors
from .block_diagonal import BlockDiagonal
from .grid_regressors import Design
from .loops import summed
from .steps import Scalar
from .system import Rows, System
from .tiles import Matrix, Vector, total

ColumnErrors = tuple[Float[Array, "*n k"], Float[Array, "*n"]]
"""Each column's error, and the variance that they share."""
_CHUNK_LENGTH = 120
_LEAST_START = 1e-3
LARGEST_ERROR = {4: 1e-2, 8: 5e-9}
"""By the bytes in a float, the most that eps·rows·(prior variance)/(least innovation) may be."""


class GridModel(NamedTuple):
    """What every step shares."""

    A: BlockDiagonal
    H: Vector


class Increment(NamedTuple):
    """The filter before a row. The next predicted covariance exceeds this one by WMWᵀ."""

    m: Vector
    """With a first axis over the columns."""
    G: Vector
    """APHᵀ."""
    W: list[Vector]
    S: Scalar
    M: list[list[Scalar]]


def step(grid: GridModel, now: Increment, y: Float[Array, " k"]) -> tuple[Increment, ColumnErrors]:
    """The filter before the next row, and this row's innovation."""
    A, H = grid
    m, G, W, S, M = now

    @jax.vmap
    def advance(m: Vector, y: Scalar) -> tuple[Vector, Scalar]:
        error = y - H.dot(m)
        return A.apply(m) + G * (error / S), error

    z = [H.dot(w) for w in W]
    AW = [A.apply(w) for w in W]
    Mz = [total(map(lax.mul, row, z)) for row in M]
    next_S = S + total(map(lax.mul, z, Mz))
    next_G = sum((x * factor for x, factor in zip(AW, Mz, strict=True)), G)
    next_W = [x - next_G * (entry / next_S) for x, entry in zip(AW, z, strict=True)]
    next_M = [[x + Mz[i] * Mz[j] / S for j, x in enumerate(row)] for i, row in enumerate(M)]
    next_m, errors = advance(m, y)
    return Increment(next_m, next_G, next_W, next_S, next_M), (errors, S)


def _in_chunks(design: Design, arrays: PyTree) -> tuple[PyTree, Array]:
    """Arrays with a row for each of the design's, and which of their chunks are wanted."""
    length = len(design.inside)
    count, size = even_split(length, _CHUNK_LENGTH)

    def pad(x: Array) -> Array:
        return jnp.pad(x, [(0, count * size - length)] + [(0, 0)] * (x.ndim - 1))

    chunks, inside = folded(jax.tree.map(pad, (arrays, design.inside)), count, size)
    return chunks, inside[:, 0]


def _forward(grid: GridModel, start: Increment, design: Design) -> tuple[ColumnErrors, Increment]:
    """Each row's innovation, and the filter before each chunk."""

    def scan(grid: GridModel, start: Increment, chunks: Array, wanted: Array) -> PyTree:
        def chunk(before: Increment, y: Array) -> tuple[Increment, PyTree]:
            after, innovations = lax.scan(functools.partial(step, grid), before, y)
            return after, (innovations, before)

        return masked_scan(chunk, varying_like(start, grid), chunks, wanted)[1]

    innovations, starts = native_call(scan, grid, start, *_in_chunks(design, design.columns))
    return unfolded(innovations, len(design.inside)), starts


def _backward(
    grid: GridModel, starts: Increment, design: Design, in_innovations: ColumnErrors
) -> tuple[GridModel, Increment, Array]:
    """The gradient in the grid, the start and the columns. Each chunk runs again, and then back."""

    def scan(grid: GridModel, starts: Increment, chunks: PyTree, wanted: Array) -> PyTree:
        def again(now: Increment, y: Array) -> tuple[Increment, Increment]:
            return step(grid, now, y)[0], now

        def row(slopes: tuple[Increment, GridModel], given: PyTree) -> tuple[PyTree, Array]:
            later, so_far = slopes
            now, y, in_innovation = given
            in_grid, in_now, in_y = jax.vjp(step, grid, now, y)[1]((later, in_innovation))
            return (in_now, jax.tree.map(lax.add, so_far, in_grid)), in_y

        def chunk(later: Increment, given: PyTree) -> tuple[Increment, PyTree]:
            before, (y, in_innovations) = given
            rows = lax.scan(again, before, y)[1], y, in_innovations
            (earlier, in_grid), in_y = lax.scan(row, (later, none), rows, reverse=True)
            return earlier, (in_grid, in_y)

        zeros = jax.tree.map(jnp.zeros_like, (at(starts, 0), grid))
        last, none = varying_like(zeros, (grid, starts, chunks))
        return masked_scan(chunk, last, (starts, chunks), wanted, reverse=True)

    chunks = _in_chunks(design, (design.columns, in_innovations))
    in_start, (in_grid, in_columns) = native_call(scan, grid, starts, *chunks)
    return summed(in_grid), in_start, unfolded(in_columns, len(design.inside))


@jax.custom_jvp
def _log_likelihood(grid: GridModel, start: Increment, design: Design) -> Scalar:
    return grid_regressors.score(*_forward(grid, start, design)[0], design)


@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    grid, _, design = primals
    *moved, change = tangents
    innovations, starts = _forward(*primals)

    def score(innovations: ColumnErrors, variances: Array, rest: Scalar) -> Scalar:
        return grid_regressors.score(*innovations, design._replace(variances=variances, rest=rest))

    value, (in_innovations, *in_prior) = jax.value_and_grad(score, (0, 1, 2))(
        innovations, design.variances, design.rest
    )
    gradients = _backward(grid, starts, design, in_innovations), in_prior
    changes = moved, change.columns, change.variances, change.rest
    return value, inner_product(gradients, changes, value)


def _start(grid: GridModel, system: System, Q: Matrix, noise: Scalar, dt: Scalar) -> Increment:
    """With any trend at exactly 0, so that the first step adds its Q and no more."""
    A, H = grid
    dynamics = system.dynamics
    P = system.initial.covariance
    zeros = dynamics.zeros()
    entries, degrees, _ = dynamics.trend()
    rows = jnp.asarray(np.eye(dynamics.dim)[entries], dt.dtype)
    units = [Vector.split(row, dynamics.partition) for row in rows]
    H = functools.reduce(lambda H, unit: H - unit * H.dot(unit), units, H)
    G = A.apply(P.apply(H)).filled(zeros)
    S = H.dot(P.apply(H)) + noise
    # With next to nothing but a trend, the first row would outweigh all others. NaN is not sound.
    S = jnp.where(S > _LEAST_START, S, jnp.nan)
    # A slope counts in each step, whatever the unit of time.
    W = [unit * (1 / dt) if degree else unit for unit, degree in zip(units, degrees, strict=True)]
    duals = [unit * dt if degree else unit for unit, degree in zip(units, degrees, strict=True)]
    zero = jnp.zeros_like(S)
    M = [[-1 / S] + [zero] * len(W)] + [[zero] + [a.dot(Q.apply(b)) for b in duals] for a in duals]
    return Increment(zeros, G, [G, *W], S, M)


def _line_variances(system: System, H: Vector, dt: Scalar) -> Float[Array, " p"]:
    """Of the trends' sum at the start: its level, and its slope in each step if it has one."""
    entries, degrees, heads = system.dynamics.trend()
    weights = H.filled(system.dynamics.zeros()).dense()[heads]
    each = system.initial.covariance.diagonal().dense()[entries] * weights**2
    orders = range(degrees.max() + 1)
    return jnp.stack([jnp.where(degrees == j, each, 0).sum() * dt ** (2 * j) for j in orders])


def _is_sound(start: Increment, design: Design) -> Bool[Array, ""]:
    """Whether rounding is harmless, for variances in units of the least innovation."""
    y = design.columns[:, 0]
    precision = jnp.finfo(start.S.dtype)
    count = design.inside.sum(dtype=y.dtype)
    sound = float(precision.eps) * count * start.S < LARGEST_ERROR[y.dtype.itemsize]
    if not len(design.variances):
        return sound
    # The gradient squares the pivots, of which a slope's grows as the cube of the count.
    bounded = design.variances.max() * count**3 < float(precision.max) ** 0.45
    return sound & bounded & grid_regressors.resolves(y, jnp.ones_like(count))


def log_likelihood(system: System, rows: Rows, gaps: int) -> Scalar:
    """For rows on an even grid that share their H and their noise, and begin at the start.

    All but the system's trend is stationary. Up to `gaps` times may lack a value or have several.
    """
    dynamics = system.dynamics
    first = first_true(~jnp.isnan(rows.y))
    H = dynamics.observation() if rows.H is None else at(rows.H, first)
    noise = system.noise if rows.noise is None else system.noise + rows.noise[first]
    places, dt = grid_regressors.places_of(rows)
    A, Q = computed_once(dynamics.transition(dt))
    grid = GridModel(A, H)
    Q = Q.added_to(system.initial.covariance * jnp.zeros_like(noise))

    # In units of the least innovation, so that no unit of y can make the gradient overflow.
    least = lax.stop_gradient(noise + H.dot(Q.apply(H)))
    unit = jnp.where(least > 0, 1 / least, 1)
    scaled = system.starting(system.initial.scaled(unit))
    y = rows.y * unit**0.5
    design, serves = (
        grid_regressors.with_gaps(y, places, noise * unit, gaps)
        if gaps
        else grid_regressors.without_gaps(y)
    )
    if not dynamics.stationary:
        design = grid_regressors.with_line(design, _line_variances(scaled, H, dt))
    jacobian = jnp.sum(~jnp.isnan(y), dtype=y.dtype) * jnp.log(unit) / 2
    design = design._replace(rest=design.rest + jacobian)

    start = _start(grid, scaled, Q * unit, noise * unit, dt)
    means = jax.tree.map(lambda part: lax.broadcast(part, design.columns.shape[1:]), start.m)
    value = _log_likelihood(grid, start._replace(m=means), design)
    return jnp.where(serves & (least > 0) & _is_sound(start, design), value, jnp.nan)
