"""Splitting the time axis over a mesh of devices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._linalg.trees import at
from .system import Rows


def automatic(mesh: Mesh) -> Mesh:
    """The same devices, with the layout of intermediate arrays left to the compiler."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,))


def over_time(run: Callable[..., PyTree], mesh: Mesh | None, shared: PyTree, rows: Rows) -> PyTree:
    """Call run(axis, shared, rows) on each device's rows, sum its totals, and join its outputs."""
    rows = rows._replace(unpadded=None)
    totals, outputs = run(None, shared, rows) if mesh is None else _split(run, mesh, shared, rows)
    return totals, at(outputs, slice(len(rows.dt)))


def _split(run: Callable[..., PyTree], mesh: Mesh, shared: PyTree, rows: Rows) -> PyTree:
    mesh, (axis,), length = automatic(mesh), mesh.axis_names, len(rows.dt)
    whole = PartitionSpec()
    split = PartitionSpec(axis)

    @functools.partial(
        jax.shard_map, mesh=mesh, in_specs=(whole, split), out_specs=(whole, split), check_vma=False
    )
    def on_each(shared: PyTree, rows: Rows) -> PyTree:
        totals, outputs = run(axis, shared, rows)
        return lax.psum(totals, axis), outputs

    rows = rows.padded(-(-length // mesh.size) * mesh.size)
    return on_each(shared, lax.with_sharding_constraint(rows, NamedSharding(mesh, split)))


def on_first_device(tree: PyTree, axis: str | None) -> PyTree:
    """Zero on every other device, so that the sum over devices is the first one's value."""
    if axis is None:
        return tree
    return jax.tree.map(lambda leaf: jnp.where(lax.axis_index(axis) == 0, leaf, 0), tree)
