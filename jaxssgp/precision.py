"""The float type of a call, which is decided once, where the call enters.

Data on the host are computed in float64 whatever JAX's flag says. With the flag off, JAX would
round a float64 array of its own at the next use, so the results then leave as NumPy's.
docs/precision.md has the whole rule.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from . import fields, tracers
from ._xla.tracing import is_tracing
from .series import Times, alignment
from .series.times import in_current_precision

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")


def is_on() -> bool:
    """Whether JAX has float64 now."""
    return jax.enable_x64.value


def _has(tree: PyTree, dtype: type) -> bool:
    return any(getattr(leaf, "dtype", None) == dtype for leaf in jax.tree.leaves(tree))


def _converted(tree: Tree, convert: Callable[[Any], Any]) -> Tree:
    """With convert(array) for each concrete array, and with times as JAX can now hold them."""

    def visit(node: Any) -> Any:
        if isinstance(node, Times):
            return in_current_precision(node)
        if not isinstance(node, np.ndarray | np.generic | jax.Array) or tracers.is_traced(node):
            return node
        return alignment.like(node, convert(node))

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Times))


def current(tree: Tree) -> Tree:
    """A model or a result in the types that JAX has now, which may not be those it was made in."""
    if is_on():
        return _converted(tree, lambda x: x) if _has(tree, np.float32) else tree

    def narrowed(array: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.asarray(array, np.float32) if array.dtype == np.float64 else array

    return _converted(tree, narrowed) if _has(tree, np.float64) else tree


def for_users_code(tree: Tree) -> Tree:
    """`current`, with JAX's arrays in place of NumPy's, since the code may use `.at`."""
    with jax.ensure_compile_time_eval():
        return _converted(
            current(tree), lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x
        )


def widened(tree: Tree) -> Tree:
    """With float64 for any narrower concrete floats, if JAX has it."""
    if not is_on() or not _has(tree, np.float32):
        return tree
    return _converted(tree, lambda x: x.astype(np.float64) if x.dtype == np.float32 else x)


def as_numpy(result: Tree) -> Tree:
    """A result from float64, as it leaves with the flag off. What is in float32 stays JAX's."""
    single = (x for x in jax.tree.leaves(result) if isinstance(x, jax.Array))
    mixed = any(x.dtype == np.float32 for x in single)

    def convert(array: Any) -> Any:
        is_key = jax.numpy.issubdtype(array.dtype, jax.dtypes.extended)
        return array if is_key or (mixed and array.dtype.itemsize < 8) else np.asarray(array)

    with jax.enable_x64(False):
        return _converted(result, convert)


def _in_float64(run: Callable[[], Tree], wanted: bool, *, leaves_jax: bool = True) -> Tree:
    if not wanted or is_on() or is_tracing():
        return run()
    # The setting belongs to this thread alone, and is put back after an error too.
    with jax.enable_x64(True):
        result = run()
    return as_numpy(result) if leaves_jax else result


def in_float64(function: Function) -> Function:
    """For a call that has no data, or only data on the host."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        return _in_float64(lambda: function(*arguments, **options), True)

    return call  # pyright: ignore[reportReturnType]


def follows(name: str) -> Callable[[Function], Function]:
    """For a call whose type is that of one argument: float64, unless that is a JAX array."""

    def decorate(function: Function) -> Function:
        position = list(inspect.signature(function).parameters).index(name)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            data = arguments[position] if position < len(arguments) else options.get(name)
            on_host = not isinstance(data, jax.Array)
            wanted = on_host or data.dtype == np.float64
            return _in_float64(lambda: function(*arguments, **options), wanted, leaves_jax=on_host)

        return call  # pyright: ignore[reportReturnType]

    return decorate


def follows_self(method: Function) -> Function:
    """For a method of a result, which goes on in the type that the result was computed in."""

    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        wanted = not is_on() and _has(self, np.float64)
        return _in_float64(lambda: method(current(self), *arguments, **options), wanted)

    return call  # pyright: ignore[reportReturnType]


def type_of(data: Any) -> np.dtype | None:
    """The float type that a JAX array is computed in; None for data on the host."""
    if not isinstance(data, jax.Array):
        return None
    narrow = fields.is_float_array(data) and data.dtype.itemsize <= 4
    return np.dtype(np.float32) if narrow else fields.default_float()
