"""What a function computes, as a value that can key a cache of compiled programs."""

import functools
import hashlib
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import (
    ClosedJaxpr,  # pyright: ignore[reportPrivateImportUsage]
    Jaxpr,
    Literal,
)
from jaxtyping import PyTree


def fingerprint(function: Callable[..., PyTree], *arguments: PyTree) -> Hashable:
    """Equal for two functions that trace to one program, with the same captured numbers.

    Their derivative rules must agree too. It raises TypeError if one captures a traced value.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    value = _of(program), jax.tree.structure(shapes)
    if "custom_" not in str(program):
        return value
    return value, _of(jax.make_jaxpr(functools.partial(_gradient, function))(*arguments))


def _gradient(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """In every float argument. It runs every rule for a derivative, of either kind."""
    floats, rest = eqx.partition(arguments, eqx.is_inexact_array)

    def of_floats(floats: PyTree) -> PyTree:
        return eqx.filter(function(*eqx.combine(floats, rest)), eqx.is_inexact_array)

    try:
        outputs, pull_back = jax.vjp(of_floats, floats)
        return pull_back(outputs)
    except ValueError:  # A `while_loop` has only a forward derivative.
        return jax.jvp(of_floats, (floats,), (floats,))


def _of_array(value: PyTree) -> Hashable:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return str(value.dtype), _of_array(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _of(value: PyTree) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        constants = tuple(map(_of_array, getattr(value, "consts", ())))
        program: PyTree = getattr(value, "jaxpr", value)
        return _of_program(program), constants
    if isinstance(value, tuple | list):
        return tuple(map(_of, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _of_array(value)
    if hasattr(value, "debug_info"):
        # A rule for a derivative is wrapped anew at each trace, so `_gradient` stands for it.
        return None
    hash(value)
    return value


def _of_program(program: Jaxpr) -> Hashable:
    numbers = {variable: i for i, variable in enumerate([*program.constvars, *program.invars])}

    def operand(x: PyTree) -> Hashable:
        return (x.aval, _of_array(x.val)) if isinstance(x, Literal) else numbers[x]

    lines: list[Hashable] = [tuple(variable.aval for variable in numbers)]
    for equation in program.eqns:
        # `custom_vjp` makes its `out_trees` anew at each trace.
        options = tuple(
            (name, _of(x)) for name, x in equation.params.items() if name != "out_trees"
        )
        lines.append((equation.primitive, tuple(map(operand, equation.invars)), options))
        for variable in equation.outvars:
            numbers.setdefault(variable, len(numbers))
    return (*lines, tuple(map(operand, program.outvars)))
