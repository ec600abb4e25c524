"""What a posterior says at any rows. Each answer is one pass over the data and those rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import fields, tracers
from .._linalg.trees import at, namespace
from .._xla.hints import first_true
from ..compiling import compiled
from ..dynamics.process import series_of
from ..kalman import smoothing
from ..kalman.steps import Scalar
from ..kernels.evaluation import prior_covariance
from ..kernels.reading import coefficient_rows, dynamics_of
from ..rowvalues import rows_of
from ..series import Table, Times, padding
from ..series.windows import disjoint_groups
from ..solvers.dispatch import Plan, Solver, dispatch, first_accurate, with_variances_mended
from ..solvers.plain import PlainSolver
from . import many, reading
from .base import Model
from .conditioned import Conditioned
from .evaluation import observation_times, with_forced_states
from .merging import Query, Question, forecast_of, merged, plans_of, query_of, uses_in_query
from .results import Prediction, State
from .slots import centres_on_host, durations_on_host, with_enough_slots
from .stages import both_stages
from .structure import structure_of, uses_of
from .timeline import Timeline


def predict(
    model: Model, given: Conditioned, length: int, asked: Table, question: Question
) -> Prediction:
    """`length` is that of the data, without their padding."""

    def in_one_pass(part: Table) -> Prediction:
        query, rows = _shortest_query(model, given, length, part, question)
        request, plans = plans_of(model, query, "marginals", rows)
        _, found = first_accurate(
            request, plans, lambda plan: marginals_at(model, query, plan=plan)
        )
        return padding.trimmed(found, len(part))

    if model.duration is None or _starts_at_a_query(given):
        return in_one_pass(asked)
    centres = centres_on_host(model, asked)
    durations = durations_on_host(model, asked)
    if centres is None or durations is None:
        return in_one_pass(asked)
    # Marginals need not share a pass, so any number of windows may overlap.
    groups = disjoint_groups(centres.map(np.asarray), durations)
    parts = [in_one_pass(asked.part(rows)) for rows in groups]
    return padding.gathered(parts, np.argsort(np.concatenate(groups)))


def _shortest_query(
    model: Model, given: Conditioned, length: int, asked: Table, question: Question
) -> tuple[Query, int]:
    """The query, and how many rows the filter meets in it."""
    if forecast := forecast_of(model, given, asked, question):
        return forecast, len(asked)
    return query_of(model, given, length, asked, question), length + len(asked)


def _starts_at_a_query(given: Conditioned) -> bool:
    """With no data, a model starts at the first time asked of it, which one group does not know."""
    start = given.timeline.start
    return start is not None and not tracers.is_traced(start) and np.isnan(start.to_numpy())


def _smoothed(solver: Solver, problem: Any) -> tuple[Scalar, smoothing.Moments]:
    value, marginals = solver.marginals(problem)
    return value, with_variances_mended(solver, problem, marginals).smoothed()


@both_stages(uses_in_query)
@with_enough_slots
def marginals_at(model: Model, query: Query, *, plan: Plan) -> tuple[Scalar, Prediction]:
    problem, (asked, *_, valid) = merged(plan, model, query)
    value, moments = dispatch(plan, _smoothed, problem)
    xp = namespace(value)
    mean, variance = at(moments, asked.places)
    moments = (
        xp.where(asked.timed, x, np.nan) for x in (mean + asked.mean, variance + asked.noise)
    )
    usable = (asked.known | ~asked.timed) & valid & ~xp.isnan(value)
    return value, tracers.nan_unless(Prediction(*moments), usable)


def covariance(
    model: Model,
    given: Conditioned,
    length: int,
    asked: Table,
    question: Question,
    term: int | None,
) -> Array:
    """`term` is the one that the question reads, if it reads only one."""
    query, rows = _shortest_query(model, given, length, asked, question)
    _, (plan,) = plans_of(model, query, "other", rows)
    # The matrix grows with the square of any padding, which only the host can cut off for free.
    count = len(asked) if plan.on_host else reading.rows_in_a_matrix(model, query.asked, len(asked))
    matrix = _covariance(model, query, plan=plan, count=max(count, 1), term=term)
    return padding.trimmed(matrix, len(asked), (0, 1))


def _joint(solver: PlainSolver, problem: Any, places: Array) -> Array:
    return smoothing.joint_covariance(solver.driver, series_of(problem), places)


@both_stages(uses_in_query)
@with_enough_slots
def _covariance(model: Model, query: Query, *, plan: Plan, count: int, term: int | None) -> Array:
    problem, (asked, _, _, start, valid) = merged(plan, model, query)
    xp = namespace(valid)
    asked = at(asked, slice(count))
    order = xp.argsort(asked.places)
    rank = xp.argsort(order)
    matrix = dispatch(plan, _joint, problem, asked.places[order])[rank][:, rank]
    whole = model.duration is None and term is None and not query.question.derivative
    known = asked.known if whole else asked.at_sites
    if structure_of(model).has_sites and whole:
        rows = query.asked.map(query.asked.restore).part(slice(count))
        timeline = Timeline(query.given.timeline.times, start)
        matrix = matrix + xp.asarray(_away_from_sites(model, rows, timeline, known))
    if many.shared_terms(model, term):
        rows = query.asked.map(query.asked.restore).part(slice(count))
        matrix = matrix + xp.asarray(
            between_visits(model, rows, known, term=term, derivative=query.question.derivative)
        )
    usable = known | (False if query.asked.unpadded is None else ~asked.timed)
    valid = valid & ~xp.isnan(xp.asarray(query.given.log_likelihood))
    return tracers.nan_unless(matrix, usable[:, None] & usable[None, :] & valid)


@compiled(uses_of)
def _away_from_sites(model: Model, asked: Table, timeline: Timeline, known: Array) -> Array:
    """What the sites do not explain is independent of the data, so it keeps its prior."""
    dynamics = dynamics_of(model.kernel, asked.y.dtype)
    initial = model._observation_model().initial(asked.y.dtype)
    P = dynamics.initial() if initial is None else dynamics.from_textbook(*initial)[1]
    seen = timeline.filled(observation_times(model, asked)[0])
    own = at(rows_of(asked)[0], jnp.where(known, jnp.arange(len(known)), first_true(known)))
    prior = model.kernel, dynamics, P, timeline.start, (own, seen), (own, seen)
    return prior_covariance(*prior) - prior_covariance(*prior, paired=False)


@compiled(uses_of)
def between_visits(
    model: Model, asked: Table, known: Array, *, term: int | None, derivative: int
) -> Array:
    """The covariance of what the visits leave open of the shared curves."""
    return many.unexplained_covariance(
        model, rows_of(asked)[0], known, asked.y.dtype, term, derivative
    )


def _of_the_data(model: Model, given: Conditioned, length: int, question: Question) -> PyTree:
    """A query with no rows, and its plan."""
    times = Times.from_parts(
        tuple(np.zeros(0, x.dtype) for x in given.table.times.parts), given.table.times.dated
    )
    nothing = Table(times, np.zeros(0, given.table.y.dtype), checked=True)
    inputs = fields.altered(nothing.inputs, vocabularies=given.table.inputs.vocabularies)
    query = query_of(model, given, length, nothing.replace(inputs=inputs), question)
    return query, plans_of(model, query, "other", length)[1][0]


def states(model: Model, given: Conditioned, length: int, question: Question) -> State:
    query, plan = _of_the_data(model, given, length, question)
    return padding.trimmed(_states(model, query, plan=plan), length)


@both_stages(uses_in_query)
@with_enough_slots
def _states(model: Model, query: Query, *, plan: Plan) -> State:
    def read(solver: PlainSolver, problem: Any, T: Array) -> PyTree:
        return smoothing.states(solver.driver, series_of(problem), T)

    problem, found = merged(plan, model, query)
    value, moments = dispatch(plan, read, problem, found.to_textbook)
    moments = tracers.nan_unless(at(moments, found.data_places), found.valid & (value == value))
    return State(with_forced_states(model, query.given.table, moments[0]), moments[1])


def coefficients(
    model: Model, given: Conditioned, length: int, question: Question
) -> dict[str, Prediction]:
    query, plan = _of_the_data(model, given, length, question)
    return _coefficients(model, query, plan=plan)


@both_stages(uses_in_query)
@with_enough_slots
def _coefficients(model: Model, query: Query, *, plan: Plan) -> dict[str, Prediction]:
    """They never change, so the filter's estimate at the last row is final."""

    def read(solver: PlainSolver, problem: Any, T: Array) -> PyTree:
        return smoothing.last_state(solver.driver, series_of(problem), T)

    problem, found = merged(plan, model, query)
    rows = coefficient_rows(model.kernel)
    H = np.stack([*rows.values()]).astype(found.to_textbook.dtype)
    value, moments = dispatch(plan, read, problem, (H[:, :, None] * found.to_textbook[None]).sum(1))
    mean, covariance = tracers.nan_unless(moments, found.valid & (value == value))
    return {name: Prediction(mean[i], covariance[i, i]) for i, name in enumerate(rows)}
