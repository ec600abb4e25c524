"""A quick record of everything that a user's code can read, to tell whether any has changed.

Tracing the code would tell for sure, but takes longer than many a call does. So it is traced again
only when this record changes, or when it can read something that cannot be recorded.
"""

import enum
import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

# Their functions and classes do not change, and read nothing that a user would change.
_LIBRARIES = sys.stdlib_module_names | {
    *("equinox", "flax", "jax", "jaxlib", "jaxssgp", "jaxtyping"),
    *("ml_dtypes", "numpy", "numpyro", "optax", "scipy"),
}
# Code that uses one of these names may read anything.
_UNTRACEABLE = {
    *("environ", "eval", "exec", "getenv", "globals", "open", "read_bytes", "read_text"),
    *("fromfile", "fromregex", "genfromtxt", "load", "loadmat", "loadtxt", "memmap"),
}
# And with one of these, any attribute of a module.
_REFLECTIVE = {"__dict__", "attrgetter", "getattr", "vars"}
_PLAIN = (bool, bytes, complex, int, str, range, type(None), type(...), enum.Enum, np.dtype)
_MOST_OBJECTS = 2000


class _CannotRecord(Exception):
    pass


class _Identity:
    """Equal only for the same object, which it keeps alive so that no other can take its place."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def snapshot(value: object) -> Hashable | None:
    """Equal for two values whose code and data are alike; None if that cannot be told."""
    try:
        recorder = _Recorder()
        return recorder.record(value), recorder.attributes_of_modules()
    except (_CannotRecord, RecursionError):
        return None


def _is_library(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    """The globals and attributes that it names, nested functions included."""
    nested = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return tuple(sorted({*code.co_names, *(name for x in nested for name in _names_in(x))}))


class _Recorder:
    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, object]] = {}
        self.modules: list[types.ModuleType] = []
        """The user's own that have been met."""
        self.names: set[str] = set()
        """Those in all the user's code that has been met."""

    def record(self, value: Any) -> Hashable:
        if isinstance(value, _PLAIN):
            return type(value), value
        if isinstance(value, float | np.generic | slice):
            return type(value), repr(value)
        if isinstance(value, jax.ShapeDtypeStruct):
            return value.shape, value.dtype
        if isinstance(value, Tracer) or len(self.seen) > _MOST_OBJECTS:
            raise _CannotRecord
        if id(value) in self.seen:
            return "again", self.seen[id(value)][0]
        self.seen[id(value)] = len(self.seen), value
        return self._contents(value)

    def attributes_of_modules(self) -> Hashable:
        """Those that any of the code names, since a module can be handed from one to another."""
        recorded = {}
        while pending := [key for key in self._named_attributes() if key not in recorded]:
            for module, name in pending:
                recorded[module, name] = self.record(vars(module)[name])
        return tuple(recorded.items())

    def _named_attributes(self) -> Iterator[tuple[types.ModuleType, str]]:
        for module in self.modules:
            names = vars(module).keys()
            if self.names.isdisjoint(_REFLECTIVE):
                names &= self.names
            yield from ((module, name) for name in sorted(names) if not name.startswith("__"))

    def _each(self, values: Any) -> Hashable:
        return tuple(map(self.record, values))

    def _contents(self, value: Any) -> Hashable:
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.dtype, value.shape, hashlib.blake2b(value.tobytes()).digest()
        if isinstance(value, jax.Array | np.ufunc):
            return _Identity(value)
        if isinstance(value, tuple | list | set | frozenset):
            return self._container(value, value)
        if isinstance(value, dict | types.MappingProxyType):
            return self._container(value, [*value, *value.values()])
        if isinstance(value, types.ModuleType):
            if not _is_library(value.__name__):
                self.modules.append(value)
            return value
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.BuiltinFunctionType):
            owner = value.__self__
            return value if isinstance(owner, types.ModuleType | None) else self.record(owner)
        if isinstance(value, types.MethodType):
            return self._each((value.__func__, value.__self__))
        if isinstance(value, functools.partial):
            return self._each((value.func, value.args, value.keywords))
        if isinstance(value, property):
            return self.record(value.fget)
        if isinstance(value, staticmethod | classmethod):
            return self.record(value.__func__)
        if isinstance(value, type):
            return self._class(value)
        return self._instance(value)

    def _container(self, container: Any, items: Any) -> Hashable:
        kind = type(container)
        if _is_library(kind.__module__):
            return kind, self._each(items)
        return self._each((kind, getattr(container, "__dict__", None), *items))

    def _function(self, function: types.FunctionType) -> Hashable:
        code = function.__code__
        try:
            captured = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # A variable that has no value yet.
            raise _CannotRecord from None
        if _is_library(function.__globals__.get("__name__")):
            # A library's wrapper, such as that of `vmap`, may hold a user's function.
            return code, self._each(captured)
        names = _names_in(code)
        if _UNTRACEABLE.intersection(names):
            raise _CannotRecord
        self.names.update(names)
        # A name that is no global may be that of a module which the function imports itself.
        read = [function.__globals__.get(name, sys.modules.get(name)) for name in names]
        defaults = function.__defaults__, function.__kwdefaults__, vars(function)
        return code, self._each((*captured, *read, *defaults))

    def _class(self, cls: type) -> Hashable:
        own = (vars(base) for base in cls.__mro__ if not _is_library(base.__module__))
        members = [x for namespace in own for name, x in namespace.items() if _is_written(name, x)]
        return cls, self._each(members)

    def _instance(self, value: Any) -> Hashable:
        cls = type(value)
        if (
            _is_library(cls.__module__)
            and hasattr(value, "lower")
            and hasattr(value, "__wrapped__")
        ):
            # JAX keeps a compiled function's program, whatever its globals do.
            return _Identity(value)
        has_slots = any(vars(base).get("__slots__") for base in cls.__mro__)
        if has_slots or not hasattr(value, "__dict__"):
            raise _CannotRecord
        return self._each((cls, vars(value)))


def _is_written(name: str, member: object) -> bool:
    """Whether a class's member is the user's own, and not what Python or `dataclasses` adds."""
    if name.startswith(("__", "_abc_")):
        function = inspect.unwrap(member) if callable(member) else None
        generated = (
            inspect.isfunction(function) and "__create_fn__" in function.__code__.co_qualname
        )
        return function is not None and not generated
    # A named tuple's fields are descriptors, whose values are recorded with the tuple.
    return type(member).__name__ != "_tuplegetter"
