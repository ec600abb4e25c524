"""The Gaussian process with Gaussian noise, for which inference is exact."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import fields, rowvalues
from .._linalg.tiles import Vector
from .._xla.tracing import is_tracing
from ..compiling import compiled
from ..kernels import Kernel
from ..kernels.reading import reads_rows
from ..rowvalues import ByRow, Column, Row, RowValue
from ..series import ColumnSpec, Table, Times, first_row, padding
from ..solvers import even_grid, filtering, likelihood
from ..solvers.choices import Choice, solver_for
from ..solvers.smoother import Smoother
from ..solvers.system import Rows, System
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Belief, Scalar
from .base import Model, ModelAtRows, ObservationModel, Remembered, Smoothed
from .draws import sample_prior
from .evaluation import evaluate_model, rows_of
from .evidence import for_likelihood, log_likelihood
from .posterior import Posterior, posterior_of
from .precision import warn_of_cancellation
from .reading import Data, read_data, uses_of
from .results import Filtered, Prediction, State, standard_deviation


class GaussianProcess(Model):
    """y = mean(t) + f(t) + noise, where f has the kernel's covariance.

    In every method, `t`, `y` and `yerr` have shape (n,). Times may be unsorted, repeated or
    datetimes. NaN in `y` means missing, and `yerr**2` adds to the noise variance. `inputs` is a
    mapping or a DataFrame with the columns that the model names, each of shape (n,).

    A row value is a scalar, a column's name, a `ByGroup` or a `ByRow`.

    Args:
        kernel: a `kernels.Kernel`.
        noise_variance: a row value, which may be 0.
        mean: None (zero), a row value, a `means.Linear`, or any callable from one time to one
            value. A number, and a callable's arrays, are fitted.
        solver: `solvers.Sequential()`, `solvers.Parallel()`, or None to choose by device.
        start: where a non-stationary kernel begins and `initial_state` applies; by default the
            earliest time that a row sees.
        initial_state: the `State` before any observation, of shapes (d,) and (d, d).
        time_unit: what datetimes count in: "s", "m", "h", "D", "W", "M" for calendar months, or
            "Y" for 365.25 days.
        lag: a row value. The row sees f at t − lag.
        duration: a scalar or a column's name. The row sees the average of f from t − duration/2
            to t + duration/2.
    """

    kernel: Kernel
    noise_variance: fields.Number = fields.scalar(converter=fields.unchanged)
    mean: Any
    solver: Choice = eqx.field(static=True)
    start: Times | None = fields.field("constant", converter=fields.unchanged)
    initial_state: State | None  # pyright: ignore[reportGeneralTypeIssues]
    time_unit: str = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    lag: Array | RowValue | None = fields.field("real", converter=fields.unchanged)
    duration: Array | Column | None = fields.field("constant", converter=fields.unchanged)
    _constants: frozenset[str] = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    _duration: Remembered = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(
        self,
        kernel: Kernel,
        noise_variance: Any,
        mean: Any = None,
        *,
        solver: Choice = None,
        start: Any = None,
        initial_state: State | None = None,
        time_unit: str = "D",
        lag: Any = None,
        duration: Any = None,
    ) -> None:
        self._set_options(kernel, mean, solver, start, time_unit, lag, duration)
        self.noise_variance = rowvalues.as_row_value(noise_variance)
        self.initial_state = _read_state(initial_state, kernel)

    def __check_init__(self) -> None:
        if getattr(self.noise_variance, "ndim", 0) == 1:
            raise ValueError(
                f"noise_variance must be one number, got shape {np.shape(self.noise_variance)}. "
                "Pass each point's standard deviation as yerr, or build each model inside vmap."
            )
        fields.check_field("noise_variance", fields.Rule("positive", ndim=0), self.noise_variance)

    def log_likelihood(
        self, t: Any, y: Any, yerr: Any = None, *, inputs: Any = None
    ) -> Float[Array, ""]:
        """The log marginal likelihood, a scalar."""
        data = self._read(t, y, yerr, inputs, padding.SKIPPED)
        return log_likelihood(data.model, for_likelihood(data))

    def filter(self, t: Any, y: Any, yerr: Any = None, *, inputs: Any = None) -> Filtered:
        """The Kalman filter: the process before and after each y, from the rows up to it."""
        data = self._read(t, y, yerr, inputs, padding.WORKED)
        return padding.trimmed(_filter(data.model, data.table), data.length)

    def condition(self, t: Any, y: Any, yerr: Any = None, *, inputs: Any = None) -> Posterior:
        """The posterior given all the rows."""
        return posterior_of(self._read(t, y, yerr, inputs, padding.SKIPPED))

    def sample(
        self,
        key: PRNGKeyArray,
        t: Any,
        shape: int | tuple[int, ...] = (),
        *,
        noise: bool = False,
        yerr: Any = None,
        inputs: Any = None,
    ) -> Float[Array, "*shape n"]:
        """Draws from the prior at the times `t`, of shape `shape + (len(t),)`.

        They are of the process, or with `noise=True` of y, to whose variance `yerr**2` adds.
        """
        if yerr is not None and not noise:
            raise ValueError("yerr describes the noise in y, so it needs noise=True.")
        return sample_prior(self, key, t, shape, noise, yerr, inputs)

    def _observation_model(self) -> "GaussianNoise":
        return GaussianNoise(self)

    def _read(self, t: Any, y: Any, yerr: Any, inputs: Any, sizes: padding.Sizes) -> Data:
        if getattr(self.noise_variance, "ndim", 0):
            raise ValueError("This is a batch of models; call its methods inside jax.vmap.")
        data = read_data(self, t, y, yerr, inputs, sizes=sizes)
        if isinstance(self.noise_variance, ByRow):
            _check_noise(self, data.table)
        warn_of_cancellation(data.model, data.table, _problem)
        return data


class GaussianNoise(ObservationModel[GaussianProcess]):
    def specs(self) -> list[ColumnSpec]:
        return rowvalues.column_specs_of(self.model.noise_variance, role="a variance")

    def take(self, table: Table) -> tuple[GaussianProcess, Table]:
        model = self.model
        noise = self.model.noise_variance
        exact = eqx.is_array(noise) and not fields.is_traced(noise) and not np.asarray(noise).any()
        plain = (
            model.lag is None and model.duration is None and not isinstance(model.mean, RowValue)
        )
        if exact and plain and table.on_host and not reads_rows(model.kernel):
            _check_agreement(table)
        return model, table

    @property
    def has_own_start(self) -> bool:
        return self.model.initial_state is not None

    def initial(self, dynamics: Dynamics) -> Belief | None:
        if self.model.initial_state is None:
            return None
        state = fields.cast(self.model.initial_state, dynamics.dtype)
        return dynamics.from_textbook(state.mean, state.covariance)

    def noise_at(self, rows: Row, wanted: Bool[Array, " n"], dtype: np.dtype) -> Array:
        noise = rowvalues.evaluate(self.model.noise_variance, rows, dtype, wanted)
        return fields.nan_unless(noise, noise >= 0) if noise.ndim else noise

    def problem(self, evaluated: ModelAtRows) -> tuple[System, Rows, Bool[Array, ""]]:
        """What a solver needs, and whether the noise is valid."""
        table = evaluated.table
        seen = ~jnp.isnan(evaluated.table.y)
        noise = self.noise_at(rows_of(table)[0], seen, table.y.dtype)
        valid = jnp.asarray(True)
        extra = None if table.yerr is None else jnp.where(seen, table.yerr, 0) ** 2
        if noise.ndim:
            valid = jnp.all(jnp.isfinite(noise) | ~seen)
            noise, extra = 0.0, jnp.where(seen, noise, 0) + (0 if extra is None else extra)
        return *evaluated.process.observed(table.y - evaluated.mean, noise, extra), valid

    def log_likelihood(self, evaluated: ModelAtRows) -> Scalar:
        system, rows, valid = self.problem(evaluated)
        solver = solver_for(self.model.solver)
        if evaluated.table.even:
            value = even_grid.log_likelihood(solver, system, rows, evaluated.table.gaps)
        else:
            value = likelihood.log_likelihood(solver, system, rows)
        return fields.nan_unless(value, valid)

    def smooth(self, evaluated: ModelAtRows) -> Smoothed:
        system, rows, valid = self.problem(evaluated)
        smoother, value = Smoother.run(solver_for(self.model.solver), system, rows)
        return Smoothed(smoother, fields.nan_unless(value, valid), jnp.asarray(True))

    def draw(self, key: PRNGKeyArray, process: Float[Array, " n"], table: Table) -> Array:
        variance = self.noise_at(*rows_of(table), process.dtype)
        if table.yerr is not None:
            variance += fields.nan_unless(table.yerr**2, table.yerr >= 0)
        normal = jax.random.normal(key, process.shape, process.dtype)
        return process + standard_deviation(variance) * normal


def prior_moments(model: GaussianProcess, t: Any, yerr: Any, inputs: Any) -> Prediction:
    """Of y at each row, before anything is observed."""
    return model.condition(t, np.full(len(t), np.nan), yerr, inputs=inputs).leave_one_out()


def _problem(model: GaussianProcess, table: Table) -> tuple[System, Rows]:
    return GaussianNoise(model).problem(evaluate_model(model, table, observed_only=True))[:2]


def _read_state(state: object, kernel: Kernel) -> State | None:
    if state is None:
        return None
    if not isinstance(state, State):
        raise TypeError(f"initial_state must be a State(mean, covariance) or None, got {state!r}.")
    size = kernel.state_dim
    for name, value in ("mean", state.mean), ("covariance", state.covariance):
        fields.check_value(f"initial_state's {name}", fields.Rule("real"), value)
    if size == 1 and state.mean.size == state.covariance.size == 1:
        with jax.ensure_compile_time_eval():
            state = State(state.mean.reshape(1), state.covariance.reshape(1, 1))
    if (state.mean.shape, state.covariance.shape) != ((size,), (size, size)):
        raise ValueError(
            f"initial_state must have shapes {(size,)} and {(size, size)} for this kernel, got "
            f"{state.mean.shape} and {state.covariance.shape}."
        )
    fields.check_covariance("initial_state's covariance", state.covariance)
    return state


def _check_noise(model: GaussianProcess, table: Table) -> None:
    if not table.on_host or fields.is_traced(model) or is_tracing():
        return
    noise, y = table.restore((np.asarray(_noise_by_row(model, table)), table.y))
    if (bad := ~np.isnan(y) & ~((noise >= 0) & np.isfinite(noise))).any():
        raise ValueError(
            f"noise_variance must be finite and not negative, but its function gives "
            f"{noise[first_row(bad)]} in row {first_row(bad)}. End it with exp or softplus."
        )


@compiled(uses_of)
def _noise_by_row(model: GaussianProcess, table: Table) -> Float[Array, " n"]:
    rows = rows_of(table)[0]
    seen = ~jnp.isnan(table.y)
    return rowvalues.evaluate(model.noise_variance, rows, table.y.dtype, seen)


def _check_agreement(table: Table) -> None:
    exact = ~np.isnan(table.y) & (True if table.yerr is None else table.yerr == 0)
    times = table.times[exact]
    y = table.y[exact]
    times = times[order := times.ordering()]
    y = y[order]
    clash = (times[1:] - times[:-1] == 0) & (y[1:] != y[:-1])
    if clash.any():
        row = first_row(np.asarray(clash))
        raise ValueError(
            f"Two different values, {y[row]} and {y[row + 1]}, are observed at the same time, "
            f"{float(times[row]):.15g}, with no noise. Give a positive noise_variance or yerr."
        )


@compiled(uses_of)
def _filter(model: GaussianProcess, table: Table) -> Filtered:
    evaluated = evaluate_model(model, table)
    system, rows, valid = GaussianNoise(model).problem(evaluated)
    value, (states, innovation) = solver_for(model.solver).forward(filtering.record, system, rows)
    dynamics = system.dynamics
    missing = jnp.isnan(rows.y)

    def process(mean: Array, variance: Array) -> Prediction:
        moments = mean + evaluated.mean, jnp.maximum(variance, 0)
        return Prediction(*(jnp.where(evaluated.known, x, jnp.nan) for x in moments))

    def seen(state: Belief, H: Vector | None) -> tuple[Array, Array]:
        H = dynamics.observation() if H is None else H
        return H.dot(state.mean), H.dot(state.covariance.apply(H))

    error = jnp.where(missing, 0, rows.y) - innovation.mean
    each = (
        process(*jax.vmap(seen)(states, rows.H)),
        process(innovation.mean, innovation.variance),
        State(*jax.vmap(dynamics.to_textbook)(states)),
        jnp.where(missing, jnp.nan, error * standard_deviation(innovation.precision)),
    )
    result = Filtered(*evaluated.table.restore(each), log_likelihood=value)
    return fields.nan_unless(result, evaluated.valid & valid & ~jnp.isnan(value))
