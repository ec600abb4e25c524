"""The Gaussian process with Gaussian noise, for which inference is exact."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import fields
from ..kernels import Kernel
from ..series import Series, Times, first_row
from ..solvers import likelihood, passes
from ..solvers.base import Solver
from ..solvers.smoother import Smoother
from ..solvers.system import Rows, System
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Gaussian
from .base import Frame, Model, read_options
from .posterior import Posterior
from .results import Filtered, Prediction, State


class GaussianProcess(Model):
    """y = mean(t) + f(t) + noise, where f has the kernel's covariance.

    In every method, `t`, `y` and `yerr` have shape (n,). Times may be unsorted, repeated or
    datetimes. NaN in `y` means missing, and `yerr**2` adds to the noise variance.

    Args:
        kernel: a `kernels.Kernel`.
        noise_variance: a scalar, which may be 0.
        mean: None (zero), a number, a `means.Linear`, or any callable from one time to one
            value. A number, and a callable's arrays, are fitted.
        solver: `solvers.Sequential()`, `solvers.Parallel()`, or None to choose by device.
        start: where a non-stationary kernel begins and `initial_state` applies; by default the
            earliest time of the data.
        initial_state: the `State` before any observation, of shapes (d,) and (d, d).
        time_unit: what datetimes count in: "s", "m", "h", "D", "W", or "Y" for 365.25 days.
    """

    kernel: Kernel
    noise_variance: Float[Array, ""] = fields.scalar()
    mean: Any
    solver: Solver | None = eqx.field(static=True)
    start: Times | None = fields.field("constant", converter=lambda start: start)
    initial_state: State | None  # pyright: ignore[reportGeneralTypeIssues]
    time_unit: str = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(
        self,
        kernel: Kernel,
        noise_variance: ArrayLike,
        mean: Any = None,
        *,
        solver: Solver | None = None,
        start: Any = None,
        initial_state: State | None = None,
        time_unit: str = "D",
    ) -> None:
        self.mean, self.start = read_options(kernel, mean, solver, start, time_unit)
        self.kernel, self.solver, self.time_unit = kernel, solver, time_unit
        self.noise_variance = fields.as_parameter(noise_variance)
        self.initial_state = _read_state(initial_state, kernel)

    def __check_init__(self) -> None:
        if np.ndim(self.noise_variance) == 1:
            raise ValueError(
                f"noise_variance must be one number, got shape {np.shape(self.noise_variance)}. "
                "Pass each point's standard deviation as yerr, or build each model inside vmap."
            )
        fields.check_value("noise_variance", fields.Rule("positive", ndim=0), self.noise_variance)

    def log_likelihood(self, t: Any, y: Any, yerr: Any = None) -> Float[Array, ""]:
        """The log marginal likelihood, a scalar."""
        return _log_likelihood(self, self._read(t, y, yerr))

    def filter(self, t: Any, y: Any, yerr: Any = None) -> Filtered:
        """The Kalman filter: the process before and after each y, from the rows up to it."""
        return self._filter(self._read(t, y, yerr))

    def condition(self, t: Any, y: Any, yerr: Any = None) -> Posterior:
        """The posterior given all the rows."""
        return self._condition(self._read(t, y, yerr))

    def _read(self, t: Any, y: Any, yerr: Any = None) -> Series:
        if np.ndim(self.noise_variance):
            raise ValueError("This is a batch of models; call its methods inside jax.vmap.")
        series = super()._read(t, y, yerr)
        if series.checked and not fields.is_traced(self.noise_variance):
            _check_agreement(series, np.asarray(self.noise_variance))
        return series

    @property
    def _has_start(self) -> bool:
        return self.initial_state is not None or not self.kernel.stationary

    def _initial(self, dynamics: Dynamics) -> Gaussian | None:
        if self.initial_state is None:
            return None
        state = fields.cast(self.initial_state, dynamics.dtype)
        return dynamics.from_textbook(state.mean, state.covariance)

    def _problem(
        self, series: Series, *, observed_only: bool = False
    ) -> tuple[Frame, System, Rows]:
        frame = self._frame(series, observed_only=observed_only)
        y, yerr = frame.series.y, frame.series.yerr
        noise = None if yerr is None else jnp.where(jnp.isnan(y), 0, yerr) ** 2
        rows = Rows(frame.dt, y - frame.mean, noise)
        return frame, self._system(self.noise_variance, rows), rows

    def _log_likelihood(self, series: Series) -> Float[Array, ""]:
        frame, system, rows = self._problem(series, observed_only=True)
        return fields.poisoned(likelihood.log_likelihood(self._solver, system, rows), frame.valid)

    def _filter(self, series: Series) -> Filtered:
        return _filter(self, series)

    def _condition(self, series: Series) -> Posterior:
        return _condition(self, series)

    def _observed(self, process: Prediction, likelihood: Any) -> Prediction:
        if likelihood is not None:
            raise TypeError("Only a LatentGaussianProcess takes a likelihood; leave it out.")
        noise = self.noise_variance.astype(process.variance.dtype)
        return Prediction(process.mean, process.variance + noise)

    def _left_out(self, process: Prediction, series: Series) -> Prediction:
        observed = self._observed(process, None)
        if series.yerr is None:
            return observed
        yerr = series.restore(jnp.where(jnp.isfinite(series.yerr), series.yerr, 0))
        return Prediction(observed.mean, observed.variance + yerr**2)

    def _noisy(self, key: PRNGKeyArray, process: Float[Array, " n"]) -> Float[Array, " n"]:
        scale = self._observed(Prediction(process, jnp.zeros_like(process)), None).std
        return process + scale * jax.random.normal(key, process.shape, process.dtype)


def _read_state(state: Any, kernel: Kernel) -> State | None:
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


def _check_agreement(series: Series, noise_variance: np.ndarray) -> None:
    if noise_variance.any():
        return
    exact = ~np.isnan(series.y) & (True if series.yerr is None else series.yerr == 0)
    times, y = series.times[exact], series.y[exact]
    clash = (times[1:] - times[:-1] == 0) & (y[1:] != y[:-1])
    if clash.any():
        row = first_row(np.asarray(clash))
        raise ValueError(
            f"Two different values, {y[row]} and {y[row + 1]}, are observed at the same time, "
            f"{float(times[row]):.15g}, with no noise. Give a positive noise_variance or yerr."
        )


_log_likelihood = jax.jit(GaussianProcess._log_likelihood)


@jax.jit
def _filter(model: GaussianProcess, series: Series) -> Filtered:
    frame, system, rows = model._problem(series)
    value, (states, innovation) = model._solver._forward(passes.record, system, rows)
    H, missing = system.dynamics.observation(), jnp.isnan(rows.y)

    def process(mean: Array, variance: Array) -> Prediction:
        moments = mean + frame.mean, jnp.maximum(variance, 0)
        return Prediction(*(jnp.where(frame.timeline.timed, x, jnp.nan) for x in moments))

    after = jax.vmap(lambda state: (H.dot(state.mean), H.dot(state.covariance.apply(H))))(states)
    weights = Prediction(innovation.mean, innovation.precision).std
    residuals = (jnp.where(missing, 0, rows.y) - innovation.mean) * weights
    each = (
        process(*after),
        process(innovation.mean, innovation.variance),
        State(*jax.vmap(system.dynamics.to_textbook)(states)),
        jnp.where(missing, jnp.nan, residuals),
    )
    result = Filtered(*frame.series.restore(each), log_likelihood=value)
    return fields.poisoned(result, frame.valid & ~jnp.isnan(value))


@jax.jit
def _condition(model: GaussianProcess, series: Series) -> Posterior:
    frame, system, rows = model._problem(series)
    smoother, value = Smoother.run(model._solver, system, rows)
    return Posterior._of(model, frame, smoother, value, jnp.asarray(True))
