"""A stream that needs no model: the p-Markov model of Kom Samo and Roberts (2015), self-scaled."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import fields, kernels, limits, means, precision, tracers
from ..dynamics.dynamics import Dynamics
from ..kalman.steps import Scalar
from ..models.exact import GaussianProcess
from ..models.results import Prediction
from ..series import Table, Times
from ..series.inputs import read_periods
from ..warning import warn
from .adaptive_filter import AdaptiveFilter
from .base import Online
from .clock import Clock
from .learner import Learner
from .recursive_mle import RecursiveMLE
from .scaling import Scaling
from .step import StreamRow

_DEFAULT_LEARNER = RecursiveMLE()
# With `periods`, the model's unit of time is this many points, which suits the initial trend.
_POINTS_IN_A_UNIT = 12
_ROWS_TO_JUDGE_THE_RATE = 6
_WRONG_RATE_FACTOR = 5.0


class Pace(NamedTuple):
    """For each of the user's units of time."""

    pace: Scalar
    """How much of the model's time passes."""
    rate: Scalar
    """How many points come."""


def _first_model(
    seasons: list[tuple[float, int]], memory: float, nu: float, trend: str, time_unit: str
) -> GaussianProcess:
    """The model before learning, for increments of y near 1. A season is (length, harmonics)."""
    cycles = {season / j: (season, j) for season, count in seasons for j in range(1, count + 1)}
    period = np.array([*cycles])
    season, harmonic = np.reshape([*cycles.values()], (-1, 2)).T
    if trend == "linear":
        # As published: every other free parameter starts at 0.
        ones = np.ones(len(period))
        kernel = (
            kernels.SpectralMatern(period, ones, ones, nu=nu)
            if cycles
            else kernels.Matern(1.0, nu=nu)
        )
        return GaussianProcess(kernel, 1.0, means.Linear(0.0, 0.0), time_unit=time_unit)
    slope = kernels.Wiener(0.3, 100.0, integrations=1, name="slope")
    kernel = slope + kernels.Wiener(1.0, name="level")
    if cycles:
        # Seasons tend to keep their shape for `memory` cycles, and each harmonic to add about as
        # much to an increment as the next.
        variance = 3 * np.clip(season, 1, 3) ** 2 / harmonic**2
        lengthscale = memory * np.maximum(season, 1)
        kernel = kernels.SpectralMatern(period, lengthscale, variance, nu=nu) + kernel
    return GaussianProcess(kernel, 0.2, time_unit=time_unit)


@precision.in_float64
def _opened(
    model: GaussianProcess, learner: Learner | None, rate: Array, points: int
) -> tuple[Clock, AdaptiveFilter, Scaling, Pace]:
    adaptive_filter = AdaptiveFilter.of(precision.current(model), learner)
    dtype = adaptive_filter.dtype
    rate = jnp.array(rate, dtype)
    with tracers.quiet_about_nans():
        scaling = jax.device_put(Scaling.fresh(dtype))
        return Clock.opened(None, dtype), adaptive_filter, scaling, Pace(rate / points, rate)


def _seasons(periods: Any, rate: Array, components: int, time_unit: str) -> list[tuple[float, int]]:
    """Each season's length in the model's time, and its number of harmonics."""
    if tracers.is_traced(rate):
        raise TypeError(
            "With periods, sampling_rate must be concrete, since it sets the state's size."
        )
    lengths = [period * np.asarray(rate).item() for period in read_periods(periods, time_unit)]
    if any(points < 2 - 1e-6 for points in lengths):
        raise ValueError(
            f"Each of the periods must span at least two points, but at sampling_rate={rate} "
            f"they span {lengths}. Both count in the same unit of time."
        )
    return [(x / _POINTS_IN_A_UNIT, min(components, int(x / 2 + 1e-6))) for x in lengths]


class Forecaster(Online):
    """A trend, a mixture of quasi-periodic components and noise, learnt as the points arrive.

    It answers in the data's own units, so shifting or rescaling y does the same to the forecasts.

    Args:
        sampling_rate: the usual number of points in a unit of time; a scalar.
        periods: the lengths of its seasons, in units of time; () for none. By default there is
            one, of 2·`components` points.
        components: the most harmonics that a season has.
        nu: the components' Matérn order.
        trend: "local" for a level and a slope that both wander, or "linear" for a learnt line.
        learner: `RecursiveMLE()`, `PassiveAggressive()`, or None for no learning.
        time_unit: what datetimes count in.

    Examples:
        >>> forecaster = ssgp.online.Forecaster(sampling_rate=1.0, periods=())
        >>> forecaster, _ = forecaster.update(np.arange(4.0), np.array([3.0, 3.2, 3.1, 3.4]))
        >>> forecaster.predict(np.array([4.0, 5.0])).mean.shape
        (2,)
    """

    _clock: Clock
    _filter: AdaptiveFilter
    _scaling: Scaling
    _pace: Pace

    def __init__(
        self,
        sampling_rate: float,
        *,
        periods: Iterable[Any] | None = None,
        components: int = 6,
        nu: float = 2.5,
        trend: str = "local",
        learner: Learner | None = _DEFAULT_LEARNER,
        time_unit: str = "D",
    ) -> None:
        rate = fields.as_parameter(sampling_rate)
        fields.check_value("sampling_rate", fields.Rule("positive", True, 0), rate)
        fields.check_count("components", components, 1)
        limits.check_at_most("components", components, limits.MOST_COMPONENTS, "Use a few dozen.")
        if trend not in ("local", "linear"):
            raise ValueError(f'trend must be "local" or "linear", got {trend!r}.')
        seasons = [(1.0, components)]
        points = 2 * components
        memory = 5
        if periods is not None:
            seasons = _seasons(periods, rate, components, time_unit)
            points = _POINTS_IN_A_UNIT
            # A season that is named is more to be trusted than one that is assumed.
            memory = 20
        model = _first_model(seasons, memory, nu, trend, time_unit)
        self._clock, self._filter, self._scaling, self._pace = _opened(model, learner, rate, points)

    @property
    @precision.follows_self
    def model(self) -> GaussianProcess:
        """The model learnt so far, in the units of the data."""
        inner = self._filter.model
        pace = self._pace.pace
        scale = self._scaling.for_forecasts().scale
        offset = jnp.nan_to_num(self._scaling.offset)
        start = self._clock.first.map(jnp.nan_to_num)
        terms: list[Any] = list(inner.kernel._terms())
        first = terms[0]
        if not isinstance(first, kernels.Wiener):
            times = {
                name: getattr(first, name) / pace
                for name in vars(first).keys() & {"period", "lengthscale"}
            }
            terms[0] = fields.altered(first, variance=first.variance * scale**2, **times)
        if inner.mean is None:
            # One initial variance cannot serve both the level and the slope in other units.
            slope, level = terms[-2:]
            initial = slope.initial_variance * scale**2
            terms[-2:] = (
                kernels.Wiener(slope.diffusion * scale**2 * pace**3, integrations=1, name="slope"),
                kernels.Wiener(level.diffusion * scale**2 * pace, initial, name="level"),
                kernels.Linear(initial * pace**2),
            )
            mean = offset
        else:
            level = offset + scale * inner.mean.intercept
            slope = scale * pace * inner.mean.slope
            mean = means.Linear(level, slope, origin=start)
        noise = inner.noise_variance * scale**2
        kernel: Any = sum(terms[1:], terms[0])
        return GaussianProcess(kernel, noise, mean, time_unit=inner.time_unit)

    def _advise(self, table: Table) -> None:
        if table.times.on_device or tracers.is_traced(self._scaling.rows):
            return
        before = np.asarray(self._scaling.rows).item()
        if before >= _ROWS_TO_JUDGE_THE_RATE or tracers.is_traced(table.y):
            return
        times = table.times.to_numpy()[~np.isnan(table.y)]
        if before + len(times) < _ROWS_TO_JUDGE_THE_RATE:
            return
        steps = np.diff(times)[np.diff(times) > 0]
        if before and len(steps) < 3:
            steps = np.array([(times[-1] - float(self._clock.first)) / (before + len(times) - 1)])
        step = np.median(steps) if len(steps) else 0
        given = np.asarray(self._pace.rate).item()
        if step > 0 and not 1 / _WRONG_RATE_FACTOR < step * given < _WRONG_RATE_FACTOR:
            unit = f" (time_unit={self._filter.model.time_unit!r})" if table.times.dated else ""
            warn(
                f"sampling_rate is {given:.4g}, but the data have {1 / step:.3g} points in a unit "
                f"of time{unit}. Pass that rate, or the time_unit that you meant."
            )

    def _scaled(self, point: StreamRow, scaling: Scaling) -> StreamRow:
        pace = self._pace.pace
        elapsed = jnp.nan_to_num(point.time - self._clock.first).astype(pace.dtype)
        return point._replace(
            time=Times.from_parts((elapsed * pace,)),
            dt=point.dt * pace,
            y=(point.y - scaling.offset) / scaling.scale,
            extra_noise=point.extra_noise / scaling.scale**2,
        )

    def _step(self, dynamics: Dynamics, point: StreamRow) -> tuple[Self, Prediction, Scalar]:
        prediction = self._forecast(dynamics, point, noise=True)
        old = self._scaling
        # Only this learner's intervals are calibrated well enough to tell a shift by.
        if isinstance(self._filter.learner, RecursiveMLE):
            new, set_aside = old.judged(point.y, prediction)
        else:
            new = old
            set_aside = False
        # A learnt line is in the units of the scale, which therefore has to settle.
        new, restart = new.after(point.y, adapts=self._filter.model.mean is None)
        seen = point._replace(
            y=jnp.where(set_aside, jnp.nan, point.y),
            first=point.first | restart,
            dt=jnp.where(restart, 0, point.dt),
        )
        seen = self._scaled(seen, new)
        rescaled = self._filter.rescaled(old.scale / new.scale)
        adaptive_filter, _ = rescaled.step(dynamics, seen, learns=(old.increments > 0) & ~new.stuck)
        stream = fields.altered(self, _filter=adaptive_filter, _scaling=new)
        return stream, prediction, jnp.where(jnp.isnan(point.y), 0, prediction.log_prob(point.y))

    def _forecast(self, dynamics: Dynamics, point: StreamRow, noise: bool) -> Prediction:
        scaling = self._scaling.for_forecasts()
        scaled = self._filter.forecast(dynamics, self._scaled(point, scaling), noise)
        return scaling.restored(scaled)


def units_of(forecaster: Forecaster) -> tuple[Scaling, Pace]:
    return forecaster._scaling, forecaster._pace


def resumed(
    clock: Clock, adaptive_filter: AdaptiveFilter, scaling: Scaling, pace: Pace
) -> Forecaster:
    parts = {"_clock": clock, "_filter": adaptive_filter, "_scaling": scaling, "_pace": pace}
    forecaster = object.__new__(Forecaster)
    for name, part in parts.items():
        object.__setattr__(forecaster, name, part)
    return forecaster
