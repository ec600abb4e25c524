"""Branches and loops that keep their meaning, and their speed, under `vmap` and `shard_map`."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

Tree = TypeVar("Tree")


@custom_vmap
def any_in_batch(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any flag is set, in any member of any enclosing `vmap`.

    `lax.cond` would run both its branches on a predicate that is batched.
    """
    return jnp.any(flag)


@any_in_batch.def_vmap
def _(axis_size: int, in_batched: PyTree, flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag), False


def batch_is_below(limit: float, operands: PyTree) -> Bool[Array, ""]:
    """Whether the enclosing `vmap`s over `operands` have fewer than `limit` members in all.

    The answer is a constant by the time that XLA sees it.
    """

    @custom_vmap
    def probe(operands: PyTree) -> Array:
        return jnp.asarray(limit > 1)

    @probe.def_vmap
    def _(axis_size: int, in_batched: PyTree, operands: PyTree) -> tuple[Array, bool]:
        return batch_is_below(limit / max(axis_size, 1), operands), False

    return probe(jax.tree.map(lax.stop_gradient, operands))


def _varying_axes(leaf: Array) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def has_varying(tree: PyTree) -> bool:
    return any(map(_varying_axes, jax.tree.leaves(tree)))


def varying_like(tree: Tree, others: PyTree) -> Tree:
    """Marked as differing between the devices of a `shard_map` wherever `others` do.

    Its checks ask that of a loop's first carry, and of both branches of a `cond`.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(others)))
    return jax.tree.map(
        lambda leaf: lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying"), tree
    )


def if_any(
    flags: Bool[Array, "..."],
    then: Callable[..., Tree],
    otherwise: Callable[..., Tree],
    *operands: PyTree,
) -> Tree:
    """then(*operands) if any flag is set anywhere in a batch; it must suit all the members."""
    branches = (
        lambda *operands, branch=branch: varying_like(branch(*operands), (flags, operands))
        for branch in (then, otherwise)
    )
    return lax.cond(any_in_batch(flags), *branches, *operands)


def with_shortcut(
    needed: Bool[Array, ""],
    function: Callable[..., Tree],
    shortcut: Callable[..., Tree],
    *operands: PyTree,
) -> Tree:
    """function(*operands), through a `shortcut` that has the same value unless it is `needed`.

    Derivatives always go through `function`. Neither may close over an array.
    """

    @jax.custom_jvp
    def run(needed: Array, *operands: PyTree) -> Tree:
        return if_any(needed, function, shortcut, *operands)

    run.defjvp(lambda primals, tangents: jax.jvp(function, primals[1:], tangents[1:]))
    return run(needed, *operands)


def masked_scan(
    step: Callable[[Tree, PyTree], tuple[Tree, PyTree]],
    carry: Tree,
    items: PyTree,
    wanted: Bool[Array, " n"] | None,
    *,
    reverse: bool = False,
) -> tuple[Tree, PyTree]:
    """`lax.scan` that skips the items that are not `wanted`, and gives zeros for them."""
    carry = varying_like(carry, items)
    if wanted is None:
        return lax.scan(step, carry, items, reverse=reverse)
    traced_once = jax.jit(step)

    def skip(carry: Tree, item: PyTree) -> tuple[Tree, PyTree]:
        shapes = traced_once.eval_shape(carry, item)[1]
        return carry, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def maybe(carry: Tree, pair: tuple[PyTree, Array]) -> tuple[Tree, PyTree]:
        return if_any(pair[1], traced_once, skip, carry, pair[0])

    return lax.scan(maybe, carry, (items, wanted), reverse=reverse)


def one_at_a_time(
    function: Callable[..., Tree], axes: tuple[int | None, ...]
) -> Callable[..., Tree]:
    """`vmap` as a loop, unless the batch is spread over devices."""

    def looped(*operands: Array) -> Tree:
        if any(jax.typeof(x).sharding.mesh.size > 1 for x in operands):
            return jax.vmap(function, axes)(*operands)
        pairs = list(zip(operands, axes, strict=True))
        batched = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        fill = functools.partial(map, lambda whole, own: whole if own is None else own, operands)
        return lax.map(lambda member: function(*fill(member)), batched)

    return looped
