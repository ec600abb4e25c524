"""How a field of a kernel, mean or likelihood is stored, checked and fitted."""

import dataclasses
import functools
import numbers
from collections.abc import Iterator
from types import MethodType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float, PyTree

from ._linalg.trees import namespace
from .statics import Tree, dotted
from .tracers import is_traced

Kind = Literal["positive", "real", "constant"]
Number = Float[Array, ""] | Any
"""A field that takes any real number, and holds it as an array."""


class Rule(NamedTuple):
    """What a field may hold. A strict field is a positive one that may not be 0."""

    kind: Kind
    strict: bool = False
    ndim: int | None = None
    limit: bool = False
    """Whether it may be infinite, as a limit that is never reached is."""
    gaps: bool = False
    """Whether an entry may be NaN, as one for a missing row may."""
    flat: bool = False
    """Whether it may be infinite, as the variance of a flat prior is."""

    @property
    def expectation(self) -> str:
        if self.flat:
            return "0 or more, or infinite for a flat prior"
        if self.kind != "positive":
            return "finite"
        return "finite and above 0" if self.strict else "finite and not negative"

    def allows(self, value: Any) -> Any:
        """Elementwise, for a NumPy or a JAX array."""
        finite = value == value if self.flat or self.limit else abs(value) < np.inf
        if self.kind == "positive":
            finite &= value > 0 if self.strict else value >= 0
        if self.gaps and value.ndim:
            return finite | (value != value)
        return finite


_REAL = Rule("real")
NAMED_BY = "jaxssgp names"
"""In a field's metadata: the field adds nothing to the names of its leaves. If this gives another
field, that holds the names of this one's entries."""


def field(kind: Kind = "real", **options: object) -> Any:
    """Declare an array field of a kernel, mean or likelihood, and how `fit` treats it.

    The field's value, of any shape, is converted to a float array.

    Args:
        kind: "positive" is fitted in logs, "real" as it is, and "constant" never.
        **options: passed on to `equinox.field`, for example `default`.

    Returns:
        The declaration, to assign to an annotated name in the class's body.
    """
    if kind not in ("positive", "real", "constant"):
        raise ValueError(f'kind must be "positive", "real" or "constant", got {kind!r}.')
    return _field(Rule(kind), options)


def scalar(kind: Kind = "positive", *, strict: bool = False, **options: object) -> Any:
    """A built-in field that holds one number."""
    return _field(Rule(kind, strict, ndim=0), options)


def prior_variance(ndim: int | None = 0, **options: object) -> Any:
    """A built-in field that holds the variance of a start, which may be infinite."""
    return _field(Rule("positive", ndim=ndim, flat=True), options)


def is_infinite(value: Any) -> Any:
    """Elementwise. A concrete value gives NumPy's flags, even under `jit`."""
    return jnp.isinf(value) if is_traced(value) else np.isinf(np.asarray(value))


def finite_part(variance: Any) -> Any:
    """1 in place of infinity. The solvers are told separately which entries are flat."""
    xp = namespace(variance)
    return xp.where(xp.isinf(variance), 1, variance)


def vector(kind: Kind = "positive", *, strict: bool = False) -> Any:
    """A built-in field that holds a sequence of numbers."""
    return _field(Rule(kind, strict, ndim=1), {})


def one_or_more(*, strict: bool = False) -> Any:
    """A built-in field that holds one positive number, or a sequence of them."""
    return _field(Rule("positive", strict), {})


def for_each_row(*, limit: bool = False, **options: object) -> Any:
    """A built-in constant that may have one entry for each row of the data."""
    return _field(Rule("constant", gaps=True, limit=limit), options)


def unchanged(value: Tree) -> Tree:
    """The converter of a field that its constructor converts."""
    return value


def _field(rule: Rule, options: dict[str, Any]) -> Any:
    metadata = {**options.pop("metadata", {}), "jaxssgp": rule}
    return eqx.field(**{"converter": as_parameter, **options}, metadata=metadata)


class Module(eqx.Module):
    """Hashed by identity, so that plain `jax.jit(model.method)` works although it holds arrays."""

    def __hash__(self) -> int:
        return id(self)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            # Equinox wraps a method as a pytree at each use, which a private one has no need of.
            value = object.__getattribute__(self, name)
            public = type(value) is MethodType and not name.startswith("_")
            return eqx.Module.__getattribute__(self, name) if public else value


class HashedByValue(Module):
    """A model or a part of one: equal ones have equal hashes. A traced one has its own."""

    def __hash__(self) -> int:
        if is_traced(self):
            return id(self)
        arrays = filter(is_float_array, jax.tree.leaves(self))
        return hash((type(self), *(np.nansum(np.asarray(x)).item() for x in arrays)))


class Varying(HashedByValue):
    """What a field for one number may hold in its place: a value for each row."""


def definer(cls: type, name: str) -> type:
    """The class whose definition of `name` is in force."""
    return next(base for base in cls.__mro__ if name in vars(base))


def is_users(cls: type) -> bool:
    """Whether a class was written outside this library."""
    return cls.__module__.partition(".")[0] != __package__


def altered(module: Tree, **changes: object) -> Tree:
    """An unchecked copy with other values in some fields, which may be static."""
    # Equinox would take what `copy.copy` makes for a module still being built, and keep it.
    new = object.__new__(type(module))
    declared = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}  # pyright: ignore
    for name, value in (getattr(module, "__dict__", {}) | declared | changes).items():
        object.__setattr__(new, name, value)
    return new


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_float_array(value: Any) -> bool:
    return eqx.is_array(value) and jnp.issubdtype(value.dtype, jnp.floating)


def as_parameter(value: Any) -> Any:
    """A float array, kept concrete even under `jit` so that it can be checked.

    It is NumPy's if JAX would round it. Anything else is left for `check` to report by name.
    """
    if isinstance(value, Varying) or _has_unit(value):
        return value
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
    host = host.astype(np.float32 if host.dtype.str[1:] == "f4" else np.float64)
    if host.dtype.itemsize > default_float().itemsize:
        host.flags.writeable = False
        return host
    with jax.ensure_compile_time_eval():
        return jax.device_put(host)


def _has_unit(value: Any) -> bool:
    first: Any = value[0] if isinstance(value, list | tuple) and value else value
    return hasattr(getattr(first, "unit", None), "is_equivalent") and bool(str(first.unit))


def cast(tree: Tree, dtype: DTypeLike, *, constants: bool = True) -> Tree:
    """Every float array of a tree in one float type; or every parameter, without `constants`."""
    if not constants:
        leaves = (
            x if rule.kind == "constant" else cast(x, dtype) for _, rule, x in ruled_leaves(tree)
        )
        return jax.tree.structure(tree).unflatten(leaves)
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if is_float_array(x) else x, tree)


def recheck(module: eqx.Module) -> None:
    """Run the checks of a module that was built without its constructor."""
    for cls in type(module).__mro__:
        if dataclasses.is_dataclass(cls) and "__check_init__" in vars(cls):
            vars(cls)["__check_init__"](module)


def rule_of(declaration: dataclasses.Field) -> Rule | None:
    return declaration.metadata.get("jaxssgp")


def check_value(label: str, rule: Rule, value: Any) -> None:
    """Raise if a concrete value breaks its rule."""
    if _has_unit(value):
        raise TypeError(
            f"{label} has a unit, in {value}, but a model holds plain numbers: times in its "
            "time_unit, and other values in the data's own unit. Convert it with .to_value(unit)."
        )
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
    host = np.asarray(matrix, np.float64)
    slack = float(jnp.finfo(matrix.dtype).eps) ** 0.5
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


def check(module: eqx.Module, *, row_values: bool = False) -> None:
    """Check a module's own fields, and turn its undeclared floats into arrays.

    With `row_values`, any field may hold a value for each row.
    """
    for declaration in dataclasses.fields(module):
        rule = rule_of(declaration)
        value = getattr(module, declaration.name)
        if declaration.metadata.get("static") or (value is None and declaration.default is None):
            continue
        label = f"{type(module).__name__}'s {declaration.name}"
        if rule is not None:
            varies = row_values or declaration.metadata.get("converter") not in (None, as_parameter)
            (check_field if varies else check_value)(label, rule, value)
        elif isinstance(value, str | bool) or declaration.type in (int, "int"):
            raise TypeError(
                f"{label} holds {value!r}, which cannot be fitted or traced. "
                "Declare it with equinox.field(static=True)."
            )
        elif isinstance(value, int | float | np.ndarray | np.generic):
            object.__setattr__(module, declaration.name, as_parameter(value))


def check_field(label: str, rule: Rule, value: Any) -> None:
    """`check_value` for a field that may hold a value for each row."""
    if (
        rule.kind == "constant"
        and not jax.tree_util.all_leaves([value])
        and not isinstance(value, list | Varying)
    ):
        return None
    if not isinstance(value, Varying):
        return check_value(label, rule, value)
    for path, inner, leaf in ruled_leaves(value, rule):
        if inner.kind == "positive":
            check_value(f"{label} for {path}", inner, leaf)


class Leaf(NamedTuple):
    path: str
    rule: Rule
    value: Any


def ruled_leaves(tree: PyTree, outer: Rule = _REAL) -> Iterator[Leaf]:
    """Each leaf with its dotted name and its rule, in the order of flattening."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        node = tree
        rule = outer
        names = []
        labels = None
        declared_here = False
        for depth, key in enumerate(path):
            constants = vars(node).get("_constants") if isinstance(node, Module) else None
            if constants and dotted(path[depth:]) in constants:
                rule = Rule("constant")
            name = dotted((key,))
            declared_here = labels is not None
            if isinstance(key, jax.tree_util.GetAttrKey):
                declared = getattr(node, "__dataclass_fields__", {}).get(key.name)
                metadata = {} if declared is None else declared.metadata
                declared_here = "jaxssgp" in metadata
                if NAMED_BY in metadata:
                    labels = metadata[NAMED_BY] and getattr(node, metadata[NAMED_BY])
                    name = None
                if rule.kind != "constant":
                    # A function's arrays are free, whatever its value must be.
                    rule = _REAL if name is None and not labels else metadata.get("jaxssgp", rule)
                node = getattr(node, key.name, None)
            elif isinstance(node, list | tuple | dict):
                index = key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key
                name = name if labels is None else str(labels[index])
                labels = None
                node = node[index]
            if name is not None:
                names.append(name)
        # A plain number can be put there by `tree_at`, which runs no converter.
        number = type(leaf) is float or (declared_here and type(leaf) is int)
        if not (number or is_float_array(leaf)):
            rule = Rule("constant")
        yield Leaf(".".join(names), rule, leaf)


def stand_in(shape: tuple[int, ...], dtype: Any) -> Any:
    """A leaf that `ruled_leaves` takes as it would any of this type, and that holds no memory."""
    if jnp.issubdtype(dtype, jnp.floating):
        return np.broadcast_to(np.zeros((), dtype), shape)
    return jax.ShapeDtypeStruct(shape, dtype)


def with_arrays(tree: Tree) -> Tree:
    """The tree with an array for each parameter that is a plain number."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(type(leaf) in (int, float) for leaf in leaves):
        return tree
    return structure.unflatten(
        x if rule.kind == "constant" else as_parameter(x) for _, rule, x in ruled_leaves(tree)
    )


def with_floats(module: Tree) -> Tree:
    """The module with its constant Python floats restored, where `jit` has made them arrays."""
    constants = getattr(module, "_constants", None)
    if not constants:
        return module
    return jax.tree.map_with_path(
        lambda path, x: float(x) if dotted(path) in constants else x, module
    )


def all_allowed(tree: PyTree) -> Bool[Array, ""]:
    """Whether every fitted value keeps its rule; for traced values, which no constructor sees."""
    flags = [
        jnp.all(rule.allows(leaf))
        for _, rule, leaf in ruled_leaves(tree)
        if rule.kind == "positive"
    ]
    return functools.reduce(jnp.logical_and, flags, jnp.asarray(True))
