"""The days and hours of the week on which a series has rows, from stamps on the wall clock."""

import numpy as np
import scipy.special

from .stamps import DAY, WEEK

_FEWEST_DAYS = 7, 11, 21
"""To show that some weekdays are closed: the weekend, two others at most, or more."""
_FULLEST = 0.97
"""However few rows have been absent, one may be."""
_BY_CHANCE = 0.002
"""An hour is closed if chance would so seldom leave any hour as empty."""


def weekdays(stamps: np.ndarray) -> np.ndarray:
    """Monday is 0. The epoch was a Thursday."""
    return (stamps // DAY + 3) % 7


def opening_hours(stamps: np.ndarray, step: int) -> np.ndarray | None:
    """The times since Monday's midnight that have rows, if others plainly have none."""
    if DAY % step:
        return None
    days = np.unique(weekdays(stamps))
    span = np.ptp(stamps) / DAY
    working = days.tolist() == [0, 1, 2, 3, 4]
    if span < _FEWEST_DAYS[0 if working else 1 if len(days) >= 5 else 2]:
        days = np.arange(7)
    clocks, counts = np.unique(stamps % DAY, return_counts=True)
    if np.median(counts) < 4:
        clocks = np.arange(stamps[0] % step, DAY, step) if len(days) < 7 else None
    if clocks is None:
        return None
    hours = _regular_hours(stamps, np.add.outer(days * DAY, clocks).ravel())
    return None if len(hours) == WEEK // step else hours


def _regular_hours(stamps: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """Without those that have too few rows for chance, as after noon on a half day."""
    stamps = np.unique(stamps)
    weeks = max(np.ptp(stamps) / WEEK, 1)
    places = np.minimum(np.searchsorted(hours, (stamps + 3 * DAY) % WEEK), len(hours) - 1)
    counts = np.bincount(places, minlength=len(hours))
    few = counts < np.median(counts[counts > 0]) / 4
    filled = min(counts[~few].mean() / weeks, _FULLEST)
    chance = scipy.special.bdtr(np.minimum(counts, int(weeks)), int(weeks), filled)
    rare = few & (chance * len(hours) < _BY_CHANCE)
    # They may have been added only lately.
    lately = np.bincount(places[stamps > stamps[-1] - 2 * WEEK], minlength=len(hours)) == 2
    return hours[~rare | lately]
