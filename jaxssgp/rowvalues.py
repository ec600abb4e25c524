"""Row values: a weight, a mean, a noise variance or a lag that may differ from row to row."""

import abc
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, DTypeLike, Float, PyTree

from . import fields, tracers
from ._linalg.trees import at, choose
from ._xla.batching import if_any
from ._xla.hints import computed_once, first_true
from ._xla.overflow import overflows
from .compiling import Use
from .printing import as_call, formatted
from .series import ColumnSpec, Inputs, Table, Times, rounding
from .series.inputs import Labels, read_labels
from .statics import Tree, float_paths, hide_static, reveal_static, with_own_arrays

Scalar = Float[Array, ""]
# Up to this many groups, a value is chosen by comparisons and not by an index.
_MOST_SELECTED = 8
_MOST_APART = 100


class Row(NamedTuple):
    """The time and the inputs of one row; or of many, along a first axis."""

    time: Times
    inputs: Inputs
    pair: tuple[Inputs, bool] | None = None
    """For a covariance between two rows: the other's inputs, and whether this is the first."""


def rows_of(table: Table) -> tuple[Row, Bool[Array, " n"]]:
    """The rows, and which have a time. The others get 0, to keep gradients finite."""
    times = table.times.map(lambda part: jnp.where(jnp.isfinite(part), part, 0))
    return Row(times, table.inputs), jnp.isfinite(table.times.value)


class RowValue(fields.Varying):
    """A value that is found from a row's time and inputs."""

    def __repr__(self) -> str:
        return as_call(self)

    @abc.abstractmethod
    def _column_specs(self) -> list[ColumnSpec]: ...

    @abc.abstractmethod
    def _at(self, row: Row) -> Array: ...


def check_column_name(name: object, owner: str) -> None:
    if not isinstance(name, str):
        raise TypeError(
            f"{owner} takes the name of a column of inputs, a string; got {type(name).__name__}. "
            "Pass the values themselves as inputs={name: values}."
        )


class Column(RowValue):
    """A column's name, where it stands for that column."""

    name: str = eqx.field(static=True)

    def __repr__(self) -> str:
        return repr(self.name)

    def _column_specs(self) -> list[ColumnSpec]:
        return [ColumnSpec(self.name)]

    def _at(self, row: Row) -> Array:
        return row.inputs.numbers[self.name]


class ByGroup(RowValue):
    """One number for each label of a column, fitted as "<parameter>.<label>".

    Args:
        column: the name of a column of `inputs`, of shape (n,).
        values: a mapping from each label, a string or an integer, to a scalar.
    """

    column: str = eqx.field(static=True)
    _labels: Labels = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)
    """The labels as text, which tells 1 from True where their equality does not."""
    _values: tuple[Scalar, ...] = eqx.field(metadata={fields.NAMED_BY: "_labels"})

    def __init__(self, column: str, values: Mapping[Any, Any]) -> None:
        check_column_name(column, "ByGroup")
        if not hasattr(values, "items"):
            raise TypeError(f"ByGroup takes a mapping from labels to numbers, got {values!r}.")
        pairs = list(values.items())
        self.column = column
        self._labels = read_labels((x for x, _ in pairs), "ByGroup")
        self._names = tuple(map(str, self._labels))
        self._values = tuple(fields.as_parameter(value) for _, value in pairs)
        for label, value in self.values.items():
            fields.check_value(f"ByGroup's value for {label!r}", fields.Rule("real", ndim=0), value)

    @property
    def values(self) -> dict[Any, Scalar]:
        """A dict from each label to its scalar."""
        return dict(zip(self._labels, self._values, strict=True))

    def __repr__(self) -> str:
        pairs = [f"{label!r}: {formatted(x)}" for label, x in self.values.items()]
        shown = pairs if len(pairs) <= _MOST_SELECTED else [*pairs[:_MOST_SELECTED], "…"]
        return f"ByGroup({self.column!r}, {{{', '.join(shown)}}})"

    def _column_specs(self) -> list[ColumnSpec]:
        return [ColumnSpec(self.column, self._labels)]

    def _at(self, row: Row) -> Array:
        place = row.inputs.place(self.column, self._labels)
        if len(self._values) > _MOST_SELECTED:
            return jnp.asarray(self._values)[place]
        # The gradient of a choice is a sum, where that of an index is a slow scatter.
        chosen = (jnp.where(place == i, value, 0) for i, value in enumerate(self._values))
        return computed_once(functools.reduce(jnp.add, chosen), derivative_too=False)


def with_groups_packed(tree: Tree) -> Tree:
    """With one array for the values of each large, concrete `ByGroup`.

    They then have no names, but a program takes seconds to compile for each thousand arrays.
    """

    def is_group(node: object) -> bool:
        return isinstance(node, ByGroup)

    def packed(node: Any) -> Any:
        if not is_group(node) or len(node._values) <= _MOST_APART or tracers.is_traced(node):
            return node
        return fields.altered(node, _values=np.array([np.asarray(x) for x in node._values]))

    few = len(jax.tree.leaves(tree)) <= _MOST_APART
    return tree if few else jax.tree.map(packed, tree, is_leaf=is_group)


class ByRow(RowValue):
    """function(t, *entries) at each row. The function's arrays are fitted as "<parameter>.<path>".

    Args:
        function: any callable, such as an Equinox network, that gives one value. It gets the
            row's time, a scalar, and then the row's entry in each column.
        *columns: names of columns of `inputs`, each of shape (n,) or (n, k).
    """

    function: Callable[..., Any] = eqx.field(metadata={fields.NAMED_BY: None})
    columns: tuple[str, ...] = eqx.field(static=True)
    _constants: frozenset[str] = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable[..., Any], *columns: str) -> None:
        if not callable(function):
            raise TypeError(f"ByRow takes a function of the time and columns, got {function!r}.")
        for column in columns:
            check_column_name(column, "ByRow")
        _check_signature(function, columns)
        self.function = hide_static(with_own_arrays(reveal_static(function)), floats=False)
        self.columns = columns
        self._constants = float_paths(self.function, "function")

    def _column_specs(self) -> list[ColumnSpec]:
        return [ColumnSpec(column, vectors=True) for column in self.columns]

    def _at(self, row: Row) -> Array:
        function = functools.partial(reveal_static(self.function), row.time.value)
        value = _without_overflow(function, [row.inputs.numbers[name] for name in self.columns])
        if value.size != 1:
            raise ValueError(f"ByRow's function must give one value, got shape {value.shape}.")
        return value.reshape(())


def _without_overflow(function: Callable[..., Any], entries: list[Array]) -> Array:
    """function(*entries), where arithmetic on integers does not wrap round."""

    def with_integers_as(convert: Callable[[Array], Array]) -> Array:
        return jnp.asarray(function(*(convert(x) if x.dtype.kind in "iu" else x for x in entries)))

    entries = list(map(jnp.asarray, entries))
    integers = [x for x in entries if x.dtype.kind in "iu"]
    value = with_integers_as(lambda x: x.astype(int))
    if not integers or fields.default_float() == np.float64:
        return value
    # With float64 off there is no int64, so floats stand in where they are exact or it is needed.
    try:
        in_floats = with_integers_as(lambda x: x.astype(float))
    except Exception:  # It may index an array with them.
        return value
    exact = functools.reduce(
        jnp.logical_and, ((abs(x.astype(float)) < 2**24).all() for x in integers)
    )
    wraps = overflows(lambda: with_integers_as(lambda x: x.astype(int)))
    return jnp.where(exact | wraps, in_floats, value)


def _check_signature(function: Callable[..., Any], columns: tuple[str, ...]) -> None:
    try:
        signature = inspect.signature(reveal_static(function), follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind("t", *columns)
    except TypeError:
        raise TypeError(
            f"ByRow calls its function with the time and then each column, as "
            f"({', '.join(('t', *columns))}), but this one takes {signature}."
        ) from None


def as_row_value(value: object) -> Any:
    """A field's converter. A value of the wrong type is left for the field's check to report."""
    if value is None or isinstance(value, RowValue):
        return value
    return Column(value) if isinstance(value, str) else fields.as_parameter(value)


def row_value(kind: fields.Kind, **options: Any) -> Any:
    """Declare a field that holds a row value."""
    return fields.scalar(kind, converter=as_row_value, **options)


def column_specs_of(value: object, **traits: Any) -> list[ColumnSpec]:
    """The columns that a value reads. `traits` describe a column that is the value itself."""
    if isinstance(value, Column):
        return [ColumnSpec(value.name, **traits)]
    return value._column_specs() if isinstance(value, RowValue) else []


def value_at(value: Any, row: Row, dtype: DTypeLike) -> Scalar:
    return jnp.asarray(value._at(row) if isinstance(value, RowValue) else value).astype(dtype)


def uses_of(values: Iterable[object], inputs: Iterable[Inputs]) -> Iterator[Use]:
    """The users' functions among some row values, if any of the inputs can be given to them."""
    time = jax.ShapeDtypeStruct((), fields.default_float())
    for value in values:
        if isinstance(value, ByRow):
            for each in inputs:
                if set(value.columns) <= each.numbers.keys():
                    columns = (each.numbers[name] for name in value.columns)
                    entries = (jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in columns)
                    yield Use(value.function, (time, *entries))


def over_rows(
    function: Callable[[PyTree, Row], PyTree],
    holder: PyTree,
    rows: Row,
    specs: Iterable[ColumnSpec],
    wanted: Bool[Array, " n"],
) -> tuple[PyTree, Bool[Array, " n"]]:
    """function(holder, row) for many rows, and which are wanted and have usable inputs.

    The others are evaluated at such a row, so that they cannot make a gradient NaN.
    """
    known = functools.reduce(jnp.logical_and, map(rows.inputs.meets, specs), wanted)
    rows = choose(known, rows, at(rows, first_true(known)))

    def frozen_if_none_known(x: Any) -> Any:
        return jnp.where(known.any(), x, lax.stop_gradient(x)) if fields.is_float_array(x) else x

    holder, rows = jax.tree.map(frozen_if_none_known, (holder, rows))
    values = jax.vmap(functools.partial(function, holder))(rows)
    if rows.time.value.dtype == np.float32 and len(rows.time.parts) > 1 and _reads_time(holder):
        values = tracers.nan_unless(values, ~_is_blurred(function, holder, rows, values))
    return values, known


def _reads_time(holder: PyTree) -> bool:
    """Whether it holds a user's function of time. A mean may be one itself."""
    nodes = jax.tree.leaves(holder, is_leaf=lambda node: isinstance(node, ByRow))
    is_mean = callable(holder) and not hasattr(holder, "sde")
    return is_mean or any(isinstance(node, ByRow) for node in nodes)


def _is_blurred(
    function: Callable[[PyTree, Row], Array], holder: PyTree, rows: Row, values: Array
) -> Bool[Array, ""]:
    """Whether the values depend on digits of the time that a function in float32 does not see."""

    def changes(holder: PyTree, rows: Row, values: Array) -> Bool[Array, ""]:
        first, second, *rest = rows.time.parts
        beside = jnp.where(second == 0, first, jnp.nextafter(first, second * np.inf))
        moved = rows._replace(time=Times.from_parts((beside, second, *rest), rows.time.dated))
        change = abs(jax.vmap(functools.partial(function, holder))(moved) - values)
        return (change.max(0) > 1e-3 * jnp.ptp(values, axis=0)).any()

    given = lax.stop_gradient((holder, rows, values))
    times = given[1].time.value
    # A stream's one row has no steps to judge by.
    suspect = rounding.times_lost(times) | (jnp.spacing(abs(times).max()) >= rounding.COARSEST)
    return if_any(suspect, changes, lambda *_: jnp.asarray(False), *given)


def evaluate(
    value: Any, rows: Row, dtype: DTypeLike, wanted: Bool[Array, " n"]
) -> Float[Array, " #n"]:
    """A row value at many rows; NaN where it is not wanted or known. A number stays a scalar."""
    if not isinstance(value, RowValue):
        return jnp.asarray(value, dtype)
    values, known = over_rows(
        lambda value, row: value_at(value, row, dtype), value, rows, column_specs_of(value), wanted
    )
    return jnp.where(known, values, jnp.nan)


def time_derivative(function: Callable[[Row], Array], row: Row) -> Array:
    """The derivative of function(row) in the row's time, with its inputs held still."""
    first, *rest = map(jnp.asarray, row.time.parts)

    def moved(time: Array) -> Array:
        return function(row._replace(time=Times.from_parts((time, *rest), row.time.dated)))

    return jax.jvp(moved, (first,), (jnp.ones_like(first),))[1]


def on_host(value: Any, inputs: Inputs, length: int) -> np.ndarray | None:
    """A row value at every row, in float64; None if it is traced or needs a function's call."""
    if isinstance(value, RowValue) and not isinstance(value, ByGroup | Column):
        return None
    if isinstance(value, ByGroup):
        place = inputs.place(value.column, tuple(value.values))
        values = [*value.values.values()]
        hidden = tracers.is_traced((place, values))
        return None if hidden else np.array([*values, np.nan])[np.asarray(place)]
    if isinstance(value, Column):
        value = inputs.numbers[value.name]
    if isinstance(value, Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.broadcast_to(np.asarray(value, np.float64), (length,))
