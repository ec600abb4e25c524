"""On the host: a user's data or queries, checked against a model, ordered and padded."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .. import fields, means, rowvalues
from ..compiling import Use
from ..kernels import base as kernel_parts
from ..kernels.reading import functions_of, separated, spatial_kernels, trend_dim
from ..kernels.spatial import check_at_sites
from ..rowvalues import ByGroup, ByRow
from ..series import (
    ColumnSpec,
    Inputs,
    Table,
    Times,
    padding,
    read_inputs,
    read_queries,
    read_table,
)
from ..series.dates import Zone
from ..series.table import check_errors, in_time_order, never_empty, read_errors
from ..series.times import check_not_before, check_same_kind
from ..series.windows import margin, most_open
from ..solvers.choices import has_mesh, is_sequential
from .base import Model, known_duration, observation_model_of

MOST_OPEN_WINDOWS = 32
SLOTS_WHEN_TRACED = 2
_WIDE_STATE = 64


class Structure(NamedTuple):
    """What a model's structure says, whatever its values."""

    specs: tuple[ColumnSpec, ...]
    state_dim: int
    has_start: bool
    has_sites: bool
    has_functions: bool
    """Whether some row value holds a user's function."""
    one_observation: bool
    """Whether every row has the same H."""
    trend_dim: int | None
    """How many states are the level or the slope of a trend; None if any other has a start."""
    repeated: tuple[ColumnSpec, ...] | None
    """What must be the same at every time for `panels`; None if the model is not separable."""


def structure_of(model: Model) -> Structure:
    """Remembered, since a user's kernel can take longer to describe itself than to run."""
    leaves, structure = jax.tree.flatten(model)
    kinds = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
    return _outline(structure, kinds, fields.default_float())


@functools.lru_cache(maxsize=256)
def _outline(structure: PyTree, kinds: tuple[tuple[Any, Any], ...], _: np.dtype) -> Structure:
    found: list[Structure] = []

    def describe(model: Model) -> None:
        kernel = model.kernel
        observation_model = observation_model_of(model)
        specs = (*process_column_specs(model), *observation_model.specs())
        has_start = observation_model.has_own_start or not kernel.stationary
        flags = has_start, bool(spatial_kernels(kernel)), any(_functions(model))
        alike = not kernel_parts.column_specs_of(kernel) and not any(functions_of(kernel))
        trend = None if observation_model.has_own_start else trend_dim(kernel)
        found.append(Structure(specs, kernel.state_dim, *flags, alike, trend, _repeated(model)))

    shapes = (
        kind() if isinstance(kind, type) else jax.ShapeDtypeStruct(x, kind) for x, kind in kinds
    )
    jax.eval_shape(describe, structure.unflatten(shapes))
    return found[0]


def _repeated(model: Model) -> tuple[ColumnSpec, ...] | None:
    noise = getattr(model, "noise_variance", None)
    observation_model = observation_model_of(model)
    if noise is None or isinstance(noise, ByRow) or observation_model.has_own_start:
        return None
    specs = (*kernel_parts.column_specs_of(model.kernel), *observation_model.specs())
    return specs if separated(model.kernel) else None


def process_column_specs(model: Model, term: int | None = None) -> list[ColumnSpec]:
    """The columns that the process reads, or one term of it, which leaves out the mean."""
    kernel = model.kernel if term is None else kernel_parts.terms_of(model.kernel)[term]
    return [
        *kernel_parts.column_specs_of(kernel),
        *(rowvalues.column_specs_of(model.mean) if term is None else []),
        *rowvalues.column_specs_of(model.lag, time=True),
        *rowvalues.column_specs_of(model.duration, time=True, role="a duration"),
    ]


def _functions(model: Model) -> Iterator[ByRow]:
    yield from (value for value in vars(model).values() if isinstance(value, ByRow))
    yield from functions_of(model.kernel)


def uses_of(model: Model, *tables: Table | None) -> Iterator[Use]:
    """The user's functions in a model, for `compiled`."""
    yield from means.uses_of(model.mean)
    if structure_of(model).has_functions:
        yield from rowvalues.uses_of(_functions(model), [x.inputs for x in tables if x is not None])


class Data(NamedTuple):
    model: Model
    """Without any constants for each row, which are now in the table."""
    table: Table
    length: int
    """How many rows the user gave."""
    zone: Zone | None


def read_data(
    model: Model,
    t: Any,
    y: Any,
    yerr: Any,
    inputs: Any,
    *,
    sizes: padding.Sizes = padding.WORKED,
) -> Data:
    """`sizes` are the standard lengths to use if the solver can skip the padding."""
    model = fields.with_arrays(model)
    outline = structure_of(model)
    table = read_table(t, y, yerr, inputs, outline.specs, time_unit=model.time_unit)
    zone = table.times.zone
    length = len(table)
    model, table = observation_model_of(model).take(table.replace(times=table.times.without_zone()))
    if outline.has_sites and isinstance(table.y, np.ndarray):
        check_sites(model, table.inputs, ~np.isnan(table.y), "Observations")
    check_start(model, table, model.start if outline.has_start else None)
    table = table.replace(slots=slots_for(model, table))
    table = in_time_order(table, may_sort=not has_mesh(model.solver))
    sizes = sizes if is_sequential(model.solver) else padding.WORKED
    return Data(model, standardised(model, table, sizes), length, zone)


def read_asked(
    model: Model,
    t: Any,
    inputs: Any,
    specs: Iterable[ColumnSpec],
    dtype: np.dtype,
    yerr: Any = None,
) -> Table:
    """Rows with no y, of which every one must be complete. They stay in the user's order."""
    times = read_queries(t, model.time_unit)
    every = np.ones(len(times), bool)
    beside = {"t": t, "yerr": yerr}
    errors = None if yerr is None else read_errors(yerr, len(times)).astype(dtype)
    check_errors(errors, every)
    specs = list(specs)
    all_specs = (*structure_of(model).specs, *specs)
    columns = read_inputs(
        inputs, specs, every, time_unit=model.time_unit, beside=beside, all_specs=all_specs
    )
    return Table(times, np.full(len(times), np.nan, dtype), errors, columns, checked=True)


def standardised(model: Model, table: Table, sizes: padding.Sizes, others: PyTree = None) -> Table:
    """Padded to a standard length, unless a caller's own `jit` has fixed the length already."""
    table = never_empty(table)
    if not table.on_host or padding.is_being_compiled((model, others)):
        return table
    return table.padded_to(standard_length(model, len(table), sizes))


def standard_length(model: Model, length: int, sizes: padding.Sizes) -> int:
    wide = structure_of(model).state_dim > _WIDE_STATE
    return padding.standard_size(length, padding.SQUARED if wide else sizes)


def check_sites(model: Model, inputs: Inputs, required: np.ndarray, what: str) -> None:
    for part in spatial_kernels(model.kernel):
        check_at_sites(part, inputs, required, what)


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


def centres_on_host(model: Model, table: Table) -> Times | None:
    """t − lag, or None if the host cannot tell."""
    if table.times.on_device:
        return None
    if model.lag is None:
        return table.times
    lag = rowvalues.on_host(model.lag, table.inputs, len(table))
    return None if lag is None else table.times.map(np.asarray).shifted(-lag)


def durations_on_host(model: Model, table: Table) -> np.ndarray | None:
    if model.duration is None:
        return np.zeros(len(table))
    hidden = fields.is_traced(model.duration) and known_duration(model) is not None
    value = known_duration(model) if hidden else model.duration
    return rowvalues.on_host(value, table.inputs, len(table))


def slots_for(model: Model, table: Table) -> int:
    """How many of the rows' windows may be open at once, whatever values a fit gives the lag."""
    if model.duration is None:
        return 0
    durations = durations_on_host(model, table)
    times = table.times
    if durations is not None and not (durations > 0).any():
        return 0
    if durations is None or times.on_device:
        return SLOTS_WHEN_TRACED
    times = times.map(np.asarray)
    lag = model.lag
    if isinstance(lag, ByGroup) and isinstance(codes := table.inputs.codes[lag.column], np.ndarray):
        slots = sum(most_open(times[codes == x], durations[codes == x]) for x in np.unique(codes))
    elif isinstance(lag, ByGroup | ByRow):
        slots = most_open(times, durations) + SLOTS_WHEN_TRACED
    else:
        slots = most_open(centres_on_host(model, table) or times, durations)
    check_slots(model, slots)
    return slots


def check_slots(model: Model, slots: int) -> None:
    most = min(MOST_OPEN_WINDOWS, kernel_parts.LARGEST_STATE // structure_of(model).state_dim - 1)
    if slots > most:
        raise ValueError(
            f"Up to {slots} windows of `duration` are open at once, and the limit for this kernel "
            f"is {most}, since each adds a copy of the state. Check the durations' unit, or use "
            "fewer rows whose windows overlap."
        )
