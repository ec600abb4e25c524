"""Parallel in time: the series is cut into lanes, which run side by side.

Each lane is first summarised from a nominal state. Joining the summaries by doubling gives every
lane its true first state and last message (Särkkä and García-Fernández, 2021). Then all the lanes
run the ordinary passes at once. Every loop over a lane is a `packed_scan`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._linalg.tiles import Vector, matmul, repartition
from .._linalg.trees import at, folded, joined, map_in_batches, swapped, unfolded, zero_padded
from .._xla.hints import computed_apart
from .._xla.packing import Scanned, packed_scan, scan_both_ways
from ..planning.sizes import LANE_CHUNK, Lanes
from ..statespace import summaries, two_filter
from ..statespace.steps import Belief, Message, Scalar
from ..statespace.summaries import Summary
from . import sharding
from .base import Backward, Checkpoints, Forward, Solver, summed
from .passes import BackwardPass, ForwardPass, LinearPass
from .system import Rows, System


class _Boundaries(NamedTuple):
    starts: Belief
    """The state before each lane."""
    messages: Message | None
    """The message from after each lane."""


class ParallelSolver(Solver):
    def forward(self, visit: ForwardPass, system: System, rows: Rows) -> Forward:
        def on_one_device(axis: str | None, system: System, rows: Rows) -> Forward:
            _, chunks = self._in_lanes(system, rows)
            starts, _ = self._boundaries(axis, system, chunks, None)
            step = functools.partial(visit, system)
            (_, _, outputs), totals = _sweep(step, starts, chunks)
            return Forward(totals, _in_order(outputs, len(rows.dt)))

        given = system.in_lanes(), rows._replace(unpadded=None)
        totals, outputs = sharding.over_time(on_one_device, self.plan.mesh, *given)
        return Forward(totals, at(outputs, slice(len(rows.dt))))

    def backward(
        self,
        visit: BackwardPass,
        system: System,
        rows: Rows,
        reference_scale: Scalar | None = None,
        *,
        segment: int | None = None,
    ) -> Backward:
        def on_one_device(axis: str | None, shared: tuple[System, Scalar], rows: Rows) -> PyTree:
            system, scale = shared
            lanes, chunks = self._in_lanes(system, rows, segment)
            boundaries = self._boundaries(axis, system, chunks, scale)

            def one_group(group: tuple[_Boundaries, Rows]) -> PyTree:
                found = self._both_ways(visit, system, group[0], swapped(group[1]), segment)
                outputs = _in_order(found.outputs)
                return at(found.message, 0), found.totals, outputs, found.checkpoints

            groups = folded((boundaries, swapped(chunks)), lanes.groups, -1)
            messages, totals, outputs, checkpoints = lax.map(one_group, groups)
            shared = sharding.on_first_device(at(messages, 0), axis), summed(totals)
            segments = len(rows.dt) // (segment or 1)
            return shared, (unfolded(outputs, len(rows.dt)), unfolded(checkpoints, segments))

        scale = jnp.ones_like(system.noise) if reference_scale is None else reference_scale
        given = (system.in_lanes(), scale), rows._replace(unpadded=None)
        shared, each = sharding.over_time(on_one_device, self.plan.mesh, *given)
        outputs, checkpoints = each
        return Backward(shared[0], shared[1], at(outputs, slice(len(rows.dt))), checkpoints)

    def _chunk_length(self, system: System) -> int:
        return self.plan.block or self.sizes.lane_chunk_length(system.dynamics.dim)

    def _in_lanes(
        self, system: System, rows: Rows, segment: int | None = None
    ) -> tuple[Lanes, Rows]:
        """The rows, of shape (chunks in a lane, lanes, rows in a chunk)."""
        block = self.plan.block
        chunk = self._chunk_length(system)
        lanes = self.sizes.lanes(system.dynamics.dim, len(rows.dt), segment or chunk, chunk, block)
        padded = rows.padded(lanes.count * lanes.length)
        return lanes, swapped(folded(padded, lanes.count, lanes.length // chunk, chunk))

    def _boundaries(
        self, axis: str | None, system: System, chunks: Rows, reference_scale: Scalar | None
    ) -> _Boundaries:
        """The messages are None without a `reference_scale` to refer them by."""
        dynamics = system.dynamics
        backward = reference_scale is not None
        nominal = system.typical.scaled(system.reference_scale)
        count = chunks.dt.shape[1]
        if count == 1 and axis is None:
            empty = Message.empty(system.initial)
            return at(_Boundaries(system.initial, empty if backward else None), None)

        def extend(summary: Summary, rows: Rows) -> tuple[Summary, None]:
            return jax.vmap(self.passes.summarise, (None, 0, 0))(system, summary, rows), None

        empty = jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), Summary.empty(nominal))
        lanes = packed_scan(extend, empty, chunks).last
        ends = at((Summary.empty(system.initial), Summary.empty(nominal)), None)
        # Joins take a state in scalars only if it is narrow.
        partition = dynamics.partition if system.is_narrow else ((dynamics.dim,),)
        lanes, (before, after) = (_repartitioned(x, partition) for x in (lanes, ends))
        tolerance = None if self.plan.block else system.pivot_tolerance
        nominal = repartition(nominal, partition)
        # Blocks take the stationary covariance out of the state and put it back. For a term that
        # no noise drives, that leaves rounding error where the variance is 0.
        subtracted = system.typical if system.stationary_covariance is not None else nominal
        eps = float(jnp.finfo(dynamics.dtype).eps)
        rounding = repartition(subtracted, partition).covariance.diagonal() * jnp.asarray(
            16 * eps, dynamics.dtype
        )
        join = functools.partial(
            summaries.join, nominal=nominal, rounding=rounding, tolerance=tolerance
        )
        scan = functools.partial(scan_both_ways, join)
        if axis is not None:
            own, _ = scan(lanes, suffixes=False)
            devices = joined(before, lax.all_gather(at(own, -1), axis), after)
            prefixes, suffixes = scan(devices, suffixes=backward)
            index = lax.axis_index(axis)[None]
            before = at(prefixes, index)
            after = at(suffixes, index + 2) if backward else after
        prefixes, suffixes = scan(joined(before, lanes, after), suffixes=backward)
        starts = _repartitioned(at(prefixes.end, slice(-2)), dynamics.partition)
        if reference_scale is None:
            return _Boundaries(starts, None)

        def last_message(later: Summary, end: Belief) -> Message:
            return two_filter.refer(later.message, nominal, end.scaled(reference_scale), tolerance)

        messages = jax.vmap(last_message)(
            at(suffixes, slice(2, None)), at(prefixes.end, slice(1, -1))
        )
        return _Boundaries(starts, _repartitioned(computed_apart(messages), dynamics.partition))

    def _both_ways(
        self,
        visit: BackwardPass,
        system: System,
        boundaries: _Boundaries,
        chunks: Rows,
        segment: int | None,
    ) -> Backward:
        """Along each lane and back.

        Each chunk is filtered again on the way back, unless all that a block needs is stored.
        """
        stores = bool(self.plan.block) and not visit.keeps_covariances

        def forward(state: Belief, rows: Rows) -> tuple[Belief, PyTree]:
            if stores:
                return visit.forward(system, state, rows)
            return self.passes.advance(system, state, rows), None

        def backward(later: Message, item: PyTree) -> tuple[Message, PyTree, PyTree]:
            start, kept, rows = item
            kept = kept if stores else visit.forward(system, start, rows)[1]
            return visit.backward(system, kept, later, rows)

        _, starts, kept = packed_scan(jax.vmap(forward), boundaries.starts, chunks)
        items = starts, kept, chunks
        (first, later, outputs), totals = _sweep(backward, boundaries.messages, items, reverse=True)
        if segment is None:
            return Backward(first, totals, outputs)
        checkpoints = Checkpoints(starts, later).every(segment // chunks.dt.shape[2])
        return Backward(first, totals, outputs, unfolded(swapped(checkpoints)))

    def linear(
        self,
        visit: LinearPass,
        constants: PyTree,
        first: PyTree,
        rows: PyTree,
        unpadded: Bool[Array, " n"] | None,
        *,
        reverse: bool = False,
    ) -> PyTree:
        """A lane is summarised by where it takes the states 0, and by its linear part."""
        partition = tuple(part.shape[:-1] for part in first.parts)
        dense = jax.vmap(Vector.dense, -1, -1)
        split = jax.vmap(functools.partial(Vector.split, partition=partition), -1, -1)
        start = dense(first)
        length = len(jax.tree.leaves(rows)[0])
        chunk = LANE_CHUNK
        lanes = self.sizes.lanes(len(start), length, chunk, chunk, 0)
        padded = zero_padded(rows, lanes.count * lanes.length)
        chunks = folded(padded, lanes.count, lanes.length // chunk, chunk)

        def along_lane(states: Float[Array, "d k"], chunks: PyTree, driven: bool) -> PyTree:
            def step(states: Vector, rows: PyTree) -> tuple[Vector, PyTree]:
                return visit(constants, states, rows, driven)

            last, outputs = lax.scan(step, split(states), chunks, reverse=reverse)
            return dense(last), unfolded(outputs)

        def summarise(chunks: PyTree) -> tuple[Array, Array]:
            linear_part, _ = along_lane(jnp.eye(len(start), dtype=start.dtype), chunks, False)
            return linear_part, along_lane(jnp.zeros_like(start), chunks, True)[0]

        def join(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
            return matmul(second[0], first[0]), matmul(second[0], first[1]) + second[1]

        order = slice(None, None, -1 if reverse else 1)
        beginning = at((jnp.zeros((len(start),) * 2, start.dtype), start), None)
        each = at(jax.vmap(summarise)(chunks), order)
        (_, starts), _ = scan_both_ways(join, joined(beginning, each), suffixes=False)
        _, outputs = jax.vmap(functools.partial(along_lane, driven=True))(
            starts[:-1][order], chunks
        )
        return unfolded(outputs, length)

    def map(self, function: Callable[..., PyTree], items: PyTree, numbers: int) -> PyTree:
        if self.plan.mesh is not None:
            return jax.vmap(function)(items)
        count = len(jax.tree.leaves(items)[0])
        largest = self.sizes.items_at_once(count, numbers, parallel=True)
        return map_in_batches(function, items, largest)

    def map_replays(
        self,
        function: Callable[[PyTree, PyTree], PyTree],
        constants: PyTree,
        items: PyTree,
        wanted: Bool[Array, " items"],
        numbers: int,
    ) -> PyTree:
        return self.map(functools.partial(function, constants), items, numbers)

    def two_filter_messages(
        self,
        system: System,
        segments: Rows,
        known: Checkpoints,
        first: Int[Array, ""],
        sound: Int[Array, ""],
    ) -> Message:
        """Every segment is a lane, so joining the summaries gives the messages."""
        length = segments.dt.shape[1]

        def on_one_device(axis: str | None, system: System, rows: Rows) -> PyTree:
            chunk = self._chunk_length(system)
            chunks = swapped(folded(rows, -1, length // chunk, chunk))
            return None, self._boundaries(axis, system, chunks, system.reference_scale).messages

        given = system.in_lanes(), unfolded(segments._replace(unpadded=None))
        return sharding.over_time(on_one_device, self.plan.mesh, *given)[1]


def _sweep(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree, PyTree]],
    carry: PyTree,
    items: PyTree,
    *,
    reverse: bool = False,
) -> tuple[Scanned, PyTree]:
    """One lane's `step`, run along all the lanes; and its totals, summed."""
    step = jax.jit(step)
    count = len(jax.tree.leaves(carry)[0])
    _, shapes, _ = step.eval_shape(at(carry, 0), at(items, (0, 0)))
    # Each lane keeps its own totals, since a sum over the lanes would be a launch in every step.
    zeros = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), shapes)

    def all_lanes(both: PyTree, item: PyTree) -> tuple[PyTree, PyTree]:
        carry, totals, outputs = jax.vmap(step)(both[0], item)
        return (carry, jax.tree.map(jnp.add, both[1], totals)), outputs

    (last, totals), (history, _), outputs = packed_scan(
        all_lanes, (carry, zeros), items, reverse=reverse
    )
    return Scanned(last, history, outputs), summed(totals)


def _in_order(outputs: PyTree, length: int | None = None) -> PyTree:
    """From the shape (chunks in a lane, lanes, rows in a chunk) to one entry a row."""
    return unfolded(unfolded(swapped(outputs)), length)


def _repartitioned(tree: PyTree, partition: PyTree) -> PyTree:
    return jax.vmap(functools.partial(repartition, partition=partition))(tree)
