"""The parts of a user's own mean, prior or likelihood that are not arrays."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

Tree = TypeVar("Tree")


class _Comparable:
    """For a value with no hash, whose `==` may fail, as a plain dataclass's does with an array."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, _Comparable) and [self.value] == [other.value]
        except ValueError:
            return False

    def __hash__(self) -> int:
        return hash(type(self.value))


class Aside:
    """Held outside the pytree's leaves, and compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value


class Static(eqx.Module):
    """A leaf that is not an array, hidden from JAX's transformations. It acts as its value does."""

    value: Any = eqx.field(static=True)

    @staticmethod
    def of(value: object) -> "Static":
        try:
            hash(value)
        except TypeError:
            return Static(_Comparable(value))
        return Static(value)

    @property
    def revealed(self) -> Any:
        return self.value.value if isinstance(self.value, _Comparable) else self.value

    def __call__(self, *args: object, **kwargs: object) -> Any:
        return self.revealed(*args, **kwargs)

    def __repr__(self) -> str:
        return repr(self.revealed)

    def __eq__(self, other: object) -> bool:  # pyright: ignore[reportIncompatibleMethodOverride]
        return bool(self.value == (other.value if isinstance(other, Static) else other))

    def __hash__(self) -> int:
        return hash(self.value)


def _forwarded(operation: Callable[..., object], reflected: bool = False) -> Callable[..., object]:
    if reflected:
        return lambda self, other: operation(reveal_static(other), self.revealed)
    return lambda self, *others: operation(self.revealed, *reveal_static(others))


for _name in "add sub mul truediv floordiv mod pow".split():  # noqa: SIM905
    setattr(Static, f"__{_name}__", _forwarded(getattr(operator, _name)))
    setattr(Static, f"__r{_name}__", _forwarded(getattr(operator, _name), reflected=True))
for _name in "lt le gt ge neg abs index".split():  # noqa: SIM905
    setattr(Static, f"__{_name}__", _forwarded(getattr(operator, _name)))
for _kind in bool, int, float:
    setattr(Static, f"__{_kind.__name__}__", _forwarded(_kind))


def hide_static(tree: Tree, *, floats: bool = True) -> Tree:
    """Wrap every leaf that is no array; the Python floats too, unless `floats` is off."""

    def hide(leaf: object) -> object:
        stays = eqx.is_array(leaf) or (type(leaf) is float and not floats)
        return leaf if stays else Static.of(leaf)

    return jax.tree.map(hide, tree)


def with_traceable_floats(tree: Tree, run: Callable[[Tree], object]) -> Tree:
    """`hide_static`, but the Python floats stay leaves if run(tree) can take them traced."""
    traceable = hide_static(reveal_static(tree), floats=False)
    try:
        if float_paths(traceable, ""):
            jax.eval_shape(run, traceable)
    except Exception:  # The code may branch on one, or hand it to NumPy.
        return hide_static(tree)
    return traceable


def with_own_arrays(tree: Tree) -> Tree:
    """With a copy of each NumPy array, which its owner could otherwise write to."""

    def own(leaf: object) -> object:
        is_frozen = isinstance(leaf, np.ndarray) and leaf.flags.owndata and not leaf.flags.writeable
        return leaf.copy() if isinstance(leaf, np.ndarray) and not is_frozen else leaf

    return jax.tree.map(own, tree)


def reveal_static(tree: PyTree) -> PyTree:
    def is_static(node: object) -> bool:
        return isinstance(node, Static)

    return jax.tree.map(lambda x: x.revealed if is_static(x) else x, tree, is_leaf=is_static)


def dotted(path: tuple[object, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")  # pyright: ignore


def float_paths(tree: PyTree, prefix: str) -> frozenset[str]:
    """Where the Python floats are. They stay constants even after `jit` has made them arrays."""
    leaves = jax.tree.leaves_with_path(tree)
    return frozenset(f"{prefix}.{dotted(path)}" for path, leaf in leaves if type(leaf) is float)
