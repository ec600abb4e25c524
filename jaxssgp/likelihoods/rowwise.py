"""Any likelihood, built in or a user's own, taken one row at a time."""

from collections.abc import Callable, Mapping
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .. import fields
from .._xla.hints import first_true
from ..rowvalues import Column
from ..series import ColumnSpec, Table, Times, first_row
from ..series.columns import stays_on_device
from ..statics import hide_static, reveal_static
from .base import supports, traits_of
from .discrete import Poisson

# The names of columns that came from the likelihood itself begin with this.
_OWN = "likelihood's "


def read_likelihood(likelihood: Any) -> Any:
    likelihood = reveal_static(likelihood)
    if isinstance(likelihood, type) or not callable(getattr(likelihood, "log_prob", None)):
        raise TypeError(
            "likelihood must be an object with log_prob(y, f), such as likelihoods.Poisson(); "
            f"got {likelihood!r}."
        )
    likelihood = hide_static(likelihood)
    for path, rule, leaf in fields.ruled_leaves(likelihood):
        if rule.kind == "positive":
            fields.check_value(f"likelihood.{path}", rule, leaf)
    return likelihood


def _is_column(node: object) -> TypeGuard[Column]:
    return isinstance(node, Column)


def _columns(likelihood: PyTree) -> list[str]:
    return [x.name for x in jax.tree.leaves(likelihood, is_leaf=_is_column) if _is_column(x)]


def constant_columns(likelihood: PyTree) -> list[str]:
    """The columns that `split` took out of it."""
    return [name for name in _columns(likelihood) if name.startswith(_OWN)]


def column_specs_of(likelihood: PyTree) -> list[ColumnSpec]:
    return [
        ColumnSpec(x, role="an exposure") for x in _columns(likelihood) if not x.startswith(_OWN)
    ]


def split(likelihood: PyTree, count: int) -> tuple[PyTree, dict[str, Any]]:
    """With a `Column` in place of each constant that has one entry a row; and those columns."""
    shape = getattr(likelihood.exposure, "shape", ()) if isinstance(likelihood, Poisson) else ()
    if shape not in ((), (count,)):
        raise _mismatch(int(np.prod(shape)), "exposures", count)
    leaves = list(fields.ruled_leaves(likelihood))
    own = {path for path, rule, x in leaves if rule.kind == "constant" and np.shape(x) == (count,)}
    if not own or (count != 1 and not shape and _gives_one_value(likelihood)):
        return likelihood, {}
    columns = {_OWN + x.path: x.value for x in leaves if x.path in own}
    kept = (Column(_OWN + x.path) if x.path in own else x.value for x in leaves)
    columns = {name: x if stays_on_device(x) else np.asarray(x) for name, x in columns.items()}
    return jax.tree.structure(likelihood).unflatten(kept), columns


def _gives_one_value(likelihood: PyTree) -> bool:
    """Then its constants are shared, however many rows there happen to be."""
    number = jax.ShapeDtypeStruct((), fields.default_float())
    try:
        value = jax.eval_shape(lambda own, x: reveal_static(own).log_prob(x, x), likelihood, number)
    except (TypeError, ValueError):
        return False
    return value.size == 1


def joined(likelihood: PyTree, columns: Mapping[str, Any]) -> PyTree:
    """The inverse of `split`."""
    own = constant_columns(likelihood)
    return jax.tree.map(
        lambda x: columns[x.name] if _is_column(x) and x.name in own else x,
        likelihood,
        is_leaf=_is_column,
    )


def _mismatch(size: int, what: str, count: int) -> ValueError:
    return ValueError(
        f"The likelihood has {size} {what}, but there are {count} times. To predict at new times, "
        "pass theirs, as in likelihood=Poisson(exposure)."
    )


def check_same_rows(likelihood: PyTree, data: Times, asked: Times) -> None:
    if len(data) != len(asked):
        what = "exposures" if isinstance(likelihood, Poisson) else "constants, one a row"
        raise _mismatch(len(data), what, len(asked))
    if not fields.is_traced((data, asked)) and (data.precedes(asked) | asked.precedes(data)).any():
        raise ValueError(
            "The likelihood has one value for each row of the data, but these are other "
            "times. Pass theirs, as in likelihood=Poisson(exposure)."
        )


def check_observations(likelihood: PyTree, table: Table) -> None:
    """Refuse concrete values that the likelihood cannot produce."""
    y = table.y
    if not isinstance(y, np.ndarray):
        return
    if (bad := ~np.isnan(y) & ~supports(likelihood, y)).any():
        raise ValueError(
            f"Under {type(likelihood).__name__}, each y must be {traits_of(likelihood).support}, "
            f"but row {first_row(bad)} is {y[first_row(bad)]}. Mend it, or mark it as missing "
            "with NaN."
        )
    if not isinstance(likelihood, Poisson):
        return
    exposure = likelihood.exposure
    exposure = table.inputs.numbers[exposure.name] if _is_column(exposure) else exposure
    if fields.is_traced(exposure):
        return
    if (bad := (y > 0) & (np.asarray(exposure) == 0)).any():
        raise ValueError(f"Row {first_row(bad)} has a positive count but an exposure of 0.")
    if (bad := ~np.isnan(y) & np.isnan(np.asarray(exposure))).any():
        raise ValueError(
            f"exposure must be finite wherever y is observed, but row {first_row(bad)} is NaN. "
            "Mend it, or set that row's y to NaN."
        )


class Rowwise(eqx.Module):
    """A likelihood, and the columns that it names."""

    shared: Any
    rows: dict[str, Array]

    @staticmethod
    def of(likelihood: PyTree, columns: Mapping[str, Array]) -> "Rowwise":
        return Rowwise(likelihood, {name: columns[name] for name in _columns(likelihood)})

    def rearranged(self, function: Callable[[Array], Array]) -> "Rowwise":
        return Rowwise(self.shared, jax.tree.map(function, self.rows))

    def at(self, row: Mapping[str, Array]) -> Any:
        """The likelihood of one row, from that row of `rows`."""
        own = jax.tree.map(
            lambda x: row[x.name] if _is_column(x) else x, self.shared, is_leaf=_is_column
        )
        return reveal_static(own)

    def map(self, function: Callable[..., PyTree], *columns: PyTree) -> PyTree:
        """function(likelihood, *entries) for each row."""
        return jax.vmap(lambda row, *entries: function(self.at(row), *entries))(self.rows, *columns)


class Observed(eqx.Module):
    """Observations with their likelihood. A missing row borrows an observed one's values, which
    are sure to be in the support, so that its gradient is finite before it is discarded."""

    likelihood: Rowwise
    y: Float[Array, " n"]
    seen: Bool[Array, " n"]

    @staticmethod
    def of(likelihood: Any, table: Table) -> "Observed":
        seen = ~jnp.isnan(table.y)
        rowwise = fields.cast(Rowwise.of(likelihood, table.inputs.numbers), table.y.dtype)

        def filled(column: Array) -> Array:
            stand_in = jnp.where(seen.any(), column[first_true(seen)], 1).astype(column.dtype)
            return jnp.where(seen, column, stand_in)

        return Observed(rowwise.rearranged(filled), filled(table.y), seen)

    def map(self, function: Callable[..., Any], *columns: Any) -> Any:
        """function(likelihood, y, *entries) for each row; 0 for a missing one."""
        columns = jax.tree.map(lambda x: jnp.where(self.seen, x, x[first_true(self.seen)]), columns)
        results = self.likelihood.map(function, self.y, *columns)
        return jax.tree.map(lambda x: jnp.where(self.seen, x, 0).astype(self.y.dtype), results)

    @property
    def valid(self) -> Bool[Array, ""]:
        def allowed(likelihood: Any, y: Array) -> Any:
            exposed = likelihood.exposure >= 0 if isinstance(likelihood, Poisson) else True
            return supports(likelihood, y) & exposed

        return self.likelihood.map(allowed, self.y).all()


def log_prob(likelihood: Any, y: Array, f: Array) -> Float[Array, ""]:
    return jnp.asarray(likelihood.log_prob(y, f)).reshape(()).astype(f.dtype)
