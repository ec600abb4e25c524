"""One chunk of rows after another."""

from jaxtyping import Array, PyTree

from .._linalg.trees import at, even_split, folded, unfolded
from .._xla.batching import masked_scan
from .._xla.native import native_call
from .loops import Backward, Forward, Runner, summed
from .passes import BackwardPass, ForwardPass
from .steps import Belief, Message
from .system import Rows, System


class InOrder(Runner):
    def _chunks(self, system: System, rows: Rows) -> Rows:
        if self.path.block:
            return _in_chunks(rows, self.path.block, exactly=True)
        padded = rows.unpadded is not None
        longest = self.sizes.chunk_length(system.dynamics.dim, len(rows.dt), padded=padded)
        return _in_chunks(rows, longest)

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
        self, visit: BackwardPass, system: System, rows: Rows, later: Message | None = None
    ) -> Backward:
        """Forward over the chunks one after another, and then back from any `later` rows' message.

        Only the state before each chunk is stored, and the chunk is filtered again on the way back.
        If all that the pass needs is small, it is stored instead, which compiles less.
        """
        length, chunks = len(rows.dt), self._chunks(system, rows)
        state, rows = system.initial, chunks._replace(unpadded=None)
        several = len(rows.dt) > 1
        small = self.sizes.stores(rows.dt.size, system.dynamics.dim, visit.keeps_covariances)
        stores = several and (self.path.block or small)

        def forward(system: System, state: Belief, rows: Rows, unpadded: Array | None) -> PyTree:
            def chunk(state: Belief, rows: Rows) -> tuple[Belief, PyTree]:
                if not stores:
                    return self.passes.advance(system, state, rows), (state, None)
                after, kept = visit.forward(system, state, rows)
                return after, (None, visit.to_store(kept))

            return masked_scan(chunk, state, rows, unpadded)

        def backward(system: System, message: Message, items: PyTree, unpadded: PyTree) -> PyTree:
            def chunk(later: Message, item: PyTree) -> tuple[Message, PyTree]:
                start, kept, rows = item
                kept = kept if stores else visit.forward(system, start, rows)[1]
                earlier, totals, outputs = visit.backward(system, kept, later, rows)
                return earlier, (totals, outputs)

            return masked_scan(chunk, message, items, unpadded, reverse=True)

        if several:
            last, (starts, kept) = native_call(forward, system, state, rows, chunks.unpadded)
        else:
            last, starts, kept = None, at(state, None), None
        items = starts, kept, rows
        message, (totals, outputs) = native_call(
            backward, system, later or Message.empty(state), items, chunks.unpadded
        )
        return Backward(message, summed(totals), unfolded(outputs, length), last)


def _in_chunks(rows: Rows, longest: int, *, exactly: bool = False) -> Rows:
    """Of shape (chunks, rows in each), but for `unpadded`, which has one flag a chunk."""
    length = len(rows.dt)
    count, size = (-(-length // longest), longest) if exactly else even_split(length, longest)
    chunks = folded(rows.padded(count * size), count, size)
    skips = count > 1 and chunks.unpadded is not None
    return chunks._replace(unpadded=at(chunks.unpadded, (slice(None), 0)) if skips else None)
