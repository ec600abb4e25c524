"""The process given the data, for either model."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import fields
from .._xla.tracing import is_tracing
from ..kernels.reading import check_derivative, find_term, regressions_of
from ..likelihoods import rowwise
from ..series import ColumnSpec, Inputs, Table, padding
from ..series.columns import stays_on_device
from ..series.dates import Zone
from ..series.table import in_time_order
from ..series.times import check_precision, check_same_kind, warn_of_zones
from ..series.windows import disjoint_groups
from . import conditioned, reading
from .base import Model, observation_model_of, read_shape, shown
from .conditioned import Conditioned, Predicted, Question
from .draws import sample_posterior
from .parameters import as_table
from .results import Prediction, State

LARGEST_COVARIANCE = 20_000
_MOST_PASSES = 16


class Facts(NamedTuple):
    """What the host knows of the data. Compiled calls never see it, so it causes no retrace."""

    length: int
    zone: Zone | None
    needs_float64: bool


class Posterior(fields.Module):
    """What `condition` returns. It holds O(d) numbers a row.

    A method that takes the times `t`, of shape (m,), also takes `inputs`, with the columns that
    the model reads at those times. With no `t`, it uses the data's times and inputs.

    Attributes:
        log_likelihood: the log evidence, a scalar; approximate for a latent model.
        converged: whether the approximation converged; always true for an exact model.
    """

    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    _model: Model
    _given: Conditioned
    _facts: Facts = eqx.field(static=True)

    def predict(
        self,
        t: Any = None,
        *,
        inputs: Any = None,
        noise: bool = False,
        derivative: int = 0,
        component: int | str | None = None,
        likelihood: Any = None,
    ) -> Prediction:
        """Marginals of shape (m,).

        Args:
            noise: predict y rather than the process.
            derivative: the order of the derivative in time to predict.
            component: the index of a term of the kernel's sum, or the name of a kernel in that
                term. A component leaves out the mean.
            likelihood: for a latent model with `noise=True`, the likelihood at these times.
        """
        model = self._checked_model()
        term = find_term(self._model.kernel, component)
        check_derivative(model.kernel, term, derivative)
        if noise and (derivative or term is not None):
            raise ValueError(
                "noise=True predicts y itself, so it takes no derivative or component."
            )
        if likelihood is not None and not noise:
            raise ValueError("A likelihood describes y, so it needs noise=True.")
        if likelihood is not None and not hasattr(model, "likelihood"):
            raise TypeError("Only a LatentGaussianProcess takes a likelihood; leave it out.")
        question = Question(term, int(derivative), bool(noise))
        observation_model = observation_model_of(model)
        if likelihood is not None:
            own = rowwise.read_likelihood(likelihood)
            observation_model = observation_model_of(fields.altered(model, likelihood=own))
        if t is None and inputs is None and term is None and not derivative:
            process = self._at_rows(noise=question.noise, left_out=False)
            columns = self._rows().inputs if noise and hasattr(model, "likelihood") else Inputs()
        else:
            specs = reading.process_column_specs(model, term) + (
                observation_model.specs() if noise else []
            )
            asked = self._asked(t, inputs, specs)
            if noise and likelihood is None:
                asked = self._with_constants(asked)
            process = self._at(asked, question)
            columns = asked.inputs
        return observation_model.predictive(process, columns) if noise else process

    def covariance(self, t: Any, *, inputs: Any = None) -> Float[Array, "m m"]:
        """The joint covariance of the process, shape (m, m)."""
        model = self._checked_model()
        asked = self._asked(t, inputs, reading.process_column_specs(model))
        if len(asked) > LARGEST_COVARIANCE:
            raise ValueError(
                f"A dense covariance of {len(asked)} times is over the limit of "
                f"{LARGEST_COVARIANCE}. Use predict for the variances, or sample for joint draws."
            )
        if model.duration is not None:
            every = np.ones(len(asked), bool)
            reading.check_sites(model, asked.inputs, every, "A covariance of averages")
        table = self._beside_data(asked, padding.SQUARED)
        matrix = conditioned.covariance(model, self._given, table, size=self._size())
        return padding.trimmed(matrix, len(asked), (0, 1))

    def sample(
        self,
        key: PRNGKeyArray,
        t: Any = None,
        shape: int | tuple[int, ...] = (),
        *,
        inputs: Any = None,
    ) -> Float[Array, "*shape m"]:
        """Joint draws of the process, of shape `shape + (m,)`."""
        model = self._checked_model()
        sizes = read_shape(shape)
        asked = self._asked(t, inputs, reading.process_column_specs(model))
        reading.check_sites(model, asked.inputs, np.full(len(asked), t is not None), "Draws")
        table = self._beside_data(asked, padding.WORKED)
        draws = sample_posterior(model, self._given, table, key, size=self._size(), shape=sizes)
        return padding.trimmed(draws, len(asked), (-1,))

    def leave_one_out(self) -> Prediction:
        """The prediction of each y from all the others, noise included; shape (n,)."""
        model = self._checked_model()
        process = self._at_rows(noise=True, left_out=True)
        columns = self._rows().inputs if hasattr(model, "likelihood") else Inputs()
        return observation_model_of(model).predictive(process, columns)

    def coefficients(self) -> dict[str, Prediction]:
        """By column, a `Prediction` of shape () for each `Regression` that is a term by itself."""
        model = self._checked_model()
        names = [column for _, term in regressions_of(model.kernel) for column in term.columns]
        found = conditioned.coefficients(model, self._given) if names else {}
        return {name: found[name] for name in names}

    @property
    def states(self) -> State:
        """The smoothed states at the data's times, of shapes (n, d) and (n, d, d)."""
        found = conditioned.states(self._checked_model(), self._given)
        return padding.trimmed(found, self._facts.length)

    def __repr__(self) -> str:
        summary = {"log likelihood": self.log_likelihood, "converged": self.converged}
        return f"Posterior\n{as_table(summary | shown(self._model))}"

    def _checked_model(self) -> Model:
        check_precision(self._facts.needs_float64, "This posterior")
        if np.ndim(self.log_likelihood):
            raise ValueError("This is a batch of posteriors; call its methods inside jax.vmap.")
        return self._model

    def _rows(self) -> Table:
        return self._given.table.as_given(self._facts.length)

    def _size(self) -> int:
        return reading.standard_length(self._model, max(self._facts.length, 1), padding.WORKED)

    def _asked(self, t: Any, inputs: Any, specs: Iterable[ColumnSpec]) -> Table:
        model = self._model
        given = self._given
        if t is None and inputs is None:
            rows = self._rows()
            blank = np.full(len(rows), np.nan, rows.y.dtype)
            return Table(rows.times, blank, None, rows.inputs, checked=True)
        t = self._rows().times if t is None else t
        asked = reading.read_asked(model, t, inputs, specs, given.table.y.dtype)
        check_same_kind(given.table.times.dated, asked.times, "the data's times")
        warn_of_zones(self._facts.zone, asked.times, "the data's times")
        asked = asked.replace(times=asked.times.without_zone())
        reading.check_start(model, asked, given.timeline.start)
        return asked

    def _with_constants(self, asked: Table) -> Table:
        """A likelihood's constants for each row of the data serve only at those rows."""
        names = rowwise.constant_columns(getattr(self._model, "likelihood", None))
        if not names:
            return asked
        rows = self._rows()
        rowwise.check_same_rows(self._model.likelihood, rows.times, asked.times)  # pyright: ignore
        return asked.with_columns({name: rows.inputs.numbers[name] for name in names})

    def _beside_data(self, asked: Table, sizes: padding.Sizes) -> Table:
        slots = reading.slots_for(self._model, asked)
        reading.check_slots(self._model, slots + self._given.table.slots)
        return reading.standardised(self._model, asked.replace(slots=slots), sizes, self._given)

    def _at_rows(self, *, noise: bool, left_out: bool) -> Prediction:
        found = None if left_out else _quickly(self._given, slice(self._facts.length), noise)
        if found is not None:
            return Prediction(*padding.to_device(found))
        call = functools.partial(conditioned.at_rows, noise=noise, left_out=left_out)
        return _with_care_if_needed(call, self._facts.length, self._model, self._given)

    def _as_missing_rows(self, asked: Table, question: Question) -> Prediction | None:
        """A short series is conditioned again with the queries in its padding, which takes far
        less time than compiling another program."""
        model = self._model
        given = self._given
        length, *_ = self._facts
        room = len(given.table) - length if len(given.table) <= padding.SKIPPED[0] else 0
        plain = question.term is None and not question.derivative
        if not plain or hasattr(model, "likelihood") or model.duration is not None:
            return None
        if given.quick is None or not length or not 0 < len(asked) <= _MOST_PASSES * room:
            return None
        if is_tracing() or not asked.on_host or not (rows := self._rows()).on_host:
            return None
        parts = []
        for first in range(0, len(asked), room):
            both = rows.followed_by(asked.map(lambda x, first=first: x[first : first + room]))
            if both is None:
                return None
            again, _ = conditioned.condition(model, in_time_order(both).padded_to(len(given.table)))
            part = _quickly(again, slice(length, len(both)), question.noise)
            # A time that was rounded can seem to precede the start once it is widened again.
            if part is None or np.isnan(part[0]).any():
                return None
            parts.append(part)
        return Prediction(*padding.to_device(tuple(np.concatenate(parts, axis=1))))

    def _at(self, asked: Table, question: Question) -> Prediction:
        model = self._model
        given = self._given
        if found := self._as_missing_rows(asked, question):
            return found
        durations = None if model.duration is None else reading.durations_on_host(model, asked)
        if model.duration is None or (durations is not None and not (durations > 0).any()):
            table = reading.standardised(model, in_time_order(asked), padding.SKIPPED, given)
            call = functools.partial(conditioned.at_instants, question=question)
            return _with_care_if_needed(call, len(asked), model, given, table)

        def averages(part: Table) -> Prediction:
            call = functools.partial(conditioned.over_windows, size=self._size(), question=question)
            table = self._beside_data(part, padding.WORKED)
            return _with_care_if_needed(call, len(part), model, given, table)

        centres = reading.centres_on_host(model, asked)
        if centres is None or durations is None:
            return averages(asked)
        # Marginals need not share a pass, so any number of windows may overlap.
        groups = disjoint_groups(centres.map(np.asarray), durations)
        parts = [averages(asked.map(lambda column, rows=rows: column[rows])) for rows in groups]
        return padding.gathered(parts, np.argsort(np.concatenate(groups)))


def _quickly(given: Conditioned, rows: slice, noise: bool) -> tuple[np.ndarray, ...] | None:
    """The moments that `condition` found at some rows, if they are concrete and beyond doubt."""
    if given.quick is None or stays_on_device(given.quick.mean):
        return None
    places = np.asarray(given.table.places)[rows]
    mean, variance, extra, doubtful = (np.asarray(x)[places if x.ndim else ()] for x in given.quick)
    moments = mean, variance + extra if noise else variance
    return None if doubtful.any() else moments


def _with_care_if_needed(call: Callable[..., Predicted], length: int, *given: object) -> Prediction:
    """The careful form takes long to compile, so concrete values get it only where they need it."""
    careful = fields.is_traced(given) or is_tracing()
    prediction, doubtful = call(*given, careful=careful)
    if not careful and np.asarray(doubtful):
        prediction, _ = call(*given, careful=True)
    return padding.trimmed(prediction, length)


def posterior_of(data: reading.Data) -> Posterior:
    given, converged = conditioned.condition(data.model, data.table)
    facts = Facts(data.length, data.zone, fields.default_float() == np.float64)
    return Posterior(given.log_likelihood, converged, data.model, given, facts)


def data_of(posterior: Posterior) -> reading.Data:
    """The model, and the rows as the user gave them."""
    model = posterior._checked_model()
    length, zone, _ = posterior._facts
    return reading.Data(model, jax.device_get(posterior._rows()), length, zone)
