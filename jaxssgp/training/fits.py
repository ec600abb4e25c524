"""What `fit_each` returns."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .. import fields, precision, tracers
from .._linalg.trees import at
from ..compiling import CodeVersion, compiled
from ..kernels.harmonics import chooses_harmonics
from ..models import conditioned, parameters, predictions, reading
from ..models.base import Model, with_enough_states
from ..models.merging import Query, Question
from ..models.posterior import Posterior
from ..models.results import Prediction, labelled
from ..models.structure import process_column_specs, uses_of
from ..printing import as_table
from ..series import Table, alignment, first_row, membership, placement
from ..series.clocks import check_same_kind, check_zones
from ..series.dates import on_scale
from ..series.inputs import ColumnSpec, listed
from ..series.rounding import trusted
from ..solvers.dispatch import Plan
from ..statics import Aside
from .catalogue import Catalogue, in_order, in_threads, stacked
from .objective import Task
from .result import FitResult
from .transforms import Free

_MOST_PREDICTED_IN_TURN = 200


class Outcome(NamedTuple):
    """Of one series."""

    values: Free
    """Of the parameters that were fitted."""
    log_likelihood: float
    converged: bool
    reason: str
    result: Callable[[Model, Table], FitResult] | None = None
    """Builds all that `fit` would give, from the fitted model and the rows."""

    @staticmethod
    def failed(reason: str) -> "Outcome":
        return Outcome({}, np.nan, False, reason)

    @staticmethod
    def of_result(result: FitResult) -> "Outcome":
        values = jax.device_get(result.model.parameters())
        summary = float(result.log_likelihood), bool(result.converged), result.reason
        return Outcome(values, *summary, functools.partial(_as_it_is, result))

    @staticmethod
    def of_batch(task: Task, solutions: PyTree, place: int) -> "Outcome":
        values = {name: x[place] for name, x in solutions.values.items()}
        result = functools.partial(_from_batch, task._replace(table=None), solutions, place)
        return Outcome(values, solutions.log_likelihood[place], True, "converged", result)


def _as_it_is(result: FitResult, *_: object) -> FitResult:
    return result


def _from_batch(task: Task, solutions: PyTree, place: int, model: Model, rows: Table) -> FitResult:
    own = at(solutions, (place, ...))
    task = task._replace(table=reading.read_data(model, *_columns(rows), "likelihood").table)
    end = own.coordinates, own.position
    value, converged, steps, history = placement.to_device(own.summary())
    return FitResult(model, value, converged, steps, history, task, end, CodeVersion(task.uses()))


def _columns(rows: Table) -> tuple[Any, Any, Any, Any]:
    return rows.times, rows.y, rows.yerr, rows.inputs


class Fits(fields.Module):
    """A fit for each series. `fits[label]` is that series' `FitResult`, whose model has no series.

    Attributes:
        labels: of the series, a tuple.
        log_likelihood, converged: for each series, shape (series,).
    """

    labels: tuple[Any, ...] = eqx.field(static=True)
    log_likelihood: Float[Array, " series"]
    converged: Bool[Array, " series"]
    _values: dict[str, Float[np.ndarray, "series ..."]]
    _kept: Aside = eqx.field(static=True)
    """The catalogue, the outcomes and the most steps that a fit could take."""

    @staticmethod
    def of(catalogue: Catalogue, outcomes: list[Outcome], max_steps: int) -> "Fits":
        dtype = catalogue.table.y.dtype

        def column(name: str, start: np.ndarray) -> np.ndarray:
            each = [x.values.get(name, start if x.values else np.nan * start) for x in outcomes]
            return np.array(each, np.result_type(start, dtype)).reshape(-1, *start.shape)

        starts = jax.device_get(catalogue.model.parameters())
        values = {name: column(name, start) for name, start in starts.items()}
        summary = (
            np.array([x.log_likelihood for x in outcomes], dtype),
            np.array([x.converged for x in outcomes], bool),
        )
        kept = Aside((catalogue, outcomes, max_steps))
        log_likelihood, converged = placement.to_device(summary, catalogue.device)
        return Fits(catalogue.labels, log_likelihood, converged, values, kept)

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.labels)

    @precision.follows_self
    def __getitem__(self, label: Any) -> FitResult:
        label = membership.plain(label)
        if label not in self.labels:
            raise KeyError(f"There is no series {label!r}. The labels are {listed(self.labels)}.")
        index = self.labels.index(label)
        catalogue, outcomes, max_steps = contents_of(self)
        outcome = outcomes[index]
        model = self._model_of(index)
        if outcome.result is not None:
            return outcome.result(model, catalogue.rows_of(index))
        history = np.full(max_steps, np.nan, self.log_likelihood.dtype)
        summary = *at((self.log_likelihood, self.converged), (index, ...)), np.int32(0), history
        summary = placement.to_device(summary)
        return FitResult(model, *summary, None, None, CodeVersion(()), outcome.reason)  # pyright: ignore

    def _model_of(self, index: int) -> Model:
        model = contents_of(self)[0].as_given(index)[0]
        places = parameters.table_of(model)
        own = {places[n].position: fields.as_parameter(x[index]) for n, x in self._values.items()}
        return with_enough_states(parameters.replaced(model, own))

    def to_frame(self) -> Any:
        """A pandas DataFrame by label: the parameters, log_likelihood, converged and reason.

        Each entry of a vector has a column of its own, such as "regression.variance[0]".
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        catalogue, outcomes, _ = contents_of(self)
        columns: dict[str, Any] = {}
        for name, values in jax.device_get(self._values).items():
            for entry in np.ndindex(values.shape[1:]):
                columns[f"{name}{list(entry) if entry else ''}"] = values[(..., *entry)]
        order = {name: place for place, name in enumerate(catalogue.model.parameters())}
        columns = dict(sorted(columns.items(), key=lambda x: order.get(x[0].partition("[")[0], 0)))
        columns["log_likelihood"], columns["converged"] = jax.device_get(
            (self.log_likelihood, self.converged)
        )
        columns["reason"] = [outcome.reason for outcome in outcomes]
        return pd.DataFrame(columns, index=pd.Index(self.labels, name=catalogue.column))

    @precision.follows_self
    def predict(self, t: Any, *, inputs: Any, noise: bool = False) -> Prediction:
        """Predict each row from its own series' fitted model and data.

        Args:
            t: the times, shape (m,).
            inputs: the column of labels, and any others that the model reads, each of shape (m,).
            noise: whether to predict y rather than the process.

        Returns:
            A `Prediction` of shape (m,). It is NaN for a series that could not be fitted.
        """
        catalogue = contents_of(self)[0]
        asked, members = self._asked(t, inputs, noise)
        order = in_order(asked, members)
        asked, members = asked.part(order), members[order]
        edges = np.searchsorted(members, np.arange(len(self) + 1))
        wanted = np.flatnonzero((np.diff(edges) > 0) & ~np.isnan(np.asarray(self.log_likelihood)))
        moments = np.full((2, len(asked)), np.nan, asked.y.dtype)

        def keep(index: int, found: tuple[Any, Any]) -> None:
            own = order[edges[index] : edges[index + 1]]
            moments[:, own] = np.asarray(found)[:, : len(own)]

        if len(wanted) > _MOST_PREDICTED_IN_TURN and not chooses_harmonics(catalogue.model.kernel):
            batches = catalogue.batches(wanted, np.diff(edges)[wanted])
            run = functools.partial(self._predict_batch, asked, edges, noise)
            for (batch, _), found in zip(batches, in_threads(run, batches), strict=True):
                for index, own in zip(batch, found, strict=True):
                    keep(index, own)
            # A program gives NaN where the host would give an answer, or say why there is none.
            wanted = np.intersect1d(wanted, members[np.isnan(moments[0, order])])
        for index in wanted:
            _, *rows = catalogue.as_given(index)
            own = asked.part(slice(*edges[index : index + 2]))
            keep(index, _predicted(self._model_of(index), rows, own, noise))
        prediction = Prediction(*placement.to_device(list(moments), catalogue.device))
        return labelled(prediction, alignment.labels_in(t=t))

    def _asked(self, t: Any, inputs: Any, noise: bool) -> tuple[Table, np.ndarray]:
        """The rows, and for each the place of its series among the labels."""
        catalogue = contents_of(self)[0]
        model = catalogue.model
        if tracers.gives_traced(self):
            raise TypeError("The predict of fit_each runs its own batches, so call it outside jit.")
        if noise and hasattr(model, "likelihood"):
            raise ValueError(
                "For a latent model, y's distribution is one series' own. Predict it with "
                "fits[label].model.condition(t, y).predict(t, noise=True)."
            )
        specs = process_column_specs(model) + model._observation_model().column_specs() * noise
        specs.append(ColumnSpec(catalogue.column, series=True, known=self.labels))
        dtype = catalogue.table.y.dtype
        asked = reading.read_asked(
            model, on_scale(t, catalogue.zone), inputs, specs, dtype, catalogue.units
        )
        check_same_kind(catalogue.table.times.dated, asked.times, "the data's times")
        check_zones(catalogue.zone, asked.times, "the data's times")
        times = trusted(asked.times, beside=catalogue.table.times.value).without_zone()
        asked = jax.device_get(asked.replace(times=times))
        members = asked.inputs.numbers.pop(membership.COLUMN)
        if (unknown := members >= len(self)).any():
            raise ValueError(
                f"Row {first_row(unknown)} of the column {catalogue.column!r} is not among the "
                f"series that were fitted, {listed(self.labels)}."
            )
        return asked, members

    def _predict_batch(
        self, asked: Table, edges: np.ndarray, noise: bool, batch: tuple[np.ndarray, int]
    ) -> np.ndarray:
        members, length = batch
        catalogue = contents_of(self)[0]
        values = {name: np.asarray(x)[members] for name, x in self._values.items()}
        longest = min(length, 1 << int(np.diff(edges).max() - 1).bit_length())
        queries = stacked(asked, edges[members], edges[members + 1], longest)
        data = catalogue.stacked(members, length)
        # Only series that were fitted come here, so their rows are known to be valid.
        data, queries = (x.replace(ordered=True, checked=True) for x in (data, queries))
        given = at(data, 0), values, data, queries
        plan = catalogue.plan_for("marginals", given[0])
        given = given if catalogue.device is None else jax.device_put(given, catalogue.device)
        return np.asarray(
            _predicted_together(catalogue.model, *given, plan=plan, noise=bool(noise))
        )

    def __repr__(self) -> str:
        title = f"Fits of {len(self):,} series, of which {np.sum(self.converged):,} converged"
        values = {name: self._values[name] for name in contents_of(self)[0].model.parameters()}
        return f"{title}\n{as_table({'log likelihood': self.log_likelihood} | values)}"


def contents_of(fits: Fits) -> tuple[Catalogue, list[Outcome], int]:
    return fits._kept.value


def _predicted(model: Any, rows: Any, asked: Table, noise: bool) -> tuple[Array, Array]:
    t, y, yerr, inputs = rows
    posterior: Posterior = model.condition(t, y, *([] if yerr is None else [yerr]), inputs=inputs)
    found = posterior.predict(asked.times, inputs=asked.inputs, noise=noise)
    return found.mean, found.variance


@compiled(uses_of)
def _predicted_together(
    model: Model, _: Table, values: Free, data: Table, asked: Table, *, plan: Plan, noise: bool
) -> Float[Array, "series 2 m"]:
    places = parameters.table_of(model)

    def one(member: tuple[Free, Table, Table]) -> Array:
        values, data, asked = member
        own = parameters.replaced(model, {places[name].position: x for name, x in values.items()})
        given = conditioned.condition(own, data, plan=plan)
        question = Question(noise=np.True_ if noise else None)
        query = Query(
            given, asked.with_blanks_for(data.inputs), question, np.zeros((len(data), 0), bool)
        )
        _, found = predictions.marginals_at(own, query, plan=plan)
        return jax.numpy.stack([found.mean, found.variance])

    members = values, data, asked
    return lax.map(one, members) if plan.cpu else jax.vmap(one)(members)
