"""`lax.platform_dependent`, but tracing only the branch that is compiled.

Tracing the accelerator's solver too would double the time of a first call on a CPU. So the
choice is a primitive, whose branches are traced when it is lowered. Differentiation needs both
branches at once, and gets the ordinary `platform_dependent`.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

Branch = Callable[..., list[Any]]
_LARGE_BATCH = 8

_choice = Primitive("by_platform")
_choice.multiple_results = True


def by_platform(
    cpu: Callable[..., Any],
    cpu_batched: Callable[..., Any],
    default: Callable[..., Any],
    *operands: Any,
) -> Any:
    """Call one of three functions, which close over no array and return like results.

    `cpu_batched` takes the place of `cpu` under a large `vmap`.
    """
    leaves, structure = jax.tree.flatten(operands)
    results: list[Any] = []

    def flat(function: Callable[..., Any]) -> Any:
        @jax.jit
        def branch(*leaves: Any) -> list[Any]:
            flattened, shape = jax.tree.flatten(function(*structure.unflatten(leaves)))
            results.append(shape)
            return flattened

        return branch

    outputs = _bind(leaves, flat(cpu), flat(cpu_batched), flat(default))
    return results[0].unflatten(outputs)


def _bind(leaves: Any, cpu: Branch, batched: Branch, default: Branch) -> list[Any]:
    traced = jax.make_jaxpr(cpu)(*leaves)
    branches = {"cpu": jaxpr_as_fun(traced), "batched": batched, "default": default}
    return _choice.bind(*leaves, shapes=tuple(traced.out_avals), **branches)


def _both(*leaves: Any, cpu: Branch, default: Branch, **_: Any) -> list[Any]:
    return lax.platform_dependent(*leaves, cpu=cpu, default=default)


def _jvp(primals: Any, tangents: Any, **branches: Any) -> Any:
    tangents = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(lambda *leaves: _both(*leaves, **branches), list(primals), tangents)


def _batch(
    leaves: Any, axes: Any, *, cpu: Branch, batched: Branch, default: Branch, shapes: Any
) -> Any:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    branches = batched if size >= _LARGE_BATCH else cpu, batched, default
    mapped = (jax.jit(jax.vmap(branch, tuple(axes))) for branch in branches)
    return _bind(leaves, *mapped), [0] * len(shapes)


def _lowering(name: str) -> Any:
    return lambda context, *leaves, **branches: mlir.lower_fun(branches[name])(context, *leaves)


_choice.def_impl(_both)
_choice.def_abstract_eval(lambda *leaves, shapes, **branches: shapes)
ad.primitive_jvps[_choice] = _jvp
batching.primitive_batchers[_choice] = _batch
mlir.register_lowering(_choice, _lowering("default"))
mlir.register_lowering(_choice, _lowering("cpu"), platform="cpu")
