"""Parallel in time: the series is cut into lanes, which run side by side.

Each lane is first summarised, which gives them all their `boundaries`. Then they run the ordinary
passes at once. Every loop over a lane is a `packed_scan`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._linalg.trees import at, folded, swapped, unfolded
from . import sharding
from .boundaries import Boundaries, boundaries_of, nominal_of
from .loops import Backward, Forward, Runner, summed
from .packing import Scanned, packed_scan
from .passes import BackwardPass, ForwardPass
from .sizes import Lanes
from .steps import Belief, Message
from .summaries import Summary
from .system import Rows, System


class InLanes(Runner):
    def forward(self, visit: ForwardPass, system: System, rows: Rows) -> Forward:
        def on_one_device(axis: str | None, system: System, rows: Rows) -> Forward:
            _, chunks = self._in_lanes(system, rows)
            starts, _ = self._boundaries(axis, system, chunks, backward=False)
            step = functools.partial(visit, system)
            (_, _, outputs), totals = _sweep(step, starts, chunks)
            return Forward(totals, _in_order(outputs, len(rows.dt)))

        return Forward(*sharding.over_time(on_one_device, self.path.mesh, system.in_lanes(), rows))

    def backward(self, visit: BackwardPass, system: System, rows: Rows) -> Backward:
        def on_one_device(axis: str | None, system: System, rows: Rows) -> PyTree:
            lanes, chunks = self._in_lanes(system, rows)
            boundaries = self._boundaries(axis, system, chunks, backward=True)

            def one_group(group: tuple[Boundaries, Rows]) -> PyTree:
                first, totals, outputs, _ = self._both_ways(
                    visit, system, group[0], swapped(group[1])
                )
                return at(first, 0), totals, _in_order(outputs)

            groups = folded((boundaries, swapped(chunks)), lanes.groups, -1)
            messages, totals, outputs = lax.map(one_group, groups)
            shared = sharding.on_first_device(at(messages, 0), axis), summed(totals)
            return shared, unfolded(outputs, len(rows.dt))

        (message, totals), outputs = sharding.over_time(
            on_one_device, self.path.mesh, system.in_lanes(), rows
        )
        return Backward(message, totals, outputs)

    def _chunk_length(self, system: System) -> int:
        return self.path.block or self.sizes.lane_chunk_length(system.dynamics.dim)

    def _in_lanes(self, system: System, rows: Rows) -> tuple[Lanes, Rows]:
        """The rows, of shape (chunks in a lane, lanes, rows in a chunk)."""
        block = self.path.block
        chunk = self._chunk_length(system)
        lanes = self.sizes.lanes(system.dynamics.dim, len(rows.dt), chunk, block)
        padded = rows.padded(lanes.count * lanes.length)
        return lanes, swapped(folded(padded, lanes.count, lanes.length // chunk, chunk))

    def _boundaries(
        self, axis: str | None, system: System, chunks: Rows, *, backward: bool
    ) -> Boundaries:
        """The messages are None unless the pass goes `backward`."""
        count = chunks.dt.shape[1]
        if count == 1 and axis is None:
            empty = Message.empty(system.initial)
            return at(Boundaries(system.initial, empty if backward else None), None)

        def extend(summary: Summary, rows: Rows) -> tuple[Summary, None]:
            return jax.vmap(self.passes.summarise, (None, 0, 0))(system, summary, rows), None

        empty = Summary.empty(nominal_of(system))
        empty = jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), empty)
        lanes = packed_scan(extend, empty, chunks).last
        return boundaries_of(lanes, system, axis, blocks=bool(self.path.block), backward=backward)

    def _both_ways(
        self,
        visit: BackwardPass,
        system: System,
        boundaries: Boundaries,
        chunks: Rows,
    ) -> Backward:
        """Along each lane and back.

        Each chunk is filtered again on the way back, unless all that a block needs is stored.
        """
        stores = bool(self.path.block) and not visit.keeps_covariances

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
        (first, _, outputs), totals = _sweep(backward, boundaries.messages, items, reverse=True)
        return Backward(first, totals, outputs)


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
