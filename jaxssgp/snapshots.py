"""A quick record of everything that a user's code can read, to tell whether any has changed.

Tracing the code would tell for sure, but takes longer than many a call does. So it is traced again
only when this record changes, or when it can read something that cannot be recorded.
"""

import enum
import functools
import hashlib
import sys
import types
from collections.abc import Hashable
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
_UNTRACEABLE = {"environ", "eval", "exec", "getenv", "globals", "load", "loadtxt", "open"}
_PLAIN = (bool, bytes, complex, int, str, range, slice, type(None), type(...), enum.Enum, np.dtype)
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
        return _Recorder().record(value, ())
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
        self.seen: dict[Hashable, tuple[int, object]] = {}

    def record(self, value: Any, names: tuple[str, ...]) -> Hashable:
        """`names` are those in the code that reads it, which pick among a module's attributes."""
        if isinstance(value, _PLAIN) and not isinstance(value, slice):
            return type(value), value
        if isinstance(value, float | np.generic | slice):
            return type(value), repr(value)
        if isinstance(value, jax.ShapeDtypeStruct):
            return value.shape, value.dtype
        if isinstance(value, Tracer) or len(self.seen) > _MOST_OBJECTS:
            raise _CannotRecord
        key = (id(value), names) if isinstance(value, types.ModuleType) else id(value)
        if key in self.seen:
            return "again", self.seen[key][0]
        self.seen[key] = len(self.seen), value
        return self._contents(value, names)

    def _each(self, values: Any, names: tuple[str, ...]) -> Hashable:
        return tuple(self.record(value, names) for value in values)

    def _contents(self, value: Any, names: tuple[str, ...]) -> Hashable:
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.dtype, value.shape, hashlib.blake2b(value.tobytes()).digest()
        if isinstance(value, jax.Array | np.ufunc):
            return _Identity(value)
        if isinstance(value, tuple | list | set | frozenset):
            return type(value), self._each(value, names)
        if isinstance(value, dict | types.MappingProxyType):
            return self._each(value, names), self._each(value.values(), names)
        if isinstance(value, types.ModuleType):
            named = [] if _is_library(value.__name__) else [vars(value).get(x) for x in names]
            return value, self._each(named, names)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.BuiltinFunctionType):
            owner = value.__self__
            return (
                value if isinstance(owner, types.ModuleType | None) else self.record(owner, names)
            )
        if isinstance(value, types.MethodType):
            return self._each((value.__func__, value.__self__), names)
        if isinstance(value, functools.partial):
            return self._each((value.func, value.args, value.keywords), names)
        if isinstance(value, property):
            return self.record(value.fget, names)
        if isinstance(value, staticmethod | classmethod):
            return self.record(value.__func__, names)
        if isinstance(value, type):
            return self._class(value)
        return self._instance(value, names)

    def _function(self, function: types.FunctionType) -> Hashable:
        code = function.__code__
        try:
            captured = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # A variable that has no value yet.
            raise _CannotRecord from None
        if _is_library(function.__globals__.get("__name__")):
            # A library's wrapper, such as that of `vmap`, may hold a user's function.
            return code, self._each(captured, ())
        names = _names_in(code)
        if _UNTRACEABLE.intersection(names):
            raise _CannotRecord
        read = [function.__globals__.get(name) for name in names]
        defaults = function.__defaults__, function.__kwdefaults__, vars(function)
        return code, self._each((*captured, *read, *defaults), names)

    def _class(self, cls: type) -> Hashable:
        own = (vars(base) for base in cls.__mro__ if not _is_library(base.__module__))
        members = [
            member
            for namespace in own
            for name, member in namespace.items()
            if name == "__call__" or not name.startswith(("__", "_abc_"))
        ]
        return cls, self._each(members, ())

    def _instance(self, value: Any, names: tuple[str, ...]) -> Hashable:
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
        return self._class(cls), self.record(vars(value), names)
