"""How a field of a kernel, mean or likelihood is stored, checked and fitted."""

import dataclasses
import functools
import numbers
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

Kind = Literal["positive", "real", "constant"]
Number = Float[Array, ""] | Any
"""A field that takes any real number, and holds it as an array."""


class Rule(NamedTuple):
    """What a field may hold. A strict field is a positive one that may not be 0."""

    kind: Kind
    strict: bool = False
    ndim: int | None = None

    @property
    def expectation(self) -> str:
        if self.kind != "positive":
            return "finite"
        return "finite and above 0" if self.strict else "finite and not negative"

    def allows(self, value: Any) -> Any:
        """Elementwise, for a NumPy or a JAX array."""
        finite = abs(value) < np.inf
        if self.kind != "positive":
            return finite
        return finite & (value > 0 if self.strict else value >= 0)


def field(kind: Kind = "real", **options: Any) -> Any:
    """Declare an array field of a kernel, mean or likelihood, and how `fit` treats it.

    Args:
        kind: "positive" is fitted in logs, "real" as it is, and "constant" never.
        **options: passed on to `equinox.field`, for example `default`.

    The value, of any shape, is converted to a float array.
    """
    if kind not in ("positive", "real", "constant"):
        raise ValueError(f'kind must be "positive", "real" or "constant", got {kind!r}.')
    return _field(Rule(kind), options)


def scalar(kind: Kind = "positive", *, strict: bool = False, **options: Any) -> Any:
    """A built-in field that holds one number."""
    return _field(Rule(kind, strict, 0), options)


def vector(kind: Kind = "positive", *, strict: bool = False) -> Any:
    """A built-in field that holds a sequence of numbers."""
    return _field(Rule(kind, strict, 1), {})


def _field(rule: Rule, options: dict[str, Any]) -> Any:
    metadata = {**options.pop("metadata", {}), "jaxssgp": rule}
    return eqx.field(**{"converter": as_parameter, **options}, metadata=metadata)


class Module(eqx.Module):
    """Hashed by identity, so that plain `jax.jit(model.method)` works although it holds arrays."""

    def __hash__(self) -> int:
        return id(self)


def altered(module: Any, **changes: Any) -> Any:
    """An unchecked copy with other values in some fields, which may be static."""
    # Equinox would take what `copy.copy` makes for a module still being built, and keep it.
    new = object.__new__(type(module))
    declared = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    for name, value in (getattr(module, "__dict__", {}) | declared | changes).items():
        object.__setattr__(new, name, value)
    return new


def is_traced(value: Any) -> bool:
    """Whether any number in `value` is hidden from the host."""
    if isinstance(value, np.ndarray | float | jax.Array):
        return isinstance(value, Tracer)
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_float_array(value: Any) -> bool:
    return eqx.is_array(value) and jnp.issubdtype(value.dtype, jnp.floating)


def as_parameter(value: Any) -> Any:
    """A float array, kept concrete even under `jit` so that it can be checked.

    Anything else is left for `check` to report by name.
    """
    if isinstance(value, jax.Array) or is_traced(value):
        array = jnp.asarray(value)
        if jnp.iscomplexobj(array) or (is_float_array(array) and not jax.typeof(array).weak_type):
            return array
        return array.astype(default_float())
    try:
        host = np.asarray(value)
    except ValueError:
        return value
    if host.dtype.kind not in "fiu":
        return value
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return jax.device_put(
            host.astype(np.float32 if host.dtype == np.float32 else default_float())
        )


def cast(tree: Any, dtype: Any) -> Any:
    """Every float array of a tree in one float type."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if is_float_array(x) else x, tree)


def rule_of(declaration: dataclasses.Field) -> Rule | None:
    return declaration.metadata.get("jaxssgp")


def check_value(label: str, rule: Rule, value: Any) -> None:
    """Raise if a concrete value breaks its rule."""
    if not is_float_array(value):
        raise TypeError(f"{label} must be a real number or an array of them, got {value!r}.")
    if rule.ndim is not None and value.ndim != rule.ndim:
        shape = "one number" if rule.ndim == 0 else "a one-dimensional sequence"
        raise ValueError(
            f"{label} must be {shape}, got shape {value.shape}. For many models at once, "
            "build each inside jax.vmap."
        )
    if not is_traced(value) and not np.all(rule.allows(np.asarray(value))):
        raise ValueError(f"{label} must be {rule.expectation}, got {np.asarray(value)}.")


def check_covariance(label: str, matrix: Any) -> None:
    """Raise unless a concrete square matrix is symmetric and positive semi-definite."""
    if is_traced(matrix) or not matrix.size:
        return
    host, slack = np.asarray(matrix, np.float64), float(jnp.finfo(matrix.dtype).eps) ** 0.5
    scale = np.sqrt(np.abs(np.diag(host)))
    scale = np.where(scale > 0, scale, scale.max() or 1.0)
    correlation = host / np.outer(scale, scale)
    if (
        np.abs(correlation - correlation.T).max() > slack
        or np.linalg.eigvalsh(correlation)[0] < -slack
    ):
        raise ValueError(f"{label} must be symmetric and positive semi-definite, got {host}.")


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a plain int, since it sets a size; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")


def check(module: Any) -> None:
    """Check a module's own fields, and turn its undeclared floats into arrays."""
    for declaration in dataclasses.fields(module):
        rule, value = rule_of(declaration), getattr(module, declaration.name)
        if declaration.metadata.get("static") or (value is None and declaration.default is None):
            continue
        label = f"{type(module).__name__}'s {declaration.name}"
        if rule is not None:
            check_value(label, rule, value)
        elif isinstance(value, str | bool) or declaration.type in (int, "int"):
            raise TypeError(
                f"{label} holds {value!r}, which cannot be fitted or traced. "
                "Declare it with equinox.field(static=True)."
            )
        elif isinstance(value, int | float | np.ndarray | np.generic):
            object.__setattr__(module, declaration.name, as_parameter(value))


def ruled_leaves(tree: Any) -> Iterator[tuple[str, Rule, Any]]:
    """Each leaf's dotted path, its rule and its value, in the order of flattening."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        node, rule = tree, Rule("real")
        for key in path:
            if isinstance(key, jax.tree_util.GetAttrKey):
                declared = getattr(node, "__dataclass_fields__", {}).get(key.name)
                if declared is not None and rule.kind != "constant":
                    rule = rule_of(declared) or rule
                node = getattr(node, key.name, None)
            elif isinstance(node, list | tuple | dict):
                node = node[key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key]
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        yield name, rule if is_float_array(leaf) else Rule("constant"), leaf


def all_allowed(tree: Any) -> Bool[Array, ""]:
    """Whether every fitted value keeps its rule; for traced values, which no constructor sees."""
    flags = [
        jnp.all(rule.allows(leaf))
        for _, rule, leaf in ruled_leaves(tree)
        if rule.kind == "positive"
    ]
    return functools.reduce(jnp.logical_and, flags, jnp.asarray(True))


def poisoned(tree: Any, valid: Any) -> Any:
    """Multiply by NaN unless `valid`, so that the gradient is NaN too."""
    return jax.tree.map(lambda x: x * jnp.where(valid, 1, jnp.nan).astype(x.dtype), tree)


class Static(eqx.Module):
    """A leaf that is not an array, hidden from JAX's transformations."""

    value: Any = eqx.field(static=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.value(*args, **kwargs)

    def __repr__(self) -> str:
        return repr(self.value)


def hide_static(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else Static(leaf), tree)


def reveal_static(tree: Any) -> Any:
    def is_static(node: Any) -> bool:
        return isinstance(node, Static)

    return jax.tree.map(
        lambda node: node.value if is_static(node) else node, tree, is_leaf=is_static
    )
