"""On the host: a prediction, by the route that the plan gives it."""

import functools
from collections.abc import Callable

import numpy as np

from .. import fields
from ..planning import lengths, routes
from ..series import Table, padding
from ..series.table import in_time_order, never_empty
from ..series.windows import disjoint_groups
from . import conditioned, reading
from .base import Model
from .conditioned import Conditioned, Predicted, Question
from .results import Prediction


def _with_care_if_needed(call: Callable[..., Predicted], *given: object) -> Prediction:
    """The careful form takes long to compile, so concrete values get it only where they need it."""
    careful = fields.gives_traced(given)
    prediction, doubtful = call(*given, careful=careful)
    if not careful and np.asarray(doubtful):
        prediction, _ = call(*given, careful=True)
    return prediction


def at_rows(
    model: Model, given: Conditioned, length: int, *, noise: bool, left_out: bool
) -> Prediction:
    call = functools.partial(conditioned.at_rows, left_out=left_out)
    return padding.trimmed(_with_care_if_needed(call, model, given, np.bool(noise)), length)


def _starts_at_a_query(given: Conditioned) -> bool:
    """With no data, a model starts at the first time asked of it, which one batch does not know."""
    start = given.timeline.start
    return start is not None and not fields.is_traced(start) and np.isnan(start.to_numpy())


def at_instants(model: Model, given: Conditioned, asked: Table, question: Question) -> Prediction:
    count = len(asked)
    asked = in_time_order(asked)
    size = routes.queries_at_once(count)
    together = count > size and _starts_at_a_query(given)
    if together or not count or not reading.can_pad(asked, (model, given)):
        call = functools.partial(conditioned.at_instants, every_query=True)
        table = never_empty(asked)
        return padding.trimmed(_with_care_if_needed(call, model, given, table, question), count)
    call = functools.partial(conditioned.at_instants, every_query=False)
    batches = (asked.part(slice(first, first + size)) for first in range(0, count, size))
    parts = [_with_care_if_needed(call, model, given, x.padded_to(size), question) for x in batches]
    return padding.gathered(parts, slice(count) if asked.places is None else asked.places)


def over_windows(
    model: Model, given: Conditioned, length: int, asked: Table, question: Question
) -> Prediction:
    def averages(part: Table) -> Prediction:
        call = functools.partial(conditioned.over_windows, size=data_length(model, length))
        table = beside_data(model, given, part, lengths.FINE)
        return padding.trimmed(_with_care_if_needed(call, model, given, table, question), len(part))

    centres = reading.centres_on_host(model, asked)
    durations = reading.durations_on_host(model, asked)
    if centres is None or durations is None or _starts_at_a_query(given):
        return averages(asked)
    # Marginals need not share a pass, so any number of windows may overlap.
    groups = disjoint_groups(centres.map(np.asarray), durations)
    parts = [averages(asked.part(rows)) for rows in groups]
    return padding.gathered(parts, np.argsort(np.concatenate(groups)))


def data_length(model: Model, length: int) -> int:
    """How many of the padded data's rows to merge with queries."""
    return reading.standard_length(model, max(length, 1), lengths.FINE)


def beside_data(model: Model, given: Conditioned, asked: Table, choices: lengths.Lengths) -> Table:
    """The asked rows, ready to be merged with the data's."""
    slots = reading.slots_for(model, asked)
    reading.check_slots(model, slots + given.table.slots)
    return reading.standardised(model, asked.replace(slots=slots), choices, given)
