"""One row after another."""

from collections.abc import Callable
from typing import Any

from ..statespace.steps import Message, Scalar
from .base import Pass, Solver, map_in_batches, scan_backward, scan_forward
from .system import Rows, System

_NUMBERS_IN_CACHE = 2**16
_NUMBERS_IN_ONE_CHUNK = 2**22


class Sequential(Solver):
    """The Kalman filter as a `lax.scan`, in chunks that fit the cache: the least work in all."""

    def _forward(self, visit: Pass, system: System, rows: Rows) -> tuple[Any, Any]:
        return scan_forward(visit, system, system.initial, rows, self._chunk_length(system, rows))

    def _backward(
        self, visit: Pass, system: System, rows: Rows, narrowing: Scalar
    ) -> tuple[Message, Any, Any]:
        state = system.initial
        return scan_backward(
            visit, system, state, Message.empty(state), rows, self._chunk_length(system, rows)
        )

    def _map(self, function: Callable[[Any], Any], items: Any, numbers: int) -> Any:
        return map_in_batches(function, items, min(max(_NUMBERS_IN_CACHE // numbers, 1), 2048))

    def _chunk_length(self, system: System, rows: Rows) -> int:
        numbers = system.dynamics.dim**2
        # A short series does better as one chunk, which spares a pass and its compilation.
        if len(rows.dt) <= min(_NUMBERS_IN_ONE_CHUNK // numbers, 4000):
            return len(rows.dt)
        return min(max(_NUMBERS_IN_CACHE // numbers, 32), 480)


class Batched(Sequential):
    """For many series under `vmap`, whose chunks must be short to fit the cache together."""

    def _chunk_length(self, system: System, rows: Rows) -> int:
        # A wide state takes longer chunks, since one is stored before each.
        return 8 if system.dynamics.dim <= 8 else 24
