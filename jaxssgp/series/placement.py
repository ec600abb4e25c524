"""Where an array is, and so whether NumPy or JAX must do the work on it."""

from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from ..tracers import is_traced, quiet_about_nans

Device = Any
"""A `jax.Device`, which has no type that a checker can read."""
_FEWEST_RESIDENT = 1000


def is_traced_or_split(value: Any) -> bool:
    """Whether `value` is traced, or spread over devices and so too costly to bring to the host."""
    if isinstance(value, np.ndarray | float):
        return False
    if isinstance(value, jax.Array):
        return is_traced(value) or len(value.sharding.device_set) > 1
    return isinstance(value, list | tuple) and any(map(is_traced, [*value[:1], *value[-1:]]))


def is_resident(value: object) -> bool:
    """Whether it is concrete, long, and on one device other than the host's."""
    if (
        not isinstance(value, jax.Array)
        or is_traced_or_split(value)
        or value.size < _FEWEST_RESIDENT
    ):
        return False
    (device,) = value.devices()
    return device.platform != "cpu" or device != jax.local_devices(backend="cpu")[0]


def is_off_host(value: object) -> bool:
    """Whether JAX must do any work on it, and not NumPy."""
    return is_traced_or_split(value) or is_resident(value)


def is_being_compiled(tree: PyTree) -> bool:
    """Whether a caller's own `jit` or `vmap` holds a leaf. Padding could then only cost."""
    return any(
        isinstance(leaf, Tracer) and leaf.to_concrete_value() is None
        for leaf in jax.tree.leaves(tree)
    )


def device_of(*values: object) -> Device | None:
    """The one device that any of these arrays is committed to."""
    for value in values:
        if isinstance(value, jax.Array) and not is_traced_or_split(value) and value.committed:
            return next(iter(value.devices()))
    return None


def to_device(array: PyTree, device: Device | None = None) -> PyTree:
    """A result in which NaN has a meaning, and so is no cause for `jax_debug_nans`."""
    with quiet_about_nans():
        return jax.device_put(array, device)
