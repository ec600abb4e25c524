"""What a solver does, and the loops over chunks that the solvers share."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
from jaxtyping import Array, Bool, Int, PyTree

from .._linalg.trees import at, even_split, folded, unfolded
from .._xla.batching import masked_scan
from .._xla.native import native_call
from ..planning.plan import Plan
from ..planning.sizes import Sizes
from ..statespace.steps import Belief, Message, Scalar
from . import adjoint, filtering, smoothing
from .blocks import BLOCKS
from .passes import BackwardPass, ForwardPass, LinearPass, Passes
from .system import Rows, System

ROWS = Passes(
    advance=filtering.advance,
    summarise=filtering.summarise,
    score=filtering.score,
    adjoint=adjoint.adjoint,
    marginals=smoothing.marginals,
)


class Forward(NamedTuple):
    totals: PyTree
    outputs: PyTree


class Checkpoints(NamedTuple):
    """For each segment of the rows: the state before it, and the message from after it."""

    starts: Belief
    messages: Message

    def every(self, stride: int) -> "Checkpoints":
        """Those of segments that are `stride` times as long."""
        starts = at(self.starts, slice(None, None, stride))
        return Checkpoints(starts, at(self.messages, slice(stride - 1, None, stride)))


class Backward(NamedTuple):
    message: Message
    """From all the rows, at the start."""
    totals: PyTree
    outputs: PyTree
    checkpoints: Checkpoints | None = None


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC):
    """A way to run a pass over a whole series, of at least one row."""

    plan: Plan
    sizes: Sizes

    @property
    def passes(self) -> Passes:
        return BLOCKS if self.plan.block else ROWS

    @property
    def devices(self) -> int:
        """How many devices share the rows."""
        return 1 if self.plan.mesh is None else self.plan.mesh.size

    def by_rows(self) -> Self:
        return dataclasses.replace(self, plan=self.plan.by_rows())

    def under_vmap(self, members: int) -> Self:
        return dataclasses.replace(self, sizes=Sizes(self.sizes.cpu, self.sizes.batch * members))

    @abc.abstractmethod
    def forward(self, visit: ForwardPass, system: System, rows: Rows) -> Forward:
        """The summed totals and the joined outputs of the pass `visit`, run on each chunk."""

    @abc.abstractmethod
    def backward(
        self,
        visit: BackwardPass,
        system: System,
        rows: Rows,
        reference_scale: Scalar | None = None,
        *,
        segment: int | None = None,
    ) -> Backward:
        """Filter forward over all the rows, and then run the pass back over them.

        The parallel solver refers the messages between its lanes to the filtered state, scaled by
        `reference_scale`. The sequential one has no use for it.
        With `segment`, which must divide the rows, it keeps checkpoints that many rows apart.
        """

    @abc.abstractmethod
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
        """The outputs of a linear recursion from the states `first`, which are a `Vector`."""

    @abc.abstractmethod
    def map(self, function: Callable[..., PyTree], items: PyTree, numbers: int) -> PyTree:
        """`vmap`, in bounded memory, of a function that works on about `numbers` numbers."""

    @abc.abstractmethod
    def map_replays(
        self,
        function: Callable[[PyTree, PyTree], PyTree],
        constants: PyTree,
        items: PyTree,
        wanted: Bool[Array, " items"],
        numbers: int,
    ) -> PyTree:
        """function(constants, item), which calls `replay`, for at least the wanted items."""

    @abc.abstractmethod
    def two_filter_messages(
        self,
        system: System,
        segments: Rows,
        known: Checkpoints,
        first: Int[Array, ""],
        sound: Int[Array, ""],
    ) -> Message:
        """The two-filter form of the messages after the segments from `first` up to `sound`.

        From the segment `sound` on, the ordinary messages are accurate enough to be converted.
        """

    def replay(
        self, visit: BackwardPass, system: System, state: Belief, message: Message, rows: Rows
    ) -> Backward:
        """A pass over a few rows, between a known state and a known message."""
        length = self.plan.block or self.sizes.replay_chunk_length(
            len(rows.dt), parallel=self.plan.parallel, covariances=visit.keeps_covariances
        )
        found = self.scan_backward(
            visit, system, state, message, in_chunks(rows, length, exactly=True)
        )
        return found._replace(outputs=at(found.outputs, slice(len(rows.dt))))

    def scan_backward(
        self,
        visit: BackwardPass,
        system: System,
        state: Belief,
        message: Message,
        chunks: Rows,
        *,
        checkpoints: bool = False,
    ) -> Backward:
        """Forward over the chunks one after another, and then back.

        Only the state before each chunk is stored, and the chunk is filtered again on the way back.
        If all that the pass needs is small, it is stored instead, which compiles less.
        """
        rows = chunks._replace(unpadded=None)
        several = len(rows.dt) > 1
        small = self.sizes.stores(rows.dt.size, system.dynamics.dim, visit.keeps_covariances)
        stores = several and (self.plan.block or small)

        def forward(system: System, state: Belief, rows: Rows, unpadded: Array | None) -> PyTree:
            def chunk(state: Belief, rows: Rows) -> tuple[Belief, PyTree]:
                if not stores:
                    return self.passes.advance(system, state, rows), (state, None)
                after, kept = visit.forward(system, state, rows)
                return after, (state if checkpoints else None, visit.to_store(kept))

            return masked_scan(chunk, state, rows, unpadded)[1]

        def backward(system: System, message: Message, items: PyTree, unpadded: PyTree) -> PyTree:
            def chunk(later: Message, item: PyTree) -> tuple[Message, PyTree]:
                start, kept, rows = item
                kept = kept if stores else visit.forward(system, start, rows)[1]
                earlier, totals, outputs = visit.backward(system, kept, later, rows)
                return earlier, (totals, outputs, later if checkpoints else None)

            return masked_scan(chunk, message, items, unpadded, reverse=True)

        if several:
            starts, kept = native_call(forward, system, state, rows, chunks.unpadded)
        else:
            starts, kept = at(state, None), None
        items = starts, kept, rows
        message, found = native_call(backward, system, message, items, chunks.unpadded)
        totals, outputs, messages = found
        both = Checkpoints(starts, messages) if checkpoints else None
        return Backward(message, summed(totals), unfolded(outputs), both)


def summed(totals: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.sum(0), totals)


def in_chunks(rows: Rows, longest: int, *, exactly: bool = False) -> Rows:
    """Of shape (chunks, rows in each), but for `unpadded`, which has one flag a chunk."""
    length = len(rows.dt)
    count, size = (-(-length // longest), longest) if exactly else even_split(length, longest)
    chunks = folded(rows.padded(count * size), count, size)
    skips = count > 1 and chunks.unpadded is not None
    return chunks._replace(unpadded=at(chunks.unpadded, (slice(None), 0)) if skips else None)
