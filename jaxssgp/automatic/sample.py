"""The data as `autofit`'s search sees them, and what can be told of them without a fit."""

import math
from typing import NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..series import Table, Times
from ..series.inputs import Labels
from .grids import Grid
from .history import labels_of
from .transforms import PowerTransform, candidates, log_slope

_MOST_INDICATORS = 50
_NEIGHBOURS = 5
_SMALL_ERROR = 0.05
_MAD_TO_STD = 1.48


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

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.y)

    @property
    def is_mostly_zero(self) -> bool:
        return bool(np.mean(self.y[self.seen] == 0) > 0.5)

    @property
    def regressors(self) -> np.ndarray:
        """For the rows seen: the columns of numbers, then indicators of labels if those are few."""
        columns = [x[self.seen] for x in self.numbers.values()]
        room = len(columns) + min(self.seen.sum() / 10, _MOST_INDICATORS)
        for name, known in sorted(self.vocabularies, key=lambda pair: len(pair[1])):
            if len(columns) + len(known) - 1 <= room:
                columns += [self.labels[name][self.seen] == label for label in known[1:]]
        return np.array(columns, float).reshape(-1, self.seen.sum()).T

    def in_order(self, order: np.ndarray) -> "Sample":
        columns = self.t, self.y, self.yerr, self.numbers, self.labels
        t, y, yerr, numbers, labels = jax.tree.map(lambda column: column[order], columns)
        numbers = {name: numbers[name] for name in self.numbers}
        return Sample(t, y, yerr, numbers, labels, self.vocabularies, self.times[order], *self[-2:])


def sample_of(table: Table, grid: Grid | None, unit: str) -> tuple[Sample, np.ndarray]:
    """The sample, and for each of its rows the index of that row in the table."""
    rows = np.flatnonzero(np.isfinite(table.times.value))
    order = np.asarray(table.times[rows].ordering())
    rows = rows[order]
    elapsed = table.times[rows].to_numpy() - table.times[rows[0]].to_numpy()
    if grid is None:
        step = float(np.median(np.diff(np.unique(elapsed)).astype(float)))
        step = max(step, elapsed[-1] / len(rows) / 100)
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


def centre_and_spread(sample: Sample, z: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The centre of z, its spread apart from the regressors, and `Shape.regressors` for them."""
    columns = sample.regressors
    centres = columns.mean(0)
    widths = columns.std(0)
    whole = z.std()
    widths = np.where(widths > 1e-12 * abs(centres), widths, np.where(centres, abs(centres), 1))
    spread = whole
    freedom = len(z) - len(centres) - 1
    if len(centres) and freedom > len(z) / 2:
        design = (columns - centres) / widths
        centred = z - z.mean()
        rest = centred - design @ np.linalg.lstsq(design, centred)[0]
        spread = min(max(math.sqrt(rest @ rest / freedom), 1e-3 * whole), whole)
    ratio = whole / spread if spread else 1
    numbers = np.stack([centres, (ratio / widths) ** 2])[:, : len(sample.numbers)]
    labels = np.outer([0, ratio**2], np.ones(len(sample.labels)))
    return z.mean(), spread, np.hstack([numbers, labels])


def transforms_for(choice: object, sample: Sample) -> list[PowerTransform]:
    """The transforms to try.

    A transform rescales yerr by its slope at the noisy y, which would favour the high values.
    So "auto" tries one only where the errors are small beside y, or where it evens them out.
    """
    found = candidates(sample.y[sample.seen], choice)
    if choice != "auto" or sample.yerr is None:
        return found
    rows = sample.seen & (sample.yerr > 0)
    y = sample.y[rows]
    errors = sample.yerr[rows]

    def suits(transform: PowerTransform) -> bool:
        if transform.power == 1 or not rows.any():
            return True
        evener = np.std(np.log(errors) + log_slope(transform, y)) < 0.8 * np.std(np.log(errors))
        return bool(evener or np.median(errors / (y + transform.shift)) < _SMALL_ERROR)

    return [*filter(suits, found)]


def is_imprecise(sample: Sample) -> np.ndarray:
    """Rows with a yerr far above their neighbours', which explains how far off they are.

    They add next to nothing, but would sway the steps that weigh all rows alike.
    """
    flags = np.zeros(len(sample.y), bool)
    if sample.yerr is None or len(np.unique(sample.t[sample.seen])) < 12:
        return flags
    y = sample.y[sample.seen]
    errors = sample.yerr[sample.seen]
    off = np.abs(y - running_median(y, _NEIGHBOURS))
    least = np.maximum(5 * running_median(errors, _NEIGHBOURS), off / 4)
    flags[sample.seen] = errors > np.maximum(least, robust_std(np.diff(y)))
    return flags


def running_median(values: np.ndarray, reach: int) -> np.ndarray:
    windows = sliding_window_view(np.pad(values, reach, "reflect"), 2 * reach + 1)
    return np.median(windows, axis=1)


def robust_std(values: np.ndarray) -> float:
    """The standard deviation about 0, from the median absolute value."""
    return _MAD_TO_STD * float(np.median(np.abs(values)))
