"""`jax.jit` for calls that hold a user's functions: keyed on what they compute, not on identity.

So a new lambda of the same code compiles nothing, and one whose captured values have changed
does not give its old answer.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import PyTree

from ._xla.fingerprint import fingerprint
from .fields import quiet_about_nans, ruled_leaves
from .statics import reveal_static

Result = TypeVar("Result")


class Use(NamedTuple):
    """A user's function, which may be a pytree, and arguments like those that it will get."""

    function: PyTree
    arguments: PyTree


class _Structure:
    """The structure of a call's arguments, equal to any other that has the same key."""

    def __init__(self, treedef: PyTree, key: Hashable) -> None:
        self.treedef = treedef
        self.key = key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def _call(function: PyTree, arguments: PyTree) -> PyTree:
    function = reveal_static(function)
    return getattr(function, "log_prob", function)(*arguments)


def _key(arguments: PyTree, uses: list[Use]) -> Hashable | None:
    """None if a function captures a traced value, or cannot be traced alone."""
    functions = {id(use.function) for use in uses}
    outline = jax.tree.structure(arguments, is_leaf=lambda node: id(node) in functions)
    try:
        # A new closure each time, since JAX would remember the trace of an old one.
        programs = tuple(fingerprint(lambda *x: _call(*x), *use) for use in uses)
    except Exception:  # The call itself reports a function's faults, in its own words.
        return None
    names = tuple(leaf[:2] for use in uses for leaf in ruled_leaves(use.function))
    return outline, programs, names


def _always_compiled() -> contextlib.AbstractContextManager[object]:
    """Under `jax.disable_jit`, the loops over rows and their padding would take minutes."""
    return jax.disable_jit(False) if jax.config.jax_disable_jit else contextlib.nullcontext()  # pyright: ignore


def compiled(
    uses_of: Callable[..., Iterable[Use]],
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Positional arguments are traced, and keywords static. `uses_of` gets the positional ones.

    The result must hold none of the functions, since it would hold the first caller's.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @functools.wraps(function)
        def plain(options: tuple[tuple[str, Hashable], ...], *arguments: PyTree) -> Result:
            return function(*arguments, **dict(options))

        @functools.wraps(function)
        def keyed(options: Hashable, structure: _Structure, leaves: list[PyTree]) -> Result:
            return plain(options, *structure.treedef.unflatten(leaves))  # pyright: ignore

        del plain.__wrapped__, keyed.__wrapped__
        by_identity = jax.jit(plain, static_argnums=0)
        by_program = jax.jit(keyed, static_argnums=(0, 1))

        @functools.wraps(function)
        def call(*arguments: PyTree, **options: Hashable) -> Result:
            uses = list(uses_of(*arguments))
            settings = tuple(options.items())
            with quiet_about_nans(), _always_compiled():
                if not uses:
                    return by_identity(settings, *arguments)
                if (key := _key(arguments, uses)) is None:
                    return jax.jit(functools.partial(plain, settings))(*arguments)
                leaves, treedef = jax.tree.flatten(arguments)
                return by_program(settings, _Structure(treedef, key), leaves)

        return call

    return decorate
