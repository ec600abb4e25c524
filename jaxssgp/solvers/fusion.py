"""Have XLA compile a whole loop into one native function on the CPU.

Otherwise it dispatches each small operation of each step alone, which can be twenty times
slower. The attribute that asks for this is undocumented, so it is used only here, and without
it everything still runs.
"""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from ..statespace.batching import batch_is_below

# A native function cannot call a library, and XLA hands reductions of this size to one.
_LARGEST_REDUCTION = 4096
_INLINE = frozenset(
    """abs add add_any and broadcast_in_dim concatenate convert_element_type copy div eq exp ge gt
    integer_pow iota is_finite le log lt max min mul ne neg not or pad platform_index reshape round
    rsqrt select_n slice split sqrt square squeeze stack stop_gradient sub transpose
    unstack""".split()
)


@functools.cache
def _metadata_call() -> Callable[..., Any] | None:
    for name in ("xla_metadata", "scheduling_groups"):
        try:
            return importlib.import_module(f"jax.experimental.{name}").xla_metadata_call
        except (ImportError, AttributeError):
            continue
    return None


def _largest_reduction(jaxpr: Any) -> float:
    """How many numbers the program sums at once; infinity if it might call a library."""
    largest = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inner = [x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]
        if inner:
            largest = max(largest, *map(_largest_reduction, inner))
        elif name == "reduce_sum":
            largest = max(largest, equation.invars[0].aval.size)
        elif name not in _INLINE:
            return math.inf
    return largest


def fused(function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)`, as one native call if it can be. It must close over no array."""
    metadata_call, plain = _metadata_call(), jax.jit(function)
    reduction = _largest_reduction(plain.trace(*operands).jaxpr)
    if metadata_call is None or reduction >= _LARGEST_REDUCTION:
        return plain(*operands)

    def touching_all(*operands: Any) -> Any:
        firsts = (lax.slice(x, [0] * x.ndim, [1] * x.ndim) for x in jax.tree.leaves(operands))
        return plain(*operands), sum(x.reshape(()).astype("float32") for x in firsts)

    def native(*operands: Any) -> Any:
        # jaxlib 0.10 aborts if the optimised function ignores an operand, so one more result
        # reads them all, and the barrier keeps JAX from dropping that result.
        call = metadata_call(touching_all, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(call(*operands))[0]

    def on_cpu(*operands: Any) -> Any:
        if not reduction:
            return native(*operands)
        small = batch_is_below(_LARGEST_REDUCTION / reduction, operands)
        return lax.cond(small, native, plain, *operands)

    @jax.custom_jvp
    def run(*operands: Any) -> Any:
        return lax.platform_dependent(*operands, cpu=on_cpu, default=plain)

    # Derivatives have reductions of their own, of sizes that cannot be known here.
    run.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return run(*operands)
