"""A long table cut into its series, which are then handled one by one, or in batches."""

import concurrent.futures
import contextvars
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .. import fields, precision, tracers
from ..kernels.processes import Processes
from ..likelihoods import rowwise
from ..models.base import Model
from ..models.latent import LatentGaussianProcess
from ..models.reading import plans_for
from ..models.structure import float_type_of, structure_of
from ..planning import Job
from ..series import (
    Table,
    alignment,
    first_row,
    lengths,
    membership,
    placement,
    read_column,
    read_table,
)
from ..series.dates import Zone
from ..series.inputs import units_of, with_known_series
from ..series.rounding import values_lost
from ..series.table import read_errors
from ..series.units import in_unit
from ..solvers import dispatch
from ..solvers.dispatch import Plan, is_cpu

Result = TypeVar("Result")
_SERIES_IN_A_BATCH = 16
_ROWS_IN_A_BATCH_ON_A_GPU = 2**20


class Catalogue(NamedTuple):
    """Its rows are in order of series and time. They are not checked, so some may be bad."""

    model: Model
    """With no series."""
    column: str
    table: Table
    labels: tuple[Any, ...]
    edges: np.ndarray
    """Where each series begins, and the last one ends."""
    zone: Zone | None
    units: dict[str, str]
    device: placement.Device | None
    places: np.ndarray | None = None
    """Where each row stood in the user's table."""

    def rows_of(self, index: int) -> Table:
        return self.table.part(slice(*self.edges[index : index + 2]))

    def ordinary(self) -> np.ndarray:
        """The series that a batch can take: with some value, and with none that float32 blurs."""
        members = np.flatnonzero(np.logical_or.reduceat(~np.isnan(self.table.y), self.edges[:-1]))
        if self.table.y.dtype == np.float64 or self.model._observation_model().is_linked:
            return members
        with np.errstate(all="ignore"):
            lost = [values_lost(self.rows_of(index).y, np.float32(1e-37)) for index in members]
        return members[~np.array(lost, bool)]

    def plan_for(self, job: Job, rows: Table) -> Plan:
        """For a batch of tables like this. It holds no way back, since the host redoes any NaN."""
        request, _ = plans_for(self.model, rows, job, rows=len(rows))
        request = request._replace(alone=False)
        if not is_cpu(self.device, None):
            return dispatch.plans_for(request._replace(traced=True))[0]
        return dispatch.plans_for(request, passes=math.inf)[0]

    def as_given(self, index: int) -> tuple[Any, ...]:
        """One series' model, t, y, yerr and inputs, as a user would give them."""
        rows, model = self.rows_of(index), self.model
        if isinstance(model, LatentGaussianProcess):
            likelihood = rowwise.joined(model.likelihood, rows.inputs.numbers)
            model = fields.altered(model, likelihood=likelihood)
        on_host = rows.y.dtype == np.float64 and self.device is None
        y = rows.y if on_host else placement.to_device(rows.y, self.device)
        return model, rows.times.with_zone(self.zone), y, rows.yerr, rows.inputs

    def batches(self, members: np.ndarray, more: Any = 0) -> list[tuple[np.ndarray, int]]:
        """Groups of series, and the length that each group is padded to.

        Each length costs a program, so there are few, and none is far beyond the longest series.
        """
        sizes = np.maximum(np.diff(self.edges)[members], more)
        longest = lengths.standard_length(sizes.max(initial=0), lengths.FINEST)
        padded = np.minimum([lengths.standard_length(x, lengths.COARSE) for x in sizes], longest)
        found = []
        for length in np.unique(padded).tolist():
            alike = members[padded == length]
            on_gpu = max(min(_ROWS_IN_A_BATCH_ON_A_GPU // length, len(alike)), 1)
            count = _SERIES_IN_A_BATCH if is_cpu(self.device, None) else on_gpu
            count = max(min(count, len(self.table) // length), 1)
            # The last batch is filled up with its last member, so that it needs no other program.
            alike = np.pad(alike, (0, -len(alike) % count), "edge")
            found += [(batch, length) for batch in alike.reshape(-1, count)]
        return found

    def stacked(self, members: np.ndarray, length: int) -> Table:
        return stacked(self.table, self.edges[members], self.edges[members + 1], length)


def stacked(table: Table, begins: np.ndarray, ends: np.ndarray, length: int) -> Table:
    """Some runs of rows, along a first axis. Each is padded with missing rows at its last time."""
    rows = begins[:, None] + np.arange(length)[None]
    own = rows < ends[:, None]
    found = table.map(lambda column: column[np.minimum(rows, ends[:, None] - 1)])
    return found.replace(y=np.where(own, found.y, np.nan))


def read_catalogue(model: Model, t: Any, y: Any, yerr: Any, inputs: Any) -> Catalogue:
    if model.series is None:
        raise ValueError(
            'fit_each needs a model whose series names the column of labels, as in series="star".'
        )
    if isinstance(model.kernel, Processes):
        raise ValueError("fit_each takes a model of one process. Call fit on each series.")
    if tracers.gives_traced(model, y if isinstance(y, jax.Array) else None):
        raise TypeError(
            "fit_each runs its own batches, so call it outside jit. There, use vmap(fit)."
        )
    dtype = float_type_of(model, y)
    specs, names = with_known_series(structure_of(model).specs, inputs)
    units = dict(units_of(y, inputs, specs))
    alignment.check({"t": t, "y": y, "yerr": yerr})
    values = np.asarray(read_column(in_unit(y, units.get(""), "y"), "y"), dtype)
    # With every row missing, no one series' fault can refuse the whole table.
    blank = np.full(len(values), np.nan)
    table = read_table(
        t, blank, None, inputs, specs, time_unit=model.time_unit, dtype=dtype, units=units
    )
    model._observation_model().check_labels(alignment.labels_in(t=t, y=y))
    model, table = model._observation_model().take(table)
    if yerr is not None:
        if isinstance(model, LatentGaussianProcess):
            raise TypeError("A latent model takes no yerr: its likelihood describes the noise.")
        yerr = read_errors(in_unit(yerr, units.get(""), "yerr", difference=True), len(table))
        table = table.replace(yerr=np.asarray(yerr, dtype))
    zone = table.times.zone
    table = jax.device_get(table.replace(y=values, times=table.times.without_zone(), checked=False))
    codes = table.inputs.numbers.pop(membership.COLUMN)
    unlabelled = codes == membership.NO_SERIES
    if (bad := unlabelled & ~np.isnan(values)).any():
        raise ValueError(
            f"The column {model.series!r} says which series each row is of, but row "
            f"{first_row(bad)} has no label. Mend or drop the row."
        )
    order = in_order(table, codes)[unlabelled.sum() :]
    begins = np.flatnonzero(np.append(True, np.diff(codes[order]) != 0))[: len(order)]
    labels = tuple(membership.labels_of(codes[order][begins], names))
    alone = fields.altered(model, series=None)
    rows = table.part(order).replace(ordered=True)
    edges = np.append(begins, len(order))
    column: Any = model.series
    return Catalogue(alone, column, rows, labels, edges, zone, units, placement.device_of(y), order)


def in_order(table: Table, codes: np.ndarray) -> np.ndarray:
    """What sorts rows by series and then by time. A row with no time stays with its series."""
    same = codes[1:] == codes[:-1]
    if np.where(same, table.times[1:] - table.times[:-1] >= 0, codes[1:] > codes[:-1]).all():
        return np.arange(len(codes))
    return np.lexsort((*table.times.parts[::-1], codes))


def in_threads(function: Callable[[Any], Result], items: Sequence[Any]) -> Iterator[Result]:
    """function(item) for each, on all the cores, since JAX runs one program on only one."""
    float64 = precision.is_on()
    context = contextvars.copy_context()

    def run(item: Any) -> Result:
        with jax.enable_x64(float64):
            return context.copy().run(function, item)

    # The first runs alone, so that its program is compiled only once.
    yield from map(function, items[:1])
    pool = concurrent.futures.ThreadPoolExecutor(os.cpu_count())
    try:
        yield from pool.map(run, items[1:])
    finally:
        pool.shutdown(cancel_futures=True)
