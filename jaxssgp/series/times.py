"""Times, kept to float64 precision or better whatever float type the computation has."""

import functools
import numbers
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from .._linalg.trees import joined
from .._xla.batching import varying_like
from .._xla.hints import kept_apart
from ..fields import default_float, is_float_array
from ..printing import formatted
from ..tracers import is_traced
from . import alignment, dates
from .columns import as_written, first_row, one_dimensional, read_column
from .placement import is_traced_or_split


class Origin(NamedTuple):
    """What freshly read times came as. It is dropped before they enter a program."""

    zone: dates.Zone | None = None
    unit: str | None = None
    """The time unit that they were converted to, if they had a unit of their own."""
    rounded: bool = False
    """Whether they came in float32."""


_UNKNOWN = Origin()


@jax.tree_util.register_pytree_node_class
class Times:
    """Times that keep float64's precision as an argument of `jit` or `vmap`.

    They stand wherever `t` does. Each time is held as a sum of floats, where each part is what the
    ones before it rounded off.

    Args:
        t: numbers, datetimes or durations, of any shape. Leading axes are a batch.
        time_unit: what datetimes count in. It must be the model's.

    Examples:
        >>> gp = ssgp.GaussianProcess(kernels.Matern12(1.0), noise_variance=0.1)
        >>> times = ssgp.Times(2460000.1 + np.arange(2))
        >>> round(float(jax.jit(gp.log_likelihood)(times, np.array([1.0, 2.0]))), 3)
        -3.748
    """

    __slots__ = ("_origin", "dated", "parts")
    parts: tuple[Any, ...]
    """Times order as their parts do."""
    dated: bool | None
    """Whether they came as datetimes; None if they might have been converted from them."""
    _origin: Origin

    def __init__(self, t: Any, *, time_unit: str = "D") -> None:
        check_time_unit(time_unit)
        shape = t.shape if hasattr(t, "shape") else np.shape(t)
        flat = (t if hasattr(t, "reshape") else np.asarray(t)).reshape(-1) if shape[1:] else t
        times = flat if isinstance(flat, Times) else _read(flat, time_unit, "t")
        self.parts = tuple(part.reshape(shape).copy() for part in times.parts)
        alignment.attach(self.parts[0], alignment.labels_in(t=t))
        self.dated = times.dated
        self._origin = times._origin

    @classmethod
    def from_parts(
        cls, parts: Iterable[Any], dated: bool | None = None, origin: Origin = _UNKNOWN
    ) -> "Times":
        times = object.__new__(cls)
        times.parts, times.dated, times._origin = tuple(parts), dated, origin
        return times

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[bool | None, Origin]]:
        return self.parts, (self.dated, self._origin)

    @classmethod
    def tree_unflatten(cls, static: tuple[bool | None, Origin], parts: Iterable[Any]) -> "Times":
        return cls.from_parts(parts, *static)

    @property
    def zone(self) -> dates.Zone | None:
        return self._origin.zone

    @property
    def rounded(self) -> bool:
        return self._origin.rounded

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def ndim(self) -> int:
        return self.value.ndim

    def __len__(self) -> int:
        return len(self.parts[0])

    def __getitem__(self, index: Any) -> "Times":
        return Times.from_parts((part[index] for part in self.parts), self.dated, self._origin)

    def reshape(self, *shape: int) -> "Times":
        return jax.tree.map(lambda part: part.reshape(*shape), self)

    def __repr__(self) -> str:
        readable = is_float_array(self.value) and not self.on_device
        return formatted(np.asarray(self.to_numpy()) if readable else self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Datetimes if they were made from datetimes, and otherwise float64."""
        unit = self._origin.unit if self.dated else None
        return np.asarray(
            dates.as_datetimes(self.to_numpy(), unit) if unit else self.to_numpy(), dtype
        )

    def __float__(self) -> float:
        return float(self.to_numpy())

    def with_zone(self, zone: dates.Zone | None) -> "Times":
        return Times.from_parts(self.parts, self.dated, Origin(zone))

    def without_zone(self) -> "Times":
        """Without any note of what they came as, so that all times share their programs."""
        return self if self._origin == _UNKNOWN else self.with_zone(None)

    def map(self, function: Callable[[Any], Any]) -> "Times":
        return Times.from_parts(tuple(map(function, self.parts)), self.dated)

    @property
    def on_device(self) -> bool:
        return any(map(is_traced_or_split, self.parts))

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
        return Times.from_parts(parts + (zeros(parts[0]),) * (count - len(parts)), self.dated)

    def __sub__(self, other: "Times") -> Float[Array, "..."]:
        a, b = (times.parts for times in alike(self, other))
        if min(len(self.parts), len(other.parts)) > 1:
            a, b = kept_apart((a, b))
        return _difference(a, b)

    def shifted(self, offset: Any) -> "Times":
        """The times plus an offset, which may be far smaller than their rounding."""
        first, *rest = self.widened(most_parts(), default_float()).parts
        high, low = _two_sum(first, offset.astype(first.dtype))
        if len(rest) == 1:
            return Times.from_parts(_two_sum(high, low + rest[0]), self.dated)
        middle, low = _two_sum(low, rest[0])
        high, middle = _two_sum(high, middle)
        return Times.from_parts((high, *_two_sum(middle, low + rest[1])), self.dated)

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
        return Times.from_parts(
            tuple(map(functools.partial(jnp.where, keep), a.parts, b.parts)), self.dated
        )

    def followed_by(self, other: "Times") -> "Times":
        a, b = alike(self, other)
        return Times.from_parts(joined(a.parts, b.parts), self.dated)

    def since_previous(self, first: "Times") -> Float[Array, " n"]:
        """The time from each row's predecessor, which for row 0 is `first`."""
        parts, firsts = (x.parts for x in alike(self, first))
        # Before the shift, which XLA then need not write out.
        parts, firsts = kept_apart((parts, firsts)) if len(parts) > 1 else (parts, firsts)
        # Padding, unlike joining, keeps a split array on its devices.
        pairs = zip(parts, firsts, strict=True)
        return _difference(parts, tuple(lax.pad(part, x, [(1, -1, 0)]) for part, x in pairs))

    def is_ordered(self, series: Any = None) -> Any:
        """Whether the times ascend, with any NaN at the end; or within each of ascending series."""
        later = self.value[1:]
        ascends = self[1:] - self[:-1] >= 0
        if series is not None:
            follows = (series[1:] > series[:-1]) & (self.value[:-1] == self.value[:-1])
            ascends = (ascends & (series[1:] == series[:-1])) | follows
        return (ascends | (later != later)).all()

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

    def ordering(self, series: Any = None) -> Int[Array, " n"]:
        """The stable permutation that sorts the times, or each series in turn; NaN last."""
        keys = self.parts if series is None else (self.value != self.value, series, *self.parts)
        if all(isinstance(key, np.ndarray) for key in keys):
            return np.lexsort(keys[::-1]).astype(np.int32)  # pyright: ignore[reportReturnType]
        rows = jnp.arange(len(self), dtype=jnp.int32)
        return lax.sort((*map(lax.stop_gradient, keys), rows), num_keys=len(keys), is_stable=True)[
            -1
        ]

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
    total = kept_apart(a + b)
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _difference(a: tuple[Any, ...], b: tuple[Any, ...]) -> Any:
    """Of two times' parts. In this order, each sum is exact when the times are close."""
    difference = a[0] - b[0]
    for mine, theirs in zip(a[1:], b[1:], strict=True):
        difference = (difference + mine) - theirs
    return difference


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
        return Times.from_parts((coarse,), dated)
    parts = []
    fine = 0.0 if fine is None else fine
    with np.errstate(invalid="ignore", over="ignore"):
        rest = coarse + fine
        fine = (coarse - rest) + fine
        for _ in range(most_parts()):
            parts.append(np.asarray(rest).astype(dtype))
            rest = (rest - parts[-1]) + fine
            fine = 0.0
    return Times.from_parts(tuple(parts), dated)


def check_time_unit(time_unit: str) -> None:
    if not isinstance(time_unit, str) or time_unit not in dates.SECONDS:
        raise ValueError(f"time_unit must be one of {list(dates.SECONDS)}, got {time_unit!r}.")


def from_calendar(calendar: dates.Calendar, time_unit: str, name: str = "t") -> Times:
    whole, fraction = (one_dimensional(np.asarray(x), name) for x in calendar.in_unit(time_unit))
    times = split(whole, fraction, dated=calendar.dated)
    origin = Origin(calendar.zone if calendar.dated else None, time_unit)
    return Times.from_parts(times.parts, times.dated, origin)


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
    return Times.from_parts((rounded, (coarse - rounded) + fine), dated)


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
    if not isinstance(value, Times):
        return _read(value, time_unit, name)
    zone, unit, rounded = value._origin
    if unit not in (None, time_unit):
        raise ValueError(
            f"{name} counts in {unit!r}, but the model in {time_unit!r}. Build it with "
            f"ssgp.Times(t, time_unit={time_unit!r})."
        )
    parts = (x if is_traced_or_split(x) else np.asarray(x) for x in value.parts)
    parts = [one_dimensional(part, name) for part in parts]
    # Times that were made with float64 on may have entered a `jit` with it off.
    rounded |= len(parts) == 1 and parts[0].dtype == np.float32
    return in_current_precision(Times.from_parts(parts, value.dated, Origin(zone, None, rounded)))


def _read(value: Any, time_unit: str, name: str) -> Times:
    if not (isinstance(value, float) or is_traced_or_split(value)):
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
    origin = Origin(rounded=column.dtype.itemsize < 8)
    return Times.from_parts((column.astype(default_float()),), dated, origin)


def read_moment(value: Any, time_unit: str, name: str) -> Times:
    """One finite time."""
    if isinstance(value, Times) and value.ndim == 0 and value._origin.unit is None:
        return in_current_precision(value)
    times = read_queries(value, time_unit, name)
    if len(times) != 1:
        raise ValueError(f"{name} must be one time, got {len(times)}.")
    return times[0].with_zone(times.zone)


def read_queries(value: Any, time_unit: str, name: str = "t") -> Times:
    """Times that must all be finite."""
    times = read_times(value, time_unit, name)
    if not times.on_device and not np.isfinite(times.value).all():
        row = first_row(~np.isfinite(times.value))
        raise ValueError(f"{name} must be finite, but row {row} is NaN, NaT or infinite. Drop it.")
    return times


def in_current_precision(times: Times) -> Times:
    """The same times, in parts of the widest float type that JAX has now."""
    if getattr(times.value, "dtype", default_float()) == default_float():
        return times
    if times.on_device:
        first, *rest = (part.astype(default_float()) for part in times.parts)
        parts = _two_sum(first, sum(rest)) if rest else (first,)
    else:
        first, *rest = (np.asarray(part, np.float64) for part in times.parts)
        parts = split(first, sum(rest, np.zeros_like(first))).parts
        # Floats that were split are then as they were read, and share those programs.
        if len(parts) == 2 and first.ndim and not times.dated and not (abs(parts[1]) > 0).any():
            parts = parts[:1]
    return Times.from_parts(parts, times.dated, times._origin)
