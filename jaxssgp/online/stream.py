"""A stream for a model of your own."""

from typing import Self

from .. import fields
from ..models.exact import GaussianProcess
from ..models.results import Prediction
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Scalar
from .adaptive_filter import AdaptiveFilter
from .base import Online
from .clock import Clock
from .gate import Gate, GatedPrediction, output_of
from .learner import Learner
from .step import StreamRow


class Stream(Online):
    """The Kalman filter, one point at a time, in constant time and memory.

    Its structure and float type, the model's, are fixed when it is built, so a fresh one can be
    the carry of `lax.scan`.

    Args:
        gp: the `GaussianProcess` to start from.
        learner: `PassiveAggressive()`, `RecursiveMLE()`, or None for no learning. While learning,
            a lone point over 20 standard deviations from its forecast is treated as missing.
        gate: a number of standard deviations. A point further from its forecast is treated as
            missing, and marked in the prediction's `outlier`. Three in a row on one side are taken
            for a new level, which is added to every later forecast of that output.

    Examples:
        >>> stream = ssgp.online.Stream(ssgp.GaussianProcess(kernels.Matern12(1.0), 0.1))
        >>> stream, prediction = stream.update(0.0, 1.1)
        >>> round(float(prediction.variance), 2)
        1.1
        >>> round(float(stream.predict(0.0).mean), 2)
        1.0
    """

    _clock: Clock
    _filter: AdaptiveFilter
    _gate: Gate | None

    def __init__(
        self, gp: GaussianProcess, learner: Learner | None = None, *, gate: float | None = None
    ) -> None:
        if not isinstance(gp, GaussianProcess):
            raise TypeError(f"gp must be a GaussianProcess, got {type(gp).__name__}.")
        self._filter = AdaptiveFilter.of(gp, learner)
        has_start = self._filter.info.structure.has_start
        self._clock = Clock.opened(gp.start if has_start else None, self._filter.dtype)
        self._gate = None if gate is None else Gate.of(gate, gp, self._filter.dtype)

    @property
    def model(self) -> GaussianProcess:
        """The model, with the parameters learnt so far."""
        return self._filter.model

    def _step(self, dynamics: Dynamics, point: StreamRow) -> tuple[Self, Prediction, Scalar]:
        if self._gate is None:
            adaptive_filter, result = self._filter.step(dynamics, point)
            stream = fields.altered(self, _filter=adaptive_filter)
            return stream, Prediction(result.mean, result.variance), result.log_density
        forecast = self._forecast(dynamics, point, noise=True)
        output = output_of(self.model, point.inputs)
        gate, y, outside = self._gate.judged(output, point.y, forecast)
        adaptive_filter, result = self._filter.step(dynamics, point._replace(y=y))
        stream = fields.altered(self, _filter=adaptive_filter, _gate=gate)
        return (
            stream,
            GatedPrediction(forecast.mean, forecast.variance, outside),
            result.log_density,
        )

    def _forecast(self, dynamics: Dynamics, point: StreamRow, noise: bool) -> Prediction:
        forecast = self._filter.forecast(dynamics, point, noise)
        if self._gate is None:
            return forecast
        shift = self._gate.shift[output_of(self.model, point.inputs)]
        return Prediction(forecast.mean + shift, forecast.variance)


def gate_of(stream: Stream) -> Gate | None:
    return stream._gate
