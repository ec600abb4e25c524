"""A stream for a model of your own."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array

from .. import fields, precision
from .._xla.flat import Flat, Layout, Numbers
from .._xla.tracing import is_tracing
from ..compiling import is_debugging
from ..dynamics.dynamics import Dynamics
from ..kalman.steps import Scalar
from ..models.base import ready
from ..models.exact import GaussianProcess
from ..models.results import Prediction
from ..series import Table, Times
from ..series.placement import is_traced_or_split
from .adaptive_filter import AdaptiveFilter
from .base import Online, take_rows, warn_of_intervals
from .clock import NUMBERS_KIND, UNKNOWN_KIND, Clock
from .gate import Gate, GatedPrediction, output_of
from .learner import Learner
from .step import StreamRow

_PLAIN_TYPES = frozenset({float, int, np.float32, np.float64, np.int32, np.int64})


class Parts(NamedTuple):
    gate: Gate | None
    filter: AdaptiveFilter
    clock: Clock
    """It is last, so that the score ends the vector of all the parts."""


class Stream(Online):
    """The Kalman filter, one point at a time, in constant time and memory.

    Its structure is fixed when it is built, so a fresh one can be the carry of `lax.scan`.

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

    _parts: Flat
    """Of `Parts`."""

    def __init__(
        self, gp: GaussianProcess, learner: Learner | None = None, *, gate: float | None = None
    ) -> None:
        if not isinstance(gp, GaussianProcess):
            raise TypeError(f"gp must be a GaussianProcess, got {type(gp).__name__}.")
        self._parts = _opened(gp, learner, gate, grows=True)

    @property
    def _gate(self) -> Gate | None:
        return self._parts.tree.gate

    @property
    def _filter(self) -> AdaptiveFilter:
        return self._parts.tree.filter

    @property
    def _clock(self) -> Clock:
        return self._parts.tree.clock

    @property
    def model(self) -> GaussianProcess:
        """The model, with the parameters learnt so far."""
        return self._filter.model

    def _with_parts(self, clock: Clock, adaptive_filter: AdaptiveFilter) -> Self:
        return changed(self, clock=clock, filter=adaptive_filter)

    def _update_quickly(self, t: Any, y: Any, yerr: Any) -> tuple[Self, Prediction] | None:
        """One point of plain numbers, with all the parts in one vector."""
        row = _plain_row(t, y, yerr)
        if row is None or is_tracing() or is_debugging() or type(self) is not Stream:
            return None
        finish = None if precision.is_on() else precision.as_numpy
        with contextlib.nullcontext() if finish is None else jax.enable_x64(True):
            parts = _joined(self._parts)
            if parts.layout is None:
                return None
            vector, prediction = _step_for(parts.layout)(parts.vector, row)
        score, _, values, outside = np.asarray(vector)[-4:].tolist()
        # The general path says what is wrong.
        if math.isnan(score):
            return None
        warn_of_intervals(values, outside, 1)
        prediction = prediction if finish is None else jax.tree.map(np.asarray, prediction)
        return _stream_of(Flat.joined(parts.layout, vector, finish)), prediction

    def _step(self, dynamics: Dynamics, point: StreamRow) -> tuple[Self, Prediction, Scalar]:
        if self._gate is None:
            adaptive_filter, result = self._filter.step(dynamics, point)
            stream = changed(self, filter=adaptive_filter)
            return stream, Prediction(result.mean, result.variance), result.log_density
        forecast = self._forecast(dynamics, point, noise=True)
        output = output_of(self.model, point.inputs)
        gate, y, outside = self._gate.judged(output, point.y, forecast)
        adaptive_filter, result = self._filter.step(dynamics, point._replace(y=y))
        stream = changed(self, filter=adaptive_filter, gate=gate)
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


@precision.in_float64
def _opened(
    gp: GaussianProcess, learner: Learner | None, gate: float | None, *, grows: bool
) -> Flat:
    gp = ready(gp) if grows else precision.current(gp)
    adaptive_filter = AdaptiveFilter.of(gp, learner)
    dtype = adaptive_filter.dtype
    start = gp.start if adaptive_filter.info.structure.has_start else None
    own_gate = None if gate is None else Gate.of(gate, gp, dtype)
    return Flat(Parts(own_gate, adaptive_filter, Clock.opened(start, dtype)))


def reopened(gp: GaussianProcess, learner: Learner | None) -> Stream:
    """A fresh stream whose state has the size that the model had when it was saved."""
    return _stream_of(_opened(gp, learner, None, grows=False))


def _stream_of(parts: Flat) -> Any:
    stream = object.__new__(Stream)
    object.__setattr__(stream, "_parts", parts)
    return stream


def changed(stream: Stream, **parts: Any) -> Any:
    """With other values for some of its `Parts`."""
    return fields.altered(stream, _parts=Flat(stream._parts.tree._replace(**parts)))


def _plain_row(t: Any, y: Any, yerr: Any) -> np.ndarray | None:
    """t, y and yerr; None unless they are numbers that need no reading."""
    numbers = t, y, 0.0 if yerr is None else yerr
    if not _PLAIN_TYPES.issuperset(map(type, numbers)) or not abs(t) < 2**53:
        return None
    return np.array(numbers, np.float64)


def _joined(parts: Flat) -> Flat:
    """The parts in one vector, if they are those of one stream that takes plain numbers."""
    if parts.layout is not None:
        return parts
    tree = precision.current(parts.tree)
    info = tree.filter.info
    if info.has_users_code or info.structure.specs or any(map(_is_placed, jax.tree.leaves(tree))):
        return parts
    if tree.filter.dtype != np.float64 or tree.clock.kind.tolist() not in (
        UNKNOWN_KIND,
        NUMBERS_KIND,
    ):
        return parts
    layout = Layout(tree)
    return Flat.joined(layout, layout.join(tree, np))


def _is_placed(leaf: object) -> bool:
    """Whether it is traced, or must stay on the devices where it is."""
    return is_traced_or_split(leaf) or getattr(leaf, "committed", False)


@functools.lru_cache(maxsize=64)
def _step_for(layout: Layout) -> Callable[[Any, np.ndarray], tuple[Numbers, Prediction]]:
    """From a stream's vector and a plain row, to the next vector and the prediction."""

    @jax.jit
    def take_point(vector: Array, row: Array) -> tuple[Numbers, Prediction]:
        stream = _stream_of(Flat(layout.split(vector)))
        time, y, yerr = row[:, None]
        table = Table(Times.from_parts((time,), dated=False), y, yerr)
        stream, prediction = take_rows(stream, table, kind=NUMBERS_KIND, scalar=True)
        return layout.join(stream), prediction

    return take_point


def gate_of(stream: Stream) -> Gate | None:
    return stream._gate
