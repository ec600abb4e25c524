"""Keep a call whole on each device, in a program that XLA splits over several.

XLA may otherwise put an exchange between devices anywhere inside it, and a native call that holds
one fails to compile.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, Mesh, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from .tracing import OnLeaves, jvp_in_moving, lowering

Result = TypeVar("Result")
Axes = tuple[int | None, ...]

_is_whole = Primitive("is_whole")
_local = Primitive("on_each_device")
_local.multiple_results = True


def is_whole() -> Bool[Array, ""]:
    """Whether XLA will leave the code here unsplit. It is a constant by the time XLA sees it."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes:
        return jnp.asarray(set(mesh.manual_axes) == set(mesh.axis_names))
    return _is_whole.bind()


def _lower_is_whole(context: mlir.LoweringRuleContext) -> PyTree:
    devices = getattr(context.module_context.axis_context, "num_devices", jax.device_count())
    return mlir.lower_fun(lambda: [jnp.asarray(devices == 1)])(context)


def automatic_mesh(operands: PyTree) -> AbstractMesh | None:
    """The mesh of several devices that these are on, if XLA chooses how they are split."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(operands))
    return next((mesh for mesh in meshes if mesh.size > 1 and mesh.are_all_axes_auto), None)


def hangs_with_persistent_cache(mesh: Mesh) -> bool:
    """Whether the cache is on, and the mesh holds the CPUs of several processes.

    Only the first process finds a program there, and the others compile it. In jaxlib 0.12 the two
    versions do not keep their exchanges in one order, so each process waits for another.
    """
    caches = jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir  # pyright: ignore
    processes = {device.process_index for device in mesh.devices.flat if device.platform == "cpu"}
    return bool(caches) and len(processes) > 1


def on_each_device(
    function: Callable[..., Result], mesh: AbstractMesh, *operands: PyTree
) -> Result:
    """`function(*operands)`. CPUs share out the members of a `vmap`, or else each runs it all."""
    leaves, structure = jax.tree.flatten(operands)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*operands)
    if any(isinstance(x, Tracer) for x in program.consts):
        return function(*operands)

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(function(*structure.unflatten(leaves)))

    kinds = tuple(program.out_avals)
    outputs = _local.bind(*leaves, function=flat, kinds=kinds, mesh=mesh, axes=None)
    return jax.tree.structure(shapes).unflatten(outputs)


def _anywhere(*leaves: Array, function: OnLeaves, **_: object) -> list[Array]:
    return function(*leaves)


def _on_cpus(
    *leaves: Array, function: OnLeaves, mesh: AbstractMesh, axes: Axes | None, **_: object
) -> list[Array]:
    def split(axis: int | None) -> PartitionSpec:
        return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, mesh.axis_names)

    inputs, outputs = (split(None),) * 2 if axes is None else (tuple(map(split, axes)), split(0))
    local = jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    return local(*leaves)


def _batch(
    leaves: Sequence[Array], axes: Axes, /, *, function: OnLeaves, mesh: AbstractMesh, **_: object
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    mapped = jax.vmap(function, tuple(axes))
    split = None if size % mesh.size else tuple(axes)
    kinds = tuple(jax.make_jaxpr(mapped)(*leaves).out_avals)
    outputs = _local.bind(*leaves, function=mapped, kinds=kinds, mesh=mesh, axes=split)
    return outputs, [0] * len(kinds)


_is_whole.def_impl(lambda: jnp.asarray(True))
_is_whole.def_abstract_eval(lambda: ShapedArray((), jnp.bool_))
mlir.register_lowering(_is_whole, _lower_is_whole)
_local.def_impl(_anywhere)
_local.def_abstract_eval(lambda *leaves, kinds, **_: kinds)
ad.primitive_jvps[_local] = lambda primals, tangents, function, **_: jvp_in_moving(
    function, primals, tangents
)
batching.primitive_batchers[_local] = _batch
mlir.register_lowering(_local, lowering(_anywhere))
mlir.register_lowering(_local, lowering(_on_cpus), platform="cpu")
