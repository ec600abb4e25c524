"""`jax.jit` for calls that hold a user's code: keyed on what that computes, not on its identity.

So a new lambda of the same code compiles nothing, and code that reads a global or an attribute
that has changed does not give its old answer. Means, row values, priors, kernels, likelihoods and
their derivative rules all go through `version_of`.
"""

import contextlib
import contextvars
import functools
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import PyTree

from ._xla.fingerprint import fingerprint
from ._xla.options import Options
from ._xla.tracing import is_tracing
from .fields import default_float, is_users, ruled_leaves, stand_in
from .statics import Static, reveal_static
from .tracers import quiet_about_nans

Result = TypeVar("Result")
# A process's number may come again, as it does in each run of a container.
_THIS_PROCESS = uuid.uuid4()
_VERSIONS = contextvars.ContextVar[dict[Hashable, Hashable] | None]("versions", default=None)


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


def _without_values(use: Use) -> Use:
    def abstract(leaf: object) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype)  # pyright: ignore

    return use._replace(code=jax.tree.map(abstract, use.code))


def _is_built_in(code: PyTree) -> bool:
    """Whether it holds only arrays and this library's classes, whose code cannot change."""
    parts = jax.tree.leaves(code, is_leaf=lambda x: isinstance(x, Static) or is_users(type(x)))
    return all(isinstance(part, jax.ShapeDtypeStruct) for part in parts)


def version_of(use: Use) -> Hashable | None:
    """Equal for code that computes the same; None if it captures a traced value or fails."""
    use = _without_values(use)
    if _is_built_in(use.code):
        return "built in", jax.tree.structure(use.code)
    known = _VERSIONS.get()
    if known is None:
        return _traced_version(use)
    leaves, structure = jax.tree.flatten((use.code, use.arguments))
    key = use.run, structure, tuple((x.shape, x.dtype) for x in leaves)
    if key not in known:
        known[key] = _traced_version(use)
    return known[key]


@contextlib.contextmanager
def code_unchanged() -> Iterator[None]:
    """Inside one call of ours a user's code does not change, so each piece is traced only once."""
    token = _VERSIONS.set({} if _VERSIONS.get() is None else _VERSIONS.get())
    try:
        yield
    finally:
        _VERSIONS.reset(token)


def _traced_version(use: Use) -> Hashable | None:
    def run(code: PyTree, arguments: PyTree) -> PyTree:
        return use.run(reveal_static(code), *arguments)

    try:
        program = fingerprint(run, use.code, use.arguments)
    except Exception:  # The call itself reports the code's faults, in its own words.
        return None
    code = jax.tree.map(lambda leaf: stand_in(leaf.shape, leaf.dtype), use.code)
    names = tuple((leaf.path, leaf.rule) for leaf in ruled_leaves(code))
    return _Keyed(None, (program, names))


class CodeVersion:
    """What a user's code computed when a result was made, so that it never mixes versions."""

    def __init__(self, uses: Iterable[Use]) -> None:
        uses = list(map(_without_values, uses))
        versions = tuple(map(version_of, uses))
        self.digest = hash(versions) if versions and None not in versions else None
        # A digest holds in one process, and for the same types of leaves.
        leaves = jax.tree.leaves([(use.code, use.arguments) for use in uses])
        self.context = _THIS_PROCESS, default_float(), [(x.shape, x.dtype) for x in leaves]

    def __eq__(self, other: object) -> bool:
        # If all were equal, `jit` would hand each result the version of the first that it saw.
        return isinstance(other, CodeVersion) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def check(self, uses: Iterable[Use], made_by: str) -> None:
        if self.digest is None:
            return
        uses = list(uses)
        now = CodeVersion(uses)
        if now.context != self.context or now.digest in (None, self.digest):
            return
        # Code with a callback differs at every trace, which says nothing of a change.
        if contextvars.copy_context().run(_digest_afresh, uses) == now.digest:
            raise ValueError(
                f"The model's mean, kernel or likelihood has changed since `{made_by}`: its code "
                f"reads a global or an attribute that now has another value. Call {made_by} again."
            )


def _digest_afresh(uses: list[Use]) -> int | None:
    _VERSIONS.set(None)
    return CodeVersion(uses).digest


def is_debugging() -> bool:
    """Whether a setting is on that only calls through `compiled` are shielded from."""
    return jax.config.jax_disable_jit or jax.debug_nans.value  # pyright: ignore


def _always_compiled() -> contextlib.AbstractContextManager[object]:
    """Under `jax.disable_jit`, the loops over rows and their padding would take minutes."""
    return jax.disable_jit(False) if jax.config.jax_disable_jit else contextlib.nullcontext()  # pyright: ignore


def compiled(
    uses_of: Callable[..., Iterable[Use]], compiler_options: Options | None = None
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Positional arguments are traced, and keywords static. `uses_of` gets the positional ones.

    The result must hold none of the user's code, since it would hold the first caller's.
    `compiler_options` apply only to a program of its own that has no such code, which may be heavy.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        def plain(options: tuple[tuple[str, Hashable], ...], *arguments: PyTree) -> Result:
            return function(*arguments, **dict(options))

        def keyed(options: Hashable, structure: _Keyed, leaves: list[PyTree]) -> Result:
            return plain(options, *structure.value.unflatten(leaves))  # pyright: ignore

        plain.__name__ = keyed.__name__ = function.__name__
        by_identity = jax.jit(plain, static_argnums=0)
        alone = jax.jit(plain, static_argnums=0, compiler_options=compiler_options)
        by_version = jax.jit(keyed, static_argnums=(0, 1))

        @functools.wraps(function)
        def call(*arguments: PyTree, **options: Hashable) -> Result:
            uses = list(uses_of(*arguments))
            settings = tuple(options.items())
            with quiet_about_nans(), _always_compiled():
                if not uses:
                    run = alone if compiler_options and not is_tracing() else by_identity
                    return run(settings, *arguments)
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
