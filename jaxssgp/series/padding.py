"""Padding and trimming. Even a slice compiles for each shape, so the host does what it can."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .placement import device_of, is_off_host, to_device

Tree = TypeVar("Tree")


def padded(column: Any, size: int, value: float) -> Any:
    if not isinstance(column, np.ndarray):
        widths = [(0, size - len(column))] + [(0, 0)] * (column.ndim - 1)
        return jnp.pad(column, widths, constant_values=value)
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
        if is_off_host(leaf):
            return leaf[tuple(index)]
        return to_device(np.asarray(leaf)[tuple(index)], device_of(leaf))

    return jax.tree.map(trim, tree)


def gathered(parts: list[Tree], order: jax.Array | np.ndarray | slice, axis: int = 0) -> Tree:
    """Results for groups of rows, joined, and then put in order or cut short."""
    index = (slice(None),) * axis + (order,)

    def gather(*leaves: jax.Array) -> jax.Array:
        if any(map(is_off_host, leaves)):
            return jnp.concatenate(leaves, axis)[index]
        return to_device(np.concatenate(leaves, axis)[index], device_of(*leaves))

    return jax.tree.map(gather, *parts)
