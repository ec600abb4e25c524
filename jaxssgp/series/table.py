"""The user's rows: checked on the host where they can be, put in time order, and padded."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.trees import at, namespace
from .._xla.batching import if_any
from ..tracers import is_traced
from . import alignment, membership, rounding
from .columns import first_row, read_column, refuse_wide_form
from .inputs import ColumnSpec, Inputs, read_inputs
from .padding import padded
from .placement import is_resident, is_traced_or_split
from .times import Times, read_times, split
from .units import Units, in_unit

Tree = TypeVar("Tree")


def _static(default: object) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """A row with NaN in `y` is missing, and the rest of it may be NaN too. Padding has no time."""

    times: Times
    y: Float[Array, " n"] | Any
    yerr: Float[Array, " n"] | Any = None
    inputs: Inputs = dataclasses.field(default_factory=Inputs)
    places: Int[Array, " n"] | Any = None
    """Where each of the user's rows now stands; None if they have not moved."""
    unpadded: Bool[Array, " n"] | Any = None
    """False for the padding, if there may be any."""
    ordered: bool = _static(False)
    checked: bool = _static(False)
    slots: int = _static(0)
    """The most windows that may be open at once, if the rows are averages."""
    most_slots: int = _static(0)
    """If that is only a guess, the most that there may be; see `models.slots`."""

    def __len__(self) -> int:
        return len(self.y)

    def replace(self, **changes: object) -> "Table":
        return dataclasses.replace(self, **changes)

    @property
    def series(self) -> Int[Array, " n"] | Any:
        """Which series each row is of; None if there is only one. They come one after another."""
        return self.inputs.numbers.get(membership.COLUMN)

    @property
    def on_host(self) -> bool:
        return all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(self))

    @property
    def resident(self) -> bool:
        """Whether it is on an accelerator, whose host should not look at it."""
        return is_resident(self.y)

    def map(self, function: Callable[[Any], Any]) -> "Table":
        """Do the same to every column, which is the one way that rows are ever moved."""
        return jax.tree.map(function, self.replace(places=None))

    def part(self, rows: slice | np.ndarray) -> "Table":
        return self.map(lambda column: column[rows])

    def sorted_by(self, order: Int[Array, " n"]) -> "Table":
        if isinstance(order, np.ndarray):
            places = np.empty_like(order)
            places[order] = np.arange(len(order))
        else:
            places = inverse_of(order)
        places = places if self.places is None else places[self.places]
        return self.map(lambda column: column[order]).replace(places=places, ordered=True)

    def restore(self, tree: Tree) -> Tree:
        """Results for these rows, in the user's order."""
        return tree if self.places is None else at(tree, self.places)

    def with_columns(self, numbers: Mapping[str, Any]) -> "Table":
        merged = dataclasses.replace(self.inputs, numbers={**self.inputs.numbers, **numbers})
        return self.replace(inputs=merged)

    def with_blanks_for(self, like: Inputs) -> "Table":
        """With all of another table's columns, of which those that it lacks hold no value."""

        def blank(column: Array, value: int) -> np.ndarray:
            return np.full((len(self), *column.shape[1:]), value, column.dtype)

        numbers = {name: blank(x, 0) for name, x in like.numbers.items()} | self.inputs.numbers
        if self.series is None and membership.COLUMN in numbers:
            numbers[membership.COLUMN] += membership.NEW_SERIES
        codes = {name: blank(x, -1) for name, x in like.codes.items()} | self.inputs.codes
        return self.replace(inputs=dataclasses.replace(self.inputs, numbers=numbers, codes=codes))

    def as_given(self, length: int) -> "Table":
        """The user's rows in the user's order; on the host, if they can be brought there."""
        whole = self.replace(unpadded=None, ordered=False, slots=0, most_slots=0)
        if not any(map(is_traced_or_split, jax.tree.leaves(whole))):
            whole = jax.tree.map(np.asarray, whole)
        index = slice(length) if whole.places is None else whole.places[:length]
        return whole.map(
            lambda x: x[index] if isinstance(index, np.ndarray | slice) else jnp.asarray(x)[index]
        )

    def padded_to(self, size: int) -> "Table":
        """Sorted and unsorted rows then look alike, and so share their programs."""

        def pad(column: np.ndarray) -> np.ndarray:
            return padded(column, size, {"f": np.nan, "i": -1}.get(column.dtype.kind, 0))

        xp = namespace(self.y)
        places = xp.arange(size, dtype=np.int32)
        unpadded = places < max(len(self), 1)
        if self.places is not None:
            places = xp.concatenate([self.places.astype(np.int32), places[len(self) :]])
        return self.map(pad).replace(places=places, unpadded=unpadded)

    def arranged(self, *, may_sort: bool = True) -> tuple["Table", Bool[Array, ""]]:
        """The table in time order, and whether it is valid: what the host could not do."""
        if self.ordered and self.checked:
            return self, jnp.asarray(True)
        timed = jnp.isfinite(self.times.value)
        usable = jnp.isfinite(self.y) & timed
        if self.series is not None:
            usable &= self.series != membership.NO_SERIES
        if self.yerr is not None:
            usable &= jnp.isfinite(self.yerr) & (self.yerr >= 0)
        valid = jnp.all(usable | jnp.isnan(self.y))
        done = self.replace(ordered=True, checked=True)
        if self.ordered:
            return done, valid
        in_order = self.times.is_ordered(self.series) & ~jnp.isneginf(self.times.value[0])
        if not may_sort:
            return done, valid & in_order

        def sort(table: Table) -> Table:
            times = table.times.map(lambda part: jnp.where(timed, part, jnp.nan))
            return table.replace(times=times).sorted_by(times.ordering(table.series))

        def keep(table: Table) -> Table:
            unmoved = jnp.arange(len(table), dtype=jnp.int32)
            return table.replace(places=unmoved if table.places is None else table.places)

        # Sorting costs more than the whole filter, so sorted input pays only for the check.
        return if_any(~in_order, sort, keep, done), valid


def inverse_of(order: Int[Array, " n"]) -> Int[Array, " n"]:
    rows = jnp.arange(len(order), dtype=order.dtype)
    return jnp.zeros_like(order).at[order].set(rows, unique_indices=True)


def read_table(
    t: Any,
    y: Any,
    yerr: Any,
    inputs: Any,
    specs: Iterable[ColumnSpec],
    *,
    time_unit: str,
    dtype: np.dtype,
    units: Units,
) -> Table:
    """Convert and check a user's data, leaving its rows where they are.

    `units` are those to convert to. Numbers with any other unit are refused.
    """
    plain = isinstance(t, float) and isinstance(y, float) and yerr is None and inputs is None
    if plain and not specs and math.isfinite(t) and abs(y) < 1e38:
        # One ordinary point, as a stream gets them, for which the checks would take longest.
        return Table(split(np.array([t])), np.array([y], dtype), checked=True)
    refuse_wide_form(t, y)
    given = {"t": t, "y": y, "yerr": yerr}
    alignment.check(given)
    times = rounding.trusted(read_times(t, time_unit))
    values = read_column(in_unit(y, units.get(""), "y"), "y")
    yerr = in_unit(yerr, units.get(""), "yerr", difference=True)
    errors = None if yerr is None else read_errors(yerr, len(times))
    if len(values) != len(times):
        raise ValueError(f"t and y must have the same length, got {len(times)} and {len(values)}.")
    with np.errstate(over="ignore"):
        values = values.astype(dtype, copy=False)
        errors = None if errors is None else errors.astype(dtype, copy=False)
    # Which rows are missing is hidden if y is traced, and then the compiled call checks them.
    observed = ~np.isnan(values) if _on_host(values) else np.zeros(len(times), bool)
    _check_rows(times, values, observed)
    check_errors(errors, observed)
    columns = read_inputs(inputs, specs, observed, time_unit=time_unit, beside=given, units=units)
    table = Table(times, values, errors, columns)
    return table.replace(checked=table.on_host)


def read_errors(yerr: Any, length: int) -> Any:
    errors = read_column(yerr, "yerr")
    errors = errors.repeat(length) if np.ndim(yerr) == 0 else errors
    if len(errors) != length:
        raise ValueError(f"t and yerr must have the same length, got {length} and {len(errors)}.")
    return errors


def in_time_order(table: Table, *, may_sort: bool = True) -> Table:
    """With concrete times in order. Unless it `may_sort`, they must come so."""
    times = table.times
    if table.ordered and table.resident:
        return table
    if times.on_device or is_traced_or_split(table.series):
        if not may_sort and not is_traced(times):
            _require_order(_is_ordered(times))
        return table
    if np.isinf(times.value).any():
        times = times.map(lambda part: np.where(np.isinf(table.times.value), np.nan, part))
        table = table.replace(times=times)
    if times.is_ordered(table.series):
        return table.replace(ordered=True)
    _require_order(may_sort)
    return table.sorted_by(times.ordering(table.series))


def never_empty(table: Table) -> Table:
    """One missing row stands in for none."""
    if len(table):
        return table
    empty = table.map(lambda column: np.zeros(column.shape, column.dtype))
    return empty.replace(
        times=Times.from_parts(empty.times.parts), ordered=True, checked=True
    ).padded_to(1)


_is_ordered = jax.jit(Times.is_ordered)


def _require_order(ordered: Any) -> None:
    if not is_traced(ordered) and not ordered:
        raise ValueError(
            "Times must come sorted when they are split over a mesh, since no device holds "
            "them all. Sort the rows by t first."
        )


def _on_host(column: object) -> bool:
    return isinstance(column, np.ndarray)


def _check_rows(times: Times, y: Any, observed: np.ndarray) -> None:
    if _on_host(y) and np.isinf(y).any():
        raise ValueError(
            f"y must be finite in {y.dtype}, but row {first_row(np.isinf(y))} is infinite. "
            "Mark a missing value with NaN."
        )
    if not times.on_device and (bad := observed & ~np.isfinite(times.value)).any():
        raise ValueError(
            f"t must be finite wherever y is observed, but row {first_row(bad)} has a NaN, "
            "NaT or infinite time. Drop the row, or set its y to NaN."
        )


def check_errors(yerr: Any, observed: np.ndarray) -> None:
    if _on_host(yerr) and (bad := (yerr < 0) | (observed & ~np.isfinite(yerr))).any():
        raise ValueError(
            "yerr is a standard deviation, so it must be finite and not negative, but row "
            f"{first_row(bad)} is {yerr[first_row(bad)]}. Mend it, or set that row's y to NaN."
        )
