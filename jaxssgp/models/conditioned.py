"""Inside a compiled call: a model given its data, and what it says at any rows."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .. import fields
from .._linalg.tiles import Vector
from .._linalg.trees import at, joined, unfolded
from .._xla.hints import first_true
from ..compiling import compiled
from ..kernels.evaluation import prior_covariance
from ..kernels.reading import at_sites, coefficient_rows, dynamics_of, has_sites
from ..planning.plan import Plans
from ..rowvalues import rows_of
from ..series import Table, Times
from ..series.table import inverse_of
from ..series.windows import events_of, margin
from ..solvers import paths, queries, smoother, smoothing
from ..solvers.base import Solver
from ..solvers.dispatch import dispatch
from ..solvers.process import joined_observations
from ..solvers.smoother import Answer, Smoother
from ..solvers.system import Rows, System
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Scalar
from .base import Model
from .evaluation import (
    evaluate_model,
    mean_at,
    observation_times,
    observations_at,
    process_along,
)
from .results import Prediction, State
from .structure import uses_of
from .timeline import Timeline, finite_or_zero


class Conditioned(NamedTuple):
    """All that is kept of the data: O(d) numbers a row."""

    table: Table
    timeline: Timeline
    known: Bool[Array, " n"]
    smoother: Smoother
    log_likelihood: Scalar
    plans: Plans

    def checked(self, tree: PyTree, valid: Bool[Array, "..."] | bool = True) -> PyTree:
        """NaN unless the data were valid, and `valid` too."""
        return fields.nan_unless(tree, valid & ~jnp.isnan(self.log_likelihood))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Question:
    """What to predict. The flags are arrays, so that one program serves all their values."""

    terms: Bool[Array, " terms"] | Any = None
    """Which terms of the kernel's sum to read; None for all."""
    mean: Bool[Array, ""] | np.bool | None = np.True_
    noise: Bool[Array, ""] | np.bool | None = None
    """Whether to add each; None where the columns that it reads may be absent."""
    derivative: int = dataclasses.field(default=0, metadata={"static": True})


Predicted = tuple[Prediction, Bool[Array, ""]]
"""With whether it should be found again, with care."""

given_data = compiled(lambda model, given, *_: uses_of(model, given.table))
"""`compiled`, for a function of a model and its `Conditioned`."""


@compiled(uses_of)
def condition(model: Model, table: Table, plans: Plans) -> tuple[Conditioned, Bool[Array, ""]]:
    """What to keep, and whether an approximation converged."""
    evaluated = evaluate_model(model, table)
    smoothed = model._observation_model().smooth(evaluated, plans)
    value = fields.nan_unless(smoothed.log_likelihood, evaluated.valid)
    kept = evaluated.table, evaluated.timeline, evaluated.known, smoothed.smoother, value, plans
    return Conditioned(*kept), smoothed.converged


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
    if question.mean is not None:
        own = mean_at(model, rows, known & question.mean, mean.dtype, question.derivative)
        mean += jnp.where(question.mean, own, 0)
    if question.noise is not None:
        noise = model._observation_model().noise_at(rows, known & question.noise, mean.dtype)
        variance += jnp.where(question.noise, noise, 0)
    prediction = Prediction(jnp.where(known, mean, jnp.nan), jnp.where(known, variance, jnp.nan))
    return given.checked(table.restore(prediction)), (doubtful & known).any()


@given_data
def at_rows(
    model: Model, given: Conditioned, noise: Bool[Array, ""], *, left_out: bool, careful: bool
) -> Predicted:
    table = given.table
    read = functools.partial(smoother.at_rows, left_out=left_out, careful=careful)
    found = at(dispatch(given.plans, read, given.smoother), slice(len(table)))
    if left_out and table.yerr is not None:
        errors = finite_or_zero(table.yerr, table.yerr.dtype)
        found = found._replace(variance=found.variance + errors**2)
    return _finished(model, given, table, found, given.known, Question(noise=noise))


def _at_times(
    given: Conditioned, dynamics: Dynamics, seen: Times, H: Vector | None, **options: bool
) -> tuple[Answer, Bool[Array, " m"]]:
    """Hx at ordered instants, and which of them are allowed."""

    def answer(solver: Solver, smoother: Smoother, timeline: Timeline, asked: PyTree) -> Answer:
        times, H, wanted = asked
        dtype = smoother.system.dynamics.dtype
        index, since, until = solver.map(lambda time: timeline.locate(time, dtype), times, 32)
        step = jnp.maximum(Timeline(times, None).steps(dtype), 0)
        located = queries.Queries(index, since, until, step, H, wanted)
        return queries.answer(solver, smoother, located, **options)

    timeline = given.timeline.anchored_at(seen[0])
    H = given.smoother.instants(dynamics, H, len(seen))
    asked = timeline.filled(seen), H, jnp.isfinite(seen.value)
    return dispatch(given.plans, answer, given.smoother, timeline, asked), timeline.allows(seen)


@given_data
def at_instants(
    model: Model,
    given: Conditioned,
    asked: Table,
    question: Question,
    *,
    careful: bool,
    every_query: bool,
) -> Predicted:
    """Each costs a replay of the segment that it falls in, unless every state was kept."""
    asked, _ = asked.arranged()
    seen, _ = observation_times(model, asked)
    if model.lag is not None or model.duration is not None:
        events = events_of(seen, None, 0)
        asked = asked.sorted_by(events.source)
        seen = events.times
    dynamics = dynamics_of(model.kernel, given.table.y.dtype)
    rows, timed = rows_of(asked)
    H, known = observations_at(model, dynamics, rows, timed, question.terms, question.derivative)
    found, allowed = _at_times(given, dynamics, seen, H, careful=careful, every_query=every_query)
    prediction, doubt = _finished(model, given, asked, found, timed, question)
    return fields.nan_unless(prediction, asked.restore((known & allowed) | ~timed)), doubt


class Merged(NamedTuple):
    """The data and some rows that are asked about, as one series in which those are missing."""

    system: System
    rows: Rows
    asked: Int[Array, " m"]
    """Where each of them stands in the series."""
    known: Bool[Array, " m"]
    start: Times | None


def merged(model: Model, given: Conditioned, asked: Table, size: int, question: Question) -> Merged:
    """The data's first `size` rows hold all that are not padding."""
    table = given.table
    dtype = table.y.dtype
    index = table.places[:size] if table.slots else slice(min(size, len(table)))
    data = table.map(lambda column: column[index])
    dynamics = dynamics_of(model.kernel, dtype)
    # The values as the smoother saw them: for a latent model, its sites.
    observed = at(unfolded(given.smoother.segments), index)

    centres, durations = observation_times(model, asked)
    opens = centres if durations is None else centres.shifted(durations * (margin() - 0.5))
    timeline = given.timeline.anchored_at(opens.earliest())
    allowed = timeline.allows(opens)
    rows, _ = rows_of(asked)
    H, known = observations_at(model, dynamics, rows, allowed, question.terms, question.derivative)
    if H is not None:
        data_H, _ = observations_at(model, dynamics, rows_of(data)[0], ~jnp.isnan(observed.y))
        H = joined_observations(dynamics, (data_H, len(data)), (H, len(asked)))

    data_centres, data_durations = observation_times(model, data)
    centres = data_centres.followed_by(centres.map(lambda x: jnp.where(allowed, x, jnp.nan)))
    events = events_of(centres, joined(data_durations, durations), table.slots + asked.slots)
    unpadded = None if data.unpadded is None else jnp.isfinite(events.times.value).at[0].set(True)
    timeline = timeline._replace(times=events.times)
    windows = fields.cast(events.windows, dtype)
    process = process_along(model, dynamics, timeline, at(H, events.source), windows, unpadded)

    def at_events(values: Array, fill: float) -> Array:
        blank = jnp.full_like(process.dt, fill)
        return blank.at[events.places[: len(data)]].set(values, unique_indices=True)

    y = at_events(observed.y, np.nan)
    extra = None if observed.noise is None else at_events(observed.noise, 0)
    system, rows = process.observed(y, given.smoother.system.noise, extra)
    return Merged(system, rows, events.places[len(data) :], known & events.fits, timeline.start)


@given_data
def over_windows(
    model: Model, given: Conditioned, asked: Table, question: Question, *, size: int, careful: bool
) -> Predicted:
    """Averages need slots of their own, and so one more pass over the data."""

    def smooth(solver: Solver, system: System, rows: Rows) -> Answer:
        return smoother.at_rows(solver, Smoother.run(solver, system, rows)[0], careful=careful)

    both = merged(model, given, asked, size, question)
    found = at(dispatch(given.plans.by_rows(), smooth, both.system, both.rows), both.asked)
    return _finished(model, given, asked, found, both.known, question)


@given_data
def covariance(model: Model, given: Conditioned, asked: Table, *, size: int) -> Array:
    kernel = model.kernel
    system, rows, places, known, start = merged(model, given, asked, size, Question())
    order = jnp.argsort(places)
    rank = inverse_of(order)
    matrix = dispatch(given.plans.by_rows(), paths.joint_covariance, system, rows, places[order])
    matrix = matrix[rank][:, rank]
    if has_sites(kernel) and model.duration is not None:
        known &= at_sites(kernel, asked.inputs)
    elif has_sites(kernel):
        # What the sites do not explain is independent of the data, so it keeps its prior.
        seen = Timeline(given.timeline.times, start).filled(observation_times(model, asked)[0])
        own, _ = rows_of(asked)
        own = at(own, jnp.where(known, jnp.arange(len(known)), first_true(known)))
        prior = kernel, system.dynamics, system.initial, start, (own, seen), (own, seen)
        matrix += prior_covariance(*prior) - prior_covariance(*prior, paired=False)
    spare = ~jnp.isfinite(asked.times.value)
    usable = known | (spare if asked.unpadded is not None else False)
    return given.checked(matrix, usable[:, None] & usable[None, :])


@given_data
def states(model: Model, given: Conditioned) -> State:
    read = functools.partial(paths.read_each_row, read=smoothing.read_state)
    rows = unfolded(given.smoother.segments)
    found = dispatch(given.plans.by_rows(), read, given.smoother.system, rows)
    return given.checked(given.table.restore(State(*at(found, slice(len(given.table))))))


@given_data
def kl_divergence(model: Model, given: Conditioned) -> Scalar:
    """(log|I + K/R| + αᵀKα − Σ variance/R)/2, for the noise variances R and α = (K + R)⁻¹y."""
    system = given.smoother.system
    rows, marginals = unfolded((given.smoother.segments, given.smoother.marginals))
    observation = system.observations(rows)
    seen = ~jnp.isnan(rows.y)
    exact = seen & (observation.noise == 0)
    noise = jnp.where(seen & ~exact, observation.noise, 1)
    smoothed = marginals.smoothed(observation)
    alpha = marginals.weights(observation)
    misfit = alpha * smoothed.mean
    if model._observation_model().has_own_start:
        # The prior's mean is not 0, so αᵀKα is found as the filter's misfit less αᵀRα.
        error = jnp.where(seen, rows.y, 0) - marginals.mean
        misfit = error**2 / (marginals.variance + noise) - noise * alpha**2
    ratio = marginals.variance / noise
    # A latent model's noise variance may be negative.
    log_determinant = jnp.log1p(jnp.where(ratio < -1, -2 - ratio, ratio))
    total = 0.5 * jnp.where(seen, log_determinant + misfit - smoothed.variance / noise, 0).sum()
    return given.checked(jnp.where((exact & (marginals.variance > 0)).any(), jnp.inf, total))


@given_data
def coefficients(model: Model, given: Conditioned) -> dict[str, Prediction]:
    """They never change, so the filter's estimate at the last row is final."""
    dynamics = dynamics_of(model.kernel, given.table.y.dtype)
    rows = coefficient_rows(model.kernel)
    textbook = jnp.asarray(np.stack(list(rows.values())), dynamics.dtype)
    H = jax.vmap(dynamics.observation_from_textbook)(textbook)
    timeline = given.timeline
    last = timeline.filled(timeline.times[jnp.full(len(rows), timeline.timed.sum() - 1)])
    (mean, variance, _), _ = _at_times(given, dynamics, last, H, careful=False, every_query=True)
    return {name: given.checked(Prediction(mean[i], variance[i])) for i, name in enumerate(rows)}
