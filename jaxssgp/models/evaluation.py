"""Inside a compiled call: a model evaluated along a table's rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import fields, means, rowvalues
from .._linalg.tiles import Vector
from ..kernels import reading as kernels
from ..rowvalues import Row, rows_of
from ..series import Table, Times
from ..series.windows import Windows, events_of
from ..solvers.choices import mesh_of
from ..solvers.process import Process
from ..statespace.dynamics import Dynamics
from .base import Model, ModelAtRows, part_of
from .timeline import Timeline


class OrderedTable(NamedTuple):
    """A table in the order that the filter meets it, with a missing row where a window opens."""

    table: Table
    timeline: Timeline
    windows: Windows | None
    valid: Bool[Array, ""]


def observation_times(model: Model, table: Table) -> tuple[Times, Float[Array, " n"] | None]:
    """When each row sees the process, or NaN if that is not known; and for how long."""
    rows, timed = rows_of(table)
    centres = table.times
    dtype = fields.default_float()
    if model.lag is not None:
        centres = centres.shifted(-rowvalues.evaluate(model.lag, rows, dtype, timed))
    if model.duration is None:
        return centres, None
    durations = rowvalues.evaluate(model.duration, rows, dtype, timed)
    usable = timed & (durations >= 0) & jnp.isfinite(durations)
    return centres.map(lambda x: jnp.where(usable, x, jnp.nan)), jnp.where(usable, durations, 0)


def start_of(model: Model, earliest: Times) -> Times | None:
    if model.kernel.stationary and not model._observation_model().has_own_start:
        return None
    return earliest if model.start is None else model.start


def order_table(model: Model, table: Table) -> OrderedTable:
    table, valid = table.arranged(may_sort=mesh_of(model.solver) is None)
    seen = table.times
    earliest = table.times[0]
    windows = None
    if model.lag is not None or model.duration is not None:
        centres, durations = observation_times(model, table)
        events = events_of(centres, durations, table.slots)
        valid &= events.fits & jnp.all(jnp.isfinite(centres.value) | jnp.isnan(table.y))
        places = events.places if table.places is None else events.places[table.places]
        moved = table.map(lambda column: column[events.source])
        table = moved.replace(y=events.spread(table.y), places=places)
        seen = events.times
        earliest = events.earliest
        windows = fields.cast(events.windows, table.y.dtype)
    timeline = Timeline(seen, start_of(model, earliest))
    return OrderedTable(table, timeline, windows, valid & timeline.begins_in_time())


def mean_at(
    model: Model, rows: Row, wanted: Bool[Array, " n"], dtype: jnp.dtype, derivative: int = 0
) -> Float[Array, " #n"]:
    return means.evaluate(part_of(model, "mean"), rows, dtype, wanted, derivative)


def observations_at(
    model: Model,
    dynamics: Dynamics,
    rows: Row,
    wanted: Bool[Array, " n"],
    terms: Bool[Array, " terms"] | None = None,
    derivative: int = 0,
) -> tuple[Vector | None, Bool[Array, " n"]]:
    """H at each row, or None if that is the dynamics' own; and where it is wanted and known."""
    if terms is None and not derivative and not kernels.reads_rows(model.kernel):
        return None, wanted
    return kernels.observations(model.kernel, dynamics, rows, wanted, terms, derivative)


def process_along(
    model: Model,
    dynamics: Dynamics,
    timeline: Timeline,
    H: Vector | None,
    windows: Windows | None,
    unpadded: Bool[Array, " n"] | None,
) -> Process:
    initial = model._observation_model().initial(dynamics)
    dt = timeline.steps(dynamics.dtype)
    return Process(
        dynamics, initial, dt, H, windows, unpadded, kernels.has_coefficients(model.kernel)
    )


def evaluate_model(
    model: Model, data: Table | OrderedTable, *, observed_only: bool = False
) -> ModelAtRows:
    """The steps, the mean and H at each row; with `observed_only`, not at a missing one."""
    table, timeline, windows, valid = (
        data if isinstance(data, OrderedTable) else order_table(model, data)
    )
    rows, _ = rows_of(table)
    dtype = table.y.dtype
    missing = jnp.isnan(table.y)
    wanted = timeline.timed & ~missing if observed_only else timeline.timed
    dynamics = kernels.dynamics_of(model.kernel, dtype)
    mean = mean_at(model, rows, wanted, dtype)
    H, known = observations_at(model, dynamics, rows, wanted)
    if H is not None:
        valid &= jnp.all(missing | (known & kernels.at_sites(model.kernel, table.inputs)))
    # A NaN mean would otherwise pass for a missing row.
    valid &= jnp.all(jnp.isfinite(mean) | missing) if mean.ndim else jnp.isfinite(mean)
    process = process_along(model, dynamics, timeline, H, windows, table.unpadded)
    return ModelAtRows(table, timeline, process, mean, known, valid & fields.all_allowed(model))
