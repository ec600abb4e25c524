"""Identity functions, and choices of size, that steer what XLA makes of a program."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, Int

from .switches import is_on
from .tracing import lowering

Tree = TypeVar("Tree")


def _divided_by_one(x: Array) -> list[Array]:
    """XLA never copies a division into its users, and cannot foresee that this divisor is 1."""
    one = x.dtype.type(1)
    return [lax.div(x, lax.min(lax.max(x, one), one))]


def _once_jvp(tangent: Array, _: Array, *, derivative_too: bool) -> Array:
    return _once.bind(tangent, derivative_too=True) if derivative_too else tangent


_once = Primitive("computed_once")
_once.def_impl(lambda x, **_: x)
_once.def_abstract_eval(lambda x, **_: x)
ad.defjvp(_once, _once_jvp)
ad.primitive_transposes[_once] = lambda cotangent, _, **options: [
    cotangent if type(cotangent) is ad.Zero else _once.bind(cotangent, **options)
]
batching.defvectorized(_once)
# An accelerator would pay a launch for each, and would rather repeat the arithmetic.
mlir.register_lowering(_once, lambda context, x, **_: [x])
mlir.register_lowering(_once, lowering(lambda x, **_: _divided_by_one(x)), platform="cpu")


def computed_once(tree: Tree, *, derivative_too: bool = True) -> Tree:
    """The same float arrays, which a CPU computes once however many formulas use them."""
    if not is_on("computed_once"):
        return tree
    return jax.tree.map(lambda x: _once.bind(x, derivative_too=derivative_too), tree)


def computed_apart(tree: Tree) -> Tree:
    """The same arrays, which a GPU computes in a launch of their own and not within their users."""
    return lax.optimization_barrier(tree) if is_on("computed_apart") else tree


def kept_apart(tree: Tree) -> Tree:
    """The same arrays. XLA would otherwise add up constants first, and so round them."""
    traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))
    return lax.optimization_barrier(tree) if traced else tree


def compile_in_pieces(ascending: Float[Array, " n"]) -> Float[Array, " n"]:
    """The same array. A CPU then compiles the loop that holds it in pieces, on several cores."""
    if not is_on("compile_in_pieces"):
        return ascending
    return lax.platform_dependent(ascending, cpu=lax.sort, default=lambda x: x)


def first_true(flags: Bool[Array, " n"]) -> Int[Array, ""]:
    """`argmax`, left until the program runs even if a caller's `jit` has made the data constant."""
    return jnp.argmax(lax.optimization_barrier(flags) if is_on("first_true") else flags)


def cache_friendly(length: int) -> int:
    """A length from `length` up that vectorises, and whose arrays share few cache lines."""
    if length < 8:
        return length
    return (length + 7) // 16 * 16 + 8 if is_on("odd_lengths") else -(-length // 16) * 16
