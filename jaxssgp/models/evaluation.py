"""Inside a compiled call: a model evaluated along a table's rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .. import fields, means, rowvalues
from ..compiling import compiled
from ..dynamics.process import EveryH, Process
from ..kernels import reading as kernels
from ..kernels.processes import DIRECTION, Processes
from ..rowvalues import ByRow, Row, rows_of
from ..series import Table, Times
from ..series.windows import Windows, events_of
from ..solvers.choices import mesh_of
from .base import Model, ModelAtRows, part_of
from .structure import uses_of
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
    return earliest if model.start is None else model.start.without_zone()


def order_table(model: Model, table: Table) -> OrderedTable:
    table, valid = table.arranged(may_sort=mesh_of(model.solver) is None)
    seen = table.times
    earliest = table.times[0] if table.series is None else table.times.earliest()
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
    if table.series is not None:
        valid &= (timeline.allows(seen) | ~timeline.timed).all()
    return OrderedTable(table, timeline, windows, valid & timeline.begins_in_time())


def mean_at(
    model: Model, rows: Row, wanted: Bool[Array, " n"], dtype: jnp.dtype, derivative: int = 0
) -> Float[Array, " #n"]:
    """The prior mean of the process: the model's own, and what any known input adds."""
    own = own_mean_at(model, rows, wanted, dtype, derivative)
    return own + forced_mean_at(model, rows, wanted, dtype, derivative) if model._is_forced else own


def own_mean_at(
    model: Model, rows: Row, wanted: Bool[Array, " n"], dtype: jnp.dtype, derivative: int = 0
) -> Float[Array, " #n"]:
    mean, kernel = part_of(model, "mean"), model.kernel
    if not isinstance(kernel, Processes):
        return means.evaluate(mean, rows, dtype, wanted, derivative)
    weights = kernel._directions().astype(dtype)[rows.inputs.numbers[DIRECTION]]
    each = (means.evaluate(mean.get(x), rows, dtype, wanted, derivative) for x in kernel.names)
    return sum(weight * own for weight, own in zip(weights.T, each, strict=True))  # pyright: ignore


def forced_mean_at(
    model: Model,
    rows: Row,
    wanted: Bool[Array, " n"],
    dtype: jnp.dtype,
    derivative: int = 0,
    terms: Bool[Array, " terms"] | None = None,
) -> Float[Array, " n"]:
    total = jnp.zeros(len(wanted), dtype)
    for index, term in enumerate(model.kernel._terms()):
        if term._is_forced():
            read = wanted if terms is None else wanted & terms[index]
            total += kernels.forced_mean(term, dtype, rows, read, derivative)
    return total


@compiled(uses_of)
def _forced_states(model: Model, table: Table) -> Float[Array, "n d"]:
    terms = fields.cast(model.kernel, table.y.dtype, constants=False)._terms()
    each = [jax.vmap(term._state_mean)(rows_of(table)[0]).astype(table.y.dtype) for term in terms]
    return table.restore(jnp.hstack(each))


def with_forced_states(
    model: Model, table: Table, mean: Float[Array, "n d"]
) -> Float[Array, "n d"]:
    """The states' means at a table's rows, in the user's order, with any known input's part."""
    return mean + _forced_states(model, table)[: len(mean)] if model._is_forced else mean


def observations_at(
    model: Model,
    dtype: jnp.dtype,
    rows: Row,
    wanted: Bool[Array, " n"],
    terms: Bool[Array, " terms"] | None = None,
    derivative: int = 0,
) -> tuple[EveryH | None, Bool[Array, " n"]]:
    """H at each row, or None if that is the dynamics' own; and where it is wanted and known."""
    if terms is None and not derivative and not kernels.reads_rows(model.kernel):
        return None, wanted
    lag = model.lag if derivative and isinstance(model.lag, ByRow) else None
    return kernels.observations(model.kernel, dtype, rows, wanted, terms, derivative, lag)


def process_along(
    model: Model,
    dtype: jnp.dtype,
    timeline: Timeline,
    H: EveryH | kernels.UnbuiltH | None,
    windows: Windows | None,
    unpadded: Bool[Array, " n"] | None,
    series: Int[Array, " n"] | None,
    derivative: int = 0,
) -> Process:
    kernel = model.kernel
    if series is None:
        dynamics, dt = kernels.dynamics_of(kernel, dtype), timeline.steps(dtype)
    else:
        dynamics = kernels.dynamics_of_series(kernel, dtype)
        dt = timeline.steps_between_series(series, dtype, from_the_start=model.start is not None)
    initial = model._observation_model().initial(dtype)
    return Process(
        dynamics=dynamics,
        dt=dt,
        initial=initial,
        flat=jax.tree.map(jnp.asarray, kernel._flat()) if initial is None else None,
        H=H,
        windows=windows,
        unpadded=unpadded,
        coefficients=kernels.has_coefficients(kernel),
        derivatives=bool(derivative) or kernels.reads_slopes(kernel),
    )


def evaluate_model(
    model: Model, data: Table | OrderedTable, *, for_likelihood: bool = False
) -> ModelAtRows:
    """The steps, the mean and H at each row; `for_likelihood`, not at a missing one."""
    table, timeline, windows, valid = (
        data if isinstance(data, OrderedTable) else order_table(model, data)
    )
    rows, _ = rows_of(table)
    dtype = table.y.dtype
    missing = jnp.isnan(table.y)
    wanted = timeline.timed & ~missing if for_likelihood else timeline.timed
    mean = mean_at(model, rows, wanted, dtype)
    if for_likelihood and (
        kernels.separated(model.kernel) or kernels.has_plain_factors(model.kernel)
    ):
        H, known = kernels.UnbuiltH(model.kernel, rows, wanted, jnp.zeros((), dtype)), wanted
    else:
        H, known = observations_at(model, dtype, rows, wanted)
        if H is not None:
            valid &= jnp.all(missing | (known & kernels.at_sites(model.kernel, table.inputs)))
    # A NaN mean would otherwise pass for a missing row.
    valid &= jnp.all(jnp.isfinite(mean) | missing) if mean.ndim else jnp.isfinite(mean)
    valid &= True if model._reliable is None else model._reliable
    process = process_along(model, dtype, timeline, H, windows, table.unpadded, table.series)
    return ModelAtRows(table, timeline, process, mean, known, valid & fields.all_allowed(model))
