"""The data as `autofit`'s search sees them, and what can be told of them without a fit."""

import math
from typing import NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..series import Table, Times
from ..series.inputs import Labels
from .anomalies import robust_std
from .grids import Grid
from .history import labels_of
from .seasons import Season, waves
from .transforms import PowerTransform, log_slope

_MOST_FITTED_ROWS = 10_000
"""More rows hardly move ten parameters."""
_MOST_INDICATORS = 50
_ROWS_FOR_AN_INDICATOR = 10
"""With more labels than these allow, least squares would be slow, or explain the noise."""
_MOST_STEPS_A_ROW = 100
"""Bursts of rows would otherwise make the typical step minute."""
_ROUNDING = 1e-12
"""A spread that is below this share of the mean is none."""
_LEAST_LEFT = 1e-3
"""The share of the spread that is left to the trend and the noise, however exact the rest is."""
_NEIGHBOURS = 5
"""On each side, of whose median an imprecise value is given a share."""


class Sample(NamedTuple):
    """The rows that have a time, in order. Times count in typical steps from the first."""

    t: np.ndarray
    y: np.ndarray
    yerr: np.ndarray | None
    numbers: dict[str, np.ndarray]
    labels: dict[str, np.ndarray]
    vocabularies: tuple[tuple[str, Labels], ...]
    times: Times
    step: float
    unit: str
    """The user's own times, the typical step between them, and what both count in."""
    shifts: tuple[int, ...] = ()
    """The first row at each new level."""
    outliers: int = 0
    """How many runs of rows have been set aside."""

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.y)

    @property
    def fitted_rows(self) -> slice:
        return slice(np.flatnonzero(self.seen)[-_MOST_FITTED_ROWS:][0], None)

    @property
    def is_mostly_zero(self) -> bool:
        return bool(np.mean(self.y[self.seen] == 0) > 0.5)

    @property
    def regressors(self) -> np.ndarray:
        """For the rows seen: the columns of numbers, then indicators of labels if those are few."""
        columns = [x[self.seen] for x in self.numbers.values()]
        room = len(columns) + min(self.seen.sum() / _ROWS_FOR_AN_INDICATOR, _MOST_INDICATORS)
        for name, known in sorted(self.vocabularies, key=lambda pair: len(pair[1])):
            if len(columns) + len(known) - 1 <= room:
                columns += [self.labels[name][self.seen] == label for label in known[1:]]
        return np.array(columns, float).reshape(-1, self.seen.sum()).T

    def values(self, transform: PowerTransform, sizes: np.ndarray) -> np.ndarray:
        """y transformed, with the rows before each shift brought to the level after it."""
        z = transform.forward(self.y)
        for row, size in zip(self.shifts, sizes, strict=False):
            z = z + size * (np.arange(len(z)) < row)
        return z

    def for_least_squares(self, z: np.ndarray) -> np.ndarray:
        """z at the rows seen, each drawn to its neighbours as far as its yerr is unusually large.

        Least squares weighs all rows alike, so an imprecise one would sway it.
        """
        z = z[self.seen]
        if self.yerr is None or len(z) <= 2 * _NEIGHBOURS:
            return z
        y, errors = self.y[self.seen], self.yerr[self.seen]
        usual = np.hypot(running_median(errors, _NEIGHBOURS), robust_std(np.diff(y)))
        trust = np.divide(usual, errors, out=np.ones(len(z)), where=errors > usual) ** 2
        return trust * z + (1 - trust) * running_median(z, _NEIGHBOURS)

    def without(self, rows: np.ndarray) -> "Sample":
        y = self.y.copy()
        y[rows] = np.nan
        return self._replace(y=y)

    def in_order(self, order: np.ndarray) -> "Sample":
        columns = self.t, self.y, self.yerr, self.numbers, self.labels
        t, y, yerr, numbers, labels = jax.tree.map(lambda column: column[order], columns)
        numbers = {name: numbers[name] for name in self.numbers}
        times = self.times[order]
        return self._replace(t=t, y=y, yerr=yerr, numbers=numbers, labels=labels, times=times)


def sample_of(table: Table, grid: Grid | None, unit: str) -> tuple[Sample, np.ndarray]:
    """The sample, and for each of its rows the index of that row in the table."""
    rows = np.flatnonzero(np.isfinite(table.times.value))
    order = np.asarray(table.times[rows].ordering())
    rows = rows[order]
    elapsed = table.times[rows].to_numpy() - table.times[rows[0]].to_numpy()
    if grid is None:
        step = float(np.median(np.diff(np.unique(elapsed)).astype(float)))
        step = max(step, elapsed[-1] / len(rows) / _MOST_STEPS_A_ROW)
        t = elapsed / step
    else:
        t = grid.index[order].astype(float)
        step = elapsed[-1] / t[-1]
        # Months and years differ in length, but count as equal.
        if table.times.dated and abs(step / max(round(step), 1) - 1) < 2e-3:
            step = round(step)
    own = table.map(lambda column: column[rows])
    numbers = {name: np.asarray(x, float) for name, x in own.inputs.numbers.items()}
    known = own.inputs.vocabularies
    labels = labels_of(own.inputs)
    errors = None if own.yerr is None else np.asarray(own.yerr)
    y = np.asarray(own.y)
    return Sample(t, y, errors, numbers, labels, known, own.times, float(step), unit), rows


def errors_of(
    y: np.ndarray, yerr: np.ndarray | None, transform: PowerTransform
) -> np.ndarray | None:
    """`yerr` on the transform's scale."""
    if yerr is None:
        return None
    return yerr * np.exp(log_slope(transform, np.where(np.isnan(y), 1, y)))


class Scales(NamedTuple):
    """The units of the priors."""

    centre: float
    spread: float
    """Apart from the regressors and the seasons."""
    seasonal: float
    """The variance with the seasons, in units of that without them."""
    regressors: np.ndarray
    """As in `Shape`."""


def scales_of(sample: Sample, z: np.ndarray, seasons: list[Season]) -> Scales:
    """By least squares. The spread is 0 for a constant series."""
    z = sample.for_least_squares(z)
    centre, whole = z.mean(), z.std()
    columns = sample.regressors
    centres, widths = columns.mean(0), columns.std(0)
    widths = np.where(widths > _ROUNDING * abs(centres), widths, np.where(centres, abs(centres), 1))
    varies = whole > _ROUNDING * abs(centre)
    rest = (z - centre) / whole if varies else 0 * z
    freedom = len(z) - len(centres) - 1
    if len(centres) and freedom > len(z) / 2:
        design = (columns - centres) / widths
        rest = (rest - design @ np.linalg.lstsq(design, rest)[0]) * math.sqrt(len(z) / freedom)
    with_seasons = rest.std()
    if seasons:
        t = sample.t[sample.seen]
        cycles = np.hstack([waves(t, season.period, season.harmonics) for season in seasons])
        design = np.column_stack([cycles, t**0, (t - t.mean()) / np.ptp(t)])
        weights = np.linalg.lstsq(design.T @ design, design.T @ rest, rcond=_ROUNDING**0.5)[0]
        rest = rest - cycles @ weights[:-2] if 2 * len(weights) < len(z) else rest
    left, with_seasons = np.clip([rest.std(), with_seasons], _LEAST_LEFT, 1) if varies else (1, 1)
    numbers = np.stack([centres, (left * widths) ** -2.0])[:, : len(sample.numbers)]
    labels = np.outer([0, left**-2.0], np.ones(len(sample.labels)))
    seasonal = (with_seasons / left) ** 2
    return Scales(centre, varies * whole * left, seasonal, np.hstack([numbers, labels]))


def running_median(values: np.ndarray, reach: int) -> np.ndarray:
    windows = sliding_window_view(np.pad(values, reach, "reflect"), 2 * reach + 1)
    return np.median(windows, axis=1)
