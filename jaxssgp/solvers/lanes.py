"""Stretches of the series run side by side, in lanes.

Each lane is first summarised from a nominal belief. Joining the summaries gives every lane its
true first state and last message, and then all the lanes run the ordinary passes at once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..statespace import summaries, two_filter
from ..statespace.steps import Gaussian, Message, Scalar
from ..statespace.summaries import Summary, recut
from . import passes
from .associative import associative_scan
from .base import Pass, even_split, in_chunks, scan_backward, scan_forward
from .fusion import fused
from .system import Rows, System, at, joined, stacked, unstacked

_CHUNK_LENGTH = 8


class Lanes(NamedTuple):
    """A way to cut a series into lanes and to join them."""

    longest: int
    axis: str | None = None
    """The mesh axis along which other devices hold the rest of the series."""

    def forward(self, visit: Pass, system: System, rows: Rows) -> tuple[Any, Any]:
        lanes = self._cut(rows)
        starts, _ = self._boundaries(system, lanes, None)
        totals, outputs = scan_forward(visit, system, starts, lanes, _CHUNK_LENGTH)
        return totals, unstacked(_swapped(outputs), len(rows.dt))

    def backward(
        self, visit: Pass, system: System, rows: Rows, narrowing: Scalar
    ) -> tuple[Message, Any, Any]:
        lanes = self._cut(rows)
        starts, ends = self._boundaries(system, lanes, narrowing)
        messages, totals, outputs = scan_backward(visit, system, starts, ends, lanes, _CHUNK_LENGTH)
        return at(messages, 0), totals, unstacked(_swapped(outputs), len(rows.dt))

    def _cut(self, rows: Rows) -> Rows:
        count, length = even_split(len(rows.dt), self.longest)
        length = -(-length // _CHUNK_LENGTH) * _CHUNK_LENGTH
        return _swapped(stacked(rows.padded(count * length), count, length))

    def _both_ways(self, items: Summary, tolerance: Scalar, backward: bool) -> tuple[Any, Any]:
        """Every prefix, and if asked every suffix. One scan does both, to compile only once."""
        ways = [items, at(items, slice(None, None, -1))][: 1 + backward]
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=1), *ways)
        packed, unpack = _packed(both)

        def join(first: Any, second: Any) -> Any:
            earlier = jnp.concatenate([first[:1], second[1:]])
            later = jnp.concatenate([second[:1], first[1:]])
            rule = functools.partial(summaries.join, tolerance=tolerance)
            return _packed(at(jax.vmap(rule)(unpack(earlier), unpack(later)), None))[0][0]

        scanned = unpack(associative_scan(join, packed))
        return at(scanned, (slice(None), 0)), at(scanned, (slice(None, None, -1), -1))

    def _boundaries(self, system: System, lanes: Rows, narrowing: Scalar | None) -> Any:
        """The state before each lane; and, given a narrowing, the message after it."""
        cut, whole = system.dynamics.cut, ((system.dynamics.dim,),)
        eps, soft = float(jnp.finfo(system.noise.dtype).eps), system.softness > 0
        tolerance = jnp.where(soft, 8 * eps / jnp.where(soft, system.softness, 1), 0)
        nominal, backward = (
            Summary.empty(system.typical.narrowed(system.softness)),
            narrowing is not None,
        )

        def chunk(summary: Summary, rows: Rows) -> tuple[Summary, None]:
            return fused(passes.summarise, system, summary, rows), None

        empty = jax.tree.map(lambda leaf: lax.broadcast(leaf, lanes.dt.shape[1:]), nominal)
        items = lax.scan(chunk, empty, in_chunks(lanes, _CHUNK_LENGTH))[0]
        items = jax.vmap(lambda summary: recut(summary, whole))(items)
        before, after = (
            at(recut(x, whole), None) for x in (Summary.empty(system.initial), nominal)
        )
        if self.axis is not None:
            mine = at(self._both_ways(items, tolerance, False)[0], -1)
            devices = joined(before, lax.all_gather(mine, self.axis), after)
            prefixes, suffixes = self._both_ways(devices, tolerance, backward)
            index = lax.axis_index(self.axis)[None]
            before, after = at(prefixes, index), at(suffixes, index + 2)
        prefixes, suffixes = self._both_ways(joined(before, items, after), tolerance, backward)
        starts = jax.vmap(lambda state: recut(state, cut))(at(prefixes.end, slice(-2)))
        if narrowing is None:
            return starts, None

        def last_message(later: Summary, end: Gaussian) -> Message:
            reference = end.narrowed(narrowing)
            return recut(two_filter.refer(later.message, later.start, reference, tolerance), cut)

        ends = at(prefixes.end, slice(1, -1))
        return starts, jax.vmap(last_message)(at(suffixes, slice(2, None)), ends)


def _swapped(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


def _packed(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Leaves with two leading axes as one array, which compiles faster; and the way back."""
    leaves, structure = jax.tree.flatten(tree)
    flat = [leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves]
    sizes, shapes = [x.shape[2] for x in flat], [leaf.shape[2:] for leaf in leaves]

    def unpack(array: Any) -> Any:
        pieces = zip(lax.split(array, sizes, array.ndim - 1), shapes, strict=True)
        return structure.unflatten([x.reshape(array.shape[:-1] + shape) for x, shape in pieces])

    return jnp.concatenate(flat, axis=2), unpack
