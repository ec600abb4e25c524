"""The user's times in their own form: their zone, more of them, and a description to save."""

import datetime
import re
import zoneinfo
from typing import Any

import numpy as np

from ..series import dates, read_column

DAY = 86_400 * 10**6
WEEK = 7 * DAY
HOUR = DAY // 24
"""In microseconds, which stamps count in, from 1970."""
_ZONES_TRIED_FIRST = ("Europe/London", "Europe/Berlin", "America/New_York")


def pandas() -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("This part of autofit needs pandas: pip install pandas") from error
    return pd


def is_pandas(t: Any) -> bool:
    return type(t).__module__.partition(".")[0] == "pandas"


def nanoseconds_of(calendar: dates.Calendar) -> np.ndarray:
    """Of each time, past its whole second; 0 where it is missing."""
    return np.round(np.nan_to_num(np.ravel(calendar.fraction)) * 1e9).astype(np.int64)


def stamps_of(calendar: dates.Calendar) -> np.ndarray:
    return np.ravel(calendar.seconds) * 10**6 + nanoseconds_of(calendar) // 1000


def zoned(stamps: np.ndarray, clock: Any, zone: Any) -> Any:
    """A DatetimeIndex in `zone`, from stamps that are local times in the zone `clock`."""
    naive = pandas().DatetimeIndex(stamps.astype("M8[us]"))
    is_dst = np.zeros(len(stamps), bool)
    return naive.tz_localize(clock, ambiguous=is_dst, nonexistent="shift_forward").tz_convert(zone)


def to_wall_clock(stamps: np.ndarray, zone: Any) -> np.ndarray:
    return stamps if zone is None else zoned(stamps, "UTC", zone).tz_localize(None).asi8


def from_wall_clock(stamps: np.ndarray, zone: Any) -> np.ndarray:
    return stamps if zone is None else zoned(stamps, zone, "UTC").asi8


def calendar_keys(days: np.ndarray) -> dict[str, np.ndarray]:
    """For each way to name a day within its month, quarter or year: each day's name, a number."""
    date = days.astype("M8[D]")
    month = date.astype("M8[M]")
    day = (date - month).astype(int)
    next_month = (month + np.timedelta64(1, "M")).astype("M8[D]")
    left = (next_month - date).astype(int)
    weekday = (days + 3) % 7
    business_day = np.busday_count(month.astype("M8[D]"), date)
    business_days_left = np.busday_count(date, next_month)
    business_day = np.where(business_days_left <= 3, -business_days_left, business_day)
    in_month = {
        "a day of the month": day,
        "a day from the month's end": np.where(left <= 3, -left, day),
        "a weekday of the month": day // 7 * 7 + weekday,
        "a last weekday of the month": (left - 1) // 7 * 7 + weekday,
        "a business day of the month": np.where(weekday < 5, business_day, 31),
    }
    of_year = month.astype(int) % 12
    in_quarter = {
        f"{name}, once a quarter": 100 * (of_year % 3) + key for name, key in in_month.items()
    }
    in_year = {f"{name}, once a year": 100 * of_year + key for name, key in in_month.items()}
    in_year["a day of the year"] = (date - date.astype("M8[Y]")).astype(int)
    return in_month | in_quarter | in_year


def zone_with(stamps: np.ndarray, offsets: np.ndarray) -> zoneinfo.ZoneInfo | None:
    """A zone that is so far ahead of UTC at each stamp, if there is one."""
    order = np.argsort(stamps)
    changes = np.flatnonzero(np.diff(offsets[order]))[-50:]
    telling = order[[0, -1, *changes, *(changes + 1)]]
    pairs = list(zip(stamps[telling].tolist(), offsets[telling].tolist(), strict=True))

    def offset_at(stamp: int, zone: zoneinfo.ZoneInfo) -> float:
        moment = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
        moment += datetime.timedelta(microseconds=stamp)
        return (moment.astimezone(zone).utcoffset() or datetime.timedelta()).total_seconds() * 1e6

    for name in sorted(
        zoneinfo.available_timezones(), key=lambda x: (x not in _ZONES_TRIED_FIRST, x)
    ):
        zone = zoneinfo.ZoneInfo(name)
        if all(offset_at(stamp, zone) == offset for stamp, offset in pairs):
            return zone
    return None


def zone_of(t: Any) -> Any:
    """The zone that the times came with, or None. A CSV file keeps only each one's offset."""
    dtype = getattr(t, "dtype", getattr(t, "type", None))
    dtype = getattr(dtype, "pyarrow_dtype", dtype)
    declared = getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)
    if declared is not None or not (isinstance(t, list | tuple) or str(dtype) == "object"):
        return declared
    moments = [x for x in np.ravel(np.asarray(t, object)) if getattr(x, "tzinfo", None)]
    if len({str(x.tzinfo) for x in moments}) < 2:
        return moments[0].tzinfo if moments else None
    stamps = np.array([round(x.timestamp() * 1e6) for x in moments])
    offsets = np.array([round(x.utcoffset().total_seconds() * 1e6) for x in moments])
    return zone_with(stamps, offsets) or moments[-1].tzinfo


def standard_form(t: Any) -> Any:
    """A copy: a pandas Index if the times came from pandas or have a zone, else a NumPy array."""
    if is_pandas(t) and np.ndim(t) == 1 and "pyarrow" not in str(t.dtype) and t.dtype != object:
        return pandas().Index(t, copy=True)
    calendar = dates.read_calendar(t, "t")
    if calendar is None:
        return np.array(read_column(t, "t"))
    kind = "M8" if calendar.dated else "m8"
    values = stamps_of(calendar).astype(f"{kind}[us]")
    nanoseconds = nanoseconds_of(calendar) % 1000
    if nanoseconds.any():
        values = values + nanoseconds.astype("m8[ns]")
    values[np.isnan(np.ravel(calendar.fraction))] = "NaT"
    zone = zone_of(t)
    if zone is None and not is_pandas(t):
        return values
    index = pandas().Index(values, name=getattr(t, "name", None) or None)
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def joined(old: Any, new: Any) -> Any:
    """`old`, which is in the standard form, and then `new` in the same form."""
    if not np.size(new):
        return old
    new = standard_form(new if np.ndim(new) else [new])
    if not is_pandas(old):
        zoned_new = getattr(new, "tz", None) is not None
        return np.concatenate([old, np.asarray(new.tz_convert(None) if zoned_new else new)])
    pd = pandas()
    new = pd.Index(new, name=old.name)
    if isinstance(new, pd.PeriodIndex):
        new = new.to_timestamp()
    if isinstance(old, pd.PeriodIndex):
        return old.append(new.tz_localize(None).to_period(old.freq))
    if not isinstance(old, pd.DatetimeIndex):
        return old.append(new)
    new = new if new.tz else new.tz_localize("UTC")
    zone = _common_zone(old, new)
    both = (old.tz_convert(zone) if zone else old).append(new.tz_convert(zone))
    try:
        return pd.DatetimeIndex(both, freq=old.freq)
    except ValueError:  # The new times do not carry on at that frequency.
        return both


def _common_zone(old: Any, new: Any) -> Any:
    """That of `old`, unless it is a bare offset, as from a CSV file, and the clocks then change."""
    if old.tz is None or old.tz.utcoffset(None) is None:
        return old.tz
    timed = [t.dropna().as_unit("us") for t in (old, new)]
    stamps = np.concatenate([t.asi8 for t in timed])
    offsets = np.concatenate([t.tz_localize(None).asi8 for t in timed]) - stamps
    return (np.ptp(offsets) and zone_with(stamps, offsets)) or old.tz


def described(t: Any) -> tuple[np.ndarray, dict[str, Any] | None]:
    """Times in the standard form, as an array and the text from which `restored` builds them."""
    if not is_pandas(t):
        return t, None
    form: dict[str, Any] = {"name": t.name if isinstance(t.name, str | int) else None}
    if isinstance(t, pandas().PeriodIndex):
        return t.asi8, form | {"period": t.freqstr}
    if getattr(t, "freq", None) is not None:
        form["frequency"] = type(t.freq).__name__, t.freq.n, _settings_of(t.freq)
    if getattr(t, "tz", None) is None:
        return np.asarray(t), form
    return np.asarray(t.tz_convert(None)), form | {"zone": _name_of(t.tz)}


def _name_of(zone: datetime.tzinfo) -> str:
    """A text from which pandas builds the same zone."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    name = re.sub(r"^tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)$", r"\1", str(zone))
    if name not in zoneinfo.available_timezones():
        raise ValueError(
            f"The times' zone, {zone!r}, has no name that a file can hold. Fit the series again "
            'in a named zone, as after tz_convert("Europe/Paris").'
        )
    return name


def _settings_of(frequency: Any) -> dict[str, Any]:
    settings: dict[str, Any] = {
        name: x for name, x in frequency.kwds.items() if isinstance(x, int | str)
    }
    if (calendar := getattr(frequency, "calendar", None)) is not None:
        settings["weekmask"] = "".join(str(int(day)) for day in calendar.weekmask)
        settings["holidays"] = calendar.holidays.astype(str).tolist()
    for name in frequency.kwds.keys() & {"start", "end"}:
        settings[name] = [time.strftime("%H:%M") for time in frequency.kwds[name]]
    return settings


def restored(values: np.ndarray, form: dict[str, Any] | None) -> Any:
    if form is None:
        return values
    pd = pandas()
    if "period" in form:
        return pd.PeriodIndex.from_ordinals(values, freq=form["period"], name=form["name"])
    index = pd.Index(values, name=form["name"])
    if "zone" in form:
        index = index.tz_localize("UTC").tz_convert(form["zone"])
    if "frequency" not in form:
        return index
    name, count, settings = form["frequency"]
    kind = getattr(pd.offsets, name)
    if not issubclass(kind, pd.offsets.BaseOffset):
        raise ValueError(f"{name} is not a frequency")
    return type(index)(index, freq=kind(count, **settings))
