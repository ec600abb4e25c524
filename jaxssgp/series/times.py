"""Times, kept to float64 precision or better whatever float type the computation has."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from .._linalg.trees import joined
from .._xla.batching import varying_like
from ..fields import default_float, is_traced
from ..printing import formatted
from ..warning import warn
from . import dates
from .columns import as_written, first_row, one_dimensional, read_column, stays_on_device


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Times:
    """Each time is the sum of its parts, and each part is what the ones before it rounded off.

    Parts are NumPy arrays until they enter a compiled call. Times order as their parts do.
    """

    parts: tuple[Any, ...]
    dated: bool | None = dataclasses.field(default=None, metadata={"static": True})
    """Whether they came as datetimes; None if they might have been converted from them."""
    zone: dates.Zone | None = dataclasses.field(default=None, metadata={"static": True})
    """The time zone that datetimes came with. Only freshly read times have it."""

    def __len__(self) -> int:
        return len(self.parts[0])

    def __getitem__(self, index: Any) -> "Times":
        return self.map(lambda part: part[index])

    def __repr__(self) -> str:
        return formatted(self.value)

    def __float__(self) -> float:
        return float(self.to_numpy())

    def without_zone(self) -> "Times":
        return self if self.zone is None else Times(self.parts, self.dated)

    def map(self, function: Callable[[Any], Any]) -> "Times":
        return Times(tuple(map(function, self.parts)), self.dated)

    @property
    def on_device(self) -> bool:
        return any(map(stays_on_device, self.parts))

    @property
    def value(self) -> Float[Array, "..."]:
        """The times rounded to one float."""
        return self.parts[0]

    def to_numpy(self) -> Any:
        return sum((np.asarray(p, np.float64) for p in self.parts[::-1]), np.float64(0))

    def widened(self, count: int, dtype: DTypeLike) -> "Times":
        """The same times in at least `count` parts."""
        zeros = np.zeros_like if isinstance(self.value, np.ndarray | np.generic) else jnp.zeros_like
        parts = tuple(part.astype(dtype) for part in self.parts)
        return Times(parts + (zeros(parts[0]),) * (count - len(parts)), self.dated)

    def __sub__(self, other: "Times") -> Float[Array, "..."]:
        a, b = (times.parts for times in alike(self, other))
        difference = a[0] - b[0]
        # In this order, each sum is exact when the two times are close.
        for mine, theirs in zip(a[1:], b[1:], strict=True):
            difference = (difference + mine) - theirs
        return difference

    def shifted(self, offset: Any) -> "Times":
        """The times plus an offset, which may be far smaller than their rounding."""
        first, *rest = self.widened(most_parts(), default_float()).parts
        high, low = _two_sum(first, offset.astype(first.dtype))
        if len(rest) == 1:
            return Times(_two_sum(high, low + rest[0]), self.dated)
        middle, low = _two_sum(low, rest[0])
        high, middle = _two_sum(high, middle)
        return Times((high, *_two_sum(middle, low + rest[1])), self.dated)

    def precedes(self, other: "Times") -> Any:
        """Whether each time is earlier. One that has been rounded equals what rounds to it."""
        if 1 in (len(self.parts), len(other.parts)):
            return self.value < other.value
        return self - other < 0

    def shown(self, dated: bool | None, time_unit: str) -> str:
        """One concrete time, for a message."""
        if dated:
            date = dates.as_datetimes(self.to_numpy(), time_unit)
            return str(np.datetime_as_string(date, "auto"))
        return f"{float(self):.15g}"

    def where(self, keep: Bool[Array, "..."], other: "Times") -> "Times":
        a, b = alike(self, other)
        return Times(tuple(map(functools.partial(jnp.where, keep), a.parts, b.parts)), self.dated)

    def followed_by(self, other: "Times") -> "Times":
        a, b = alike(self, other)
        return Times(joined(a.parts, b.parts), self.dated)

    def previous(self, first: "Times") -> "Times":
        """Each row's predecessor. Padding, unlike joining, keeps a split array on its devices."""
        times, first = alike(self, first)
        pairs = zip(times.parts, first.parts, strict=True)
        return Times(tuple(lax.pad(part, x, [(1, -1, 0)]) for part, x in pairs), self.dated)

    def is_ordered(self) -> Any:
        """Whether the times ascend, with any NaN at the end."""
        later = self.value[1:]
        return ((self[1:] - self[:-1] >= 0) | (later != later)).all()

    def places_on_grid(self) -> Int[np.ndarray, " n"] | None:
        """How many even steps each concrete, ordered time is after the first.

        None if they are not on a grid to within their own rounding.
        """
        # Dates and integers come in two exact parts, and floats rounded at their own size.
        exact = len(self.parts) == 2
        elapsed = self - self[0] if exact else self.to_numpy() - self[0].to_numpy()
        steps = np.diff(elapsed)
        shortest = steps[steps > 0].min(initial=np.inf)
        if not 0 < elapsed[-1] < 2**31 * shortest:
            return None
        places = np.concatenate([[0], np.round(steps / shortest).astype(int).cumsum()])
        step = elapsed[-1] / places[-1]
        size = elapsed[-1] + 1 if exact else np.abs(self.to_numpy()).max()
        rounding = min(2 * np.finfo(np.float64).eps * size, 1e-5 * step)
        return places if np.abs(elapsed - step * places).max() <= rounding else None

    def ordering(self) -> Int[Array, " n"]:
        """The stable permutation that sorts the times, NaN last."""
        if isinstance(self.value, np.ndarray):
            return np.lexsort(self.parts[::-1]).astype(np.int32)  # pyright: ignore[reportReturnType]
        keys = (*map(lax.stop_gradient, self.parts), jnp.arange(len(self), dtype=jnp.int32))
        return lax.sort(keys, num_keys=len(self.parts), is_stable=True)[-1]

    def earliest(self) -> "Times":
        # Several times may round to the least value, and their differences tell them apart.
        nearly = self[jnp.nanargmin(self.value)]
        return self[jnp.nanargmin(self - nearly)]

    def count_up_to(self, moment: "Times") -> Int[Array, ""]:
        """How many of these ordered times are at or before `moment`, by bisection."""
        size = len(self)

        def narrow(level: Array, count: Array) -> Array:
            trial = count + (1 << (size.bit_length() - 1 - level)).astype(count.dtype)
            time = self.map(lambda part: lax.dynamic_index_in_dim(part, trial - 1, keepdims=False))
            return jnp.where((trial <= size) & (moment - time >= 0), trial, count)

        self, moment = lax.stop_gradient((self, moment))
        zero = varying_like(jnp.zeros((), jnp.int32), (self, moment))
        return lax.fori_loop(0, size.bit_length(), narrow, zero)


def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """a + b, and exactly what that rounded off (Knuth)."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def alike(a: Times, b: Times) -> tuple[Times, Times]:
    """Two sets of times with the same number and type of parts."""
    if len(a.parts) == len(b.parts) and a.value.dtype == b.value.dtype:
        return a, b
    count = max(len(a.parts), len(b.parts))
    dtype = np.result_type(a.value.dtype, b.value.dtype)
    return a.widened(count, dtype), b.widened(count, dtype)


def most_parts() -> int:
    return 2 if default_float() == np.float64 else 3


def split(coarse: np.ndarray, fine: Any = None, dated: bool | None = False) -> Times:
    """The sum of two float64 arrays, in parts of the widest float type that JAX has enabled."""
    dtype = default_float()
    if fine is None and dtype == np.float64:
        return Times((coarse,), dated)
    parts = []
    fine = 0.0 if fine is None else fine
    with np.errstate(invalid="ignore", over="ignore"):
        rest = coarse + fine
        fine = (coarse - rest) + fine
        for _ in range(most_parts()):
            parts.append(np.asarray(rest).astype(dtype))
            rest = (rest - parts[-1]) + fine
            fine = 0.0
    return Times(tuple(parts), dated)


def check_time_unit(time_unit: str) -> None:
    if not isinstance(time_unit, str) or time_unit not in dates.SECONDS:
        raise ValueError(f"time_unit must be one of {list(dates.SECONDS)}, got {time_unit!r}.")


def from_calendar(calendar: dates.Calendar, time_unit: str, name: str = "t") -> Times:
    whole, fraction = (one_dimensional(np.asarray(x), name) for x in calendar.in_unit(time_unit))
    times = split(whole, fraction, dated=calendar.dated)
    return dataclasses.replace(times, zone=calendar.zone if calendar.dated else None)


def _from_integers(column: Any, dated: bool | None) -> Times:
    """The low bits are kept apart, since a clock in nanoseconds has more bits than a float."""
    column = column.astype(np.int32) if column.dtype.itemsize < 4 else column
    low = column % 128 if column.dtype.itemsize < 8 else column % 4096
    dtype = np.float64 if isinstance(column, np.ndarray) else default_float()
    coarse = (column - low).astype(dtype)
    fine = low.astype(dtype)
    if isinstance(column, np.ndarray):
        return split(coarse, fine)
    rounded = coarse + fine
    return Times((rounded, (coarse - rounded) + fine), dated)


def _may_be_rounded_integers(value: Any, column: np.ndarray) -> bool:
    """Whether `value` holds large integers, which a missing one made into the floats `column`."""
    if type(value) is np.ndarray and value.dtype != object:
        return False
    missing = np.isnan(column)
    if not missing.any() or not (np.abs(column) > 2**53).any():
        return False
    return all(isinstance(x, numbers.Integral) for x in as_written(value).ravel()[~missing])


def _from_integers_with_gaps(value: Any, missing: np.ndarray) -> Times:
    whole = np.array(np.where(missing, 0, as_written(value).ravel()).tolist())
    return _from_integers(whole, False).map(lambda part: np.where(missing, np.nan, part))


def read_times(value: Any, time_unit: str, name: str = "t") -> Times:
    """One-dimensional times from numbers, datetimes or durations."""
    if isinstance(value, Times):
        return value
    if not (isinstance(value, float) or stays_on_device(value)):
        calendar = dates.read_calendar(value, name)
        if calendar is not None:
            return from_calendar(calendar, time_unit, name)
    column = read_column(value, name)
    if column.dtype.kind == "b":
        raise TypeError(f"{name} must hold numbers or datetimes, got booleans.")
    dated = None if is_traced(column) else False
    if column.dtype.kind in "iu":
        return _from_integers(column, dated)
    if isinstance(column, np.ndarray) and column.dtype.itemsize >= 8:
        if _may_be_rounded_integers(value, column):
            return _from_integers_with_gaps(value, np.isnan(column))
        return split(column.astype(np.float64, copy=False))
    return Times((column.astype(default_float()),), dated)


def read_moment(value: Any, time_unit: str, name: str) -> Times:
    """One finite time."""
    if isinstance(value, Times) and value.value.ndim == 0:
        return value
    times = read_queries(value, time_unit, name)
    if len(times) != 1:
        raise ValueError(f"{name} must be one time, got {len(times)}.")
    return times[0]


def read_queries(value: Any, time_unit: str, name: str = "t") -> Times:
    """Times that must all be finite."""
    times = read_times(value, time_unit, name)
    if not times.on_device and not np.isfinite(times.value).all():
        row = first_row(~np.isfinite(times.value))
        raise ValueError(f"{name} must be finite, but row {row} is NaN, NaT or infinite. Drop it.")
    return times


def check_same_kind(known: bool | None, times: Times, source: str) -> None:
    """Refuse to mix datetimes and numbers, whose zeros are unlikely to agree."""
    if known is not None and times.dated is not None and known != times.dated and len(times):
        kinds = {True: "datetimes", False: "numbers or durations"}
        raise TypeError(
            f"t holds {kinds[times.dated]}, but {source} came as {kinds[known]}. "
            "Use one kind of time throughout."
        )


def warn_of_zones(known: dates.Zone | None, times: Times, source: str) -> None:
    """Times with no zone count as UTC, which is hours off if they were meant as local."""
    if {known, times.zone} == {"none", "other"}:
        zoned = source if known == "other" else "t"
        naive = "t" if known == "other" else source
        warn(
            f"There is a time zone in {zoned}, but none in {naive}, so that is read as UTC. "
            "If it is local time, give it its zone, for example with tz_localize."
        )


def check_precision(needs_float64: bool, what: str) -> None:
    """With float64 off, JAX would round stored times to float32 without a word."""
    if needs_float64 and default_float() != np.float64:
        raise ValueError(
            f"{what} holds float64 values, which JAX would now round to float32. "
            'Call jax.config.update("jax_enable_x64", True) first.'
        )


def in_current_precision(times: Times) -> Times:
    """Concrete times in float32 parts are joined, if float64 is now on."""
    if times.value.dtype == default_float():
        return times
    wide = [np.asarray(part, np.float64) for part in times.parts]
    return split(wide[0], sum(wide[1:], np.zeros_like(wide[0])), times.dated)


def check_not_before(times: Times, start: Times, time_unit: str = "D", what: str = "") -> None:
    """Refuse a concrete time before a non-stationary model's start. `what` may name its {row}."""
    if times.on_device or start.on_device:
        return
    early = times.map(np.asarray).precedes(start.map(np.asarray))
    if early.any():
        row = first_row(early)
        time = times[row].shown(times.dated, time_unit)
        first = start.shown(times.dated, time_unit)
        raise ValueError(
            f"The time {time}{what.format(row=row)} is before the model's start, {first}. "
            "A model that is not stationary has no past: set `start` to an earlier time."
        )
