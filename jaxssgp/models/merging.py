"""The data and some rows that are asked about, as one series in which the latter are missing."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import fields
from .._linalg.trees import at, joined
from ..dynamics.process import Problem, to_textbook
from ..kalman.smoothing import Marginals
from ..kalman.steps import Square, Vector
from ..kernels import reading as kernels
from ..planning import Job, Request
from ..rowvalues import rows_of
from ..series import Table, Times, lengths
from ..series.placement import is_off_host
from ..series.rounding import too_small_to_square
from ..series.table import in_time_order, inverse_of, never_empty
from ..series.windows import Events, events_of, interleaved, margin
from ..solvers.dispatch import Plan
from . import many, reading, slots
from .base import Model
from .conditioned import Conditioned, uses_given
from .evaluation import (
    forced_mean_at,
    observation_times,
    observations_at,
    own_mean_at,
    process_along,
)
from .stages import first_stage
from .structure import structure_of
from .timeline import Timeline

_VAGUEST_LAST_STATE = {4: 1e2, 8: 1e6}
"""By the bytes in a float, in units of the last row's predictive variance."""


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
    factor: tuple[int, int] | None = dataclasses.field(default=None, metadata={"static": True})
    """A term that is a `Factors`, and the one factor of it to read."""


def as_asked(model: Model, factor: tuple[int, int] | None) -> Model:
    """The model as the asked rows see it."""
    if factor is None:
        return many.between_visits(model)
    terms: list[Any] = list(model.kernel._terms())
    terms[factor[0]] = fields.altered(terms[factor[0]], _only=factor[1])
    return many.between_visits(fields.altered(model, kernel=sum(terms[1:], terms[0])))


class Query(NamedTuple):
    """Some rows that are asked of a posterior, ready for a compiled call."""

    given: Conditioned
    asked: Table
    question: Question
    data: Bool[np.ndarray, "n 0"]
    """Empty. Its length is how many of the data's rows to merge, which hold all but padding."""
    order: Int[Array, " n+m"] | None = None
    """What sorts those rows followed by the asked ones, if the host has found it."""
    first: tuple[Vector, Square] | None = None
    """The state at the first row, in private coordinates, if the earlier rows are left out."""


class Asked(NamedTuple):
    """The asked rows, in the user's order."""

    places: Int[Array, " m"]
    """Where each stands in the series."""
    mean: Float[Array, " m"]
    noise: Float[Array, " m"]
    """What the question adds to the mean and the variance of Hx."""
    timed: Bool[Array, " m"]
    known: Bool[Array, " m"]
    """Whether it has a time; and whether it has all that a prediction needs."""
    at_sites: Bool[Array, " m"]


class Merged(NamedTuple):
    asked: Asked
    data_places: Int[Array, " n"]
    """Where each of the data's rows stands, in the user's order."""
    to_textbook: Float[Array, "d e"]
    start: Times | None
    valid: Bool[Array, ""]


def query_of(
    model: Model, given: Conditioned, length: int, asked: Table, question: Question
) -> Query:
    """`length` is that of the data, without their padding."""
    asked = slots.with_slots(model, asked)
    slots.check_slots(model, asked.slots + given.table.slots)
    asked = never_empty(in_time_order(asked.with_blanks_for(given.table.inputs)))
    table = given.table
    size, order = max(length, 1), None
    if reading.can_pad(asked, (model, given)):
        # As much room as the data take, so that most numbers of rows share one program.
        size = len(table if table.places is None else table.places)
        room = len(asked) if table.resident else max(len(asked), size)
        asked = asked.padded_to(reading.standard_length(model, room, lengths.COARSE))
        if model.lag is None and model.duration is None and not is_off_host(table.times.value):
            series = joined(jax.device_get(table.series), asked.series)
            order = table.times.map(np.asarray).followed_by(asked.times).ordering(series)
    return Query(given, asked, question, np.zeros((size, 0), bool), order)


def forecast_of(model: Model, given: Conditioned, asked: Table, question: Question) -> Query | None:
    """A query from the last state, if the rows come after the data and that state will do."""
    structure = structure_of(model)
    if structure.has_lag or structure.has_duration or structure.has_sites or structure.has_series:
        return None
    on_device = any(map(is_off_host, jax.tree.leaves(given)))
    if on_device or not reading.can_pad(asked, (model, given)):
        return None
    table, marginals = jax.tree.map(np.asarray, (given.table, given.marginals))
    end = table.part(np.flatnonzero(np.isfinite(table.times.value))[-1:])
    if not len(end) or not (asked.times - end.times >= 0).all() or np.isnan(given.log_likelihood):
        return None
    # Terms that the data cannot tell apart stay vague, and their variances would cancel.
    level = abs(marginals.variance + marginals.noise)[marginals.seen][-1:].sum()
    vague = not abs(marginals.last[1]).max() <= _VAGUEST_LAST_STATE[level.itemsize] * level
    if vague or structure.has_coefficients:
        return None
    blank = np.full(1, np.nan, table.y.dtype)
    short = given._replace(
        table=end,
        timeline=Timeline(end.times, end.times[0]),
        known=None,
        marginals=Marginals(blank, np.zeros_like(blank), *[None] * (len(marginals) - 2)),  # pyright: ignore
    )
    return query_of(model, short, 1, asked, question)._replace(first=marginals.last)


def plans_of(
    model: Model, query: Query, job: Job, rows: int, others: Any = None
) -> tuple[Request, list[Plan]]:
    """For the filter's pass over so many rows."""
    form = len(query.asked), jax.tree.structure(query.question)
    return reading.plans_for(
        model, query.given.table, job, rows=rows, others=(query, others), exact=True, form=form
    )


def uses_in_query(model: Model, query: Query, *_: object) -> Any:
    return uses_given(model, query.given)


@first_stage(uses_in_query)
def merged(model: Model, query: Query) -> tuple[Problem, Merged]:
    given, asked, question, _, order, first = query
    table = given.table
    dtype = table.y.dtype
    size = len(query.data)
    index = table.places[:size] if table.slots else slice(size)
    data = table.map(lambda column: column[index])
    centres, durations = observation_times(model, asked)
    opens = centres if durations is None else centres.shifted(durations * (margin() - 0.5))
    timeline = given.timeline.anchored_at(opens.earliest())
    allowed = timeline.allows(opens)
    if many.has_own_starts(model):
        allowed &= ~opens.precedes(many.first_times(data, asked.series))
    rows, timed = rows_of(asked)
    H, known = observations_at(
        as_asked(model, question.factor), dtype, rows, allowed, question.terms, question.derivative
    )
    y, noise = given.marginals.y[index], given.marginals.noise[index]
    if H is not None:
        data_H, _ = kernels.observations(model.kernel, dtype, rows_of(data)[0], ~jnp.isnan(y))
        H = joined(data_H, H)
    series = joined(data.series, asked.series)
    if order is None and series is not None:
        centres = centres.map(lambda x: jnp.where(allowed, x, jnp.nan))
        order = data.times.followed_by(centres).map(jnp.asarray).ordering(series)
    if order is not None:
        times = data.times.followed_by(centres)[order]
        events = Events(times, order, inverse_of(order), times[0])
    elif model.lag is None and model.duration is None:
        # A time before the start keeps its place in the order.
        untimed = centres.map(lambda x: jnp.full_like(x, jnp.nan))
        centres = timeline.filled(centres).where(timed, untimed)
        events = interleaved(data.times, centres, ordered=asked.ordered)
    else:
        data_centres, data_durations = observation_times(model, data)
        centres = data_centres.followed_by(centres.map(lambda x: jnp.where(allowed, x, jnp.nan)))
        events = events_of(centres, joined(data_durations, durations), table.slots + asked.slots)
    unpadded = None if data.unpadded is None else jnp.isfinite(events.times.value).at[0].set(True)
    timeline = timeline._replace(times=events.times)
    windows = fields.cast(events.windows, dtype)
    H = at(H, events.source)
    process = process_along(
        model, dtype, timeline, H, windows, unpadded, at(series, events.source), question.derivative
    )
    if first is not None:
        initial = process.dynamics.to_textbook(*first)
        process = dataclasses.replace(process, initial=initial, flat=None)
    extra = (0, len(asked))
    y = events.spread(jnp.pad(y, extra, constant_values=np.nan))
    problem = process.observed(y, 0.0, jnp.pad(noise, extra)[events.source])
    known &= events.fits
    valid = given.valid
    if dtype == np.float32 and structure_of(model).gaussian:
        # The posterior may have come from float64.
        valid &= ~too_small_to_square(given.marginals.y, given.marginals.noise.max())
    at_sites = known & _at_sites(model, asked, question)
    added = _added(model, asked, known, question, dtype)
    found = asked.restore(Asked(events.places[size:], *added, timed, known, at_sites))
    places = events.places[:size]
    places = places if table.slots or table.places is None else places[table.places[:size]]
    return problem, Merged(found, places, to_textbook(process), timeline.start, valid)


def _at_sites(model: Model, asked: Table, question: Question) -> Bool[Array, " m"]:
    """Whether each row is at the sites of all the terms that are read."""
    at_sites = jnp.ones(len(asked), bool)
    for index, term in enumerate(model.kernel._terms() if structure_of(model).has_sites else ()):
        unread = False if question.terms is None else ~jnp.asarray(question.terms)[index]
        at_sites &= kernels.at_sites(term, asked.inputs) | unread
    return at_sites


def _added(
    model: Model, asked: Table, known: Bool[Array, " m"], question: Question, dtype: np.dtype
) -> tuple[Array, Array]:
    """The model's mean, and the variance that the state does not hold, where they are wanted."""
    rows, _ = rows_of(asked)
    mean = noise = jnp.zeros(len(asked), dtype)
    if question.mean is not None:
        wanted = known & question.mean
        mean = jnp.where(wanted, own_mean_at(model, rows, wanted, dtype, question.derivative), 0)
    if model._is_forced:
        mean += forced_mean_at(model, rows, known, dtype, question.derivative, question.terms)
    if question.noise is not None:
        wanted = known & question.noise
        noise = jnp.where(wanted, model._observation_model().noise_at(rows, wanted, dtype), 0)
    for index, term in enumerate(model.kernel._terms()):
        if any(term is shared for shared in many.shared_terms(model)):
            wanted = known if question.terms is None else known & question.terms[index]
            noise += many.unexplained_variance(term, rows, wanted, question.derivative, dtype)
    return mean, noise
