"""Array operations on every leaf of a pytree, along the leading axis."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

from .._xla.batching import varying_like
from .._xla.hints import cache_friendly

Tree = TypeVar("Tree")


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any leaf is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def frozen(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves NumPy's arrays as they are."""
    return tree if namespace(tree) is np else jax.lax.stop_gradient(tree)


def folding(step: Callable[[Any, Any], tuple[Any, Any]], carry: PyTree, items: PyTree) -> PyTree:
    """`lax.scan`, or a Python loop if all the arrays are NumPy's."""
    if namespace(carry, items) is jnp:
        return jax.lax.scan(step, varying_like(carry, (carry, items)), items)
    outputs = []
    for i in range(len(jax.tree.leaves(items)[0])):
        carry, output = step(carry, at(items, i))
        outputs.append(output)
    return carry, jax.tree.map(lambda *x: np.stack(x), *outputs) if outputs else np.zeros(0)


def looping(
    goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree, like: PyTree
) -> Tree:
    """`lax.while_loop`, or a Python loop if the arrays of `like` are NumPy's."""
    if namespace(like) is jnp:
        return jax.lax.while_loop(goes_on, step, varying_like(state, like))
    while goes_on(state):
        state = step(state)
    return state


def moves(tangent: PyTree) -> bool:
    """Whether any leaf of a tangent may be other than 0."""
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def inner_product(gradients: PyTree, tangents: PyTree, like: Array) -> Array:
    """Σ gradient·tangent over all the leaves, as a scalar of the type of `like`."""
    pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(tangents), strict=True)
    terms = (jnp.sum(gradient * tangent) for gradient, tangent in pairs if moves(tangent))
    return sum(terms, jnp.zeros_like(like))


def at(tree: Tree, index: PyTree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def picked(vector: Array, places: np.ndarray) -> Array:
    """vector[places], by a slice if they are evenly spaced, since an index's gradient is slow."""
    flat = places.reshape(-1)
    step = flat[1] - flat[0] if len(flat) > 1 else 1
    if step < 1 or (np.diff(flat) != step).any():
        return vector[places]
    return jax.lax.slice(vector, [flat[0]], [flat[-1] + 1], [step]).reshape(places.shape)


def joined(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *trees)


def zero_padded(tree: Tree, length: int) -> Tree:
    def pad(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and length > len(leaf):
            return np.concatenate(
                [leaf, np.zeros((length - len(leaf), *leaf.shape[1:]), leaf.dtype)]
            )
        widths = [(0, length - len(leaf), 0)] + [(0, 0, 0)] * (leaf.ndim - 1)
        return jax.lax.pad(leaf, leaf.dtype.type(0), widths) if length > len(leaf) else leaf

    return jax.tree.map(pad, tree)


def folded(tree: Tree, *shape: int) -> Tree:
    """Cut the leading axis into `shape`."""
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), tree)


def unfolded(tree: Tree, length: int | None = None) -> Tree:
    """Join the two leading axes, and keep the first `length` entries."""
    return jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(leaf.shape[:2]), *leaf.shape[2:])[:length], tree
    )


def swapped(tree: Tree) -> Tree:
    """Exchange the two leading axes."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


def choose(flag: ArrayLike, a: Tree, b: Tree) -> Tree:
    """`where`, with the flag along the leading axes. A leaf that the two share stays itself."""

    def pick(x: Array, y: Array) -> Array:
        if x is y:
            return x
        axes = range(jnp.ndim(flag), max(jnp.ndim(x), jnp.ndim(y)))
        aligned = jnp.expand_dims(flag, axes) if axes and jnp.ndim(flag) else flag
        return jnp.where(aligned, x, y)

    return jax.tree.map(pick, a, b)


def even_split(length: int, longest: int) -> tuple[int, int]:
    """The number and the size of the fewest equal pieces, of about `longest` at most, to cover."""
    fewest = math.ceil(length / longest)
    size = cache_friendly(math.ceil(length / fewest))
    return math.ceil(length / size), size


def map_in_batches(function: Callable[..., PyTree], items: PyTree, largest: int) -> PyTree:
    """Like `lax.map` with a batch size, but padded, so that `function` is compiled only once."""
    length = len(jax.tree.leaves(items)[0])
    if length <= largest:
        return jax.vmap(function)(items)
    count, size = even_split(length, largest)

    def pad(leaf: Array) -> Array:
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], count * size - length, axis=0)])

    batches = folded(jax.tree.map(pad, items), count, size)
    return unfolded(jax.lax.map(jax.vmap(function), batches), length)
