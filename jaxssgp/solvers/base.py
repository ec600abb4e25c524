"""The interface of a solver, and the scans over chunks that every solver is built from."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Int, PyTree

from .._linalg.trees import at, even_split, folded, unfolded
from .._xla.batching import masked_scan
from .._xla.native import native_call
from ..statespace.steps import Belief, Message, Scalar
from .filtering import BackwardPass, propagate
from .system import Rows, System

Result = TypeVar("Result")
ForwardPass = Callable[[System, Belief, Rows], tuple[Belief, PyTree, PyTree]]
_NUMBERS_KEPT = 2**20


class Forward(NamedTuple):
    totals: PyTree
    outputs: PyTree


class Checkpoints(NamedTuple):
    """For each segment of the rows: the state before it, and the message from after it."""

    starts: Belief
    messages: Message


class Backward(NamedTuple):
    message: Message
    """From all the rows, at the start."""
    totals: PyTree
    outputs: PyTree
    checkpoints: Checkpoints | None = None


class Solver(eqx.Module):
    """A way to run a pass over a whole series, of at least one row."""

    @abc.abstractmethod
    def forward(self, visit: ForwardPass, system: System, rows: Rows) -> Forward: ...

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
        """The pass takes messages referred to the filtered state, scaled by `reference_scale`.

        With `segment`, which must divide the rows, it keeps checkpoints that many rows apart.
        """

    @abc.abstractmethod
    def resolved(self, call: Callable[..., Result], *operands: PyTree) -> Result:
        """call(scan, *operands), with the `Scan` that will run. `call` closes over no array."""

    @property
    def devices(self) -> int:
        """How many devices share the rows."""
        return 1


class Scan(Solver):
    """A solver that is settled, and so knows how to spread other work too."""

    def resolved(self, call: Callable[..., Result], *operands: PyTree) -> Result:
        return call(self, *operands)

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
        """function(constants, item), which holds a loop, for at least the wanted items."""

    @abc.abstractmethod
    def replay_length(self, length: int) -> int:
        """The longest chunk to use for so many rows inside `map_replays`."""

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


def summed(totals: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.sum(0), totals)


def in_chunks(rows: Rows, longest: int, *, exactly: bool = False) -> Rows:
    """Of shape (chunks, rows in each), but for `unpadded`, which has one flag a chunk."""
    length = len(rows.dt)
    count, size = (-(-length // longest), longest) if exactly else even_split(length, longest)
    chunks = folded(rows.padded(count * size), count, size)
    return chunks._replace(
        unpadded=None if count == 1 or chunks.unpadded is None else chunks.unpadded[:, 0]
    )


def scan_forward(visit: ForwardPass, system: System, state: Belief, chunks: Rows) -> Forward:
    def scan(system: System, state: Belief, chunks: Rows) -> PyTree:
        def chunk(state: Belief, rows: Rows) -> tuple[Belief, PyTree]:
            state, *results = visit(system, state, rows)
            return state, results

        return masked_scan(chunk, state, chunks._replace(unpadded=None), chunks.unpadded)[1]

    totals, outputs = native_call(scan, system, state, chunks)
    return Forward(summed(totals), unfolded(outputs))


def scan_backward(
    visit: BackwardPass,
    system: System,
    state: Belief,
    message: Message,
    chunks: Rows,
    *,
    keep: bool = False,
) -> Backward:
    """Only the state before each chunk is stored, and the chunk is filtered again on the way back.

    If all that the pass needs is small, it is stored instead, which spares that and compiles less.
    """
    rows = chunks._replace(unpadded=None)
    unpadded = chunks.unpadded
    size = system.dynamics.dim
    small = not visit.keeps_covariances and rows.dt.size * size <= _NUMBERS_KEPT
    stores = small and len(rows.dt) > 1

    def forward(system: System, state: Belief, rows: Rows, unpadded: Array | None) -> PyTree:
        def chunk(state: Belief, rows: Rows) -> tuple[Belief, PyTree]:
            after, kept = (
                visit.forward(system, state, rows)
                if stores
                else (propagate(system, state, rows), None)
            )
            return after, (state, kept)

        return masked_scan(chunk, state, rows, unpadded)[1]

    def backward(system: System, message: Message, items: PyTree, unpadded: Array | None) -> PyTree:
        def chunk(later: Message, item: PyTree) -> tuple[Message, PyTree]:
            start, kept, rows = item
            kept = kept if stores else visit.forward(system, start, rows)[1]
            earlier, totals, outputs = visit.backward(system, kept, later, rows)
            return earlier, (totals, outputs, later if keep else None)

        return masked_scan(chunk, message, items, unpadded, reverse=True)

    starts, kept = (
        native_call(forward, system, state, rows, unpadded)
        if len(rows.dt) > 1
        else (at(state, None), None)
    )
    message, (totals, outputs, messages) = native_call(
        backward, system, message, (starts, kept, rows), unpadded
    )
    checkpoints = Checkpoints(starts, messages) if keep else None
    return Backward(message, summed(totals), unfolded(outputs), checkpoints)
