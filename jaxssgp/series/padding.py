"""Standard lengths, so that data of a new length need no new program.

Even a slice compiles for each shape, so padding and trimming are done on the host.
"""

import bisect
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from ..fields import quiet_about_nans
from .columns import stays_on_device

Tree = TypeVar("Tree")
Sizes = tuple[int, ...]


def _ladder(*first: int, steps_to_double: int) -> Sizes:
    growing = (first[-1] * 2 ** (i / steps_to_double) for i in range(1, 18 * steps_to_double))
    return (*first, *(round(size / 64) * 64 for size in growing))


SKIPPED = _ladder(2400, 9600, 28800, 65536, steps_to_double=3)
"""For loops that stop at the true length, where padding costs next to nothing."""
WORKED = _ladder(256, 1024, 2048, 4096, 8192, 16384, steps_to_double=8)
"""For work that is done on every row, padded or not: at most 9% more for a long series."""
SQUARED = _ladder(32, 256, 512, 1024, steps_to_double=4)
"""For results that grow with the square of the length, or of a wide state."""


def standard_size(length: int, sizes: Sizes) -> int:
    place = bisect.bisect_left(sizes, length)
    return sizes[place] if place < len(sizes) else length


def is_being_compiled(tree: PyTree) -> bool:
    """Whether a caller's own `jit` or `vmap` holds a leaf. Padding could then only cost."""
    return any(
        isinstance(leaf, Tracer) and leaf.to_concrete_value() is None
        for leaf in jax.tree.leaves(tree)
    )


def padded(column: np.ndarray, size: int, value: float) -> np.ndarray:
    result = np.empty((size, *column.shape[1:]), column.dtype)
    result[: len(column)] = column
    result[len(column) :] = value
    return result


def trimmed(tree: Tree, length: int, axes: tuple[int, ...] = (0,)) -> Tree:
    """Results at the user's length, along the given axes of every leaf that is not a scalar."""

    def trim(leaf: jax.Array) -> jax.Array:
        if leaf.ndim == 0 or all(leaf.shape[axis] == length for axis in axes):
            return leaf
        index = [slice(None)] * leaf.ndim
        for axis in axes:
            index[axis] = slice(length)
        if stays_on_device(leaf):
            return leaf[tuple(index)]
        return to_device(np.asarray(leaf)[tuple(index)])

    return jax.tree.map(trim, tree)


def to_device(array: PyTree) -> PyTree:
    """A result in which NaN has a meaning, and so is no cause for `jax_debug_nans`."""
    with quiet_about_nans():
        return jax.device_put(array)


def gathered(parts: list[Tree], order: np.ndarray) -> Tree:
    """Results for groups of rows, joined and put in order."""

    def gather(*leaves: jax.Array) -> jax.Array:
        if any(map(stays_on_device, leaves)):
            return jnp.concatenate(leaves)[order]
        return to_device(np.concatenate(leaves)[order])

    return jax.tree.map(gather, *parts)


def for_any_length(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Compile function(shared, rows), which treats each row alone, for standard lengths only."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def call(shared: PyTree, rows: PyTree) -> Tree:
        leaves = jax.tree.leaves(rows)
        length = len(leaves[0])
        if not length or is_being_compiled(shared) or any(map(stays_on_device, leaves)):
            return compiled(shared, rows)
        size = standard_size(length, WORKED)
        rows = jax.tree.map(lambda x: padded(host := np.asarray(x), size, host[-1]), rows)
        with quiet_about_nans():
            return trimmed(compiled(shared, rows), length)

    return call
