"""The user's input, made valid and ordered. Every entry point comes through here."""

from .columns import first_row, read_column
from .observations import Series, read_series
from .times import Times, check_time_unit, read_moment, read_queries, read_times

__all__ = [
    "Series",
    "Times",
    "check_time_unit",
    "first_row",
    "read_column",
    "read_moment",
    "read_queries",
    "read_series",
    "read_times",
]
