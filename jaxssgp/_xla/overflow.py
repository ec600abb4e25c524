"""Whether a function's integer arithmetic wraps round, which XLA lets pass in silence."""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import (
    ClosedJaxpr,  # pyright: ignore[reportPrivateImportUsage]
    jaxpr_as_fun,
)
from jaxtyping import Array, Bool

_GROWING = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "square": jnp.square,
    "integer_pow": operator.pow,
}


def overflows(function: Callable[[], object]) -> Bool[Array, ""]:
    """Whether any sum, product or power of int32 values is too large, when done again in floats.

    It does not look inside a loop, or a function that is compiled on its own.
    """
    program = jax.make_jaxpr(function)()
    steps = [
        step
        for step in program.eqns
        if step.primitive.name in _GROWING
        and getattr(step.outvars[0].aval, "dtype", None) == jnp.int32
    ]
    operands = [operand for step in steps for operand in step.invars]
    giving_operands = ClosedJaxpr(program.jaxpr.replace(outvars=operands), program.consts)
    values = iter(jaxpr_as_fun(giving_operands)())
    found = jnp.asarray(False)
    for step in steps:
        given = [jnp.asarray(next(values), float) for _ in step.invars]
        exponent = [step.params["y"]] if "y" in step.params else []
        found |= jnp.any(abs(_GROWING[step.primitive.name](*given, *exponent)) > 2.0**31)
    return found
