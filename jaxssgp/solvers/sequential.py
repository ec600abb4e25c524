"""One chunk of rows after another."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._linalg.trees import at, folded, map_in_batches, unfolded, zero_padded
from .._xla.batching import masked_scan
from .._xla.native import native_call
from ..statespace import two_filter
from ..statespace.steps import Belief, Message, Scalar
from .base import Backward, Checkpoints, Forward, Solver, in_chunks, summed
from .passes import BackwardPass, ForwardPass, LinearPass
from .smoothing import two_filters
from .system import Rows, System


class SequentialSolver(Solver):
    def _chunks(self, system: System, rows: Rows, segment: int | None = None) -> Rows:
        if length := self.plan.block or segment:
            return in_chunks(rows, length, exactly=True)
        padded = rows.unpadded is not None
        longest = self.sizes.chunk_length(system.dynamics.dim, len(rows.dt), padded=padded)
        return in_chunks(rows, longest)

    def forward(self, visit: ForwardPass, system: System, rows: Rows) -> Forward:
        def loop(system: System, chunks: Rows) -> PyTree:
            def chunk(state: Belief, rows: Rows) -> tuple[Belief, PyTree]:
                state, totals, outputs = visit(system, state, rows)
                return state, (totals, outputs)

            rows = chunks._replace(unpadded=None)
            return masked_scan(chunk, system.initial, rows, chunks.unpadded)[1]

        totals, outputs = native_call(loop, system, self._chunks(system, rows))
        return Forward(summed(totals), unfolded(outputs, len(rows.dt)))

    def backward(
        self,
        visit: BackwardPass,
        system: System,
        rows: Rows,
        reference_scale: Scalar | None = None,
        *,
        segment: int | None = None,
    ) -> Backward:
        state = system.initial
        chunks = self._chunks(system, rows, segment)
        message, totals, outputs, checkpoints = self.scan_backward(
            visit, system, state, Message.empty(state), chunks, checkpoints=segment is not None
        )
        if checkpoints and segment:
            checkpoints = checkpoints.every(segment // chunks.dt.shape[1])
        return Backward(message, totals, at(outputs, slice(len(rows.dt))), checkpoints)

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
        def loop(constants: PyTree, first: PyTree, chunks: PyTree, mask: Array | None) -> PyTree:
            def chunk(states: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
                return visit(constants, states, rows, True)

            return masked_scan(chunk, first, chunks, mask, reverse=reverse)[1]

        length = len(jax.tree.leaves(rows)[0])
        size = self.sizes.column_chunk_length(length, first.parts[0].shape[-1])
        count = -(-length // size)
        chunks, unpadded = folded(zero_padded((rows, unpadded), count * size), count, size)
        mask = None if unpadded is None else unpadded[:, 0]
        return unfolded(native_call(loop, constants, first, chunks, mask), length)

    def map(self, function: Callable[..., PyTree], items: PyTree, numbers: int) -> PyTree:
        count = len(jax.tree.leaves(items)[0])
        largest = self.sizes.items_at_once(count, numbers, parallel=False)
        return map_in_batches(function, items, largest)

    def map_replays(
        self,
        function: Callable[[PyTree, PyTree], PyTree],
        constants: PyTree,
        items: PyTree,
        wanted: Bool[Array, " items"],
        numbers: int,
    ) -> PyTree:
        def loop(constants: PyTree, items: PyTree, wanted: Array) -> PyTree:
            return masked_scan(lambda _, x: (None, function(constants, x)), None, items, wanted)[1]

        return native_call(loop, constants, items, wanted)

    def two_filter_messages(
        self,
        system: System,
        segments: Rows,
        known: Checkpoints,
        first: Int[Array, ""],
        sound: Int[Array, ""],
    ) -> Message:
        index = jnp.arange(len(segments.dt))
        end = at(known.starts, jnp.minimum(sound + 1, len(index) - 1))
        last = two_filter.refer(at(known.messages, sound), end, end.scaled(system.reference_scale))

        def one_segment(later: Message, item: tuple[Belief, Rows]) -> tuple[Message, Message]:
            start, rows = item
            return self.replay(two_filters(None), system, start, later, rows).message, later

        wanted = (first <= index) & (index <= sound) & (first < sound)
        items = known.starts, segments._replace(unpadded=None)
        return masked_scan(one_segment, last, items, wanted, reverse=True)[1]
