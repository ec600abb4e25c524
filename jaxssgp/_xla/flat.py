"""A pytree that can be held as one vector.

Each array that enters or leaves a compiled call costs the host a few microseconds, which is most
of the time that a small step takes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

Numbers = Float[Array | np.ndarray, " numbers"]


class Layout:
    """Where the leaves of a pytree lie in a vector of float64."""

    def __init__(self, tree: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        self.hash = hash((self.structure, self.kinds))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Layout) and vars(self) == vars(other))

    def __hash__(self) -> int:
        return self.hash

    def join(self, tree: PyTree, xp: Any = jnp) -> Numbers:
        leaves = jax.tree.leaves(tree)
        return xp.concatenate([xp.asarray(leaf, np.float64).ravel() for leaf in leaves])

    def split(self, vector: Numbers) -> PyTree:
        pieces = lax.split(vector, [math.prod(shape) for shape, _ in self.kinds])
        pairs = zip(pieces, self.kinds, strict=True)
        return self.structure.unflatten(x.reshape(shape).astype(kind) for x, (shape, kind) in pairs)


_split = jax.jit(Layout.split, static_argnums=0)


@jax.tree_util.register_pytree_node_class
class Flat:
    """A pytree with one child, `tree`, which is split out of `vector` when it is first read."""

    layout: Layout | None = None
    vector: Numbers | None = None
    finish: Callable[[PyTree], PyTree] | None = None
    """What to do to the tree once it is split out."""

    def __init__(self, tree: PyTree) -> None:
        self.tree = tree

    @classmethod
    def joined(
        cls, layout: Layout, vector: Numbers, finish: Callable[[PyTree], PyTree] | None = None
    ) -> "Flat":
        flat = object.__new__(cls)
        flat.layout = layout
        flat.vector = vector
        flat.finish = finish
        return flat

    @functools.cached_property
    def tree(self) -> PyTree:
        assert self.layout is not None
        # The reader may be tracing, or have other settings than the vector was made under.
        with jax.ensure_compile_time_eval(), jax.enable_x64(True), jax.debug_nans(False):
            tree = _split(self.layout, self.vector)
        return tree if self.finish is None else self.finish(tree)

    def tree_flatten(self) -> tuple[tuple[PyTree], None]:
        return (self.tree,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[PyTree]) -> "Flat":
        return cls(*children)

    def __reduce__(self) -> tuple[type, tuple[PyTree]]:
        return Flat, (self.tree,)
