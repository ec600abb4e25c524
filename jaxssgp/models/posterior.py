"""The process given the data, for either model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import fields, limits, precision, tracers
from ..compiling import CodeVersion, code_unchanged
from ..kernels.reading import (
    check_derivative,
    coefficient_rows,
    find_factor,
    find_term,
    refuse_flat_prior,
)
from ..printing import as_table
from ..series import ColumnSpec, Table, alignment, membership, padding
from ..series.clocks import check_same_kind, check_zones
from ..series.dates import Zone, on_scale
from ..series.inputs import columns_named, knowing
from ..series.rounding import not_before, trusted
from ..solvers.dispatch import first_accurate
from . import conditioned, draws, many, predictions, reading
from .base import Model, read_shape, shown
from .conditioned import Conditioned
from .merging import Question, as_asked, query_of
from .results import Prediction, State, labelled
from .structure import process_column_specs, structure_of, uses_of


class _HostInfo(NamedTuple):
    """What only the host needs to know. Compiled calls never see it, so it causes no retrace."""

    length: int
    zone: Zone | None
    units: tuple[tuple[str, str], ...]
    series: membership.Names
    code: CodeVersion


class Posterior(fields.Module):
    """What `condition` returns. It holds a few numbers a row.

    Attributes:
        log_likelihood: the log evidence, a scalar; approximate for a latent model.
        converged: whether the approximation converged; always true for an exact model.
    """

    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    _model: Model
    _given: Conditioned
    _length: Bool[np.ndarray, "n 0"]
    """Empty. Its shape keeps the leaves of one length from being loaded into another's."""
    _info: _HostInfo = eqx.field(static=True)

    @precision.follows_self
    @code_unchanged()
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
        """The marginal distribution at each of some times.

        Args:
            t: shape (m,); by default the data's times.
            inputs: the columns that the model reads at those times, each of shape (m,).
            noise: whether to predict y rather than the process.
            derivative: the order of the derivative in time to predict.
            component: the index of a term of the kernel's sum, or the name of a kernel in that
                term. A component leaves out the mean.
            likelihood: for a latent model with `noise=True`, the likelihood at these times.

        Returns:
            A `Prediction` of shape (m,), in the order of `t`.

        Examples:
            >>> gp = ssgp.GaussianProcess(kernels.Matern12(1.0), noise_variance=0.1)
            >>> prediction = gp.condition([0.0, 1.0], [1.0, 2.0]).predict([0.5, 9.0])
            >>> np.round(np.asarray(prediction.mean), 2).tolist()
            [1.24, 0.0]
        """
        model = self._checked_model()
        term, factor = self._part(component, derivative, noise)
        if likelihood is not None and not noise:
            raise ValueError("A likelihood describes y, so it needs noise=True.")
        observation_model = model._observation_model()
        labels = self._labels() if t is None else alignment.labels_in(t=t)
        if likelihood is not None:
            observation_model = observation_model.with_likelihood(precision.current(likelihood))
            observation_model.check_labels(labels)

        given = self._given
        length = self._info.length
        if t is None and inputs is None and term is None and not derivative:
            process = self._at_rows(noise=noise, left_out=False)
            found = observation_model.predictive(process, self._rows) if noise else process
            return labelled(found, labels)
        specs = process_column_specs(as_asked(model, factor), term) + (
            observation_model.column_specs() if noise else []
        )
        asked = self._asked(t, inputs, specs)
        if noise:
            asked = observation_model.with_own_columns(asked, self._rows)
        question = self._question(term, int(derivative), bool(noise), asked, factor)
        if term is None and not derivative and self._are_own_rows(asked):
            process = self._at_rows(noise=noise, left_out=False)
        else:
            process = predictions.predict(model, given, length, asked, question)
        found = observation_model.predictive(process, lambda: asked) if noise else process
        return labelled(found, labels)

    @precision.follows_self
    def covariance(
        self, t: Any, *, inputs: Any = None, component: int | str | None = None, derivative: int = 0
    ) -> Float[Array, "m m"]:
        """The joint covariance of the process.

        Args:
            t: shape (m,).
            inputs: the columns that the model reads at those times, each of shape (m,).
            component, derivative: as for `predict`.

        Returns:
            Shape (m, m).
        """
        model = self._checked_model()
        term, factor = self._part(component, derivative, False, with_mean=False)
        asked = self._asked(t, inputs, process_column_specs(as_asked(model, factor), term))
        return self._covariance(
            asked, self._question(term, int(derivative), False, asked, factor), term
        )

    def _covariance(self, asked: Table, question: Question, term: int | None = None) -> Array:
        model = self._model
        if len(asked) > limits.LARGEST_COVARIANCE:
            raise ValueError(
                f"A dense covariance of {len(asked)} times is over the limit of "
                f"{limits.LARGEST_COVARIANCE}. Use predict for the variances, or sample for joint "
                "draws."
            )
        if model.duration is not None or term is not None or question.derivative:
            what = "A covariance of averages, components or derivatives"
            reading.check_sites(model, asked.inputs, np.ones(len(asked), bool), what, term)
        return predictions.covariance(model, self._given, self._info.length, asked, question, term)

    @precision.follows_self
    def sample(
        self,
        key: PRNGKeyArray,
        t: Any = None,
        shape: int | tuple[int, ...] = (),
        *,
        inputs: Any = None,
        noise: bool = False,
        component: int | str | None = None,
        derivative: int = 0,
    ) -> Float[Array, "*shape m"]:
        """Joint draws, in time linear in the rows.

        Args:
            key: a JAX random key.
            t: shape (m,); by default the data's times.
            shape: how many draws, as an int or a tuple.
            inputs: the columns that the model reads at those times, each of shape (m,).
            noise: whether to draw y rather than the process. As in `predict`, that leaves out the
                data's `yerr`.
            component, derivative: as for `predict`.

        Returns:
            Shape `shape + (m,)`.
        """
        model = self._checked_model()
        observation_model = model._observation_model()
        term, factor = self._part(component, derivative, noise)
        specs = process_column_specs(as_asked(model, factor), term)
        specs += observation_model.column_specs() if noise else []
        asked = self._asked(t, inputs, specs)
        if noise:
            asked = observation_model.with_own_columns(asked, self._rows)
            observation_model.check_drawable(asked)
        reading.check_sites(model, asked.inputs, np.full(len(asked), t is not None), "Draws", term)
        question = self._question(term, int(derivative), False, asked, factor)
        query = query_of(model, self._given, self._info.length, asked, question)
        given = model, query, self._info.length, len(asked), key, read_shape(shape)
        between = (
            asked if (t is not None or derivative) and many.shared_terms(model, term) else None
        )
        return draws.sample_posterior(*given, noise=bool(noise), between=between, term=term)

    @precision.follows_self
    def leave_one_out(self) -> Prediction:
        """The prediction of each y from all the others, noise included.

        Returns:
            A `Prediction` of shape (n,), in the order of the data.
        """
        model = self._checked_model()
        process = self._at_rows(noise=True, left_out=True)
        return labelled(model._observation_model().predictive(process, self._rows), self._labels())

    @precision.follows_self
    def kl_divergence(self) -> Float[Array, ""]:
        """KL(posterior ‖ prior) of the process, as in a variational bound.

        Returns:
            A scalar; infinite if a row has no noise.
        """
        refuse_flat_prior(self._model.kernel, "The KL divergence")
        return conditioned.kl_divergence(self._checked_model(), self._given)

    @precision.follows_self
    def coefficients(self) -> dict[str, Prediction]:
        """The coefficients of each `Regression` that is a term of the kernel by itself.

        Returns:
            By column, a `Prediction` of shape (). With several processes, by "process.column".
        """
        model = self._checked_model()
        names = list(coefficient_rows(model.kernel))
        own = (term for term in model.kernel._terms() if not term._is_shared)
        if model.series is not None and any(term._coefficient_names() for term in own):
            raise ValueError(
                "Each series has its own coefficients. For ones that all have in common, use "
                "Shared(Regression); for one series', predict that component with its column at 1."
            )
        given = model, self._given, self._info.length, self._question(None, 0, False)
        found = predictions.coefficients(*given) if names else {}
        return {name: found[name] for name in names}

    @property
    @precision.follows_self
    def states(self) -> State:
        """The smoothed states at the data's times, of shapes (n, d) and (n, d, d)."""
        if many.shared_terms(self._model):
            raise ValueError("A Shared curve has no state at each row. Use predict(component=).")
        given = self._checked_model(), self._given, self._info.length
        return predictions.states(*given, self._question(None, 0, False))

    def __repr__(self) -> str:
        summary = {"log likelihood": self.log_likelihood}
        known = eqx.is_array(self.converged) and not tracers.is_traced(self.converged)
        failed = known and not np.all(self.converged)
        rows = self._info.length // getattr(self._model.kernel, "_count", 1)
        title = f"Posterior of {rows} rows{': NOT converged' if failed else ''}"
        return f"{title}\n{as_table(summary | shown(self._model))}"

    def _checked_model(self) -> Model:
        if np.ndim(self.log_likelihood):
            raise ValueError("This is a batch of posteriors; call its methods inside jax.vmap.")
        self._info.code.check(uses_of(self._model, self._given.table), "condition")
        return self._model

    def _part(
        self, component: int | str | None, derivative: int, noise: bool, *, with_mean: bool = True
    ) -> tuple[int | None, tuple[int, int] | None]:
        """The term that a question is about; and that with its factor, if it names one."""
        kernel = self._model.kernel
        term = find_term(kernel, component)
        factor = find_factor(kernel, term, component)
        whole = (
            kernel if term is None or factor is None else kernel._terms()[term]._children()[factor]
        )
        check_derivative(whole, term if factor is None else None, derivative)
        if noise and (derivative or term is not None):
            raise ValueError(
                "noise=True is about y itself, so it takes no derivative or component."
            )
        if derivative and term is None and with_mean:
            reading.check_mean_has_derivative(self._model)
        return term, None if term is None or factor is None else (term, factor)

    def _users_rows(self) -> Table:
        """The rows without any that only the filter needs."""
        return self._rows()

    def _labels(self) -> dict[str, Any]:
        return alignment.labels_of(self._length)

    def _rows(self) -> Table:
        """The data as the user gave them."""
        return self._given.table.as_given(self._info.length)

    def _at_rows(self, *, noise: bool, left_out: bool) -> Prediction:
        found = conditioned.at_rows(self._model, self._given, np.bool(noise), left_out=left_out)
        return padding.trimmed(found, self._info.length)

    def _are_own_rows(self, asked: Table) -> bool:
        """Whether concrete rows are the data's, and so many that another pass would take long."""
        work = len(asked) * (self._model.kernel.state_dim**2 + 64)
        if len(asked) != self._info.length or work < 2**22:
            return False
        if not asked.on_host or tracers.gives_traced(self) or self._given.table.resident:
            return False
        own, other = (jax.tree.flatten((x.times, x.inputs)) for x in (self._rows(), asked))
        on_host = all(isinstance(x, np.ndarray) for x in own[0])
        return on_host and own[1] == other[1] and all(map(np.array_equal, own[0], other[0]))

    def _question(
        self,
        term: int | None,
        derivative: int,
        noise: bool,
        asked: Table | None = None,
        factor: tuple[int, int] | None = None,
    ) -> Question:
        """Concrete questions all have one form, and so one program. Traced ones are cut down."""
        count = structure_of(self._model).terms
        terms = np.full(count, True) if term is None else np.arange(count) == term
        if tracers.gives_traced(self, asked):
            mean = np.True_ if term is None else None
            return Question(
                None if terms.all() else terms,
                mean,
                np.True_ if noise else None,
                derivative,
                factor,
            )
        return Question(
            terms if count > 1 else None, np.bool(term is None), np.bool(noise), derivative, factor
        )

    def _asked(self, t: Any, inputs: Any, specs: list[ColumnSpec]) -> Table:
        """The rows to predict at, checked, in the user's order."""
        model = self._model
        given = self._given
        if t is None and inputs is None:
            rows = self._users_rows()
            blank = np.full(len(rows), np.nan, rows.y.dtype)
            return Table(rows.times, blank, None, rows.inputs, checked=True)
        if t is None:
            alignment.check({**self._labels(), **columns_named(inputs, specs)})
        t = self._users_rows().times if t is None else on_scale(t, self._info.zone)
        units = dict(self._info.units)
        specs = knowing(specs, self._info.series)
        asked = reading.read_asked(model, t, inputs, specs, given.table.y.dtype, units)
        check_same_kind(given.table.times.dated, asked.times, "the data's times")
        check_zones(self._info.zone, asked.times, "the data's times")
        times = trusted(asked.times, beside=given.table.times.value)
        asked = asked.replace(times=not_before(times, given.timeline.start).without_zone())
        reading.check_start(model, asked, given.timeline.start)
        if asked.series is not None:
            many.check_not_before_own_start(model, given.table, asked)
        return asked


def posterior_of(data: reading.Data, kind: type[Posterior] = Posterior) -> Posterior:
    given = first_accurate(
        *data.plans("marginals"),
        lambda plan: conditioned.condition(data.model, data.table, plan=plan),
    )
    code = CodeVersion(uses_of(data.model, given.table))
    info = _HostInfo(data.length, data.zone, tuple(data.units.items()), data.series, code)
    length = alignment.attach(np.zeros((data.length, 0), bool), data.labels)
    return kind(given.log_likelihood, given.converged, data.model, given, length, info)


def data_of(posterior: Posterior) -> tuple[Model, Table, Zone | None]:
    """The model, the rows as the user gave them, and their time zone."""
    posterior = precision.current(posterior)
    return posterior._checked_model(), jax.device_get(posterior._users_rows()), posterior._info.zone


def units_in_data(posterior: Posterior) -> dict[str, str]:
    return dict(posterior._info.units)


def series_in_data(posterior: Posterior) -> np.ndarray | None:
    """Each row's label, in the user's order; None unless the model has series."""
    codes = posterior._users_rows().series
    return None if codes is None else membership.labels_of(codes, posterior._info.series)


def with_units(posterior: Posterior, units: dict[str, str]) -> Posterior:
    """As if its data had come with these units."""
    return fields.altered(posterior, _info=posterior._info._replace(units=tuple(units.items())))
