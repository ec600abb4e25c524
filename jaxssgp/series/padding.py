"""Padding and trimming. Even a slice compiles for each shape, so the host does what it can."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from ..tracers import quiet_about_nans
from .columns import stays_on_device

Tree = TypeVar("Tree")
Device = Any
"""A `jax.Device`, which has no type that a checker can read."""
_FEWEST_RESIDENT = 1000


def is_resident(value: object) -> bool:
    """Whether it is concrete, long, and on one device other than the host's."""
    if not isinstance(value, jax.Array) or stays_on_device(value) or value.size < _FEWEST_RESIDENT:
        return False
    (device,) = value.devices()
    return device.platform != "cpu" or device != jax.local_devices(backend="cpu")[0]


def is_off_host(value: object) -> bool:
    """Whether JAX must do any work on it, and not NumPy."""
    return stays_on_device(value) or is_resident(value)


def is_being_compiled(tree: PyTree) -> bool:
    """Whether a caller's own `jit` or `vmap` holds a leaf. Padding could then only cost."""
    return any(
        isinstance(leaf, Tracer) and leaf.to_concrete_value() is None
        for leaf in jax.tree.leaves(tree)
    )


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


def device_of(*values: object) -> Device | None:
    """The one device that any of these arrays is committed to."""
    for value in values:
        if isinstance(value, jax.Array) and not stays_on_device(value) and value.committed:
            return next(iter(value.devices()))
    return None


def to_device(array: PyTree, device: Device | None = None) -> PyTree:
    """A result in which NaN has a meaning, and so is no cause for `jax_debug_nans`."""
    with quiet_about_nans():
        return jax.device_put(array, device)


def gathered(parts: list[Tree], order: jax.Array | np.ndarray | slice, axis: int = 0) -> Tree:
    """Results for groups of rows, joined, and then put in order or cut short."""
    index = (slice(None),) * axis + (order,)

    def gather(*leaves: jax.Array) -> jax.Array:
        if any(map(is_off_host, leaves)):
            return jnp.concatenate(leaves, axis)[index]
        return to_device(np.concatenate(leaves, axis)[index], device_of(*leaves))

    return jax.tree.map(gather, *parts)
