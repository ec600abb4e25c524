"""Many arrays over the same lanes as one array, which a GPU then computes in one launch."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._xla.batching import varying_like
from .._xla.hints import computed_apart
from .._xla.switches import is_on

Tree = TypeVar("Tree")
Packed = tuple[Array | None, list[Array]]
"""Shape (fields, lanes), for the leaves with one float a lane; and the other leaves."""


class Scanned(NamedTuple):
    last: PyTree
    """The carry after the last step."""
    history: PyTree
    """The carry that each step began with. It costs nothing unless it is used."""
    outputs: PyTree


def pack(tree: PyTree) -> tuple[Packed, Callable[[Packed], PyTree]]:
    """For leaves whose first axis is the lanes. The way back takes further leading axes too."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = [leaf.shape for leaf in leaves]
    packs = [
        is_on("packed_carry") and x.size == len(x) and jnp.issubdtype(x.dtype, jnp.floating)
        for x in leaves
    ]
    fields = [leaf.reshape(-1) for leaf, packed in zip(leaves, packs, strict=True) if packed]
    others = [leaf for leaf, packed in zip(leaves, packs, strict=True) if not packed]

    def unpack(packed: Packed) -> PyTree:
        stacked, others = packed
        fields = iter(() if stacked is None else jnp.unstack(stacked, axis=-2))
        rest = iter(others)

        def field(shape: tuple[int, ...]) -> Array:
            flat = next(fields)
            return flat.reshape(flat.shape + shape[1:])

        pairs = zip(shapes, packs, strict=True)
        return structure.unflatten([field(x) if packed else next(rest) for x, packed in pairs])

    return (jnp.stack(fields) if fields else None, others), unpack


def packed_scan(
    step: Callable[[Tree, PyTree], tuple[Tree, PyTree]],
    carry: Tree,
    items: PyTree,
    *,
    reverse: bool = False,
) -> Scanned:
    """`lax.scan`, for a carry and outputs whose first axis is the lanes."""
    packed, unpack_carry = pack(varying_like(carry, items))
    unpackers = []

    def packed_step(packed: Packed, item: PyTree) -> tuple[Packed, tuple[Packed, Packed]]:
        # Packed at once, each field would repeat the work that they share.
        carry, outputs = computed_apart(step(unpack_carry(packed), item))
        packed_outputs, unpack_outputs = pack(outputs)
        unpackers.append(unpack_outputs)
        return pack(carry)[0], (packed, packed_outputs)

    packed, (history, outputs) = lax.scan(packed_step, packed, items, reverse=reverse)
    return Scanned(unpack_carry(packed), unpack_carry(history), unpackers[-1](outputs))


def scan_both_ways(join: Callable[[Tree, Tree], Tree], items: Tree, *, suffixes: bool) -> PyTree:
    """Every prefix of the items under an associative rule, and every suffix or None.

    Each round doubles how far an entry reaches (Hillis and Steele, 1986). The rounds are one loop
    that serves both directions, so the rule is compiled once.
    """
    count = len(jax.tree.leaves(items)[0])
    ways = 2 if suffixes else 1
    table, unpack = pack(jax.tree.map(lambda leaf: jnp.concatenate([leaf] * ways), items))

    def taken(table: Packed, index: Array) -> PyTree:
        def take(array: Array, axis: int) -> Array:
            return jnp.take(array, index, axis, mode="clip")

        stacked, others = table
        return unpack((None if stacked is None else take(stacked, 1), [take(x, 0) for x in others]))

    def one_round(table: Packed, reach: Array) -> tuple[Packed, None]:
        own = jnp.arange(ways * count, dtype=jnp.int32)
        forward = own < count
        partner = jnp.where(forward, own - reach, own + reach)
        paired = (partner >= 0) & (partner < len(own))
        # An entry with no partner repeats a real join, so that no derivative meets a NaN.
        earlier = jnp.where(paired, jnp.minimum(own, partner), 0)
        later = jnp.where(paired, jnp.maximum(own, partner), 1)
        joined = computed_apart(jax.vmap(join)(taken(table, earlier), taken(table, later)))

        def newer(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(paired, range(1, new.ndim)), new, old)

        return pack(jax.tree.map(newer, joined, unpack(table)))[0], None

    reaches = 2 ** jnp.arange((count - 1).bit_length(), dtype=jnp.int32)
    scanned = unpack(lax.scan(one_round, table, reaches)[0])
    prefixes = jax.tree.map(lambda leaf: leaf[:count], scanned)
    return prefixes, jax.tree.map(lambda leaf: leaf[count:], scanned) if suffixes else None
