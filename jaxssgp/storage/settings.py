"""The plain values inside a user's own module, such as a size or a name, which are not leaves."""

import dataclasses
import datetime
import enum
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..fields import altered
from ..statics import Static

# A file cannot build these, but it can tell whether `like` has the same.
_COMPARED = (enum.Enum, complex, bytes, range, slice, np.generic, datetime.date, datetime.timedelta)
Visit = Callable[[str, Any], Any]


def _mapped(node: Any, function: Visit, note: Visit = lambda *_: None, path: str = "") -> Any:
    """A copy with function(path, value) in place of each plain value or empty sequence.

    `note` is told of a dict's keys, a set's members and each compared value, as text.
    """

    def inner(key: Any, child: Any) -> Any:
        return _mapped(child, function, note, f"{path}.{key}")

    if isinstance(node, Static):
        return Static.of(_mapped(node.revealed, function, note, f"{path}.value"))
    if isinstance(node, _COMPARED):
        note(path, str(node))
        return node
    if type(node) in (dict, set, frozenset):
        members = (str(x) for x in node if isinstance(x, (str, int, float, *_COMPARED)))
        note(path, str(sorted(members)))
    is_empty = type(node) in (tuple, list) and not node
    if node is None or is_empty or type(node) in (str, int, float, bool):
        return function(path, node)
    if type(node) in (tuple, list):
        return type(node)(inner(index, child) for index, child in enumerate(node))
    if type(node) is dict:
        return {key: inner(key, child) for key, child in node.items()}
    if not dataclasses.is_dataclass(node) or isinstance(node, type):
        children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        if jax.tree_util.treedef_is_leaf(structure):
            return node
        return structure.unflatten(inner(f"child{i}", x) for i, x in enumerate(children))
    names = [field.name for field in dataclasses.fields(node)]
    return altered(node, **{name: inner(name, getattr(node, name)) for name in names})


def settings_of(module: Any) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    _mapped(module, settings.setdefault)
    return settings


def constants_of(module: Any) -> dict[str, str]:
    """By path, the text of each value that a file can only compare."""
    constants: dict[str, str] = {}
    _mapped(module, lambda _, value: value, constants.setdefault)
    return constants


def with_settings(module: Any, settings: dict[str, Any], constants: dict[str, str]) -> Any:
    """A value that `settings` lacks stays, so a class can gain a field and still load.

    Raises:
        LookupError: with the path of a constant, or of a sequence's length, that is not as saved.
    """
    for path, text in constants_of(module).items():
        if constants.get(path, text) != text:
            raise LookupError(f"{constants[path]} in {path[1:]}, but `like` has {text}")
    saved, own = map(_sequence_lengths, (settings, settings_of(module)))
    for path in saved.keys() & own.keys():
        if saved[path] != own[path]:
            raise LookupError(f"{saved[path]} entries in {path[1:]}, but `like` has {own[path]}")

    def restored(path: str, own: Any) -> Any:
        # A number is held in a `Static`, and None is not.
        paths = path, f"{path}.value", path.removesuffix(".value")
        value = next((settings[x] for x in paths if x in settings), own)
        # JSON keeps an empty tuple as a list.
        return () if value == [] and own != [] else value

    return _mapped(module, restored)


def _sequence_lengths(settings: dict[str, Any]) -> dict[str, int]:
    """By path. A plain value counts as a sequence of no entries."""
    lengths = dict.fromkeys(settings, 0)
    for path in settings:
        for index in re.finditer(r"\.(\d+)(?=\.|$)", path):
            sequence = path[: index.start()]
            lengths[sequence] = max(lengths.get(sequence, 0), int(index[1]) + 1)
    return lengths
