"""Datetimes and durations, as numbers of a time unit."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from .columns import is_missing_marker, on_host
from .units import in_unit, unit_of

SECONDS = {"s": 1, "m": 60, "h": 3600, "D": 86_400, "W": 604_800, "M": 2_629_800, "Y": 31_557_600}
"""Dates count in "M" by the calendar. Only durations use its length here, a twelfth of a year."""
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9, "ps": 10**12}

_JULIAN_DATE_OF_1970 = 2_440_587.5

SCALES = "TAI", "TCB", "TCG", "TDB", "TT", "UT1", "LOCAL"
"""Astronomers' time scales besides UTC, which differ from it by about a minute."""
Zone = str
""""none", "UTC", "other", or one of `SCALES`."""


class Calendar(NamedTuple):
    """Seconds since 1970 in UTC, or of a duration. Two parts hold any year to the nanosecond."""

    seconds: np.ndarray
    fraction: np.ndarray
    """NaN where the time is missing."""
    dated: bool
    """True for datetimes, and False for durations."""
    zone: Zone = "none"

    def in_unit(self, time_unit: str) -> tuple[np.ndarray, np.ndarray]:
        """Whole units, and the fraction left, which one float would round too far."""
        if time_unit == "M" and self.dated:
            months = self.seconds.astype("M8[s]").astype("M8[M]")
            begin = months.astype("M8[s]").astype(np.int64)
            end = (months + np.timedelta64(1, "M")).astype("M8[s]").astype(np.int64)
            whole = months.astype(np.int64)
            seconds = self.seconds - begin
            length = end - begin
        else:
            length = SECONDS[time_unit]
            whole, seconds = np.divmod(self.seconds, length)
        return np.where(np.isnan(self.fraction), np.nan, whole), (seconds + self.fraction) / length


def _from_array(array: np.ndarray, zone: Zone = "none") -> Calendar:
    tick, multiple = np.datetime_data(array.dtype)
    if array.dtype.kind == "m" and tick in ("M", "Y"):
        # NumPy's year has 365.2425 days, and ours has 365.25.
        array = array.astype(f"m8[{tick}]").view("m8[s]") * SECONDS[tick]
        tick = "s"
    elif tick not in _TICKS or multiple != 1:
        if tick not in _TICKS:
            tick = "ps" if tick in ("fs", "as") else "s"
        array = array.astype(f"{array.dtype.kind}8[{tick}]")
    missing = np.isnat(array)
    seconds, ticks = np.divmod(np.where(missing, 0, array.astype(np.int64)), _TICKS[tick])
    fraction = np.where(missing, np.nan, ticks / _TICKS[tick])
    return Calendar(np.asarray(seconds), fraction, array.dtype.kind == "M", zone)


def _zone(tz: object) -> Zone:
    if tz is None:
        return "none"
    return "UTC" if str(tz) in ("UTC", "Etc/UTC", "tzutc()") else "other"


def _starts_of(periods: Any) -> Any:
    try:
        return periods.to_timestamp()
    except ValueError:  # A year that nanoseconds cannot hold.
        return periods.asfreq("s", "start").array.asi8.astype("M8[s]")


def _from_seconds(coarse: Any, fine: Any, *, dated: bool, zone: Zone = "none") -> Calendar:
    whole = np.floor(np.nan_to_num(coarse + fine, posinf=0, neginf=0))
    return Calendar(whole.astype(np.int64), np.asarray((coarse - whole) + fine), dated, zone)


def _from_julian_dates(time: Any) -> Calendar:
    """An astropy `Time` or `TimeDelta`. As for datetimes, a day of UTC has 86,400 seconds."""
    dated = not hasattr(time, "sec")
    days, fraction = (np.array(getattr(x, "unmasked", x), np.float64) for x in (time.jd1, time.jd2))
    days = np.where(time.mask, np.nan, days - _JULIAN_DATE_OF_1970 * dated)
    zone = time.scale.upper() if dated else "none"
    return _from_seconds(days * SECONDS["D"], fraction * SECONDS["D"], dated=dated, zone=zone)


def on_scale(value: Any, zone: Zone | None) -> Any:
    """An astropy `Time` on the scale of the data's times. Anything else stays as it is."""
    if zone is None or not hasattr(value, "jd2") or hasattr(value, "sec"):
        return value
    return getattr(value, zone.lower() if zone in SCALES else "utc")


def read_calendar(value: Any, name: str) -> Calendar | None:
    """None if `value` holds neither datetimes nor durations."""
    if hasattr(value, "jd2"):
        return _from_julian_dates(value)
    if unit_of(value) is not None:
        return _from_seconds(in_unit(value, "s", name), 0.0, dated=False)
    dtype = getattr(value, "dtype", None)
    tz = getattr(dtype, "tz", None)
    periods = type(dtype).__name__ == "PeriodDtype"
    if (periods or tz is not None) and hasattr(value, "dims"):
        value = value.to_index()
    pandas_like = getattr(value, "dt", value) if hasattr(value, "iloc") else value
    if periods:
        value = _starts_of(pandas_like)
    elif tz is not None:
        value = pandas_like.tz_convert(None)
    array = on_host(value, name)
    if array.dtype == object:
        return _from_objects(array, name)
    if isinstance(value, list | tuple) and array.dtype.kind in "mM":
        # NumPy has taken the finest unit of any item, in which a far year would wrap round.
        if array.ndim == 1:
            return _from_objects(np.fromiter(value, object), name)
        return _from_array(array)
    if array.dtype.kind not in "mM":
        return None
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmask(value), np.array("NaT", array.dtype), array)
    return _from_array(array, _zone(tz or getattr(dtype, "time_zone", None)))


def _from_objects(array: np.ndarray, name: str) -> Calendar | None:
    present = {i: x for i, x in enumerate(array.flat) if not (is_missing_marker(x) or x != x)}
    if as_numpy(next(iter(present.values()), None)) is None:
        return None
    by_type: dict[np.dtype, dict[int, np.generic]] = {}
    for i, raw in present.items():
        item = as_numpy(raw)
        if item is None:
            raise TypeError(
                f"{name} mixes datetimes with other values: row {i} is {raw!r:.40}. Mend it."
            )
        by_type.setdefault(item.dtype, {})[i] = item
    kinds = {dtype.kind for dtype in by_type}
    zones = {_zone(getattr(x, "tzinfo", None)) for x in present.values()}
    if len(kinds) > 1:
        raise TypeError(f"{name} mixes datetimes with durations; use one kind throughout.")
    if "none" in zones and len(zones) > 1:
        raise TypeError(
            f"{name} mixes datetimes that have a time zone with ones that have none. "
            "Give them all one, for example with tz_localize."
        )
    seconds = np.zeros(array.size, np.int64)
    fraction = np.full(array.size, np.nan)
    for dtype, items in by_type.items():
        calendar = _from_array(np.array(list(items.values()), dtype))
        seconds[list(items)] = calendar.seconds
        fraction[list(items)] = calendar.fraction
    zone = "other" if "other" in zones else zones.pop()
    return Calendar(seconds.reshape(array.shape), fraction.reshape(array.shape), "M" in kinds, zone)


def as_numpy(item: Any) -> np.datetime64 | np.timedelta64 | None:
    for conversion in ("to_timestamp", "to_datetime64", "to_timedelta64"):
        if hasattr(item, conversion):
            return as_numpy(getattr(item, conversion)())
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    return item if isinstance(item, np.datetime64 | np.timedelta64) else None


def as_datetimes(numbers: np.ndarray, time_unit: str) -> np.ndarray:
    """The inverse of `in_unit`, to the microsecond."""
    if time_unit != "M":
        return np.round(numbers * (SECONDS[time_unit] * 1e6)).astype("M8[us]")
    whole = np.floor(numbers)
    begin = np.asarray(whole).astype("M8[M]").astype("M8[us]")
    end = np.asarray(whole + 1).astype("M8[M]").astype("M8[us]")
    return begin + (end - begin) * (numbers - whole)
