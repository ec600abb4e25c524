"""What the host can see in concrete rows: an even grid, or a panel."""

import numpy as np

from ..series import ColumnSpec, Table
from ..series.padding import is_off_host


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


def distinct_times(table: Table) -> int:
    """Of ordered rows. Each series' times count apart."""
    moves = table.times[1:] - table.times[:-1] != 0
    return 1 + int((moves if table.series is None else moves | (np.diff(table.series) != 0)).sum())


def has_one_error_bar(table: Table) -> bool:
    if table.yerr is None:
        return True
    if not isinstance(table.yerr, np.ndarray):
        return False
    errors = table.yerr[~np.isnan(table.y)] if isinstance(table.y, np.ndarray) else table.yerr
    return np.unique(errors).size == 1


def panel_width(table: Table, specs: tuple[ColumnSpec, ...]) -> int:
    """How many rows each time has, if all times have the same yerr and columns; otherwise 0."""
    times = table.times
    width = int(np.sum(times - times[0] == 0))
    if not 1 < width < len(table) or len(table) % width:
        return 0
    numbers, codes = table.inputs.numbers, table.inputs.codes
    columns = [(numbers if spec.labels is None else codes)[spec.column] for spec in specs]
    columns += [] if table.yerr is None else [table.yerr]
    if not all(isinstance(column, np.ndarray) for column in columns):
        return 0
    alike = [column.reshape(-1, width) for column in columns]
    alike += [part.reshape(-1, width).T for part in times.parts]
    if isinstance(table.y, np.ndarray):
        alike.append(np.isnan(table.y).reshape(-1, width).T)
    return width if all((x == x[0]).all() for x in alike) else 0
