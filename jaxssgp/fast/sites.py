"""The likelihood of B·k(t, t′) at S sites or labels, of which any may be missing at any time.

The state is k's state at each site, so A is k's own for all of them, Q is k's times B, and a row
reads one entry. Each time's rows collapse to one for each site. So the work that the row filter
does for every row, on A, Q and H and their gradients, is done once a time or not at all.

The times and the inputs must be concrete. The kernel must be a product as for `panels`, in which k
has a small state. The method gives way if a row has no noise, or if an update would cancel.
"""

import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .. import tracers
from .._linalg.products import matmul, product
from .._linalg.trees import at, even_split, folded, inner_product, zero_padded
from .._xla.batching import masked_scan, varying_like
from .._xla.native import native_call
from ..dynamics.process import Problem
from ..kalman.steps import Observation
from ..kalman.two_filter import largest_cancellation
from ..kernels import reading as kernels
from ..kernels.hooks import KernelHooks, column_specs_of
from . import steps
from .block_diagonal import Unrolled
from .cells import Cells, distinct
from .panels import covariance_between
from .plan import Path
from .steps import Belief, Innovation, Message, Scalar
from .tiles import Matrix, Vector, total

Between = Float[Array, "S S"]
_CHUNK_LENGTH = 56


class Time(NamedTuple):
    """One time's step and cells. The first entry of k's state is the one that is observed."""

    A: Float[Array, "d d"]
    Q: Float[Array, "d d"]
    y: Float[Array, " S"]
    weight: Float[Array, " S"]
    """The noise's precision; 0 for an empty cell."""

    @property
    def transition(self) -> Unrolled:
        return Unrolled(tuple(tuple(row) for row in self.A))

    def cells(self) -> tuple[Between, Observation]:
        """Which site each cell reads, and its observation."""
        seen = self.weight > 0
        noise = 1 / jnp.where(seen, self.weight, 1)
        threshold = jnp.where(seen, 0, jnp.inf).astype(noise.dtype)
        return jnp.eye(len(seen), dtype=noise.dtype), Observation(self.y, noise, threshold)

    def reading(self, site: Float[Array, " S"]) -> Vector:
        return Vector((site, *[None] * (len(self.A) - 1)))


def _filter(B: Between, before: Belief, time: Time) -> tuple[Belief, tuple[Belief, Innovation]]:
    A = time.transition
    Q = Matrix.build(len(time.A), lambda i, j: time.Q[i, j] * B, True)
    predicted = Belief(A.apply(before.mean), A.complete(A.right(before.covariance)) + Q)

    def update(belief: Belief, cell: tuple[Array, Observation]) -> tuple[Belief, Innovation]:
        return steps.update(belief, time.reading(cell[0]), cell[1], refine=False)

    after, innovations = lax.scan(update, predicted, time.cells())
    return after, (before, innovations)


def _adjoint(B: Between, later: tuple[Message, Between], given: PyTree) -> PyTree:
    """The message before a time, the gradient in B so far, and that in the `Time`."""
    time, ((m, P), innovations) = given

    def update(message: Message, cell: PyTree) -> PyTree:
        (site, observation), innovation = cell
        message, terms = steps.update_backward(message, time.reading(site), observation, innovation)
        return message, (terms.u, terms.D)

    cells = time.cells()
    (r, N), (u, D) = lax.scan(update, later[0], (cells, innovations), reverse=True)
    earlier, NA = steps.predict_backward(Message(r, N), time.transition)
    # As in `adjoint`, ∂A = r(m + PAᵀr)ᵀ − NAP and ∂Q = (rrᵀ − N)/2, here summed over the sites.
    smoothed = m + P.apply(earlier.r)
    in_Q = (r.outer(r, symmetric=True) - N) * jnp.asarray(0.5, B.dtype)
    entries = range(len(time.A))

    def in_A(i: int, j: int) -> Scalar:
        terms = total(NA[i, s] * P[j, s] for s in entries).sum(0)
        return (r.parts[i] * smoothed.parts[j] - terms).sum()

    in_time = Time(
        jnp.array([[in_A(i, j) for j in entries] for i in entries]),
        jnp.array([[(in_Q[i, j] * B).sum(0).sum() for j in entries] for i in entries]),
        -u,
        0.5 * (D - u * u) * cells[1].noise ** 2,
    )
    in_B = later[1] + total(time.Q[i, j] * in_Q[i, j] for i in entries for j in entries)
    return (earlier, in_B), in_time


def _forward(B: Between, chunks: Time, wanted: Array) -> tuple[Scalar, Belief]:
    """The log likelihood, and the state before each chunk."""
    zeros = Vector((jnp.zeros_like(B[0]),) * chunks.A.shape[-1])
    start = Belief(zeros, zeros.outer(zeros, symmetric=True))

    def loop(B: Between, start: Belief, chunks: Time, wanted: Array) -> PyTree:
        def chunk(before: Belief, times: Time) -> PyTree:
            after, (_, found) = lax.scan(functools.partial(_filter, B), before, times)
            return after, (before, found.mean, found.precision)

        return masked_scan(chunk, varying_like(start, B), chunks, wanted)[1]

    starts, mean, precision = native_call(loop, B, start, chunks, wanted)
    seen = chunks.weight > 0
    logs = jnp.log(jnp.where(seen, precision / (2 * math.pi), 1))
    value = 0.5 * jnp.sum(logs - precision * (chunks.y - mean) ** 2)
    # An update keeps the share noise/S of a variance, and loses as many digits as that is small.
    accurate = chunks.weight <= largest_cancellation(B.dtype) ** 0.75 * precision
    return tracers.nan_unless(value, accurate.all()), starts


@jax.custom_jvp
def _log_likelihood(B: Between, chunks: Time, wanted: Array) -> Scalar:
    return _forward(B, chunks, wanted)[0]


@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    B, chunks, wanted = primals
    value, starts = _forward(*primals)

    def loop(B: Between, starts: Belief, chunks: Time, wanted: Array) -> PyTree:
        def chunk(later: PyTree, given: tuple[Belief, Time]) -> PyTree:
            kept = lax.scan(functools.partial(_filter, B), *given)[1]
            return lax.scan(functools.partial(_adjoint, B), later, (given[1], kept), reverse=True)

        last = varying_like((Message.empty(at(starts, 0)), jnp.zeros_like(B)), B)
        (_, in_B), in_chunks = masked_scan(chunk, last, (starts, chunks), wanted, reverse=True)
        return in_B, in_chunks

    gradient = native_call(loop, B, starts, chunks, wanted)
    return value, inner_product(gradient, tangents[:2], value)


def _steps_in_time(kernel: KernelHooks, dt: Float[Array, " n"]) -> tuple[Array, Array]:
    """A and Q, for a state that is 0 before the first step, and whose first entry is observed."""
    dynamics = kernels.dynamics_of(kernel, dt.dtype)
    A, Q = dynamics(dt)
    Q = Q.at[0].add(matmul(matmul(A[0], dynamics.initial()), A[0].T))
    # Householder's reflection takes h to a multiple of the first axis.
    h = dynamics.observation()
    v = h.at[0].add(jnp.copysign(jnp.linalg.norm(h), h[0]))
    T = jnp.eye(len(h), dtype=h.dtype) - 2 * jnp.outer(v, v) / matmul(v, v)
    reflected = jax.vmap(lambda X: product(product(T, X), T))
    return reflected(A), reflected(Q) * matmul(h, h)


def log_likelihood(path: Path, problem: Problem) -> Scalar:
    kernel, rows, *_ = cast(kernels.UnbuiltH, problem.process.H)
    of_inputs, of_time = cast(tuple[KernelHooks, KernelHooks], kernels.separated(kernel))
    seen = ~jnp.isnan(problem.y)
    columns = [rows.inputs.column(spec) for spec in column_specs_of(of_inputs)]
    label, examples = distinct(columns, seen, path.width)
    B, known = covariance_between(of_inputs, at(rows, examples), problem.y.dtype)
    cells = Cells.of(path, problem, label)

    y, noise = jnp.where(seen, problem.y, 0), problem.noises()
    weight = jnp.where(seen & (noise > 0), 1 / jnp.where(seen & (noise > 0), noise, 1), 0)
    weights = cells.sums(weight)
    means = cells.sums(weight * y) / jnp.where(weights > 0, weights, 1)
    # A cell's rows are their weighted mean, and departures from it that the process does not touch.
    departures = jnp.sum(weight * (y - means.reshape(-1)[cells.places]) ** 2)
    logs = [jnp.log(jnp.where(x > 0, x / (2 * math.pi), 1)).sum() for x in (weight, weights)]
    rest = 0.5 * (logs[0] - logs[1] - departures)

    count, size = even_split(len(cells.dt), _CHUNK_LENGTH)
    times = Time(*_steps_in_time(of_time, cells.dt), means, weights)
    chunks = folded(zero_padded(times, count * size), count, size)
    wanted = lax.cummax((chunks.weight > 0).any((1, 2)).astype(jnp.int32), reverse=True) > 0
    value = _log_likelihood(B, chunks, wanted) + rest
    return tracers.nan_unless(value, known & cells.fits & ((weight > 0) == seen).all())
