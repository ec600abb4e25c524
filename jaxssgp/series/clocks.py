"""Whether new times are on the same clock as those that a model has, and after its start."""

import numpy as np

from . import dates
from .columns import first_row
from .times import Times


def check_same_kind(known: bool | None, times: Times, source: str) -> None:
    """Refuse to mix datetimes and numbers, whose zeros are unlikely to agree."""
    if known is not None and times.dated is not None and known != times.dated and len(times):
        kinds = {True: "datetimes", False: "numbers or durations"}
        raise TypeError(
            f"t holds {kinds[times.dated]}, but {source} came as {kinds[known]}. "
            "Use one kind of time throughout."
        )


def check_zones(known: dates.Zone | None, times: Times, source: str) -> None:
    """Refuse times on another clock than those known. With no zone, they go with UTC."""
    zones = {known, times.zone}
    if zones == {"none", "other"}:
        zoned, naive = (source, "t") if known == "other" else ("t", source)
        raise ValueError(
            f"There is a time zone in {zoned}, but none in {naive}, which could be local time or "
            "UTC. Give it its zone, for example with tz_localize."
        )
    if None not in zones and len(zones) > 1 and zones & set(dates.SCALES):
        raise ValueError(
            f"t is on the time scale {times.zone}, but {source} on {known}; a datetime is on UTC. "
            "Convert one, as with .tdb or .utc of an astropy Time."
        )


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
