"""The one answer to "which platform?": the one that a program is being lowered for.

`lax.platform_dependent` traces every branch, which would double the wait for a first call on a
CPU. Here the accelerator's branch is traced only when it is lowered, and so are its derivatives.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from .batching import has_varying, one_at_a_time
from .switches import is_on
from .tracing import OnLeaves, jvp_in_moving, lowering

Result = TypeVar("Result")
Axes = Sequence[int | None]


class Target(NamedTuple):
    """What a program is being compiled for."""

    cpu: bool
    batch: int = 1
    """How many members the enclosing `vmap`s have in all."""


CPU = Target(cpu=True)
ACCELERATOR = Target(cpu=False)


def by_platform(
    function: Callable[..., Result],
    *operands: PyTree,
    mesh: Mesh | None,
    in_turn_on_cpu: bool = False,
) -> Result:
    """function(target, *operands), which closes over no array and has like results everywhere.

    With `in_turn_on_cpu`, a CPU runs the members of a batch one after another.
    """
    if mesh is not None:
        # Its devices say which platform it is, and `jit` would not find them inside a primitive.
        return function(Target(cpu=mesh.devices.flat[0].platform == "cpu"), *operands)
    if not is_on("late_platform_choice") or has_varying(operands):
        return _both_traced(function, *operands)
    leaves, structure = jax.tree.flatten(operands)
    results: list[PyTree] = []

    def flat(target: Target, *leaves: Array) -> list[Array]:
        outputs, shape = jax.tree.flatten(function(target, *structure.unflatten(leaves)))
        results.append(shape)
        return outputs

    outputs = _choose(flat, leaves, in_turn_on_cpu)
    return results[0].unflatten(outputs)


def _both_traced(function: Callable[..., Result], *operands: PyTree) -> Result:
    on_cpu, elsewhere = (functools.partial(function, target) for target in (CPU, ACCELERATOR))
    return lax.platform_dependent(*operands, cpu=on_cpu, default=elsewhere)


def _over_batch(function: OnLeaves, leaves: Sequence[Array], axes: Axes) -> tuple[OnLeaves, int]:
    """The function under `vmap`, and the size of the batch."""
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)

    def mapped(target: Target, *leaves: Array) -> list[Array]:
        member = functools.partial(function, target._replace(batch=target.batch * size))
        return jax.vmap(member, tuple(axes))(*leaves)

    return mapped, size


# The choice. It holds the CPU's program, and the function that gives any other.

_choice = Primitive("by_platform")
_choice.multiple_results = True


def _choose(function: OnLeaves, leaves: Sequence[Array], in_turn: bool) -> list[Array]:
    traced = jax.make_jaxpr(functools.partial(function, CPU))(*leaves)
    if any(isinstance(x, Tracer) for x in traced.consts):
        # A user's function closes over a traced value, which a primitive cannot carry.
        return _both_traced(function, *leaves)
    return _choice.bind(
        *leaves,
        on_cpu=jaxpr_as_fun(traced),
        function=function,
        shapes=tuple(traced.out_avals),
        in_turn=in_turn,
    )


def _as_branches(
    *leaves: Array, on_cpu: OnLeaves, function: OnLeaves, shapes: PyTree, **_: bool
) -> PyTree:
    elsewhere = functools.partial(_deferred.bind, function=function, shapes=shapes)
    return lax.platform_dependent(*leaves, cpu=on_cpu, default=elsewhere)


def _batch_choice(
    leaves: Sequence[Array],
    axes: Axes,
    *,
    function: OnLeaves,
    on_cpu: OnLeaves,
    in_turn: bool,
    **_: PyTree,
) -> tuple[list[Array], list[int]]:
    together, _size = _over_batch(function, leaves, axes)

    def mapped(target: Target, *leaves: Array) -> list[Array]:
        if in_turn and target.cpu:
            return one_at_a_time(on_cpu, tuple(axes))(*leaves)
        return together(target, *leaves)

    outputs = _choose(mapped, leaves, in_turn)
    return outputs, [0] * len(outputs)


def _on_cpu(*leaves: Array, on_cpu: OnLeaves, **_: PyTree) -> list[Array]:
    return on_cpu(*leaves)


def _on_accelerator(*leaves: Array, function: OnLeaves, **_: PyTree) -> list[Array]:
    return function(ACCELERATOR, *leaves)


# The accelerator's branch inside a derivative, of which only the shapes are known until lowering.

_deferred = Primitive("deferred")
_deferred.multiple_results = True


def _deferred_jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, function: OnLeaves, shapes: PyTree
) -> PyTree:
    moving = [i for i, x in enumerate(tangents) if type(x) is not ad.Zero]
    floats = [i for i, x in enumerate(shapes) if jnp.issubdtype(x.dtype, jnp.inexact)]
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in primals]

    def linear(target: Target, *operands: Array) -> list[Array]:
        moved = dict(zip(moving, operands[len(zeros) :], strict=True))
        every: PyTree = [moved.get(i, zero) for i, zero in enumerate(zeros)]
        _, found = jvp_in_moving(functools.partial(function, target), operands[: len(zeros)], every)
        return [found[i] for i in floats]

    operands = [*primals, *(tangents[i] for i in moving)]
    found = _deferred.bind(*operands, function=linear, shapes=tuple(shapes[i] for i in floats))
    moved = dict(zip(floats, found, strict=True))
    return (
        _deferred.bind(*primals, function=function, shapes=shapes),
        [moved.get(i, ad.Zero(x.to_tangent_aval())) for i, x in enumerate(shapes)],
    )


def _deferred_transpose(
    cotangents: Sequence[Array], *operands: PyTree, function: OnLeaves, shapes: PyTree
) -> list[Array | None]:
    linear = {i: x.aval for i, x in enumerate(operands) if ad.is_undefined_primal(x)}
    known = [i for i in range(len(operands)) if i not in linear]

    def transposed(target: Target, *given: Array) -> list[Array]:
        def of_linear(*values: Array) -> list[Array]:
            every = dict(zip([*known, *linear], [*given[: len(known)], *values], strict=True))
            return function(target, *(every[i] for i in sorted(every)))

        _, pull_back = jax.vjp(of_linear, *(jnp.zeros(x.shape, x.dtype) for x in linear.values()))
        return list(pull_back(list(given[len(known) :])))

    given = [*(operands[i] for i in known), *map(ad.instantiate_zeros, cotangents)]
    found = _deferred.bind(*given, function=transposed, shapes=tuple(linear.values()))
    pulled = dict(zip(linear, found, strict=True))
    return [pulled.get(i) for i in range(len(operands))]


def _batch_deferred(
    leaves: Sequence[Array], axes: Axes, *, function: OnLeaves, shapes: PyTree
) -> tuple[list[Array], list[int]]:
    mapped, size = _over_batch(function, leaves, axes)
    batched = tuple(ShapedArray((size, *x.shape), x.dtype) for x in shapes)
    return _deferred.bind(*leaves, function=mapped, shapes=batched), [0] * len(shapes)


for _primitive in _choice, _deferred:
    _primitive.def_abstract_eval(lambda *leaves, shapes, **_: shapes)
    mlir.register_lowering(_primitive, lowering(_on_accelerator))
mlir.register_lowering(_choice, lowering(_on_cpu), platform="cpu")
_choice.def_impl(_as_branches)
_deferred.def_impl(_on_accelerator)
ad.primitive_jvps[_choice] = lambda primals, tangents, **parameters: jvp_in_moving(
    functools.partial(_as_branches, **parameters), primals, tangents
)
ad.primitive_jvps[_deferred] = _deferred_jvp
ad.primitive_transposes[_deferred] = _deferred_transpose
batching.primitive_batchers[_choice] = _batch_choice
batching.primitive_batchers[_deferred] = _batch_deferred
