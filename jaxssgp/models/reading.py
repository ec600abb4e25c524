"""On the host: a user's data or queries, checked against a model, ordered and padded."""

from collections.abc import Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .. import rowvalues, tracers
from ..kernels.hooks import subkernels_of
from ..kernels.reading import has_flat_prior
from ..planning import Job, Request, Structure
from ..rowvalues import Column
from ..series import (
    ColumnSpec,
    Inputs,
    Table,
    Times,
    alignment,
    lengths,
    membership,
    placement,
    read_inputs,
    read_queries,
    read_table,
    resident,
)
from ..series.clocks import check_not_before, check_same_kind, check_zones
from ..series.dates import Zone
from ..series.inputs import units_of, with_known_series
from ..series.placement import Device
from ..series.rounding import not_before, trusted
from ..series.table import check_errors, in_time_order, never_empty, read_errors
from ..series.units import in_unit
from ..series.windows import margin
from ..solvers import dispatch
from ..solvers.dispatch import Plan
from . import many
from .base import Model, means_of, ready
from .reliability import vetted
from .slots import centres_on_host, durations_on_host, with_slots
from .structure import float_type_of, structure_of


class Data(NamedTuple):
    """A model and its rows, ready for a compiled call."""

    model: Model
    """Without any constants for each row, which are now in the table."""
    structure: Structure
    table: Table
    length: int
    """How many rows the user gave."""
    zone: Zone | None
    device: Device | None
    """The one that the user's data were committed to, where the model now is."""
    labels: Mapping[str, Any] = MappingProxyType({})
    """Of the rows, for `alignment`."""
    units: Mapping[str, str] = MappingProxyType({})
    series: membership.Names = None

    def plans(
        self, job: Job, passes: float = 1, others: PyTree = None
    ) -> tuple[Request, list[Plan]]:
        return plans_for(self.model, self.table, job, passes, others=others)


def plans_for(
    model: Model,
    table: Table,
    job: Job,
    passes: float = 1,
    *,
    exact: bool = False,
    rows: int | None = None,
    others: PyTree = None,
    form: Hashable = None,
) -> tuple[Request, list[Plan]]:
    """What is asked, and the plans to try in turn.

    Args:
        exact: whether the filter runs only once, even for a latent model.
        rows: how many the filter meets, if not those of the table.
        others: the call's other arrays.
        form: whatever else makes it a program of its own.
    """
    structure = structure_of(model)
    structure = structure._replace(passes=0) if exact else structure
    leaves, tree = jax.tree.flatten(model)
    arrays = [*jax.tree.leaves((table, others)), *leaves]
    if rows is None:
        rows = int(table.unpadded.sum()) if isinstance(table.unpadded, np.ndarray) else len(table)
    may_be_flat = structure.has_start or structure.has_coefficients
    flat = may_be_flat and has_flat_prior(model.kernel)
    program = job, tree, len(table), table.y.dtype, table.yerr is None, form
    request = Request(job, structure, table, rows, tracers.gives_traced(arrays), flat, program)
    host = not any(map(placement.is_off_host, arrays))
    return request, dispatch.plans_for(request, passes, placement.device_of(*arrays), host=host)


def read_data(
    model: Model,
    t: Any,
    y: Any,
    yerr: Any,
    inputs: Any,
    job: Job,
    dtype: np.dtype | None = None,
    *,
    named: bool = False,
) -> Data:
    """The user's rows checked, in time order, and padded for this job.

    With `named`, each of the model's parameters is sure to keep its name.
    """
    model = ready(model if named else rowvalues.with_groups_packed(model))
    structure = structure_of(model)
    dtype = dtype or float_type_of(model, y)
    units = units_of(y, inputs, structure.specs)
    unit = model.time_unit
    specs, series = with_known_series(structure.specs, inputs)
    table = None
    if placement.is_resident(y) and not _needs_the_host(model, structure, t):
        table = resident.resident_table(t, y, yerr, inputs, specs, unit, dtype)
    if table is None:
        table = read_table(t, y, yerr, inputs, specs, time_unit=unit, dtype=dtype, units=units)
    labels = alignment.labels_in(t=t, y=y)
    model._observation_model().check_labels(labels)
    model, table = model._observation_model().take(table)
    table = model._observation_model().for_the_filter(table, observed=True)
    if structure.has_sites and isinstance(table.y, np.ndarray):
        check_sites(model, table.inputs, ~np.isnan(table.y), "Observations")
    data = _ready(model, structure, table, job, placement.device_of(y, t, yerr), None)
    return data._replace(labels=labels, units=units, series=series)


def _needs_the_host(model: Model, structure: Structure, t: Any) -> bool:
    """Whether the host must see the rows, to check them or to plan; or cannot see any result."""
    reorders = structure.has_lag or structure.has_duration or structure.has_series
    inspects = structure.has_sites or structure.has_factors or not structure.gaussian
    return reorders or inspects or structure.mesh is not None or tracers.gives_traced(model, t)


def read_rows(
    model: Model,
    t: Any,
    yerr: Any,
    inputs: Any,
    specs: Iterable[ColumnSpec],
    *,
    with_noise: bool,
    others: PyTree = None,
) -> Data:
    """Rows with no y, for draws from the prior. `others` are the call's other arrays."""
    specs, _ = with_known_series(specs, inputs)
    units = units_of(yerr, inputs, specs)
    table = read_asked(model, t, inputs, specs, float_type_of(model, t), units, yerr)
    table = table.replace(times=trusted(table.times))
    if with_noise:
        model._observation_model().check_labels(alignment.labels_in(t=t))
        model, table = model._observation_model().take(table)
        model._observation_model().check_drawable(table)
    check_sites(model, table.inputs, np.ones(len(table), bool), "Draws")
    table = model._observation_model().for_the_filter(table, observed=False)
    return _ready(model, structure_of(model), table, "other", placement.device_of(t, yerr), others)


def _ready(
    model: Model,
    structure: Structure,
    table: Table,
    job: Job,
    device: Device | None,
    others: PyTree,
) -> Data:
    """The rows in time order, and padded."""
    zone = table.times.zone
    length = len(table)
    check_forcing(structure, table.times)
    if structure.has_start and model.start is not None:
        check_zones(model.start.zone, table.times, "the model's start")
        table = table.replace(times=not_before(table.times, model.start))
    table = table.replace(times=table.times.without_zone())
    check_start(model, table, model.start if structure.has_start else None)
    table = with_slots(model, table)
    table = never_empty(in_time_order(table, may_sort=structure.mesh is None))
    if many.shared_terms(model):
        model = many.with_visits(model, table)
        structure = structure_of(model)
    traced = tracers.gives_traced(model, table, others)
    if table.resident or can_pad(table, (model, others) if traced else None):
        skips = structure.gaussian and not structure.parallel and not (traced and job == "other")
        choices = lengths.COARSE if skips else lengths.FINE
        size = lengths.standard_length(len(table), choices, structure.state_dim)
        table = resident.padded_to(table, size) if table.resident else table.padded_to(size)
    model = vetted(model, table)
    under_grad_alone = (
        traced and tracers.is_traced(model) and not placement.is_being_compiled(model)
    )
    if device is not None and (under_grad_alone or not traced):
        model = jax.device_put(model, device)
    return Data(model, structure, table, length, zone, device)


def read_asked(
    model: Model,
    t: Any,
    inputs: Any,
    specs: Iterable[ColumnSpec],
    dtype: np.dtype,
    units: Mapping[str, str],
    yerr: Any = None,
) -> Table:
    """Rows with no y, of which every one must be complete. They stay in the user's order."""
    times = read_queries(t, model.time_unit)
    every = np.ones(len(times), bool)
    beside = {"t": t, "yerr": yerr}
    errors = in_unit(yerr, units.get(""), "yerr")
    errors = None if yerr is None else read_errors(errors, len(times)).astype(dtype)
    check_errors(errors, every)
    specs = list(specs)
    all_specs = (*structure_of(model).specs, *specs)
    columns = read_inputs(
        inputs,
        specs,
        every,
        time_unit=model.time_unit,
        beside=beside,
        all_specs=all_specs,
        units=units,
    )
    return Table(times, np.full(len(times), np.nan, dtype), errors, columns, checked=True)


def can_pad(table: Table, others: PyTree) -> bool:
    """Not if a caller's own `jit` has fixed the length already, where padding could only cost."""
    return table.on_host and not placement.is_being_compiled(others)


def standardised(model: Model, table: Table, choices: lengths.Lengths, others: PyTree) -> Table:
    table = never_empty(table)
    if not can_pad(table, (model, others)):
        return table
    return table.padded_to(standard_length(model, len(table), choices))


def standard_length(model: Model, length: int, choices: lengths.Lengths) -> int:
    return lengths.standard_length(length, choices, structure_of(model).state_dim)


def rows_in_a_matrix(model: Model, table: Table, length: int) -> int:
    """How many of a table's rows to give a covariance for, of which `length` are not padding."""
    return min(standard_length(model, length, lengths.FINEST), len(table))


def check_sites(
    model: Model, inputs: Inputs, required: np.ndarray, what: str, term: int | None = None
) -> None:
    if structure_of(model).has_sites:
        for part in subkernels_of(model.kernel if term is None else model.kernel._terms()[term]):
            part._check_at_sites(inputs, required, what)


def check_mean_has_derivative(model: Model) -> None:
    for mean in (x for x in means_of(model) if isinstance(x, Column)):
        raise ValueError(
            f"The mean is the column {mean}, whose derivative in time is not known. Ask for "
            "each component, which leaves the mean out, or give the mean as a function of time."
        )


def check_forcing(structure: Structure, times: Times) -> None:
    for dated in structure.forcing_dated:
        check_same_kind(dated, times, "forcing's times")


def check_start(model: Model, table: Table, start: Times | None) -> None:
    """Refuse concrete rows that would see the process before it begins."""
    if start is None:
        return
    if model.start is not None and model.start.dated:
        check_same_kind(True, table.times, "the model's start")
    seen = centres_on_host(model, table)
    durations = durations_on_host(model, table)
    what = ""
    if seen is None:
        return
    if model.duration is not None and durations is not None:
        seen = seen.shifted(durations * (margin() - 0.5))
        what = ", when row {row}'s window opens,"
    elif model.lag is not None:
        what = ", which row {row} sees through its lag,"
    check_not_before(seen, start, model.time_unit, what)
