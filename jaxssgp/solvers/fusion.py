"""Have XLA compile a whole loop into one native function on the CPU.

Otherwise it dispatches each small operation of each step alone, which can be twenty times
slower. The attribute that asks for this is undocumented, so it is used only here, and without
it everything still runs.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from ..statespace.batching import batch_is_below

# XLA hands larger reductions to a library, which a fused function cannot call.
_LARGEST_REDUCTION = 4096


@functools.cache
def _metadata_call() -> Callable[..., Any] | None:
    for name in ("xla_metadata", "scheduling_groups"):
        try:
            return importlib.import_module(f"jax.experimental.{name}").xla_metadata_call
        except (ImportError, AttributeError):
            continue
    return None


def fused(loop: Callable[..., Any], *operands: Any, reduction: float) -> Any:
    """`loop(*operands)`, where `loop` closes over no array.

    `reduction` is the most numbers that one step sums at once: 0 if it has only scalars, and
    infinity if it calls a library.
    """
    metadata_call = _metadata_call()
    if metadata_call is None or reduction >= _LARGEST_REDUCTION:
        return loop(*operands)
    plain = jax.jit(loop)
    native = metadata_call(plain, xla_cpu_small_call="true", inlineable="false")

    def on_cpu(*operands: Any) -> Any:
        if not reduction:
            return native(*operands)
        small = batch_is_below(_LARGEST_REDUCTION / reduction, operands)
        return lax.cond(small, native, plain, *operands)

    @jax.custom_jvp
    def run(*operands: Any) -> Any:
        return lax.platform_dependent(*operands, cpu=on_cpu, default=plain)

    # Derivatives of the loop have reductions of their own, of sizes that cannot be known here.
    run.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return run(*operands)
