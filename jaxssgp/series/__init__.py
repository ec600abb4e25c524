"""The user's input, made valid, ordered and padded. Every entry point comes through here."""

from . import alignment, membership
from .columns import first_row, read_column
from .inputs import ColumnSpec, Inputs, read_inputs
from .table import Table, read_table
from .times import Times, check_time_unit, read_moment, read_queries, read_times

__all__ = [
    "ColumnSpec",
    "Inputs",
    "Table",
    "Times",
    "alignment",
    "check_time_unit",
    "first_row",
    "membership",
    "read_column",
    "read_inputs",
    "read_moment",
    "read_queries",
    "read_table",
    "read_times",
]
