"""Parallel in time: lanes of bounded length, joined by an associative scan."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Int, PyTree

from .._linalg.trees import at, map_in_batches, unfolded
from ..statespace.steps import Message, Scalar
from . import sharding
from .base import Backward, BackwardPass, Checkpoints, Forward, ForwardPass, Scan
from .lanes import CHUNK_LENGTH, Lanes
from .smoothing import two_filters
from .system import Rows, System

_MOST_BATCHES = 16
_NUMBERS_AT_ONCE = 2**22


class ParallelScan(Scan):
    """A sequential depth of O(log N), on one device or over a mesh."""

    mesh: Mesh | None = eqx.field(static=True, default=None)

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def forward(self, visit: ForwardPass, system: System, rows: Rows) -> Forward:
        def run(axis: str | None, system: System, rows: Rows) -> Forward:
            return Lanes(axis).forward(visit, system, rows)

        totals, outputs = sharding.over_time(run, self.mesh, system, rows._replace(unpadded=None))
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
        def run(axis: str | None, given: tuple[System, Scalar | None], rows: Rows) -> PyTree:
            found = Lanes(axis).backward(visit, given[0], rows, given[1], segment)
            return (sharding.on_first_device(found.message, axis), found.totals), found[2:]

        (message, totals), (outputs, checkpoints) = sharding.over_time(
            run, self.mesh, (system, reference_scale), rows._replace(unpadded=None)
        )
        return Backward(message, totals, at(outputs, slice(len(rows.dt))), checkpoints)

    def map(self, function: Callable[..., PyTree], items: PyTree, numbers: int) -> PyTree:
        if self.mesh is not None:
            return jax.vmap(function)(items)
        length = len(jax.tree.leaves(items)[0])
        largest = max(_NUMBERS_AT_ONCE // numbers, -(-length // _MOST_BATCHES))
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

    def replay_length(self, length: int) -> int:
        return CHUNK_LENGTH

    def two_filter_messages(
        self,
        system: System,
        segments: Rows,
        known: Checkpoints,
        first: Int[Array, ""],
        sound: Int[Array, ""],
    ) -> Message:
        visit = two_filters(None)
        rows = unfolded(segments)
        length = segments.dt.shape[1]
        found = self.backward(visit, system, rows, system.reference_scale, segment=length)
        assert found.checkpoints is not None
        return found.checkpoints.messages
