"""The names of kernels, which prefix the names of their parameters."""

import collections
from collections.abc import Iterable
from typing import Any

_RESERVED = ("mean", "noise_variance", "likelihood")


def check_name(name: object) -> None:
    if name is None:
        return
    if not isinstance(name, str):
        raise TypeError(f"A kernel's name must be a string or None, got {name!r}.")
    if name in _RESERVED:
        raise ValueError(f"The name {name!r} is reserved, as are {_RESERVED}. Choose another.")
    if not name or "." in name or "*" in name:
        raise ValueError(f"A kernel's name must not be empty or hold '.' or '*', got {name!r}.")


def names_of(kernels: Iterable[Any]) -> list[str]:
    """Each kernel's own name, or its class's: matern32, matern32_1, matern32_2, …"""
    names = []
    seen = collections.Counter[str]()
    for kernel in kernels:
        name = kernel.name
        if name is None:
            base = type(kernel).__name__.lower()
            name = f"{base}_{seen[base]}" if seen[base] else base
            seen[base] += 1
        if name in names:
            raise ValueError(f"Two kernels have the name {name!r}. Give each a name of its own.")
        names.append(name)
    return names
