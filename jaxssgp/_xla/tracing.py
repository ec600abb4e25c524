"""What JAX is tracing."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state
from jax.interpreters import ad, mlir
from jaxtyping import Array, PyTree

OnLeaves = Callable[..., list[Array]]
"""A function from the leaves of its arguments to the leaves of its result."""

with eval_context():
    _EAGER = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether even a call on concrete values might now give a traced result."""
    return get_opaque_trace_state() != _EAGER


def lowering(function: Callable[..., PyTree], **options: bool) -> Callable[..., PyTree]:
    """A primitive's rule for lowering, which keeps float64 after `enable_x64` inside a `jit`."""
    rule = mlir.lower_fun(function, **options)

    def lower(context: PyTree, *operands: PyTree, **settings: PyTree) -> PyTree:
        wide = any(x.dtype in (np.float64, np.int64) for x in context.avals_in)
        with jax.enable_x64(wide or jax.enable_x64.value):
            return rule(context, *operands, **settings)

    return lower


def is_batched_explicitly(value: object) -> bool:
    """Whether a `vmap` has taken an axis of it that is split over an explicit axis of a mesh."""
    while (inner := getattr(value, "val", getattr(value, "primal", None))) is not None:
        axis = getattr(value, "batch_dim", None)
        value = inner
        if isinstance(axis, int) and (*jax.typeof(inner).sharding.spec, *[None] * 32)[axis]:
            return True
    return False


def jvp_in_moving(
    function: OnLeaves, primals: Sequence[Array], tangents: Sequence[Array]
) -> PyTree:
    """A primitive's rule for `jvp`, from a function that does the same.

    What does not move stays out, so that the closed-form gradient can leave its part out too.
    """
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def of_moving(*moved: Array) -> list[Array]:
        given = dict(zip(moving, moved, strict=True))
        return function(*(given.get(i, x) for i, x in enumerate(primals)))

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])
