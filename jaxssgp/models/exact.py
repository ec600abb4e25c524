"""The Gaussian process with Gaussian noise, for which inference is exact."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import fields, precision, rowvalues, tracers
from .._linalg.trees import namespace, zero_padded
from ..compiling import code_unchanged, compiled
from ..dynamics.process import Problem, series_of
from ..kalman import filtering
from ..kernels import Kernel
from ..kernels.reading import refuse_flat_prior
from ..planning import Job
from ..rowvalues import ByRow, Column, RowValue, rows_of
from ..series import Table, Times, alignment, first_row, padding, read_times
from ..solvers.choices import Choice
from ..solvers.dispatch import Plan, dispatch
from ..solvers.plain import PlainSolver
from . import many
from .base import Model, Remembered
from .draws import sample_prior
from .evaluation import with_forced_states
from .explanation import Explanation, explanation_of
from .factor import Factor, factor_of
from .gaussian_noise import GaussianNoise, problem_of
from .likelihood import log_likelihood_of
from .posterior import Posterior, posterior_of
from .reading import Data, read_data
from .results import Filtered, Prediction, State, standard_deviation
from .slots import with_enough_slots
from .stages import both_stages
from .structure import float_type_of, uses_of


class GaussianProcess(Model):
    """y = mean(t) + f(t) + noise, where f has the kernel's covariance.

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
        series: the name of a column of labels. Rows with different labels are independent draws,
            but for any `kernels.Shared` term.

    Examples:
        >>> gp = ssgp.GaussianProcess(kernels.Matern12(1.0), noise_variance=0.1)
        >>> round(float(gp.log_likelihood([0.0, 1.0], [1.0, 2.0])), 3)
        -3.748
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
    series: str | None = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    _constants: frozenset[str] = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    _duration: Remembered = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    _reliable: Array | None  # pyright: ignore[reportGeneralTypeIssues]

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
        series: str | None = None,
    ) -> None:
        if isinstance(kernel, Mapping):
            raise TypeError("Several processes need a LatentGaussianProcess, and a likelihood.")
        self._set_options(kernel, mean, solver, start, time_unit, lag, duration, series)
        self.noise_variance = rowvalues.as_row_value(noise_variance)
        self.initial_state = _read_state(initial_state, kernel)

    def __check_init__(self) -> None:
        if getattr(self.noise_variance, "ndim", 0) == 1:
            raise ValueError(
                f"noise_variance must be one number, got shape {np.shape(self.noise_variance)}. "
                "Pass each point's standard deviation as yerr, or build each model inside vmap."
            )
        fields.check_field("noise_variance", fields.Rule("positive", ndim=0), self.noise_variance)
        if self.series is not None:
            many.check_model(self)

    @precision.follows("y")
    @code_unchanged()
    def log_likelihood(
        self, t: Any, y: Any, yerr: Any = None, *, inputs: Any = None
    ) -> Float[Array, ""]:
        """The log marginal likelihood.

        Args:
            t: the times, of shape (n,). They may be unsorted, repeated or datetimes.
            y: the values, of shape (n,), with NaN where one is missing.
            yerr: each value's known standard deviation, of shape (n,).
            inputs: a mapping or a DataFrame with the columns that the model names, each of
                shape (n,).

        Returns:
            A scalar.
        """
        return log_likelihood_of(self._read(t, y, yerr, inputs, "likelihood"))

    @precision.follows("y")
    def explain(self, t: Any, y: Any, yerr: Any = None, *, inputs: Any = None) -> Explanation:
        """Say which algorithm a `fit` to these data would use, and why. It compiles nothing.

        Args:
            t: the times, of shape (n,). They may be unsorted, repeated or datetimes.
            y: the values, of shape (n,), with NaN where one is missing.
            yerr: each value's known standard deviation, of shape (n,).
            inputs: a mapping or a DataFrame with the columns that the model names, each of
                shape (n,).

        Returns:
            An object with `method`, `state_dim` and `reasons`.

        Examples:
            >>> gp = ssgp.GaussianProcess(kernels.Periodic(1.0) * kernels.Matern32(9.0), 0.1)
            >>> gp.explain([0.0, 0.3], [1.0, 2.0]).method
            'plain'
        """
        return explanation_of(read_data(self, t, y, yerr, inputs, "likelihood"))

    @precision.follows("y")
    def filter(self, t: Any, y: Any, yerr: Any = None, *, inputs: Any = None) -> Filtered:
        """The Kalman filter: the process before and after each y, from the rows up to it.

        Args:
            t: the times, of shape (n,). They may be unsorted, repeated or datetimes.
            y: the values, of shape (n,), with NaN where one is missing.
            yerr: each value's known standard deviation, of shape (n,).
            inputs: a mapping or a DataFrame with the columns that the model names, each of
                shape (n,).

        Returns:
            An object with `filtered`, `predicted`, `states`, `residuals` and `log_likelihood`.
        """
        data = self._read(t, y, yerr, inputs, "other")
        _, (plan,) = data.plans("other")
        found = padding.trimmed(_filter(data.model, data.table, plan=plan), data.length)
        if many.shared_terms(self):
            found = fields.altered(found, states=None)
        for prediction in found.filtered, found.predicted:
            alignment.attach(prediction.mean, data.labels)
        return found

    @precision.follows("y")
    @code_unchanged()
    def condition(self, t: Any, y: Any, yerr: Any = None, *, inputs: Any = None) -> Posterior:
        """Condition the process on all the rows.

        Args:
            t: the times, of shape (n,). They may be unsorted, repeated or datetimes.
            y: the values, of shape (n,), with NaN where one is missing.
            yerr: each value's known standard deviation, of shape (n,).
            inputs: a mapping or a DataFrame with the columns that the model names, each of
                shape (n,).

        Returns:
            A `Posterior`.
        """
        return posterior_of(self._read(t, y, yerr, inputs, "marginals"))

    @precision.follows("t")
    def factor(self, t: Any, yerr: Any = None, *, inputs: Any = None) -> Factor:
        """Factorise Σ = K + noise at some rows, in linear time.

        Args:
            t: the times, of shape (n,). A row whose time is NaN is padding.
            yerr: each row's known standard deviation, of shape (n,).
            inputs: the columns that the model names, each of shape (n,).

        Returns:
            An object with `solve`, `matmul`, `whiten`, `unwhiten`, `log_det` and `mean`.

        Examples:
            >>> factor = ssgp.GaussianProcess(kernels.Matern12(1.0), 1.0).factor([0.0, 99.0])
            >>> np.asarray(factor.solve([1.0, 4.0])).round(6).tolist()
            [0.5, 2.0]
        """
        refuse_flat_prior(self.kernel, "A factor")
        times = read_times(t, self.time_unit).value
        xp = np if isinstance(times, np.ndarray) else jnp
        y = xp.where(xp.isnan(times), np.nan, 0)
        return factor_of(self._read(t, y, yerr, inputs, "other", float_type_of(self, t)))

    @precision.follows("t")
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
        """Draws from the prior.

        Args:
            key: a JAX random key.
            t: the times, of shape (n,).
            shape: how many draws, as an int or a tuple.
            noise: whether to draw y rather than the process.
            yerr: with `noise=True`, standard deviations of shape (n,) that add to the noise.
            inputs: the columns that the model names, each of shape (n,).

        Returns:
            Shape `shape + (n,)`.
        """
        if yerr is not None and not noise:
            raise ValueError("yerr describes the noise in y, so it needs noise=True.")
        return sample_prior(self, key, t, shape, noise, yerr, inputs)

    def _observation_model(self) -> GaussianNoise:
        return GaussianNoise(self)

    def _read(
        self, t: Any, y: Any, yerr: Any, inputs: Any, job: Job, dtype: np.dtype | None = None
    ) -> Data:
        if getattr(self.noise_variance, "ndim", 0):
            raise ValueError("This is a batch of models; call its methods inside jax.vmap.")
        data = read_data(self, t, y, yerr, inputs, job, dtype)
        if isinstance(self.noise_variance, ByRow):
            _check_noise(self, data.table)
        return data


def prior_moments(model: GaussianProcess, t: Any, yerr: Any, inputs: Any) -> Prediction:
    """Of y at each row, before anything is observed."""
    return model.condition(t, np.full(len(t), np.nan), yerr, inputs=inputs).leave_one_out()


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
    if not table.on_host or tracers.gives_traced(model):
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


def _run_filter(solver: PlainSolver, problem: Problem, T: Array) -> filtering.Filtered:
    series = series_of(problem)
    value, *rows = filtering.filter(solver.driver, series.without_padding(), T)
    return filtering.Filtered._make((value, *zero_padded(rows, len(series.y))))


@both_stages(uses_of)
@with_enough_slots
def _filter(model: GaussianProcess, table: Table, *, plan: Plan) -> Filtered:
    problem, evaluated = problem_of(plan, model, table)
    found = dispatch(plan, _run_filter, problem, evaluated.to_textbook)
    xp = namespace(found)
    missing = xp.isnan(problem.y)

    def process(mean: Array, variance: Array) -> Prediction:
        moments = mean + evaluated.mean, variance
        return Prediction(*(xp.where(evaluated.known, x, np.nan) for x in moments))

    error = xp.where(missing, 0, problem.y) - found.predicted[0]
    residuals = xp.where(missing, np.nan, error * standard_deviation(found.precision, xp))
    each = evaluated.table.restore(
        (process(*found.filtered), process(*found.predicted), found.states, residuals)
    )
    valid = evaluated.valid & ~xp.isnan(found.log_likelihood)
    filtered, predicted, states, residuals, value = tracers.nan_unless(
        (*each, found.log_likelihood), valid
    )
    return Filtered(
        filtered,
        predicted,
        State(with_forced_states(model, table, states[0]), states[1]),
        residuals,
        value,
    )
