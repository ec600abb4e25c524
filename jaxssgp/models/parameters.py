"""A model's parameters by name."""

import functools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .. import fields
from ..kernels.hooks import KernelHooks, named_subkernels
from ..kernels.naming import names_of
from ..series.alignment import index_of
from ..series.inputs import in_order_of, listed


class Parameter(NamedTuple):
    rule: fields.Rule
    value: Array
    position: int
    """Its place among the model's leaves."""


def _paths(kernel: KernelHooks, path: str) -> Iterator[tuple[str, KernelHooks]]:
    yield path, kernel
    for key, inner in kernel._kernel_fields():
        yield from _paths(inner, f"{path}.{key}")


def _kernel_prefixes(kernel: KernelHooks) -> dict[str, str]:
    """Each named kernel's path in the model, and its name; inner ones first."""
    named = list(named_subkernels(kernel))
    paths = [path for path, part in _paths(kernel, "kernel") if any(part is x for x in named)]
    return dict(reversed(list(zip(paths, names_of(named), strict=True))))


def table_of(model: Any) -> dict[str, Parameter]:
    """Every parameter that can be fitted, in the order written."""
    leaves, structure = jax.tree.flatten(model)
    kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else type(x) for x in leaves)
    table = {}
    for name, (rule, position) in _places(structure, kinds).items():
        value = leaves[position]
        value = value if eqx.is_array(value) else fields.as_parameter(value)
        table[name] = Parameter(rule, value, position)
    return table


def _stand_in(kind: Any) -> Any:
    """For a leaf with this shape and dtype, or of this type."""
    if isinstance(kind, tuple):
        return fields.stand_in(*kind)
    return kind(0) if kind in (float, int) else ""


@functools.lru_cache(maxsize=256)
def _places(structure: PyTree, kinds: tuple[Any, ...]) -> dict[str, tuple[fields.Rule, int]]:
    """Each parameter's rule and position, which depend only on the model's form."""
    model = structure.unflatten(map(_stand_in, kinds))
    prefixes = _kernel_prefixes(model.kernel)
    places = {}
    for position, (path, rule, _) in enumerate(fields.ruled_leaves(model)):
        if rule.kind == "constant":
            continue
        prefix = next((prefix for prefix in prefixes if path.startswith(f"{prefix}.")), None)
        name = path if prefix is None else prefixes[prefix] + path[len(prefix) :]
        places[name] = rule, position
    return places


def matching(pattern: Any, names: Iterable[str], argument: str) -> list[str]:
    """The names that a pattern matches, where `*` stands for anything. An exact name wins."""
    if not isinstance(pattern, str):
        raise TypeError(f"{argument} goes by parameter name, got {pattern!r}.")
    names = list(names)
    if pattern in names:
        return [pattern]
    expression = ".*".join(map(re.escape, pattern.split("*")))
    found = [name for name in names if re.fullmatch(expression, name, re.DOTALL)]
    if not found:
        raise ValueError(
            f"{argument}: no parameter matches {pattern!r}. The names are {listed(names)}."
        )
    return found


def replaced(model: Any, values: Mapping[int, Array]) -> Any:
    """The model with the leaves at some positions replaced, unchecked."""
    leaves, structure = jax.tree.flatten(model)
    return structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)])


def in_entry_order(model: Any, name: str, values: Any) -> Any:
    """Values for a parameter's entries. Where those have labels, a pandas index places them."""
    if index_of(values) is None:
        return values
    named = list(named_subkernels(model.kernel))
    owner = dict(zip(names_of(named), named, strict=True)).get(name.rpartition(".")[0])
    return values if owner is None else in_order_of(owner._entry_labels(), values, name)


def with_values(model: Any, mapping: Mapping[str, Any]) -> Any:
    table = table_of(model)
    named = list(named_subkernels(model.kernel))
    values = {}
    for name, raw in mapping.items():
        if name not in table:
            raise ValueError(f"There is no parameter {name!r}. The names are {listed(table)}.")
        rule, old, position = table[name]
        value = fields.as_parameter(in_entry_order(model, name, raw))
        fields.check_value(name, rule._replace(ndim=None), value)
        if value.shape != old.shape:
            raise ValueError(f"{name} must have shape {old.shape}, got {value.shape}.")
        values[position] = value
    new = replaced(model, values)
    # A kernel may have conditions on several values at once, such as stability.
    for before, after in zip(named, named_subkernels(new.kernel), strict=True):
        if any(a is not b for a, b in zip(*map(jax.tree.leaves, (before, after)), strict=True)):
            fields.recheck(after)
    return new
