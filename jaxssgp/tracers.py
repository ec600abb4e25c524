"""Arrays that a transformation of JAX may be hiding from the host."""

import contextlib

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, PyTree

from ._linalg.trees import namespace
from ._xla.tracing import is_tracing
from .statics import Tree


def is_traced(value: PyTree) -> bool:
    """Whether any number in `value` is hidden from the host."""
    if isinstance(value, np.ndarray | float | jax.Array):
        return isinstance(value, Tracer)
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))


def gives_traced(*values: PyTree) -> bool:
    """Whether a compiled call on these values might now give a result that the host cannot read."""
    return is_tracing() or is_traced(values)


def quiet_about_nans() -> contextlib.AbstractContextManager[object]:
    """Padding and unused slots hold NaN on purpose, which `jax_debug_nans` would report."""
    return jax.debug_nans(False) if jax.debug_nans.value else contextlib.nullcontext()


def nan_unless(tree: Tree, valid: Bool[Array, "..."] | np.bool | bool) -> Tree:
    """Multiply by NaN unless `valid`, so that the gradient is NaN too."""
    xp = namespace(tree, valid)
    return jax.tree.map(lambda x: x * xp.where(valid, 1, np.nan).astype(x.dtype), tree)
