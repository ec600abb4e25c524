"""What the host can see in concrete rows: an even grid, a panel, or a table of cells."""

from typing import Any

import numpy as np

from ..series import ColumnSpec, Table
from ..series.placement import is_off_host


def can_see(table: Table) -> bool:
    return not is_off_host(table.times.value)


def gaps_in_grid(table: Table) -> int | None:
    """How many times of an even grid lack a value or have several; None if there is no grid."""
    # Gaps in a traced y are found by the compiled call, which then falls back.
    seen = ~np.isnan(table.y) if isinstance(table.y, np.ndarray) else np.ones(len(table), bool)
    places = table.times.places_on_grid() if seen.any() else None
    if places is None:
        return None
    filled, counts = np.unique(places[seen], return_counts=True)
    return int(filled[-1] + 1 - np.sum(counts == 1))


def shares_times(table: Table, rows: int) -> bool:
    """Whether most rows have the time of the row before, as far as the host can see."""
    return can_see(table) and bool(np.sum(np.diff(np.asarray(table.times.value)) == 0) > rows / 2)


def _begins_a_time(table: Table) -> np.ndarray:
    """For ordered rows. Each series' times count apart."""
    moves = np.asarray(table.times[1:] - table.times[:-1] != 0)
    return np.append(True, moves if table.series is None else moves | (np.diff(table.series) != 0))


def distinct_times(table: Table) -> int:
    return int(_begins_a_time(table).sum())


def has_one_error_bar(table: Table) -> bool:
    if table.yerr is None:
        return True
    if not isinstance(table.yerr, np.ndarray):
        return False
    errors = table.yerr[~np.isnan(table.y)] if isinstance(table.y, np.ndarray) else table.yerr
    return np.unique(errors).size == 1


def repeating_width(table: Table, columns: list[Any]) -> int:
    """How many rows each time has, if all times have the same entries in `columns`; otherwise 0."""
    begins = _begins_a_time(table)
    width = len(table) // begins.sum()
    if width < 2 or len(table) != width * begins.sum() or not begins[::width].all():
        return 0
    if not all(isinstance(column, np.ndarray) for column in columns):
        return 0
    return int(width) if all((x.reshape(-1, width) == x[:width]).all() for x in columns) else 0


def panel_width(table: Table, specs: tuple[ColumnSpec, ...]) -> int:
    """As `repeating_width`, for the columns and yerr, if a time is missing only as a whole."""
    columns = [table.inputs.column(spec) for spec in specs]
    width = repeating_width(table, columns + ([] if table.yerr is None else [table.yerr]))
    if not 0 < width < len(table):
        return 0
    if not isinstance(table.y, np.ndarray):
        return width
    missing = np.isnan(table.y).reshape(-1, width)
    return width if (missing == missing[:, :1]).all() else 0


def distinct_inputs(table: Table, specs: tuple[ColumnSpec, ...], most: int) -> int:
    """How many kinds of row with a value the columns tell apart; 0 if hidden, or over `most`."""
    columns = [table.inputs.column(spec) for spec in specs]
    if not all(isinstance(column, np.ndarray) for column in columns):
        return 0
    left = np.column_stack(columns)
    left = left[~np.isnan(table.y)] if isinstance(table.y, np.ndarray) else left
    left = left[np.isfinite(left).all(1)]
    for count in range(most + 1):
        if not len(left):
            return count
        left = left[(left != left[0]).any(1)]
    return 0
