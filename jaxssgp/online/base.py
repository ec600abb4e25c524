"""What a stream and a forecaster share: a clock, a running score, and their two methods."""

import abc
import functools
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .. import fields
from ..models.exact import GaussianProcess
from ..models.parameters import as_table
from ..models.results import Prediction
from ..series import Series, Times, first_row, read_queries
from ..series.observations import read_unordered
from ..series.times import check_same_kind, most_parts
from ..solvers.base import map_in_batches
from ..solvers.fusion import fused
from ..statespace.dynamics import Dynamics
from ..statespace.special import shared
from .step import Point, Scalar, choose
from .tracker import Tracker

_KINDS = (None, False, True)
_QUERIES_AT_ONCE = 1024


class Ledger(NamedTuple):
    first: Times
    """The time of the first row; NaN until it comes."""
    last: Times
    """The time of the state; NaN until a row comes, unless the model has a start."""
    kind: Int[Array, ""]
    """Whether times came as datetimes, as an index into `_KINDS`."""
    score: Float[Array, " 2"]
    """The log likelihood, and what adding it up has rounded off."""

    @staticmethod
    def opened(start: Times | None, dtype: Any) -> "Ledger":
        never = _stored(Times((jnp.asarray(jnp.nan, fields.default_float()),)))
        kind = jnp.asarray(
            _KINDS.index(True if start is not None and start.dated else None), jnp.int32
        )
        return Ledger(never, never if start is None else _stored(start), kind, jnp.zeros(2, dtype))

    def point(self, time: Times, y: Scalar, extra_noise: Scalar) -> tuple[Point, Bool[Array, ""]]:
        """The row as a `Point` with harmless values, and whether its time was allowed."""
        dt = jnp.where(jnp.isnan(self.last.value), 0, time - self.last).astype(y.dtype)
        allowed = jnp.isfinite(time.value) & ~time.precedes(self.last)
        moves = allowed & (dt >= 0)
        time = _stored(time).where(moves, self.last.map(jnp.nan_to_num))
        first = jnp.isnan(self.first.value)
        return Point(time, jnp.where(moves, dt, 0), y, extra_noise, first), allowed

    def scored(self, density: Scalar) -> "Ledger":
        total, rest = self.score[0], self.score[1] + density
        new = total + rest
        return self._replace(
            score=jnp.stack([new, jnp.where(jnp.isfinite(new), (total - new) + rest, 0)])
        )


def _stored(times: Times) -> Times:
    return Times(times.widened(most_parts(), fields.default_float()).parts)


class Online(fields.Module):
    """A filter that takes its rows as they come."""

    _ledger: eqx.AbstractVar[Ledger]
    _tracker: eqx.AbstractVar[Tracker]
    # Equinox wraps a method anew at each use, which would cost more than the update itself.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def model(self) -> GaussianProcess:
        """The model, with the parameters learnt so far."""

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The sum of the log predictive densities so far, a scalar."""
        return self._ledger.score[..., 0]

    def update(self, t: Any, y: Any, yerr: Any = None) -> tuple[Self, Prediction]:
        """Take one point, or an array of them in time order.

        Returns the new stream, and the prediction of each y, noise included, made before that y
        touched the state or the parameters. It has the shape of `t`: () or (n,).
        """
        series = read_unordered(t, y, yerr, self._tracker.model.time_unit, self._tracker.dtype)
        _check(self, series.times, in_order=True)
        stream, prediction = _update(self, series, np.ndim(t) == 0)
        if series.checked and not fields.is_traced(prediction.mean):
            _check_result(self._ledger, stream._ledger)
        return stream, prediction

    def predict(self, t: Any, *, noise: bool = False) -> Prediction:
        """The process, or with `noise=True` y, at or after the last time; in the shape of `t`."""
        queries = read_queries(t, self._tracker.model.time_unit)
        _check(self, queries, in_order=False)
        return _predict(self, queries, bool(noise), np.ndim(t) == 0)

    def __repr__(self) -> str:
        shown = {"log likelihood": self.log_likelihood} | self.model._shown()
        return f"{type(self).__name__}\n{as_table(shown)}"

    @abc.abstractmethod
    def _step(self, dynamics: Dynamics, point: Point) -> tuple[Self, Prediction, Scalar]:
        """The stream after a point, with the prediction of its y and the log density."""

    @abc.abstractmethod
    def _forecast(self, dynamics: Dynamics, point: Point, noise: bool) -> Prediction: ...


def _check(stream: Online, times: Times, *, in_order: bool) -> None:
    ledger = stream._ledger
    if times.on_device or fields.is_traced(ledger.kind):
        return
    if ledger.kind.ndim:
        raise ValueError("This is a batch of streams; call its methods inside jax.vmap.")
    # `np.asarray` reads a device's scalar several times faster than `int` and `float` do.
    check_same_kind(_KINDS[np.asarray(ledger.kind).item()], times, "the stream's times")
    if len(times) == 1 and float(times.value[0]) > np.asarray(ledger.last.value).item():
        return
    times, last = times[np.isfinite(times.value)], ledger.last.map(np.asarray)
    early = np.asarray(times.precedes(last))
    if in_order and len(times) > 1:
        early[1:] |= times[1:] - times[:-1] < 0
    if early.any():
        row = first_row(early)
        time, latest = (
            moment.shown(times.dated, stream._tracker.model.time_unit)
            for moment in (times[row], times[row - 1] if in_order and row else last)
        )
        raise ValueError(
            f"The time {time} is before the stream's last time or its start, "
            f"{latest}. A stream only goes forward: sort the points, or use "
            "GaussianProcess.condition to look back."
        )


def _check_result(before: Ledger, after: Ledger) -> None:
    if math.isnan(np.asarray(after.score)[0]) and not np.isnan(before.score).any():
        raise ValueError(
            "The model cannot take this point: either it has no noise and a different value "
            "was already known at this time, or its mean or a parameter is not finite."
        )


def _shaped(prediction: Prediction, scalar: bool) -> Prediction:
    return jax.tree.map(lambda leaf: leaf[0], prediction) if scalar else prediction


@functools.partial(jax.jit, static_argnames="scalar")
def _update(stream: Online, series: Series, scalar: bool) -> tuple[Any, Prediction]:
    def step(dynamics: Dynamics | None, stream: Online, row: Any) -> tuple[Online, Prediction]:
        (time, y, yerr), ledger, tracker = row, stream._ledger, stream._tracker
        known = jnp.isfinite(yerr) & (yerr >= 0)
        point, timed = ledger.point(
            time, jnp.where(jnp.isinf(y), jnp.nan, y), jnp.where(known, yerr, 0) ** 2
        )
        padding = jnp.isnan(y) & ~jnp.isfinite(time.value)
        valid = (
            timed & (jnp.isnan(y) | (known & jnp.isfinite(y))) & fields.all_allowed(tracker.model)
        )
        # XLA would work these out again for every leaf of the stream.
        point, valid = point._replace(dt=shared(point.dt)), shared(valid.astype(y.dtype)) > 0
        new, prediction, density = stream._step(
            tracker.dynamics() if dynamics is None else dynamics, point
        )
        moved = ledger._replace(first=ledger.first.where(~point.first, point.time), last=point.time)
        new, ledger = choose(valid, (new, moved), (stream, ledger))
        ledger = ledger.scored(fields.poisoned(jnp.where(padding, 0, density), valid | padding))
        prediction = jax.tree.map(
            lambda x: jnp.where(padding, jnp.nan, x), fields.poisoned(prediction, valid | padding)
        )
        return eqx.tree_at(lambda each: each._ledger, new, ledger), prediction

    def loop(dynamics: Dynamics | None, stream: Online, rows: Any) -> Any:
        return lax.scan(functools.partial(step, dynamics), stream, rows)

    if series.times.dated is not None:
        kind = jnp.asarray(_KINDS.index(series.times.dated), jnp.int32)
        stream = eqx.tree_at(lambda each: each._ledger.kind, stream, kind)
    rows = (
        series.times,
        series.y,
        jnp.zeros_like(series.y) if series.yerr is None else series.yerr,
    )
    if stream._tracker.learner is None and len(series) > 1:
        stream, prediction = fused(loop, stream._tracker.dynamics(), stream, rows)
    else:
        stream, prediction = loop(None, stream, rows)
    return stream, _shaped(series.restore(prediction), scalar)


@functools.partial(jax.jit, static_argnames=("noise", "scalar"))
def _predict(stream: Online, queries: Times, noise: bool, scalar: bool) -> Prediction:
    tracker, ledger = stream._tracker, stream._ledger
    dynamics, zero = tracker.dynamics(), jnp.zeros((), tracker.dtype)
    if len(queries):
        # Before any row, a model with no start of its own starts at the first time asked of it.
        ledger = ledger._replace(
            last=ledger.last.where(~jnp.isnan(ledger.last.value), queries.earliest())
        )

    def one(time: Times) -> Prediction:
        point, allowed = ledger.point(time, zero + jnp.nan, zero)
        valid = allowed & fields.all_allowed(tracker.model)
        return fields.poisoned(stream._forecast(dynamics, point, noise), valid)

    return _shaped(map_in_batches(one, queries, _QUERIES_AT_ONCE), scalar)
