"""An identity that cannot be transposed, so that `grad` fails in our words and `jvp` works."""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

_refusal = Primitive("refusing_gradients")


def refusing_gradients(tree: PyTree, message: str) -> PyTree:
    """The same tree. A gradient that reaches any of its floats raises TypeError(message)."""

    def guarded(leaf: jax.Array) -> jax.Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return _refusal.bind(leaf, message=message) if is_float else leaf

    return jax.tree.map(guarded, tree)


def _transpose(*_: object, message: str) -> None:
    raise TypeError(message)


_refusal.def_impl(lambda x, **_: x)
_refusal.def_abstract_eval(lambda x, **_: x)
ad.deflinear2(_refusal, _transpose)
batching.defvectorized(_refusal)
mlir.register_lowering(_refusal, mlir.lower_fun(lambda x, **_: x, multiple_results=False))
