"""The smoother's answer at any times.

A query is a missing row in a replay of its segment, unless the rows beside it were kept whole.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linalg.tiles import Vector
from .._linalg.trees import at, choose
from .._xla.hints import computed_apart
from ..statespace import steps
from . import smoothing
from .base import Solver
from .process import joined_observations
from .smoother import Answer, Moments, Smoother, corrected, replay_with_care
from .smoothing import Estimate, RowStates
from .system import Rows, System

# A replay has room for more queries than a segment has on average, so that few need two.
_ROOM = 1.3


class Queries(NamedTuple):
    """In time order, with those that are not wanted last."""

    index: Int[Array, " m"]
    """How many rows are at or before each."""
    since: Float[Array, " m"]
    """The time since the last of those rows, or since the start."""
    until: Float[Array, " m"]
    """The time to the next row; 0 if there is none."""
    step: Float[Array, " m"]
    """The time since the query before."""
    H: Vector | None
    wanted: Bool[Array, " m"]


class _Batch(NamedTuple):
    """Neighbouring queries in one segment, which share a replay."""

    segment: Int[Array, ""]
    first: Int[Array, ""]
    count: Int[Array, ""]


def answer(
    solver: Solver, smoother: Smoother, queries: Queries, *, careful: bool, every_query: bool
) -> Answer:
    """Hx at each query. The cost grows with the number of segments that hold a query.

    With `every_query` these are not one batch of many, so their number tells how dense they are.
    """
    count, length = smoother.segments.dt.shape
    total = len(queries.index)
    room = length
    states = smoother.kept if isinstance(smoother.kept, RowStates) else None
    if every_query and states is None and not solver.plan.block:
        room = min(math.ceil(_ROOM * total / count / 8) * 8, 2 * length)
    unpadded = smoother.segments.unpadded
    last = count - 1 if unpadded is None else jnp.sum(unpadded[:, 0], dtype=jnp.int32) - 1
    segment = jnp.minimum(queries.index // length, last)
    most_batches = min(total, count + total // room)
    batches, batch, rank = _batches(segment, queries.wanted, room, most_batches)
    roomy = jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], room, 0)]), queries)

    def merged(rows: Rows, constants: tuple[System, Queries], batch: _Batch) -> Rows:
        system, queries = constants
        return _merged(system, rows, *_queries_of(queries, batch, length, room))

    def replay(constants: tuple[Smoother, Queries], batch: _Batch) -> Estimate:
        smoother, queries = constants
        system = smoother.system
        own, positions = _queries_of(queries, batch, length, room)
        data = at(smoother.segments._replace(unpadded=None), batch.segment)
        start, message = at(smoother.checkpoints(), batch.segment)
        rows = _merged(system, data, own, positions)
        found = solver.replay(solver.passes.marginals, system, start, message, rows).outputs
        return at(found, positions).at_missing_rows()

    def again(smoother: Smoother, queries: Queries) -> Moments:
        wanted = jnp.zeros(most_batches, bool).at[batch].max(doubtful)
        constants = smoother.system, queries
        items = batches.segment, batches
        read = smoothing.read_smoothed
        found = replay_with_care(solver, smoother, constants, merged, items, wanted, read)
        return at(found, (batch, position))

    size = smoother.system.dynamics.dim
    if states is None:
        numbers = 4 * (length + room) * size
        found = solver.map_replays(replay, (smoother, roomy), batches, batches.count > 0, numbers)
        estimate = at(found, (batch, rank))
    else:
        between = functools.partial(_between, smoother.system, states)
        estimate = computed_apart(solver.map(between, queries, 4 * size**2))
    doubtful = smoother.doubts(estimate, smoother.vagueness[segment]) & queries.wanted
    position = jnp.clip(queries.index - segment * length, 0, length) + rank
    quick = Answer(estimate.mean, estimate.variance, doubtful)
    return corrected(quick, again, smoother, roomy) if careful else quick


def _between(system: System, states: RowStates, query: Queries) -> Estimate:
    """Bring the belief forward from the row before, and the message back from the row after."""
    dynamics = system.dynamics
    index = query.index
    rows = len(jax.tree.leaves(states)[0])
    state = choose(index > 0, at(states.after, jnp.maximum(index - 1, 0)), system.initial)
    message = at(states.before, jnp.minimum(index, rows - 1))
    message = choose(index < rows, message, jax.tree.map(jnp.zeros_like, message))
    m, P = dynamics.predict(state, query.since)
    (r, N), _ = steps.predict_backward(message, dynamics.transition(query.until, None)[0])
    H = dynamics.observation() if query.H is None else query.H
    cross = P.apply(H)
    variance = H.dot(cross)
    smoothed = jnp.maximum(variance - cross.dot(N.apply(cross)), 0)
    return Estimate(H.dot(m) + cross.dot(r), smoothed, variance)


def _batches(
    segment: Int[Array, " m"], wanted: Bool[Array, " m"], room: int, most: int
) -> tuple[_Batch, Int[Array, " m"], Int[Array, " m"]]:
    """The batches, and for each query its batch and its rank there."""
    index = jnp.arange(len(segment), dtype=jnp.int32)
    opens = segment != jnp.pad(segment[:-1], (1, 0), constant_values=-1)
    rank = (index - lax.cummax(jnp.where(opens, index, 0))) % room
    batch = jnp.maximum(jnp.cumsum((rank == 0) & wanted, dtype=jnp.int32) - 1, 0)
    counts = jnp.zeros(most, jnp.int32).at[batch].add(wanted, indices_are_sorted=True)
    first = jnp.cumsum(counts, dtype=jnp.int32) - counts
    return _Batch(segment[jnp.minimum(first, len(segment) - 1)], first, counts), batch, rank


def _queries_of(
    queries: Queries, batch: _Batch, length: int, room: int
) -> tuple[Queries, Int[Array, " room"]]:
    """A batch's queries, and their places among its rows. Spare room goes at the end."""
    own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, batch.first, room), queries)
    rank = jnp.arange(room, dtype=jnp.int32)
    own = own._replace(wanted=rank < batch.count)
    return own, jnp.where(own.wanted, own.index - batch.segment * length, length) + rank


def _merged(system: System, rows: Rows, queries: Queries, positions: Int[Array, " room"]) -> Rows:
    """One segment's rows, with the queries among them as missing rows."""
    length = len(rows.dt)
    room = len(positions)
    place = jnp.arange(length + room, dtype=jnp.int32)
    earlier = jnp.sum(positions[:, None] < place[None, :], axis=0, dtype=jnp.int32)
    query = jnp.minimum(earlier, room - 1)
    row = jnp.minimum(place - earlier, length - 1)
    is_query = positions[query] == place
    follows_query = jnp.pad(is_query[:-1], (1, 0))
    spare = is_query & ~queries.wanted[query]

    to_query = jnp.where(follows_query, queries.step[query], queries.since[query])
    to_row = jnp.where(follows_query, queries.until[jnp.maximum(earlier - 1, 0)], rows.dt[row])
    dt = jnp.where(spare, 0, jnp.where(is_query, to_query, to_row))
    # A row's guard goes by its own step, not by the part of it that a query leaves.
    merged = at(rows._replace(resolution=system.exact_threshold(rows), H=None), row)
    merged = merged._replace(dt=dt, y=jnp.where(is_query, jnp.nan, merged.y))
    if merged.open is not None:
        merged = merged._replace(open=choose(spare, jnp.ones_like(merged.open), merged.open))
    if rows.H is None and queries.H is None:
        return merged
    both = joined_observations(system.dynamics, (rows.H, length), (queries.H, room))
    return merged._replace(H=at(both, jnp.where(is_query, length + query, row)))
