"""One row after another."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._linalg.trees import at, map_in_batches
from .._xla.batching import masked_scan
from .._xla.native import native_call
from ..statespace import two_filter
from ..statespace.steps import Belief, Message, Scalar
from .base import (
    Backward,
    BackwardPass,
    Checkpoints,
    Forward,
    ForwardPass,
    Scan,
    in_chunks,
    scan_backward,
    scan_forward,
)
from .smoothing import two_filters
from .system import Rows, System

_NUMBERS_IN_CACHE = 2**16
_NUMBERS_IN_ONE_CHUNK = 2**22


class SequentialScan(Scan):
    """A `lax.scan` over chunks that fit the cache."""

    batched: bool = eqx.field(static=True, default=False)
    """Whether many series run together under `vmap`, so that their chunks must be short."""

    def forward(self, visit: ForwardPass, system: System, rows: Rows) -> Forward:
        chunks = in_chunks(rows, self._chunk_length(system, rows))
        totals, outputs = scan_forward(visit, system, system.initial, chunks)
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
        state = system.initial
        keep = segment is not None
        chunks = in_chunks(rows, segment or self._chunk_length(system, rows), exactly=keep)
        found = scan_backward(visit, system, state, Message.empty(state), chunks, keep=keep)
        return found._replace(outputs=at(found.outputs, slice(len(rows.dt))))

    def map(self, function: Callable[..., PyTree], items: PyTree, numbers: int) -> PyTree:
        return map_in_batches(function, items, min(max(_NUMBERS_IN_CACHE // numbers, 1), 2048))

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

    def replay_length(self, length: int) -> int:
        return length

    def two_filter_messages(
        self,
        system: System,
        segments: Rows,
        known: Checkpoints,
        first: Int[Array, ""],
        sound: Int[Array, ""],
    ) -> Message:
        index = jnp.arange(len(segments.dt))
        visit = two_filters(None)
        end = at(known.starts, jnp.minimum(sound + 1, len(index) - 1))
        last = two_filter.refer(at(known.messages, sound), end, end.scaled(system.reference_scale))

        def backward(later: Message, pair: tuple[Belief, Rows]) -> tuple[Message, Message]:
            return scan_backward(visit, system, pair[0], later, in_chunks(pair[1], 64))[0], later

        wanted = (first <= index) & (index <= sound) & (first < sound)
        pairs = known.starts, segments._replace(unpadded=None)
        return masked_scan(backward, last, pairs, wanted, reverse=True)[1]

    def _chunk_length(self, system: System, rows: Rows) -> int:
        numbers = system.dynamics.dim**2
        if self.batched:
            # A wide state takes longer chunks, since one is stored before each.
            return 8 if numbers <= 64 else 24
        # A short series does better as one chunk, which spares a pass and its compilation.
        if rows.unpadded is None and len(rows.dt) <= min(_NUMBERS_IN_ONE_CHUNK // numbers, 4000):
            return len(rows.dt)
        # Padding is skipped a chunk at a time, and a wide state's rows cost more than a chunk does.
        longest = 480 if len(rows.dt) > 4096 else 120 if numbers <= 16 else 30
        return min(max(_NUMBERS_IN_CACHE // numbers, 32), longest)
