"""The grid that a series lies on, perhaps with rows absent, and its continuation.

A continuation is a `partial` of a plain function, so that a result can be pickled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..series import dates, first_row, read_times
from .opening import opening_hours, weekdays
from .stamps import (
    DAY,
    HOUR,
    WEEK,
    calendar_keys,
    from_wall_clock,
    is_pandas,
    nanoseconds_of,
    pandas,
    stamps_of,
    to_wall_clock,
    zone_of,
    zone_with,
    zoned,
)

Integers = np.ndarray
After = Callable[[int], Any]
_LEAST_OCCUPIED = 0.2
"""Of a lattice. Any times lie on one that is fine enough."""
_LEAST_FILLED = 0.85
"""Of the days that a rule names, since many rules are tried."""
_WELL_FILLED = 0.6
"""A lattice that is so full is taken before any rule for certain days."""
_ROOM_OF_A_STRAY = 1.15
"""In steps. The gaps beside a stray add up to one, and beside any other row to more."""
_JITTER = 0.06
"""In steps, for times that were rounded."""
_MOST_STRAYS = 0.1
"""The share of the rows that may lie between the others."""


class Grid(NamedTuple):
    index: np.ndarray
    """Each row's position, from 0; an integer, except for a stray row between the others."""
    after: After
    """Given a count, the next times after the last, in the form that the user's came in."""
    unit: str = "D"
    """The `time_unit` that suits it."""
    by_wall_clock: bool = False
    clock: Any = None
    """The zone of that clock, if the times came in UTC."""


def _lattice(values: np.ndarray, jitter: float) -> tuple[Integers, float] | None:
    """Each value's place, and the step, if they fill enough of an even lattice."""
    distinct = np.unique(values)
    gaps = np.diff(distinct).astype(float)
    if not len(gaps):
        return None
    step = np.median(gaps[gaps < 1.5 * gaps.min()])
    counts = np.round(gaps / step)
    step = float(distinct[-1] - distinct[0]) / counts.sum()
    places = np.append(0, np.cumsum(counts))
    off = np.abs((distinct - distinct[0]) / step - places).max()
    if off > jitter or len(distinct) < _LEAST_OCCUPIED * places[-1]:
        return None
    return places.astype(np.int64)[np.searchsorted(distinct, values)], step


def _steps_after(last: Any, step: Any, count: int) -> np.ndarray:
    return last + step * np.arange(1, count + 1)


def _skipping(skipped: int, after: After, count: int) -> np.ndarray:
    return after(skipped + count)[skipped:]


def _despite_strays(find: Callable[[np.ndarray], Grid | None], values: np.ndarray) -> Grid | None:
    """The grid that `find` gives once any few rows that lie between the others are left out."""
    distinct = np.unique(values)
    if len(distinct) < 1 / _MOST_STRAYS:
        return find(values)
    gaps = np.diff(distinct) / np.median(np.diff(distinct))
    ends = 2 * (_ROOM_OF_A_STRAY - 1)
    around = np.append(ends, gaps) + np.append(gaps, ends)
    regular = distinct[around > _ROOM_OF_A_STRAY]
    if not 0 < len(distinct) - len(regular) <= _MOST_STRAYS * len(distinct):
        return find(values)
    grid = find(regular)
    if grid is None:
        return find(values)
    elapsed = values - regular[0]
    known = regular - regular[0]
    beyond = (elapsed - np.clip(elapsed, 0, known[-1])) * (grid.index[-1] / known[-1])
    index = np.interp(elapsed, known, grid.index) + beyond
    passed = grid.after(int(beyond.max()) + 1) - values.max() <= 0.05 * known[-1] / grid.index[-1]
    after = partial(_skipping, int(passed.sum()), grid.after)
    return grid._replace(index=index - index.min(), after=after)


def _months_in_years(values: np.ndarray) -> tuple[Integers, float] | None:
    """Months differ in length, and decimal years are often rounded, so these get more room."""
    found = _lattice(values, 3 * _JITTER)
    monthly = found is not None and found[0].max() >= 11 and abs(12 * found[1] - 1) < 0.01
    return found if monthly else None


def _of_numbers(values: np.ndarray) -> Grid | None:
    found = _lattice(values, _JITTER) or _months_in_years(values)
    if found is None:
        return None
    index, step = found
    step = round(step) if values.dtype.kind in "iu" and step == round(step) else step
    return Grid(index, partial(_steps_after, values.max(), step))


def _days_of(months: np.ndarray, day: np.timedelta64, roll: Any) -> np.ndarray:
    """The date `day` after each month's first, at most its last; `roll` finds a working day."""
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    days = np.minimum(months.astype("M8[D]") + day, last)
    return np.busday_offset(days, 0, roll) if roll else days


def _months_after(last: Any, step: int, rule: tuple[Any, Any], clock: int, count: int) -> Integers:
    months = _steps_after(last, np.timedelta64(step, "M"), count)
    return _days_of(months, *rule).astype(np.int64) * DAY + clock


def _of_months(stamps: Integers) -> Grid | None:
    """The same day of each month, or its last, or its first or last working day."""
    days = (stamps // DAY).astype("M8[D]")
    clock = stamps % DAY
    months = days.astype("M8[M]")
    found = _lattice(months.astype(np.int64), 0)
    if found is None or np.ptp(clock):
        return None
    index, step = found
    first = np.timedelta64(0, "D")
    last = np.timedelta64(31, "D")
    same = (days - months.astype("M8[D]")).max()
    for rule in (last, None), (same, None), (last, "backward"), (first, "forward"):
        if (_days_of(months, *rule) == days).all():
            after = partial(_months_after, months.max(), int(step), rule, clock[0])
            return Grid(index, after, "M" if step % 12 else "Y", by_wall_clock=True)
    return None


def _open_after(last: np.ndarray, hours: Integers, count: int) -> Integers:
    """The next times that come one of `hours` after a Monday's midnight."""
    mondays = (last // DAY - weekdays(last)) * DAY + WEEK * np.arange(count // len(hours) + 2)
    later = np.add.outer(mondays, hours).reshape(-1)
    return later[later > last][:count]


def _unit_for(step: float) -> str:
    return [unit for unit in "smhDW" if unit == "s" or dates.SECONDS[unit] * 10**6 <= step][-1]


def _of_stamps(stamps: Integers, *, dated: bool = True) -> Grid | None:
    found = _lattice(stamps - stamps.min(), 1e-3)
    if found is None:
        return None
    index, step = found
    step = round(step)
    unit = _unit_for(step)
    hours = opening_hours(stamps, step) if dated else None
    if hours is not None:
        after = partial(_open_after, stamps.max(), hours)
        return Grid(index, after, unit, by_wall_clock=True)
    after = partial(_steps_after, stamps.max(), step)
    return Grid(index, after, unit, by_wall_clock=not step % DAY)


def _of_opening_days(stamps: Integers) -> Grid | None:
    """Some days of each week, where no two need be adjacent."""
    hours = None if np.ptp(stamps % DAY) else opening_hours(stamps, DAY)
    if hours is None:
        return None
    index = (stamps - stamps.min()) // DAY
    if len(np.unique(index)) < _LEAST_FILLED * index.max() * len(hours) / 7:
        return None
    return Grid(index, partial(_open_after, stamps.max(), hours), "D", by_wall_clock=True)


def _days_named(name: str, keys: Integers, first: int, last: int) -> Integers:
    days = np.arange(first, last + 1)
    return days[np.isin(calendar_keys(days)[name], keys)]


def _named_after(name: str, keys: Integers, last: int, step: float, count: int) -> Integers:
    day = last // DAY
    days = _days_named(name, keys, day + 1, day + int(2 * count * step) + 1500)
    return days[:count] * DAY + last % DAY


def _of_named_days(stamps: Integers) -> Grid | None:
    """Certain days of each month or year, such as third Fridays, or each 16th from 1 January."""
    days = np.unique(stamps // DAY)
    if np.ptp(stamps % DAY) or len(days) < 6:
        return None
    for name, each in calendar_keys(days).items():
        keys = np.unique(each)
        named = _days_named(name, keys, days[0], days[-1])
        if len(days) >= max(1.9 * len(keys), _LEAST_FILLED * len(named)):
            after = partial(_named_after, name, keys, stamps.max(), np.ptp(days) / (len(named) - 1))
            return Grid(np.searchsorted(named, stamps // DAY), after, "D", by_wall_clock=True)
    return None


def _of_dates(stamps: Integers) -> Grid | None:
    even = _of_months(stamps) or _of_stamps(stamps)
    # Third Fridays also lie on a lattice of weeks, of which they fill little.
    if even and len(np.unique(even.index)) > _WELL_FILLED * even.index.max():
        return even
    return _of_opening_days(stamps) or _of_named_days(stamps) or even


def _zone_of_midnights(stamps: Integers) -> Any:
    """The zone whose midnights these are, if they were turned into UTC across a clock change."""
    offsets = (DAY // 2 - stamps) % DAY - DAY // 2
    if len(np.unique(offsets)) != 2 or np.ptp(offsets) not in (HOUR, 23 * HOUR):
        return None
    if np.diff(np.unique(stamps)).min() < 23 * HOUR:
        return None
    return zone_with(stamps, offsets) or zone_with(stamps, offsets % DAY)


def _as_meant(stamps: Integers, zone: Any) -> Integers:
    """On the wall clock, with the usual time of day for a row that a clock change moved off it."""
    local = to_wall_clock(stamps, zone)
    usual = local // DAY * DAY + np.sort(local % DAY)[len(local) // 2]
    return np.where(from_wall_clock(usual, zone) == stamps, usual, local)


def _of_calendar(t: Any, stamps: Integers, dated: bool) -> Grid | None:
    """Days, months and opening hours go by the wall clock, and other steps by the time passed."""
    zone = zone_of(t)
    hidden = _zone_of_midnights(stamps) if dated and str(zone) == "UTC" else None
    clock = hidden or zone
    local = _as_meant(stamps, clock)
    grid = _despite_strays(_of_dates, local) if dated else None
    if grid is None or (zone is not None and not grid.by_wall_clock):
        plain = partial(_of_stamps, dated=False)
        elapsed = _despite_strays(plain, stamps)
        if elapsed and not (grid and elapsed.index.max() > 1.5 * grid.index.max()):
            grid = elapsed
            clock = "UTC"
    kind = "M8[us]" if dated else "m8[us]"
    if grid is None:
        return None
    return grid._replace(
        after=partial(_as_given, t[:0], kind, clock, zone, grid.after), clock=hidden
    )


def _as_given(like: Any, kind: str, clock: Any, zone: Any, after: After, count: int) -> Any:
    if zone is None and not is_pandas(like):
        return after(count).astype(kind)
    pd = pandas()
    times = zoned(after(count), clock, zone) if zone else pd.Index(after(count).astype(kind))
    times = times.rename(getattr(like, "name", None))
    dtype = getattr(like, "dtype", None)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex(times, dtype=dtype)
    unit = getattr(getattr(like, "array", None), "unit", "us")
    return times.as_unit(unit)


def _by_frequency(last: Any, count: int) -> Any:
    """The `count` times after `last`, a DatetimeIndex of one entry, at its own frequency."""
    options = {"freq": last.freq, "name": last.name, "unit": last.unit}
    return pandas().date_range(last[0], periods=count + 1, **options)[1:]


def grid_of(t: Any) -> Grid | None:
    """The grid of the rows that have a time; None if they are uneven."""
    timed = np.isfinite(read_times(t, "D").value)
    if timed.sum() < 2:
        return None
    calendar = dates.read_calendar(t, "t")
    if calendar is None:
        values = np.asarray(t).reshape(-1)
        whole = values.dtype.kind in "iu"
        values = values.astype(np.int64) if whole else read_times(t, "D").to_numpy()
        return _despite_strays(_of_numbers, values[timed])
    nanoseconds = nanoseconds_of(calendar)[timed]
    stamps = stamps_of(calendar)[timed]
    fine = np.ptp(nanoseconds % 1000) > 0
    step = np.ptp(stamps) / len(stamps)
    grid = None if fine and step < 1e3 else _of_calendar(t, stamps, calendar.dated)
    if hasattr(t, "to_period") and getattr(getattr(t, "freq", None), "n", 0) > 0:
        # Its own frequency may know holidays, or a rule that the times alone do not show.
        after = partial(_by_frequency, t[-1:])
        if grid is None:
            return Grid(np.arange(len(stamps)), after, _unit_for(step))
        return grid._replace(after=after)
    return grid


def why_uneven(t: Any, unit: str) -> str:
    """For a message: the first step that is unlike most."""
    times = read_times(t, unit)
    values, rows = np.unique(times.to_numpy(), return_index=True)
    steps = np.diff(values[np.isfinite(values)])
    usual = np.median(steps)
    off = abs(steps / usual - np.maximum(np.round(steps / usual), 1))
    place = first_row(off >= min(_JITTER, off.max()))
    row = rows[place + 1]
    return (
        f": row {row}, at {times[row].shown(times.dated, unit)}, comes {steps[place]:.4g} after "
        f"the time before it, where the median step is {usual:.4g}"
    )
