"""All that `autofit` was given, which a result keeps so that it can be updated and saved."""

from typing import Any, NamedTuple

import numpy as np

from ..series import ColumnSpec, Inputs, Table, read_table, read_times
from ..series.placement import Device, to_device
from ..series.units import Units
from . import stamps


class Options(NamedTuple):
    periods: tuple[float, ...] | None
    transform: str | None
    likelihood: str | None
    time_unit: str
    events: dict[str, list[int]]
    """The days of each, counted from 1970."""
    units: dict[str, str] | None = None


class History(NamedTuple):
    """The rows in the order given."""

    t: Any
    """In `stamps.standard_form`."""
    y: np.ndarray
    yerr: np.ndarray | None
    columns: dict[str, np.ndarray]
    """As a user would give them."""
    outliers: np.ndarray
    """Which rows are set aside."""
    placement: tuple[np.dtype, Device | None] | None = None
    """The type and device of y, if it came as a JAX array. Results are given alike."""

    @staticmethod
    def of(t: Any, table: Table) -> "History":
        yerr = None if table.yerr is None else np.array(table.yerr, float)
        y = np.array(table.y, float)
        numbers = {name: np.array(x) for name, x in table.inputs.numbers.items()}
        return History(t, y, yerr, labels_of(table.inputs) | numbers, np.zeros(len(y), bool))

    @property
    def kept(self) -> np.ndarray:
        """y, with NaN for the outliers."""
        return np.where(self.outliers, np.nan, self.y)

    def in_time_order(self, wanted: np.ndarray, unit: str) -> np.ndarray:
        """The indices of the wanted rows."""
        order = np.asarray(read_times(self.t, unit).ordering())
        return order[wanted[order]]

    def after_last_kept(self, unit: str) -> np.ndarray:
        """Which rows come after the last one that was kept."""
        times = read_times(self.t, unit).to_numpy()
        return times > times[~np.isnan(self.kept)].max()

    def table(self, specs: list[ColumnSpec], unit: str) -> Table:
        return read_in_float64(self.t, self.kept, self.yerr, self.columns, specs, unit)

    def followed_by(self, t: Any, table: Table) -> "History":
        new = History.of(t, table)
        if new.yerr is None and self.yerr is not None:
            raise ValueError("The earlier rows came with yerr, so give it for these too.")
        errors = np.zeros(len(self.y)) if self.yerr is None else self.yerr
        return History(
            stamps.joined(self.t, t),
            np.append(self.y, new.y),
            None if new.yerr is None else np.append(errors, new.yerr),
            {name: np.append(x, new.columns[name]) for name, x in self.columns.items()},
            np.append(self.outliers, new.outliers),
            self.placement,
        )


def read_in_float64(
    t: Any,
    y: Any,
    yerr: Any,
    inputs: Any,
    specs: list[ColumnSpec],
    unit: str,
    units: Units | None = None,
) -> Table:
    return read_table(
        t, y, yerr, inputs, specs, time_unit=unit, dtype=np.dtype(np.float64), units=units or {}
    )


def placed(values: Any, placement: tuple[np.dtype, Device | None] | None) -> Any:
    """A result, as an array like y."""
    dtype, device = placement or (values.dtype, None)
    return to_device(np.asarray(values, dtype), device)


def labels_of(inputs: Inputs) -> dict[str, np.ndarray]:
    """The columns of labels, with the labels in place of their codes."""
    return {
        name: np.array([*known, None], object)[np.asarray(inputs.codes[name])]
        for name, known in inputs.vocabularies
    }
