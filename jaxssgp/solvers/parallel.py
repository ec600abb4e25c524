"""Parallel in time: lanes of bounded length, joined by an associative scan."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh

from ..statespace.steps import Message, Scalar
from . import sharding
from .base import Pass, Solver, map_in_batches
from .lanes import Lanes
from .system import Rows, System

_LANE_LENGTH = 256
_MOST_BATCHES = 16
_NUMBERS_AT_ONCE = 2**22


class Parallel(Solver):
    """The same filter with a sequential depth of O(log N), for accelerators and device meshes.

    Args:
        mesh: a `jax.sharding.Mesh` with one axis, over which the time axis is split. Only
            O(d²) summaries cross devices, so the times must come sorted.
    """

    mesh: Mesh | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.mesh is not None:
            sharding.check_mesh(self.mesh)

    @property
    def _may_sort(self) -> bool:
        return self.mesh is None

    def _forward(self, visit: Pass, system: System, rows: Rows) -> tuple[Any, Any]:
        def run(axis: str | None, system: System, rows: Rows) -> Any:
            return Lanes(_LANE_LENGTH, axis).forward(visit, system, rows)

        return sharding.over_time(run, self.mesh, system, rows)

    def _backward(
        self, visit: Pass, system: System, rows: Rows, narrowing: Scalar
    ) -> tuple[Message, Any, Any]:
        def run(axis: str | None, given: tuple[System, Scalar], rows: Rows) -> Any:
            lanes = Lanes(_LANE_LENGTH, axis)
            message, totals, outputs = lanes.backward(visit, given[0], rows, given[1])
            return (sharding.on_first_device(message, axis), totals), outputs

        (message, totals), outputs = sharding.over_time(run, self.mesh, (system, narrowing), rows)
        return message, totals, outputs

    def _map(self, function: Callable[[Any], Any], items: Any, numbers: int) -> Any:
        if self.mesh is not None:
            return jax.vmap(function)(items)
        length = len(jax.tree.leaves(items)[0])
        largest = max(_NUMBERS_AT_ONCE // numbers, -(-length // _MOST_BATCHES))
        return map_in_batches(function, items, largest)
