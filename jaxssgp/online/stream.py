"""A stream for a model of your own."""

from typing import Self

import equinox as eqx

from ..models.exact import GaussianProcess
from ..models.results import Prediction
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Scalar
from .adaptive_filter import AdaptiveFilter
from .base import Online
from .clock import Clock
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

    def __init__(self, gp: GaussianProcess, learner: Learner | None = None) -> None:
        if not isinstance(gp, GaussianProcess):
            raise TypeError(f"gp must be a GaussianProcess, got {type(gp).__name__}.")
        self._filter = AdaptiveFilter.of(gp, learner)
        has_start = self._filter.info.structure.has_start
        self._clock = Clock.opened(gp.start if has_start else None, self._filter.dtype)

    @property
    def model(self) -> GaussianProcess:
        """The model, with the parameters learnt so far."""
        return self._filter.model

    def _step(self, dynamics: Dynamics, point: StreamRow) -> tuple[Self, Prediction, Scalar]:
        adaptive_filter, result = self._filter.step(dynamics, point)
        stream = eqx.tree_at(lambda each: each._filter, self, adaptive_filter)
        return stream, Prediction(result.mean, result.variance), result.log_density

    def _forecast(self, dynamics: Dynamics, point: StreamRow, noise: bool) -> Prediction:
        return self._filter.forecast(dynamics, point, noise)
