"""A model's parameters by name."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import fields
from ..kernels import Kernel
from ..kernels.base import kernels_in, named_subkernels
from ..kernels.naming import names_of


class Parameter(NamedTuple):
    rule: fields.Rule
    value: Array
    position: int
    """Its place among the model's leaves."""


def _paths(kernel: Kernel, path: str) -> Iterator[tuple[str, Kernel]]:
    yield path, kernel
    for key, inner in kernels_in(kernel):
        yield from _paths(inner, f"{path}.{key}")


def _kernel_prefixes(kernel: Kernel) -> dict[str, str]:
    """Each named kernel's path in the model, and its name; inner ones first."""
    named = list(named_subkernels(kernel))
    paths = [path for path, part in _paths(kernel, "kernel") if any(part is x for x in named)]
    return dict(reversed(list(zip(paths, names_of(named), strict=True))))


def table_of(model: Any) -> dict[str, Parameter]:
    """Every parameter that can be fitted, in the order written."""
    prefixes = _kernel_prefixes(model.kernel)
    table = {}
    for position, (path, rule, value) in enumerate(fields.ruled_leaves(model)):
        if rule.kind == "constant":
            continue
        prefix = next((prefix for prefix in prefixes if path.startswith(f"{prefix}.")), None)
        name = path if prefix is None else prefixes[prefix] + path[len(prefix) :]
        table[name] = Parameter(
            rule, value if eqx.is_array(value) else fields.as_parameter(value), position
        )
    return table


def matching(pattern: Any, names: Iterable[str], argument: str) -> list[str]:
    """The names that a pattern matches, where `*` stands for anything."""
    if not isinstance(pattern, str):
        raise TypeError(f"{argument} goes by parameter name, got {pattern!r}.")
    names = list(names)
    expression = ".*".join(map(re.escape, pattern.split("*")))
    found = [name for name in names if re.fullmatch(expression, name)]
    if not found:
        raise ValueError(f"{argument}: no parameter matches {pattern!r}. The names are {names}.")
    return found


def replaced(model: Any, values: Mapping[int, Array]) -> Any:
    """The model with the leaves at some positions replaced, unchecked."""
    leaves, structure = jax.tree.flatten(model)
    return structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)])


def with_values(model: Any, mapping: Mapping[str, Any]) -> Any:
    table = table_of(model)
    values = {}
    for name, raw in mapping.items():
        if name not in table:
            raise ValueError(f"There is no parameter {name!r}. The names are {list(table)}.")
        rule, old, position = table[name]
        value = fields.as_parameter(raw)
        fields.check_value(name, rule._replace(ndim=None), value)
        if value.shape != old.shape:
            raise ValueError(f"{name} must have shape {old.shape}, got {value.shape}.")
        values[position] = value
    new = replaced(model, values)
    # A kernel may have conditions on several values at once, such as stability.
    for before, after in zip(
        named_subkernels(model.kernel), named_subkernels(new.kernel), strict=True
    ):
        if any(a is not b for a, b in zip(*map(jax.tree.leaves, (before, after)), strict=True)):
            fields.recheck(after)
    return new


def _formatted(value: Any) -> str:
    if fields.is_traced(value) or not eqx.is_array(value):
        return repr(value)
    if value.size > 12:
        return f"{jnp.dtype(value.dtype).name} array of shape {value.shape}"
    text = np.array2string(np.asarray(value), formatter={"all": "{:.6g}".format}, separator=", ")
    return " ".join(text.split())


def as_table(values: Mapping[str, Any]) -> str:
    width = max(map(len, values), default=0)
    return "\n".join(f"  {name:<{width}}  {_formatted(value)}" for name, value in values.items())
