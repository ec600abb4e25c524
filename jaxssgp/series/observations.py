"""A series of observations: checked on the host where it can be, and put in time order."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..fields import default_float, is_traced
from ..statespace.batching import any_in_batch
from .columns import check_indexes, first_row, read_column
from .times import Times, read_times, split


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """Times, values and errors. A row with NaN in `y` is missing, and its time may be NaN too."""

    times: Times
    y: Float[Array, " n"] | Any
    yerr: Float[Array, " n"] | None
    order: Int[Array, " n"] | Any
    """The user's row that each row is; None if they have not moved, empty if there are none."""
    ordered: bool = dataclasses.field(metadata={"static": True})
    checked: bool = dataclasses.field(metadata={"static": True})

    def __len__(self) -> int:
        return len(self.y)

    @property
    def is_empty(self) -> bool:
        """Whether the user gave no rows. One missing row then stands in for them."""
        return self.order is not None and not len(self.order)

    def arranged(self, *, may_sort: bool = True) -> tuple["Series", Bool[Array, ""]]:
        """The series in time order, and whether it is valid: what the host could not do."""
        if self.ordered and self.checked:
            return self, jnp.asarray(True)
        timed = jnp.isfinite(self.times.value)
        usable = jnp.isfinite(self.y) & timed
        if self.yerr is not None:
            usable &= jnp.isfinite(self.yerr) & (self.yerr >= 0)
        valid = jnp.all(usable | jnp.isnan(self.y))
        done = dataclasses.replace(self, ordered=True, checked=True)
        if self.ordered:
            return done, valid
        in_order = self.times.is_ordered() & ~jnp.isneginf(self.times.value[0])
        if not may_sort:
            return done, valid & in_order

        def sort(series: Series) -> Series:
            times = series.times.map(lambda part: jnp.where(timed, part, jnp.nan))
            return dataclasses.replace(series, times=times)._taken(times.ordering())

        def keep(series: Series) -> Series:
            return dataclasses.replace(series, order=jnp.arange(len(series), dtype=jnp.int32))

        # Sorting costs more than the whole filter, so sorted input pays only for the check.
        return lax.cond(any_in_batch(~in_order), sort, keep, done), valid

    def _taken(self, order: Int[Array, " n"]) -> "Series":
        yerr = None if self.yerr is None else self.yerr[order]
        return Series(self.times[order], self.y[order], yerr, order, True, self.checked)

    def sort_like(self, values: Array) -> Array:
        """Values for the user's rows, in this series' order."""
        if self.is_empty:
            return jnp.ones(1, values.dtype)
        return values if self.order is None else values[self.order]

    def restore(self, tree: Any) -> Any:
        """Results for these rows, in the user's order."""
        if self.order is None:
            return tree
        if self.is_empty:
            return jax.tree.map(lambda leaf: leaf[:0], tree)
        rows = jnp.arange(len(self), dtype=self.order.dtype)
        rank = jnp.zeros_like(rows).at[self.order].set(rows, unique_indices=True)
        return jax.tree.map(lambda leaf: leaf[rank], tree)


def read_unordered(t: Any, y: Any, yerr: Any, time_unit: str, dtype: Any = None) -> Series:
    """Convert and check a user's series, leaving its rows where they are."""
    plain = isinstance(t, float) and isinstance(y, float) and yerr is None and dtype is not None
    if plain and math.isfinite(t) and abs(y) < 1e38:
        # One ordinary point, as a stream gets them, for which the checks would take longest.
        return Series(split(np.array([t])), np.array([y], dtype), None, None, False, True)
    check_indexes({"t": t, "y": y, "yerr": yerr})
    times, values = read_times(t, time_unit), read_column(y, "y")
    errors = None if yerr is None else read_column(yerr, "yerr")
    if errors is not None and yerr is not None and np.ndim(yerr) == 0:
        errors = errors.repeat(len(values))
    for name, column in ("y", values), ("yerr", errors):
        if column is not None and len(column) != len(times):
            raise ValueError(
                f"t and {name} must have the same length, got {len(times)} and {len(column)}."
            )
    if dtype is None:
        narrow = jnp.issubdtype(values.dtype, jnp.floating) and values.dtype.itemsize <= 4
        dtype = np.dtype(np.float32) if narrow else default_float()
    with np.errstate(over="ignore"):
        values = values.astype(dtype, copy=False)
        errors = None if errors is None else errors.astype(dtype, copy=False)
    _check_rows(times, values, errors)
    if not len(times):
        blank = Times((np.full(1, np.nan, default_float()),))
        return Series(blank, np.full(1, np.nan, dtype), None, np.zeros(0, np.int32), True, True)
    checked = not times.on_device and all(_on_host(c) for c in (values, errors) if c is not None)
    return Series(times, values, errors, None, False, checked)


def read_series(t: Any, y: Any, yerr: Any, time_unit: str, *, sort: bool = True) -> Series:
    """The same, with concrete times in order. Unless `sort` is on, they must come so."""
    series = read_unordered(t, y, yerr, time_unit)
    times = series.times
    if times.on_device:
        if not sort and not is_traced(times):
            _require_order(_is_ordered(times))
        return series
    if np.isinf(times.value).any():
        blanked = times.map(lambda part: np.where(np.isinf(times.value), np.nan, part))
        series = dataclasses.replace(series, times=blanked)
    if series.times.is_ordered():
        return dataclasses.replace(series, ordered=True)
    _require_order(sort)
    return series._taken(series.times.ordering())


_is_ordered = jax.jit(Times.is_ordered)


def _require_order(ordered: Any) -> None:
    if not is_traced(ordered) and not ordered:
        raise ValueError(
            "Times must come sorted when they are split over a mesh, since no device holds "
            "them all. Sort t, y and yerr first."
        )


def _on_host(column: Any) -> bool:
    return isinstance(column, np.ndarray)


def _check_rows(times: Times, y: Any, yerr: Any) -> None:
    if not _on_host(y):
        if _on_host(yerr) and (yerr < 0).any():
            _refuse_errors(yerr, yerr < 0)
        return
    if np.isinf(y).any():
        raise ValueError(
            f"y must be finite in {y.dtype}, but row {first_row(np.isinf(y))} is infinite. "
            "Mark a missing value with NaN."
        )
    if not times.on_device and not np.isfinite(times.value).all():
        bad = ~np.isfinite(times.value) & ~np.isnan(y)
        if bad.any():
            raise ValueError(
                f"t must be finite wherever y is observed, but row {first_row(bad)} has a NaN, "
                "NaT or infinite time. Drop the row, or set its y to NaN."
            )
    if _on_host(yerr):
        bad = (yerr < 0) | (~np.isfinite(yerr) & ~np.isnan(y))
        if bad.any():
            _refuse_errors(yerr, bad)


def _refuse_errors(yerr: np.ndarray, bad: np.ndarray) -> None:
    raise ValueError(
        "yerr is a standard deviation, so it must be finite and not negative, but row "
        f"{first_row(bad)} is {yerr[first_row(bad)]}. Mend it, or set that row's y to NaN."
    )
