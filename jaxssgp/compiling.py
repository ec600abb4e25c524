"""`jax.jit` for calls that hold a user's code: keyed on what that computes, not on its identity.

So a new lambda of the same code compiles nothing, and code that reads a global or an attribute
that has changed does not give its old answer. Means, row values, priors, kernels, likelihoods and
their derivative rules all go through `version_of`.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import PyTree

from ._xla.fingerprint import fingerprint
from .fields import default_float, quiet_about_nans, ruled_leaves
from .snapshots import snapshot
from .statics import reveal_static

Result = TypeVar("Result")


def _call(function: PyTree, *arguments: PyTree) -> PyTree:
    return getattr(function, "log_prob", function)(*arguments)


class Use(NamedTuple):
    """A piece of a user's code, which may be a pytree, and how to run all of it."""

    code: PyTree
    arguments: tuple[PyTree, ...]
    """Like those that it will get."""
    run: Callable[..., PyTree] = _call
    """run(code, *arguments), which gives a pytree of arrays."""


class _Keyed:
    """A value that is equal to any other with the same key."""

    def __init__(self, value: PyTree, key: Hashable) -> None:
        self.value = value
        self.key = key
        self.hash = hash(key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Keyed) and self.key == other.key)

    def __hash__(self) -> int:
        return self.hash


def _traced_version(use: Use) -> Hashable | None:
    def run(code: PyTree, arguments: PyTree) -> PyTree:
        return use.run(reveal_static(code), *arguments)

    try:
        program = fingerprint(run, use.code, use.arguments)
    except Exception:  # The call itself reports the code's faults, in its own words.
        return None
    names = tuple((leaf.path, leaf.rule) for leaf in ruled_leaves(use.code))
    return _Keyed(None, (program, names))


@functools.lru_cache(maxsize=256)
def _remembered_version(use: _Keyed) -> Hashable | None:
    return _traced_version(use.value)


def version_of(use: Use) -> Hashable | None:
    """Equal for code that computes the same; None if it captures a traced value or fails."""

    def abstract(leaf: object) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype)  # pyright: ignore

    use = use._replace(code=jax.tree.map(abstract, use.code))
    record = snapshot((use.code, use.arguments))
    if record is None:
        return _traced_version(use)
    return _remembered_version(_Keyed(use, (record, use.run, default_float())))


def is_debugging() -> bool:
    """Whether a setting is on that only calls through `compiled` are shielded from."""
    return jax.config.jax_disable_jit or jax.debug_nans.value  # pyright: ignore


def _always_compiled() -> contextlib.AbstractContextManager[object]:
    """Under `jax.disable_jit`, the loops over rows and their padding would take minutes."""
    return jax.disable_jit(False) if jax.config.jax_disable_jit else contextlib.nullcontext()  # pyright: ignore


def compiled(
    uses_of: Callable[..., Iterable[Use]],
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Positional arguments are traced, and keywords static. `uses_of` gets the positional ones.

    The result must hold none of the user's code, since it would hold the first caller's.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        def plain(options: tuple[tuple[str, Hashable], ...], *arguments: PyTree) -> Result:
            return function(*arguments, **dict(options))

        def keyed(options: Hashable, structure: _Keyed, leaves: list[PyTree]) -> Result:
            return plain(options, *structure.value.unflatten(leaves))  # pyright: ignore

        plain.__name__ = keyed.__name__ = function.__name__
        by_identity = jax.jit(plain, static_argnums=0)
        by_version = jax.jit(keyed, static_argnums=(0, 1))

        @functools.wraps(function)
        def call(*arguments: PyTree, **options: Hashable) -> Result:
            uses = list(uses_of(*arguments))
            settings = tuple(options.items())
            with quiet_about_nans(), _always_compiled():
                if not uses:
                    return by_identity(settings, *arguments)
                versions = tuple(map(version_of, uses))
                if None in versions:
                    return jax.jit(functools.partial(plain, settings))(*arguments)
                # A plain function counts only by its version. Anything else has its class too.
                functions = {id(use.code) for use in uses if use.run is _call}
                rest = jax.tree.structure(arguments, is_leaf=lambda node: id(node) in functions)
                leaves, structure = jax.tree.flatten(arguments)
                return by_version(settings, _Keyed(structure, (rest, versions)), leaves)

        return call

    return decorate
