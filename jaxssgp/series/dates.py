"""Datetimes and durations, as numbers of a time unit."""

import datetime
from typing import Any

import numpy as np

from .columns import is_missing_marker, on_host

SECONDS = {"s": 1, "m": 60, "h": 3600, "D": 86_400, "W": 604_800, "Y": 31_557_600}
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9, "ps": 10**12}


def as_calendar_array(value: Any, name: str) -> np.ndarray | None:
    """`value` as datetime64 in UTC, or as timedelta64; None if it holds neither."""
    pandas_like = getattr(value, "dt", value) if hasattr(value, "iloc") else value
    if type(getattr(value, "dtype", None)).__name__ == "PeriodDtype":
        value = pandas_like.to_timestamp()
    elif getattr(getattr(value, "dtype", None), "tz", None) is not None:
        value = pandas_like.tz_convert(None)
    array = on_host(value, name)
    if array.dtype == object:
        present = next((item for item in array.flat if not is_missing_marker(item)), None)
        if _as_calendar_item(present) is None:
            return None
        items = [_as_calendar_item(item) for item in array.flat]
        pairs = zip(items, array.flat, strict=True)
        if any(item is None and not (is_missing_marker(raw) or raw != raw) for item, raw in pairs):
            raise TypeError(f"{name} mixes datetimes with other values; use one kind throughout.")
        dtype = np.result_type(*{item.dtype for item in items if item is not None})
        array = np.array(["NaT" if x is None else x for x in items], dtype).reshape(array.shape)
    if array.dtype.kind not in "mM":
        return None
    return (
        np.where(value.mask, np.array("NaT", array.dtype), array)
        if np.ma.is_masked(value)
        else array
    )


def _as_calendar_item(item: Any) -> Any:
    if is_missing_marker(item):
        return None
    for conversion in ("to_timestamp", "to_datetime64", "to_timedelta64"):
        if hasattr(item, conversion):
            return _as_calendar_item(getattr(item, conversion)())
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    return item if isinstance(item, np.datetime64 | np.timedelta64) else None


def in_unit(array: np.ndarray, time_unit: str) -> tuple[np.ndarray, np.ndarray]:
    """Whole units since 1970, and the fraction left, which one float would round too far."""
    tick, multiple = np.datetime_data(array.dtype)
    if tick not in _TICKS or multiple != 1:
        tick = tick if tick in _TICKS else "ps" if tick in ("fs", "as") else "s"
        array = array.astype(f"{array.dtype.kind}8[{tick}]")
    seconds, ticks = np.divmod(array.astype(np.int64), _TICKS[tick])
    whole, seconds = np.divmod(seconds, SECONDS[time_unit])
    fraction = (seconds + ticks / _TICKS[tick]) / SECONDS[time_unit]
    return np.where(np.isnat(array), np.nan, whole), fraction


def as_datetimes(numbers: np.ndarray, time_unit: str) -> np.ndarray:
    """The inverse of `in_unit`, to the microsecond."""
    return np.round(numbers * (SECONDS[time_unit] * 1e6)).astype("datetime64[us]")
