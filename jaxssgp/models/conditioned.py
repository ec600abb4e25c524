"""Inside a compiled call: a model given its data, and what it says at any rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .. import fields
from .._linalg.tiles import Vector
from .._linalg.trees import at, joined, unfolded
from .._xla.hints import first_true
from ..compiling import compiled
from ..kernels.evaluation import prior_covariance
from ..kernels.reading import at_sites, coefficient_rows, dynamics_of, spatial_kernels
from ..series import Table, Times
from ..series.table import inverse_of
from ..series.windows import events_of, margin
from ..solvers import paths, smoothing
from ..solvers.base import Scan
from ..solvers.choices import solver_for
from ..solvers.process import Process, joined_observations
from ..solvers.queries import Queries, answer
from ..solvers.smoother import Answer, Smoother
from ..solvers.system import Rows, System
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Scalar
from .base import Model, observation_model_of
from .evaluation import (
    evaluate_model,
    mean_at,
    observation_times,
    observations_at,
    process_along,
    rows_of,
)
from .reading import uses_of
from .results import Prediction, State
from .timeline import Timeline, finite_or_zero


class AtRows(NamedTuple):
    """The quick pass's word on the process at each of the table's rows."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    noise: Float[Array, " #n"]
    doubtful: Bool[Array, " n"]


class Conditioned(NamedTuple):
    """All that is kept of the data: O(d) numbers a row."""

    table: Table
    timeline: Timeline
    known: Bool[Array, " n"]
    smoother: Smoother
    log_likelihood: Scalar
    quick: AtRows | None

    def checked(self, tree: PyTree, valid: Bool[Array, "..."] | bool = True) -> PyTree:
        return fields.nan_unless(tree, valid & ~jnp.isnan(self.log_likelihood))


class Question(NamedTuple):
    """What to predict."""

    term: int | None = None
    derivative: int = 0
    noise: bool = False


Predicted = tuple[Prediction, Bool[Array, ""]]
"""With whether it should be found again, with care."""

given_data = compiled(lambda model, given, *_: uses_of(model, given.table))


@compiled(uses_of)
def condition(model: Model, table: Table) -> tuple[Conditioned, Bool[Array, ""]]:
    evaluated = evaluate_model(model, table)
    smoother, value, converged = observation_model_of(model).smooth(evaluated)
    value = fields.nan_unless(value, evaluated.valid)
    table = evaluated.table
    known = evaluated.known
    quick = None
    if table.unpadded is not None:
        found = at(smoother.at_rows(solver_for(model.solver), careful=False), slice(len(table)))
        noise = observation_model_of(model).noise_at(rows_of(table)[0], known, table.y.dtype)
        known = known & ~jnp.isnan(value)
        mean, variance = (
            jnp.where(known, x, jnp.nan) for x in (found.mean + evaluated.mean, found.variance)
        )
        quick = AtRows(mean, variance, jnp.asarray(noise, value.dtype), found.doubtful & known)
    return Conditioned(
        table, evaluated.timeline, evaluated.known, smoother, value, quick
    ), converged


def _finished(
    model: Model,
    given: Conditioned,
    table: Table,
    found: Answer,
    known: Bool[Array, " m"],
    question: Question,
) -> Predicted:
    """From Hx at a table's rows to the answer, in the user's order."""
    rows, _ = rows_of(table)
    mean, variance, doubtful = found
    dtype = found.mean.dtype
    if question.term is None:
        mean += mean_at(model, rows, known, dtype, question.derivative)
    if question.noise:
        variance += observation_model_of(model).noise_at(rows, known, dtype)
    process = (jnp.where(known, x, jnp.nan) for x in (mean, variance))
    return given.checked(table.restore(Prediction(*process))), (doubtful & known).any()


@given_data
def at_rows(
    model: Model, given: Conditioned, *, noise: bool, left_out: bool, careful: bool
) -> Predicted:
    table = given.table
    found = given.smoother.at_rows(solver_for(model.solver), left_out=left_out, careful=careful)
    found = at(found, slice(len(table)))
    if left_out and table.yerr is not None:
        errors = finite_or_zero(table.yerr, table.yerr.dtype)
        found = found._replace(variance=found.variance + errors**2)
    return _finished(model, given, table, found, given.known, Question(noise=noise))


def _at_moments(
    model: Model,
    given: Conditioned,
    dynamics: Dynamics,
    seen: Times,
    H: Vector | None,
    careful: bool,
) -> tuple[Answer, Bool[Array, " m"]]:
    """Hx at ordered instants, and which of them are allowed."""
    timeline = given.timeline.anchored_at(seen[0])
    smoother = given.smoother
    moments = timeline.filled(seen)
    solver = solver_for(model.solver)
    dtype = dynamics.dtype

    def locate(scan: Scan, timeline: Timeline, moments: Times) -> tuple[Array, Array, Array]:
        return scan.map(lambda moment: timeline.locate(moment, dtype), moments, 32)

    step = Timeline(moments, None).steps(dtype)
    places = solver.resolved(locate, timeline, moments)
    H = smoother.instants(dynamics, H, len(seen))
    queries = Queries(*places, jnp.where(step < 0, 0, step), H, jnp.isfinite(seen.value))
    return answer(solver, smoother, queries, careful=careful), timeline.allows(seen)


@given_data
def at_instants(
    model: Model, given: Conditioned, asked: Table, *, question: Question, careful: bool
) -> Predicted:
    """Each costs a replay of the segment that it falls in."""
    asked, _ = asked.arranged()
    seen, _ = observation_times(model, asked)
    if model.lag is not None or model.duration is not None:
        events = events_of(seen, None, 0)
        asked = asked.sorted_by(events.source)
        seen = events.times
    dynamics = dynamics_of(model.kernel, given.table.y.dtype)
    rows, timed = rows_of(asked)
    H, known = observations_at(model, dynamics, rows, timed, *question[:2])
    found, allowed = _at_moments(model, given, dynamics, seen, H, careful)
    prediction, doubt = _finished(model, given, asked, found, timed, question)
    return fields.nan_unless(prediction, asked.restore((known & allowed) | ~timed)), doubt


class Merged(NamedTuple):
    """The data and some rows that are asked about, as one series."""

    process: Process
    y: Float[Array, " n"]
    noise: Scalar
    extra: Float[Array, " n"]
    """The data as the smoother saw them: for a latent model, its sites."""
    data: Int[Array, " n"]
    asked: Int[Array, " m"]
    """Where each row stands in the series."""
    known: Bool[Array, " m"]
    start: Times | None

    def observed(self, y: Float[Array, " n"], extra: Float[Array, " n"]) -> tuple[System, Rows]:
        blank = jnp.full_like(self.process.dt, jnp.nan)
        y, extra = (blank.at[self.data].set(x, unique_indices=True) for x in (y, extra))
        return self.process.observed(y, self.noise, jnp.where(jnp.isnan(y), 0, extra))


def merged(model: Model, given: Conditioned, asked: Table, size: int, question: Question) -> Merged:
    """The data's first `size` rows hold all that are not padding."""
    table = given.table
    smoother = given.smoother
    dtype = given.table.y.dtype
    index = table.places[:size] if table.slots else slice(min(size, len(table)))
    data = table.map(lambda column: column[index])
    own = at(unfolded(smoother.segments), index)
    dynamics = dynamics_of(model.kernel, dtype)
    centres, durations = observation_times(model, asked)
    opens = centres if durations is None else centres.shifted(durations * (margin() - 0.5))
    timeline = given.timeline.anchored_at(opens.earliest())
    rows, _ = rows_of(asked)
    allowed = timeline.allows(opens)
    H, known = observations_at(model, dynamics, rows, allowed, *question[:2])
    if H is not None:
        own_H, _ = observations_at(model, dynamics, rows_of(data)[0], ~jnp.isnan(own.y))
        H = joined_observations(dynamics, (own_H, len(data)), (H, len(asked)))
    own_centres, own_durations = observation_times(model, data)
    centres = own_centres.followed_by(centres.map(lambda x: jnp.where(allowed, x, jnp.nan)))
    events = events_of(centres, joined(own_durations, durations), table.slots + asked.slots)
    unpadded = (
        jnp.isfinite(events.times.value).at[0].set(True) if data.unpadded is not None else None
    )
    windows = fields.cast(events.windows, dtype)
    timeline = timeline._replace(times=events.times)
    process = process_along(model, dynamics, timeline, at(H, events.source), windows, unpadded)
    extra = jnp.zeros_like(own.y) if own.noise is None else own.noise
    places = events.places[: len(data)], events.places[len(data) :]
    noise = smoother.system.noise
    known = known & events.fits
    return Merged(process, own.y, noise, extra, *places, known, timeline.start)


@given_data
def over_windows(
    model: Model, given: Conditioned, asked: Table, *, size: int, question: Question, careful: bool
) -> Predicted:
    """Averages need slots of their own, and so one more pass over the data."""
    both = merged(model, given, asked, size, question)
    solver = solver_for(model.solver)
    smoother, _ = Smoother.run(solver, *both.observed(both.y, both.extra))
    found = at(smoother.at_rows(solver, careful=careful), both.asked)
    return _finished(model, given, asked, found, both.known, question)


@given_data
def covariance(model: Model, given: Conditioned, asked: Table, *, size: int) -> Array:
    both = merged(model, given, asked, size, Question())
    kernel = model.kernel
    order = jnp.argsort(both.asked)
    system, rows = both.observed(both.y, both.extra)
    rank = inverse_of(order)
    known = both.known
    matrix = paths.joint_covariance(solver_for(model.solver), system, rows, both.asked[order])
    matrix = matrix[rank][:, rank]
    if spatial_kernels(kernel) and model.duration is not None:
        known &= at_sites(kernel, asked.inputs)
    elif spatial_kernels(kernel):
        # What the sites do not explain is independent of the data, so it keeps its prior.
        seen = Timeline(given.timeline.times, both.start).filled(observation_times(model, asked)[0])
        own, _ = rows_of(asked)
        own = at(own, jnp.where(known, jnp.arange(len(known)), first_true(known)))
        prior = kernel, system.dynamics, system.initial, both.start, (own, seen), (own, seen)
        matrix += prior_covariance(*prior) - prior_covariance(*prior, paired=False)
    spare = ~jnp.isfinite(asked.times.value)
    usable = known | (spare if asked.unpadded is not None else False)
    return given.checked(matrix, usable[:, None] & usable[None, :])


@given_data
def states(model: Model, given: Conditioned) -> State:
    smoother = given.smoother
    solver = solver_for(model.solver)
    rows = unfolded(smoother.segments)
    found = paths.read_each_row(solver, smoother.system, rows, smoothing.read_state)
    return given.checked(given.table.restore(State(*at(found, slice(len(given.table))))))


@given_data
def coefficients(model: Model, given: Conditioned) -> dict[str, Prediction]:
    """They never change, so the filter's last word on them is final."""
    dynamics = dynamics_of(model.kernel, given.table.y.dtype)
    timeline = given.timeline
    names, H = coefficient_rows(model.kernel, dynamics)
    last = timeline.filled(timeline.times[jnp.full(len(names), timeline.timed.sum() - 1)])
    (mean, variance, _), _ = _at_moments(model, given, dynamics, last, H, False)
    return {name: given.checked(Prediction(mean[i], variance[i])) for i, name in enumerate(names)}
