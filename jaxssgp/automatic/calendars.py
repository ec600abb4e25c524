"""What goes by the calendar: events, peaks that recur on certain dates, and the wall clock."""

import copy
import datetime
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..series import Times, dates, read_times
from ..series.columns import is_missing_marker
from ..warning import warn
from . import stamps as clock
from .anomalies import robust_std
from .sample import running_median
from .stamps import DAY, HOUR

Days = np.ndarray
"""Whole days since 1970."""
_YEARS_AHEAD = 30
_MOST_RECURRING = 12
"""Each is a state of the model."""
_SHORTEST_FOR_PEAKS = 80 * DAY
"""For daily rows: nearly three months, so that a monthly peak has recurred."""
_NEARLY_ALWAYS = 0.7
"""The share of its days on which a date must have had a peak."""
_LEAST_ODDS = 100
"""Against so many peaks by luck."""
_DAILY_SHAPE = 50
"""In mean squared changes. The 24 hours explain half as much by luck."""
_PLAIN_SHARE = 0.8, 0.7
"""Of days, and of weeks, that are no peak. A monthly one is in nearly a quarter of the weeks."""
_PEAK = 4.0
"""How many robust standard deviations from its neighbours a day must lie to count as a peak."""


class Dates(NamedTuple):
    """The rows' stamps in UTC, with their zone, their typical step and the model's unit."""

    stamps: np.ndarray
    zone: Any
    step: float
    unit: str

    @property
    def local(self) -> np.ndarray:
        return clock.to_wall_clock(self.stamps, self.zone)

    @property
    def horizon(self) -> Days:
        """Every day from a year before the data until long after them."""
        return np.arange(
            self.stamps.min() // DAY - 366, self.stamps.max() // DAY + 366 * _YEARS_AHEAD
        )

    def as_times(self, stamps: np.ndarray) -> Times:
        return read_times(stamps.astype("M8[us]"), self.unit).without_zone()


class Windows(NamedTuple):
    """The spans of wall-clock time, from each opening up to its closing, that an event touches."""

    name: str
    opens: np.ndarray
    closes: np.ndarray

    def hold(self, local: np.ndarray) -> np.ndarray:
        opened = np.searchsorted(self.opens, local, "right")
        return opened > np.searchsorted(self.closes, local, "right")


def read_events(events: Any, rows: Dates) -> dict[str, list[int]]:
    """The days of each event, by its name."""
    if not hasattr(events, "items") or hasattr(events, "columns"):
        raise TypeError(
            "events must map dates to names: a dict, a Series or a calendar from the holidays "
            f"package; got {type(events).__name__}. From a table, take one column with the dates "
            'as its index, as in table.set_index("date")["name"].'
        )
    lists_names = hasattr(events, "get_list")
    if lists_names:
        # Such a calendar fills in a year when it is asked about it.
        events = copy.deepcopy(events)
        for year in np.unique(rows.horizon.astype("M8[D]").astype("M8[Y]")).tolist():
            events.get(year)
    days: dict[str, list[int]] = {}
    for date, name in list(events.items()):
        if not is_missing_marker(name) and name == name:
            for each in events.get_list(date) if lists_names else [str(name)]:
                days.setdefault(each, []).append(_day_of(date))
    first, last = rows.local.min() // DAY, rows.local.max() // DAY
    reach = math.ceil(rows.step / DAY) - 1
    unseen = [
        x for x, at in days.items() if not any(first - reach <= d <= last + reach for d in at)
    ]
    if unseen and not lists_names:
        warn(
            f"The events {unseen[:10]} never fall within the data, so "
            "their effect is unknown and is left out. Give their past dates too, by the same name."
        )
    return days


def _day_of(date: Any) -> int:
    date = date.to_timestamp() if hasattr(date, "to_timestamp") else date
    date = date.date() if isinstance(date, datetime.datetime) else date
    try:
        day = np.datetime64(date, "D") if not isinstance(date, int | float) else None
    except (TypeError, ValueError):
        day = None
    if day is None or np.isnat(day):
        raise ValueError(f"events must map dates to names, but one of its keys is {date!r}.")
    return int(day.astype(np.int64))


def _from_days(name: str, days: Days, step: float) -> Windows:
    """For the rows stamped on one of the days, or less than a step after it."""
    opens = np.unique(days) * DAY
    return Windows(name, opens, opens + max(round(step / DAY), 1) * DAY)


def windows_of(events: dict[str, list[int]], rows: Dates) -> Iterator[Windows]:
    """A week or a month may be stamped at its start or at its end, so each is given a term."""
    for name, days in events.items():
        after = _from_days(name, np.array(days), rows.step)
        if rows.step < 1.5 * DAY:
            yield after
            continue
        months = round(rows.step / (dates.SECONDS["M"] * 1e6))
        before = 2 * after.opens - after.closes + DAY
        if months:
            whole, part = dates.read_calendar(after.opens.astype("M8[us]"), "t").in_unit("M")  # pyright: ignore
            before, closes = (
                dates.as_datetimes(whole + part + move, "M").astype(np.int64)
                for move in (-months, months)
            )
            before += 1
            after = after._replace(closes=closes // DAY * DAY)
        yield after
        yield Windows(name, before, after.opens + DAY)


def _daily_peaks(rows: Dates, y: np.ndarray, width: int) -> tuple[Days, np.ndarray]:
    """The days that have rows; and for each, 1 if far above its neighbours, −1 if far below."""
    days, places = np.unique(rows.local // DAY, return_inverse=True)
    level = np.bincount(places, y) / np.bincount(places)
    level = np.log(level) if level.min() > 0 else level
    rest = level - running_median(level, 7 if width == 1 else 3)
    if width == 1:
        for weekday in np.unique(days % 7):
            rest[days % 7 == weekday] -= np.median(rest[days % 7 == weekday])
    plain = _PLAIN_SHARE[width > 1]
    spread = np.quantile(abs(rest), plain) / scipy.special.ndtri(0.5 + plain / 2)
    spread = max(robust_std(rest), spread)
    return days, np.sign(rest) * (abs(rest) > _PEAK * spread + 1e-9 * np.ptp(level))


def recurring_peaks(rows: Dates, y: np.ndarray, known: list[Windows]) -> Iterator[Windows]:
    """Dates on which y stands out nearly every time, more often than chance would have it."""
    width = max(round(rows.step / DAY), 1)
    if width > 7 or np.ptp(rows.stamps) < _SHORTEST_FOR_PEAKS * width**0.5:
        return
    days, peaks = _daily_peaks(rows, y, width)
    for windows in known:
        peaks[windows.hold(days * DAY)] = 0
    horizon = rows.horizon
    keys = clock.calendar_keys(horizon)
    # A row stands for each of the days since the last row.
    places = np.subtract.outer(days - horizon[0], np.arange(width))
    room = _MOST_RECURRING
    while room:
        # A peak of several days is judged whole, since one day of it fits many a rule.
        found = [
            (*_recurring(peaks == sign, key[places], _choices(name)), name)
            for name, key in keys.items()
            for sign in (1, -1)
        ]
        _, values, name = max(found, key=lambda each: round(each[0], 6))
        if not values:
            return
        for value in values[:room]:
            windows = _from_days(name, horizon[keys[name] == value], rows.step)
            peaks[windows.hold(days * DAY)] = 0
            room -= 1
            yield windows


def _choices(name: str) -> int:
    """The days in the cycle of a way to name them, each of which might have had peaks by luck."""
    return 366 if "year" in name else 92 if "quarter" in name else 31


def _recurring(is_peak: np.ndarray, keys: np.ndarray, choices: int) -> tuple[float, list[int]]:
    """−log of the chance that some keys have so many peaks by luck, and those keys, best first."""
    width = keys.shape[1]
    values, places = np.unique(keys, return_inverse=True)
    places = places.reshape(keys.shape)
    counts = np.bincount(places.ravel())
    rate = is_peak.mean()
    total = 0.0
    chosen = []
    while is_peak.sum() > 1:
        hits = np.bincount(places[is_peak].ravel(), minlength=len(values))
        chance = scipy.special.bdtrc(np.maximum(hits, 1) - 1, counts, rate) + 1e-300
        surprise = np.where(
            (hits > 1) & (hits >= _NEARLY_ALWAYS * counts), -np.log(chance * choices), 0
        )
        if surprise.max() < math.log(_LEAST_ODDS):
            break
        # Weekly rows leave the date open by a few days, and by a week more for each further week.
        tied = np.flatnonzero(surprise == surprise.max())
        run = np.count_nonzero(tied - tied[0] == np.arange(len(tied)))
        best = tied[((run - 1) % width + 1) // 2]
        total += float(surprise[best])
        chosen.append(int(values[best]))
        is_peak = is_peak & (places != best).all(1)
    return total, chosen


def _padded(values: np.ndarray, extra: int = 0) -> np.ndarray:
    """To a power of two, by repeating the last, so that other tables share a program."""
    count = len(values) - extra
    return values[np.minimum(np.arange(2 ** count.bit_length() + extra), len(values) - 1)]


def event_table(events: list[Windows], rows: Dates) -> tuple[Times, np.ndarray]:
    """The k times at which some event opens or closes, and which hold before and after each."""
    edges = np.unique([edge for each in events for edge in (*each.opens, *each.closes)])
    holding = np.column_stack([each.hold(np.append(edges[0] - 1, edges)) for each in events])
    return rows.as_times(_padded(clock.from_wall_clock(edges, rows.zone))), _padded(holding, 1)


def follows_wall_clock(rows: Dates, y: np.ndarray) -> bool:
    """Whether the clocks change, and y has a daily shape that does not plainly keep to UTC."""
    if rows.zone is None or rows.step > 0.9 * DAY or np.ptp(rows.stamps) < 1.9 * DAY:
        return False
    later = rows.stamps.max() + np.arange(13) * 30 * DAY
    offsets = rows.local - rows.stamps
    if not np.ptp(np.append(offsets, clock.to_wall_clock(later, rows.zone) - later)):
        return False
    changes = np.diff(y)

    def explained(stamps: np.ndarray) -> float:
        hours = stamps[1:] % DAY // HOUR
        return np.sum(np.bincount(hours, changes) ** 2 / np.maximum(np.bincount(hours), 1))

    by_luck = _DAILY_SHAPE * np.mean(changes**2)
    keeps_to_it = explained(rows.local) > max(explained(rows.stamps), by_luck)
    return bool(keeps_to_it or not np.ptp(offsets))


def clock_changes(rows: Dates) -> tuple[Times, np.ndarray]:
    """The k times at which the clocks change, and how far they are behind UTC before and after."""
    days = rows.horizon * DAY
    changed = np.flatnonzero(np.diff(clock.to_wall_clock(days, rows.zone) - days))
    quarters = np.add.outer(days[changed], np.arange(97) * HOUR // 4).ravel()
    behind = quarters - clock.to_wall_clock(quarters, rows.zone)
    first = np.flatnonzero(np.diff(behind)) + 1
    lags = np.append(behind[0], behind[first]) / (1e6 * dates.SECONDS[rows.unit])
    return rows.as_times(_padded(quarters[first])), _padded(lags, 1)
