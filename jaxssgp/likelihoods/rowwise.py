"""Any likelihood, built in or a user's own, taken one row at a time."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .. import fields, rowvalues
from ..compiling import Use
from ..rowvalues import Column, RowValue
from ..series import ColumnSpec, Inputs, Table
from ..series.placement import is_traced_or_split
from ..statics import reveal_static
from .base import BuiltIn, conflicts, rules_of

# The names of columns that came from the likelihood itself begin with this.
OWN_PREFIX = "likelihood's "


def uses_of(
    likelihood: PyTree, inputs: Iterable[Inputs] = (), names: tuple[str, ...] = ()
) -> Iterator[Use]:
    """The user's code in it, for `compiled`. `names` are the processes', if there are several."""
    yield from rowvalues.uses_of(row_values_in(likelihood), inputs)
    if fields.is_users(type(reveal_static(getattr(likelihood, "inner_likelihood", likelihood)))):
        number = jax.ShapeDtypeStruct((), fields.default_float())
        yield Use(likelihood, (number, dict.fromkeys(names, number) or number), every_method)


def every_method(likelihood: Any, x: Array, f: PyTree) -> PyTree:
    own = reveal_static(with_row_values(likelihood, lambda _: x))
    arguments = {"log_prob": (x, f), "cdf": (x, f), "moments": (f,)}
    arguments["sample"] = jax.random.key(0), f
    return [getattr(own, name)(*given) for name, given in arguments.items() if hasattr(own, name)]


def is_column(node: object) -> TypeGuard[Column]:
    return isinstance(node, Column)


def _varies(node: object) -> TypeGuard[RowValue]:
    return isinstance(node, RowValue)


def row_values_in(likelihood: PyTree) -> list[RowValue]:
    return [x for x in jax.tree.leaves(likelihood, is_leaf=_varies) if _varies(x)]


def with_row_values(likelihood: PyTree, change: Callable[[RowValue], Any]) -> PyTree:
    return jax.tree.map(lambda x: change(x) if _varies(x) else x, likelihood, is_leaf=_varies)


def constant_columns(likelihood: PyTree) -> list[str]:
    """The columns that `split` took out of it."""
    leaves = jax.tree.leaves(likelihood, is_leaf=is_column)
    return [x.name for x in leaves if is_column(x) and x.name.startswith(OWN_PREFIX)]


def column_specs_of(likelihood: PyTree) -> list[ColumnSpec]:
    """The columns of `inputs` that it reads."""
    traits = {}
    for name, rule in rules_of(likelihood).items():
        non_negative = isinstance(likelihood, BuiltIn) and name in likelihood._non_negative
        if non_negative or rule.kind == "positive":
            traits[id(getattr(likelihood, name))] = {"role": f"the likelihood's {name}"}
        elif rule.limit:
            traits[id(getattr(likelihood, name))] = {"limit": True}
    each = (
        rowvalues.column_specs_of(x, **traits.get(id(x), {})) for x in row_values_in(likelihood)
    )
    return [spec for specs in each for spec in specs if not spec.column.startswith(OWN_PREFIX)]


def split(likelihood: PyTree, count: int) -> tuple[PyTree, dict[str, Any]]:
    """With a `Column` in place of each constant that has one entry a row; and those columns."""
    leaves = list(fields.ruled_leaves(likelihood))
    shapes = {path: np.shape(x) for path, rule, x in leaves if rule.kind == "constant"}
    # A built-in constant is one number or one for each row. A user's may have any shape.
    by_row = {name for name, rule in rules_of(likelihood).items() if rule.gaps}
    built_in = {path: x for path, x in shapes.items() if path in by_row}
    for path, shape in built_in.items():
        if shape not in ((), (count,)):
            raise count_mismatch(int(np.prod(shape)), path, count)
    own = {path for path, shape in shapes.items() if shape == (count,)}
    if not own or (count != 1 and not any(built_in.values()) and _gives_one_value(likelihood)):
        return likelihood, {}
    columns = {OWN_PREFIX + x.path: x.value for x in leaves if x.path in own}
    kept = (Column(OWN_PREFIX + x.path) if x.path in own else x.value for x in leaves)
    columns = {name: x if is_traced_or_split(x) else np.asarray(x) for name, x in columns.items()}
    return jax.tree.structure(likelihood).unflatten(kept), columns


def _gives_one_value(likelihood: PyTree) -> bool:
    """Then its constants are shared, however many rows there happen to be."""
    number = jax.ShapeDtypeStruct((), fields.default_float())

    def density(own: PyTree, x: Array) -> Array:
        return reveal_static(with_row_values(own, lambda _: x)).log_prob(x, x)

    try:
        value = jax.eval_shape(density, likelihood, number)
    except (TypeError, ValueError):
        return False
    return value.size == 1


def joined(likelihood: PyTree, columns: Mapping[str, Any]) -> PyTree:
    """The inverse of `split`."""
    own = constant_columns(likelihood)
    return jax.tree.map(
        lambda x: columns[x.name] if is_column(x) and x.name in own else x,
        likelihood,
        is_leaf=is_column,
    )


def count_mismatch(size: int, name: str, count: int) -> ValueError:
    what = f"{name.removesuffix('s')}s" if name in ("exposure", "trials") else f"values of {name}"
    return ValueError(
        f"The likelihood has {size} {what}, but there are {count} times. To predict at new times, "
        "pass theirs, as in likelihood=Poisson(exposure). To draw there, let the likelihood name a "
        'column of inputs, as in Poisson("exposure").'
    )


class Rowwise(eqx.Module):
    """A likelihood with a `Column` for each of its row values, and those columns."""

    shared: Any
    rows: dict[str, Array]

    @staticmethod
    def of(likelihood: PyTree, table: Table, wanted: Bool[Array, " n"] | None = None) -> "Rowwise":
        """`ByGroup` and `ByRow` are evaluated at the wanted rows; by default, all with a time."""
        columns = {}

        def evaluated(value: RowValue) -> Column:
            if isinstance(value, Column):
                columns[value.name] = table.inputs.numbers[value.name]
                return value
            rows, timed = rowvalues.rows_of(table)
            name = f"{OWN_PREFIX}value {len(columns)}"
            needed = timed if wanted is None else wanted
            columns[name] = rowvalues.evaluate(value, rows, table.y.dtype, needed)
            return Column(name)

        return Rowwise(with_row_values(likelihood, evaluated), columns)

    def rearranged(self, function: Callable[[Array], Array]) -> "Rowwise":
        return Rowwise(self.shared, jax.tree.map(function, self.rows))

    def at(self, row: Mapping[str, Array]) -> Any:
        """The likelihood of one row, from that row of `rows`."""
        own = with_row_values(self.shared, lambda x: row[x.name] if is_column(x) else x)
        return reveal_static(own)

    def map(self, function: Callable[..., PyTree], *columns: PyTree) -> PyTree:
        """function(likelihood, *entries) for each row."""
        return jax.vmap(lambda row, *entries: function(self.at(row), *entries))(self.rows, *columns)

    def faults(self, y: Any) -> dict[str, Any]:
        """For each thing that can be wrong with a row's values: in which rows it is. NaN is not."""
        likelihood = self.at(self.rows)
        faults = conflicts(likelihood, y)
        for name, rule in rules_of(self.shared).items():
            if rule.kind == "positive" and is_column(getattr(self.shared, name)):
                value = getattr(likelihood, name)
                broken = ~rule.allows(value) & (value == value)
                faults[f"a {name} that is not {rule.expectation}"] = broken
        return faults

    def allows(self, y: Any = np.nan) -> Bool[Array, "*n"]:
        """Where the values are known and have no fault; by default, whatever y is."""
        wrong = [*map(jnp.isnan, self.rows.values()), *self.faults(y).values()]
        return ~functools.reduce(jnp.logical_or, wrong, jnp.asarray(False))


def log_prob(likelihood: Any, y: Array, f: Array) -> Float[Array, ""]:
    value = jnp.asarray(likelihood.log_prob(y, f))
    if value.size != 1:
        raise ValueError(
            f"{type(likelihood).__name__}'s log_prob must give one value for one y and one f, got "
            f'shape {value.shape}. Declare an array with one entry a row as field("constant"), or '
            "give the name of a column in its place."
        )
    return value.reshape(()).astype(f.dtype)
