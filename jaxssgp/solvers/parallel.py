"""Parallel in time: lanes of bounded length run side by side, joined by an associative scan.

Each lane is first summarised from a nominal belief. A scan over the summaries then gives every
lane its true first state and last message, and the lanes run the ordinary passes at once.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from ..statespace import summaries, two_filter
from ..statespace.steps import Gaussian, Message, Scalar
from ..statespace.summaries import Summary, recut
from . import passes, sharding
from .base import (
    Pass,
    Solver,
    in_chunks,
    map_in_batches,
    scan_backward,
    scan_forward,
    summed,
)
from .system import Rows, System, at, unstacked

_LANE_LENGTH = 256
_CHUNK_LENGTH = 16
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
            def lane(start: Gaussian, rows: Rows) -> Any:
                return scan_forward(visit, system, start, rows, _CHUNK_LENGTH)

            lanes = in_chunks(rows, _LANE_LENGTH)
            starts, _ = _boundaries(system, lanes, axis, None)
            totals, outputs = jax.vmap(lane)(starts, lanes)
            return summed(totals), unstacked(outputs, len(rows.dt))

        return sharding.over_time(run, self.mesh, system, rows)

    def _backward(
        self, visit: Pass, system: System, rows: Rows, narrowing: Scalar
    ) -> tuple[Message, Any, Any]:
        def run(axis: str | None, given: tuple[System, Scalar], rows: Rows) -> Any:
            def lane(start: Gaussian, message: Message, rows: Rows) -> Any:
                return scan_backward(visit, given[0], start, message, rows, _CHUNK_LENGTH)

            lanes = in_chunks(rows, _LANE_LENGTH)
            boundaries = _boundaries(given[0], lanes, axis, given[1])
            messages, totals, outputs = jax.vmap(lane)(*boundaries, lanes)
            first = sharding.on_first_device(at(messages, 0), axis)
            return (first, summed(totals)), unstacked(outputs, len(rows.dt))

        (message, totals), outputs = sharding.over_time(run, self.mesh, (system, narrowing), rows)
        return message, totals, outputs

    def _map(self, function: Callable[[Any], Any], items: Any, numbers: int) -> Any:
        if self.mesh is not None:
            return jax.vmap(function)(items)
        length = len(jax.tree.leaves(items)[0])
        largest = max(_NUMBERS_AT_ONCE // numbers, -(-length // _MOST_BATCHES))
        return map_in_batches(function, items, largest)


def _joined(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


@jax.jit
def _join_both_ways(first: Summary, second: Summary, tolerance: Scalar) -> Summary:
    """Join in time order along row 0, and against it along row 1, if there is one."""

    def ordered(a: Any, b: Any) -> Any:
        return jax.tree.map(lambda x, y: jnp.concatenate([x[:1], y[1:]]), a, b)

    join = functools.partial(summaries.join, tolerance=tolerance)
    return jax.vmap(join)(ordered(first, second), ordered(second, first))


def _scan_both_ways(items: Summary, tolerance: Scalar, backward: bool) -> tuple[Summary, Summary]:
    """Every prefix, and if asked every suffix. One scan does both, which halves compile time."""
    ways = [items, at(items, slice(None, None, -1))][: 1 + backward]
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=1), *ways)
    scanned = lax.associative_scan(jax.vmap(lambda a, b: _join_both_ways(a, b, tolerance)), both)
    return at(scanned, (slice(None), 0)), at(scanned, (slice(None, None, -1), -1))


def _boundaries(
    system: System, lanes: Rows, axis: str | None, narrowing: Scalar | None
) -> tuple[Gaussian, Any]:
    """The state before each lane; and, given a narrowing, the message after it."""
    cut, whole = system.dynamics.cut, ((system.dynamics.dim,),)
    nominal = Summary.empty(system.typical.narrowed(system.softness))
    eps, soft = float(jnp.finfo(system.noise.dtype).eps), system.softness > 0
    tolerance = jnp.where(soft, 8 * eps / jnp.where(soft, system.softness, 1), 0)
    backward = narrowing is not None

    def summarise(rows: Rows) -> Summary:
        def chunk(summary: Summary, rows: Rows) -> tuple[Summary, None]:
            return passes.summarise(system, summary, rows), None

        return recut(lax.scan(chunk, nominal, in_chunks(rows, _CHUNK_LENGTH))[0], whole)

    items = jax.vmap(summarise)(lanes)
    before, after = (
        at(recut(edge, whole), None) for edge in (Summary.empty(system.initial), nominal)
    )
    if axis is not None:
        mine = at(_scan_both_ways(items, tolerance, False)[0], -1)
        devices = _joined(before, lax.all_gather(mine, axis), after)
        prefixes, suffixes = _scan_both_ways(devices, tolerance, backward)
        index = lax.axis_index(axis)
        before, after = at(prefixes, index[None]), at(suffixes, index[None] + 2)
    prefixes, suffixes = _scan_both_ways(_joined(before, items, after), tolerance, backward)
    starts = jax.vmap(lambda state: recut(state, cut))(at(prefixes.end, slice(-2)))
    if narrowing is None:
        return starts, None

    def last_message(later: Summary, end: Gaussian) -> Message:
        message = two_filter.refer(later.message, later.start, end.narrowed(narrowing), tolerance)
        return recut(message, cut)

    ends = at(prefixes.end, slice(1, -1))
    return starts, jax.vmap(last_message)(at(suffixes, slice(2, None)), ends)
