"""What is amiss in a series, as far as can be told before any fit."""

from typing import Any

import numpy as np

from ..series import Table, Times
from ..warning import warn

_STACKED = 0.2
"""With a larger share of repeated times, the repeats are no accident."""
_DATE_PATTERNS = ("%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")


def refuse_integer_dates(t: Any) -> None:
    values = np.asarray(t)
    if values.dtype.kind not in "iuf" or (values != np.round(values)).any():
        return
    for finer, pattern in enumerate(_DATE_PATTERNS):
        year, month = np.divmod(values // np.int64(100**finer), 100)
        day = values // np.int64(100 ** (finer - 1)) % 100 if finer else 1
        valid = (
            (year > 1800) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        )
        # Seconds since 1970 can spell a date by chance, but they would not skip the hours past 23.
        if valid.all() and (finer < 2 or _spans_days(values // np.int64(100 ** (finer - 2)))):
            raise ValueError(
                f"The times, such as {int(values[0])}, look like dates written as integers, whose "
                f"steps are uneven. Convert them with pandas.to_datetime(t, format={pattern!r}); "
                "if they are plain numbers, subtract the first."
            )
    if kind := _other_kind_of_date(values):
        raise ValueError(
            f"The times, such as {int(values[0])}, look like dates written as integers, {kind}, "
            "whose steps are uneven. Convert them to datetimes or periods; if they are plain "
            "numbers, subtract the first."
        )


def _other_kind_of_date(values: np.ndarray) -> str | None:
    """A form that counting could spell too, so the values must be seen to carry over."""
    for kind, base, last in ("YYYYQ", 10, 4), ("YYYYWW", 100, 53), ("YYMMDD", 100, 31):
        head, tail = np.divmod(values, base)
        if kind == "YYMMDD":
            valid = (head >= 100) & (head < 10_000) & (head % 100 >= 1) & (head % 100 <= 12)
        else:
            valid = (head > 1800) & (head < 2200)
        if (valid & (tail >= 1) & (tail <= last)).all() and np.ptp(head) and np.ptp(tail):
            return kind
    return None


def _spans_days(hours: np.ndarray) -> bool:
    """For numbers that end in the digits of an hour."""
    return bool((hours % 100 < 24).all() and np.ptp(hours // 100))


def warn_of_stacked_series(table: Table) -> None:
    """Of rows at one time that no column of labels tells apart."""
    rows = np.column_stack([table.times.to_numpy(), *table.inputs.codes.values()])
    _, counts = np.unique(rows[np.isfinite(table.times.value)], axis=0, return_counts=True)
    if np.mean(counts > 1) > _STACKED:
        warn(
            f"Many of the times have several rows, up to {counts.max()}, which are pooled as one "
            "series. If these are several series in a long table, call autofit on each, or "
            "forecast them all with statsforecast and interop.StatsForecastModel."
        )


def refuse_repeated_rows(times: Times, y: np.ndarray, new: Table) -> None:
    """New rows that have the time and the value of an earlier one, unless times have repeated."""
    new_times = new.times.to_numpy()
    overlap = np.isin(times.to_numpy(), new_times)
    known = set(zip(times.to_numpy()[overlap].tolist(), y[overlap].tolist(), strict=True))
    repeats = sum(row in known for row in zip(new_times.tolist(), new.y.tolist(), strict=True))
    if repeats and len(np.unique(times.to_numpy())) == len(times):
        raise ValueError(
            f"{repeats} of the {len(new)} new rows have the time and the value of an earlier row, "
            "and would count twice. Give update only the rows that it has not seen."
        )
