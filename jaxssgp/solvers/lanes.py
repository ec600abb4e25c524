"""Stretches of the series run side by side, in lanes.

Each lane is first summarised from a nominal belief. Joining the summaries gives every lane its
true first state and last message, and then all the lanes run the ordinary passes at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._linalg.tiles import repartition
from .._linalg.trees import at, even_split, folded, joined, swapped, unfolded
from .._xla.associative import associative_scan
from .._xla.batching import varying_like
from .._xla.native import native_call
from ..statespace import summaries, two_filter
from ..statespace.steps import Belief, Message, Scalar
from ..statespace.summaries import Summary
from .base import (
    Backward,
    BackwardPass,
    Forward,
    ForwardPass,
    in_chunks,
    scan_backward,
    scan_forward,
)
from .filtering import summarise
from .system import Rows, System

CHUNK_LENGTH = 8
_LANE_LENGTH = 256


class Lanes(NamedTuple):
    """A way to cut a series into lanes and to join them."""

    axis: str | None = None
    """The mesh axis along which other devices hold the rest of the series."""

    def forward(self, visit: ForwardPass, system: System, rows: Rows) -> Forward:
        lanes = _in_lanes(rows, CHUNK_LENGTH)
        starts, _ = self._boundaries(system, lanes, None)
        totals, outputs = scan_forward(visit, system, starts, _chunked(lanes, CHUNK_LENGTH))
        return Forward(totals, unfolded(swapped(outputs), len(rows.dt)))

    def backward(
        self,
        visit: BackwardPass,
        system: System,
        rows: Rows,
        reference_scale: Scalar | None,
        segment: int | None,
    ) -> Backward:
        length = segment or CHUNK_LENGTH
        one = jnp.ones_like(system.noise)
        lanes = _in_lanes(rows, length)
        scale = one if reference_scale is None else reference_scale
        starts, ends = self._boundaries(system, lanes, scale)
        assert ends is not None
        chunks = _chunked(lanes, length)
        found = scan_backward(visit, system, starts, ends, chunks, keep=segment is not None)
        return Backward(
            at(found.message, 0),
            found.totals,
            unfolded(swapped(found.outputs), len(rows.dt)),
            unfolded(swapped(found.checkpoints), len(rows.dt) // length),
        )

    def _boundaries(
        self, system: System, lanes: Rows, reference_scale: Scalar | None
    ) -> tuple[Belief, Message | None]:
        """The state before each lane; and, given a scale to refer it by, the message after it."""
        partition = system.dynamics.partition
        whole = ((system.dynamics.dim,),)
        # With exact observations a join meets directions that are known twice over, whose pivots
        # are rounding error magnified by 1/γ.
        eps = float(jnp.finfo(system.noise.dtype).eps)
        gamma = system.reference_scale
        tolerance = jnp.where(gamma > 0, 8 * eps / jnp.where(gamma > 0, gamma, 1), 0)
        nominal = Summary.empty(system.typical.scaled(gamma))
        backward = reference_scale is not None

        def chunk(summary: Summary, rows: Rows) -> tuple[Summary, None]:
            return native_call(summarise, system, summary, rows), None

        empty = jax.tree.map(lambda leaf: lax.broadcast(leaf, lanes.dt.shape[1:]), nominal)
        items = lax.scan(chunk, varying_like(empty, lanes), _chunked(lanes, CHUNK_LENGTH))[0]
        items = jax.vmap(lambda summary: repartition(summary, whole))(items)
        before, after = at(repartition((Summary.empty(system.initial), nominal), whole), None)
        if self.axis is not None:
            mine = at(_both_ways(items, tolerance, False)[0], -1)
            devices = joined(before, lax.all_gather(mine, self.axis), after)
            prefixes, suffixes = _both_ways(devices, tolerance, backward)
            index = lax.axis_index(self.axis)[None]
            before = at(prefixes, index)
            after = at(suffixes, index + 2)
        prefixes, suffixes = _both_ways(joined(before, items, after), tolerance, backward)
        starts = jax.vmap(lambda state: repartition(state, partition))(at(prefixes.end, slice(-2)))
        if reference_scale is None:
            return starts, None

        def last_message(later: Summary, end: Belief) -> Message:
            reference = end.scaled(reference_scale)
            message = two_filter.refer(later.message, later.start, reference, tolerance)
            return repartition(message, partition)

        ends = at(prefixes.end, slice(1, -1))
        return starts, jax.vmap(last_message)(at(suffixes, slice(2, None)), ends)


def _in_lanes(rows: Rows, multiple: int) -> Rows:
    """Of shape (length, lanes), where `multiple` divides the length."""
    length = -(-even_split(len(rows.dt), _LANE_LENGTH)[1] // multiple) * multiple
    count = -(-len(rows.dt) // length)
    return swapped(folded(rows.padded(count * length), count, length))


def _chunked(lanes: Rows, length: int) -> Rows:
    return in_chunks(lanes, length, exactly=True)


def _both_ways(items: Summary, tolerance: Scalar, backward: bool) -> tuple[Summary, Summary]:
    """Every prefix, and if asked every suffix. One scan does both, to compile only once."""
    ways = [items, at(items, slice(None, None, -1))][: 1 + backward]
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=1), *ways)
    packed, unpack = _packed(both)

    def join(first: Array, second: Array) -> Array:
        earlier = jnp.concatenate([first[:1], second[1:]])
        later = jnp.concatenate([second[:1], first[1:]])
        rule = functools.partial(summaries.join, tolerance=tolerance)
        return _packed(at(jax.vmap(rule)(unpack(earlier), unpack(later)), None))[0][0]

    scanned = unpack(associative_scan(join, packed))
    return at(scanned, (slice(None), 0)), at(scanned, (slice(None, None, -1), -1))


def _packed(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """Leaves with two leading axes as one array, which compiles faster; and the way back."""
    leaves, structure = jax.tree.flatten(tree)
    flat = [leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves]
    sizes = [x.shape[2] for x in flat]
    shapes = [leaf.shape[2:] for leaf in leaves]

    def unpack(array: Array) -> PyTree:
        pieces = zip(lax.split(array, sizes, array.ndim - 1), shapes, strict=True)
        return structure.unflatten([x.reshape(array.shape[:-1] + shape) for x, shape in pieces])

    return jnp.concatenate(flat, axis=2), unpack
