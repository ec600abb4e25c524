"""What a stream and a forecaster share: `update` and `predict`."""

import abc
import functools
import math
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .. import fields, precision, tracers
from .._linalg.trees import at, choose, map_in_batches, namespace
from .._xla.batching import masked_scan
from .._xla.hints import computed_once
from .._xla.native import native_call
from ..compiling import Use, compiled
from ..dynamics.dynamics import Dynamics
from ..kalman.steps import Scalar
from ..models import reading
from ..models.base import shown
from ..models.exact import GaussianProcess
from ..models.results import Prediction, labelled
from ..models.structure import process_column_specs, uses_of
from ..printing import as_table
from ..series import Table, alignment, lengths, padding, read_table
from ..series.rounding import is_blurred, not_before, too_small_to_square, trusted
from ..warning import warn
from .adaptive_filter import AdaptiveFilter
from .clock import UNKNOWN_KIND, UTC_KIND, Clock, kind_of
from .step import StreamRow

_QUERIES_AT_ONCE = 1024
_VALUES_TO_JUDGE_BY = 64


class Online(fields.Module):
    """A filter that takes its rows as they come."""

    _clock: eqx.AbstractVar[Clock]
    _filter: eqx.AbstractVar[AdaptiveFilter]
    # Equinox wraps a method anew at each use, which would cost more than the update itself.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def model(self) -> GaussianProcess:
        """The model, with the parameters learnt so far."""

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The sum of the log predictive densities so far, a scalar."""
        return self._clock.score[..., 0]

    def update(
        self, t: Any, y: Any, yerr: Any = None, *, inputs: Any = None
    ) -> tuple[Self, Prediction]:
        """Take one point, or n of them in time order.

        Args:
            t: the times, shape () or (n,); none before the stream's last.
            y: the values, in the shape of `t`; NaN where missing.
            yerr: each value's own error, as a standard deviation; a scalar or shape (n,).
            inputs: the columns that the model reads, by name, with one entry for each time.

        Returns:
            The new stream, and the prediction of each y, noise included, made before that y
                touched the state or the parameters. It has the shape of `t`.
        """
        if inputs is None and (found := self._update_quickly(t, y, yerr)):
            return found
        take = self._take_from_jax if isinstance(y, jax.Array) else self._take_from_host
        return take(t, y, yerr, inputs)

    @precision.in_float64
    def _take_from_host(self, *rows: Any) -> tuple[Self, Prediction]:
        stream = precision.current(self)
        narrow = stream._filter.dtype == np.float32 and not tracers.gives_traced(stream)
        return (precision.widened(stream) if narrow else stream)._take(*rows)

    @precision.follows_self
    def _take_from_jax(self, t: Any, y: Array, *rest: Any) -> tuple[Self, Prediction]:
        """The stream keeps its own type, so that it can be a carry and loses no digits."""
        stream, prediction = self._take(t, y, *rest)
        return stream, fields.cast(prediction, precision.type_of(y))  # pyright: ignore

    def _take(self, t: Any, y: Any, yerr: Any, inputs: Any) -> tuple[Self, Prediction]:
        adaptive_filter = self._filter
        scalar = isinstance(t, float) or np.ndim(t) == 0
        model = adaptive_filter.model
        structure = adaptive_filter.info.structure
        unit = model.time_unit
        given = self._clock.on_own_scale(t), y, yerr, inputs, structure.specs
        table = read_table(*given, time_unit=unit, dtype=adaptive_filter.dtype, units={})
        table = self._with_trusted_times(table)
        self._clock.check(table.times, unit, in_order=True)
        reading.check_forcing(structure, table.times)
        if structure.has_sites and isinstance(table.y, np.ndarray):
            reading.check_sites(model, table.inputs, ~np.isnan(table.y), "Observations")
        self._advise(table)
        kind = kind_of(table.times) if len(table) else UNKNOWN_KIND
        stream, prediction = _update(self, self._ready(table, scalar), kind=kind, scalar=scalar)
        if adaptive_filter.info.has_users_code:
            stream = jax.tree.structure(self).unflatten(stream)
        if table.checked and not tracers.is_traced(prediction.mean):
            _check_result(self._clock, stream._clock, len(table))
        prediction = prediction if scalar else padding.trimmed(prediction, len(table))
        return stream, labelled(prediction, alignment.labels_in(t=t, y=y))

    @precision.follows_self
    def predict(self, t: Any, *, inputs: Any = None, noise: bool = False) -> Prediction:
        """Forecast from the current state, which does not change.

        Args:
            t: the times, shape () or (m,); none before the stream's last.
            inputs: the columns that the model reads, by name, with one entry for each time.
            noise: whether to predict y, rather than the process.

        Returns:
            The prediction, in the shape of `t`.
        """
        model = self._filter.model
        info = self._filter.info
        scalar = np.ndim(t) == 0
        specs = info.structure.specs if noise else process_column_specs(model)
        table = reading.read_asked(
            model, self._clock.on_own_scale(t), inputs, specs, self._filter.dtype, {}
        )
        table = self._with_trusted_times(table)
        self._clock.check(table.times, model.time_unit, in_order=False)
        prediction = _predict(self, self._ready(table, scalar), noise=bool(noise), scalar=scalar)
        return labelled(padding.trimmed(prediction, len(table)), alignment.labels_in(t=t))

    def __repr__(self) -> str:
        summary = {"log likelihood": self.log_likelihood} | shown(self.model)
        return f"{type(self).__name__}\n{as_table(summary)}"

    def _with_trusted_times(self, table: Table) -> Table:
        """A lone time in float32 can be judged only beside the stream's first."""
        times = table.times
        if not times.rounded or not len(times):
            return table
        ends = self._clock.first.value, times.value[-1]
        times = trusted(times, beside=namespace(ends).stack(ends))
        return table.replace(times=not_before(times, self._clock.last))

    def _ready(self, table: Table, scalar: bool) -> Table:
        """The table as the compiled programs take it: with no zone, and padded unless scalar."""
        if (times := table.times.without_zone()) is not table.times:
            table = table.replace(times=times)
        if scalar:
            return table
        return reading.standardised(self._filter.model, table, lengths.FINE, self._clock)

    def _update_quickly(self, t: Any, y: Any, yerr: Any) -> tuple[Self, Prediction] | None:
        """What `update` returns, or None if that must take its general path."""

    def _with_parts(self, clock: Clock, adaptive_filter: AdaptiveFilter) -> Self:
        return fields.altered(self, _clock=clock, _filter=adaptive_filter)

    def _advise(self, table: Table) -> None:
        """Warn of anything amiss in rows that are about to be taken."""

    @abc.abstractmethod
    def _step(self, dynamics: Dynamics, point: StreamRow) -> tuple[Self, Prediction, Scalar]:
        """The stream after a point, with the prediction of its y and the log density."""

    @abc.abstractmethod
    def _forecast(self, dynamics: Dynamics, point: StreamRow, noise: bool) -> Prediction: ...


def parts_of(stream: Online) -> tuple[Clock, AdaptiveFilter]:
    return stream._clock, stream._filter


def with_parts(stream: Any, clock: Clock, adaptive_filter: AdaptiveFilter) -> Any:
    return stream._with_parts(clock, adaptive_filter)


def _check_result(before: Clock, after: Clock, count: int) -> None:
    score, _, values, outside = np.asarray(after.score).tolist()
    if math.isnan(score) and not np.isnan(before.score).any():
        raise ValueError(
            "The model cannot take this point: it has no noise and a different value "
            "was already known at this time, or its mean or a parameter is not finite, or y is in "
            "float32 and has lost digits that matter."
        )
    warn_of_intervals(values, outside, count)


def warn_of_intervals(values: float, outside: float, count: int) -> None:
    """If most of the values so far, of which `count` are new, lay outside their intervals."""
    # It is said again only when the number of values has doubled.
    doubled = int(values).bit_length() > int(max(values - count, 0)).bit_length()
    if values >= _VALUES_TO_JUDGE_BY and doubled and outside > values / 2:
        warn(
            f"This stream's 95% intervals have held only {1 - outside / values:.0%} of its "
            f"{values:.0f} values, so do not rely on them. Fit the model to the data first, or "
            "give the stream a learner."
        )


def _uses(stream: Online, table: Table) -> Iterable[Use]:
    adaptive_filter = stream._filter
    return uses_of(adaptive_filter.model, table) if adaptive_filter.info.has_users_code else ()


def _take_row(dynamics: Dynamics | None, stream: Online, row: Table) -> tuple[Online, Prediction]:
    """A row that is not valid changes nothing but the score, which it makes NaN."""
    clock, adaptive_filter = parts_of(stream)
    y = row.y
    yerr = jnp.zeros_like(y) if row.yerr is None else row.yerr
    valid_error = jnp.isfinite(yerr) & (yerr >= 0)
    safe_y = jnp.where(jnp.isinf(y), jnp.nan, y)
    extra_noise = jnp.where(valid_error, yerr, 0) ** 2
    point, valid_time = clock.arrival(row.times, safe_y, extra_noise, row.inputs)
    blank = jnp.isnan(y) & ~jnp.isfinite(row.times.value)
    valid_y = jnp.isnan(y) | (valid_error & jnp.isfinite(y))
    valid = valid_time & valid_y & fields.all_allowed(adaptive_filter.model)
    dt, valid = computed_once((point.dt, valid.astype(y.dtype)), derivative_too=False)
    point = point._replace(dt=dt)
    valid = valid > 0
    new, prediction, density = stream._step(dynamics or adaptive_filter.dynamics(), point)
    if y.dtype == np.float32:
        value, variance = lax.stop_gradient((y, prediction.variance))
        lost = is_blurred(value, variance) | too_small_to_square(value[None], variance)
        valid &= ~lost
        # The later points have lost the same digits, even where their intervals would hide it.
        state = tracers.nan_unless(adaptive_filter.state, ~lost)
        stream = with_parts(stream, clock, adaptive_filter._replace(state=state))
    moved = clock._replace(first=clock.first.where(~point.first, point.time), last=point.time)
    new, clock = choose(valid, (new, moved), (stream, clock))
    squared_error = (y - prediction.mean) ** 2 / prediction.variance
    density = tracers.nan_unless(jnp.where(blank, 0, density), valid | blank)
    clock = clock.scored(density, lax.stop_gradient(squared_error))
    prediction = tracers.nan_unless(prediction, valid | blank)
    moments = {
        name: jnp.where(blank, jnp.nan, getattr(prediction, name)) for name in ("mean", "variance")
    }
    prediction = fields.altered(prediction, **moments)
    return with_parts(new, clock, new._filter), prediction


def take_rows(
    stream: Online, table: Table, *, kind: int, scalar: bool
) -> tuple[PyTree, Prediction]:
    def loop(dynamics: Dynamics | None, stream: Online, table: Table) -> tuple[Online, Prediction]:
        rows = table.replace(places=None, unpadded=None)
        return masked_scan(functools.partial(_take_row, dynamics), stream, rows, table.unpadded)

    clock, adaptive_filter = parts_of(stream)
    if kind != UNKNOWN_KIND:
        clock = clock._replace(kind=jnp.where(clock.kind > UTC_KIND, clock.kind, kind))
        stream = with_parts(stream, clock, adaptive_filter)
    if adaptive_filter.learner is None and len(table) > 1:
        stream, prediction = native_call(loop, adaptive_filter.dynamics(), stream, table)
    else:
        stream, prediction = loop(None, stream, table)
    # A shared program would hand back its first caller's functions, so those stay outside.
    result = jax.tree.leaves(stream) if adaptive_filter.info.has_users_code else stream
    return result, at(prediction, 0) if scalar else prediction


_update = compiled(_uses)(take_rows)


@compiled(_uses)
def _predict(stream: Online, table: Table, *, noise: bool, scalar: bool) -> Prediction:
    clock, adaptive_filter = parts_of(stream)
    dynamics = adaptive_filter.dynamics()
    zero = jnp.zeros((), adaptive_filter.dtype)
    # Before any row, a model with no start of its own starts at the first time asked of it.
    last = clock.last.where(~jnp.isnan(clock.last.value), table.times.earliest())

    def predict_row(row: Table) -> Prediction:
        point, allowed = clock._replace(last=last).arrival(row.times, row.y, zero, row.inputs)
        is_padding = False if row.unpadded is None else ~row.unpadded
        valid = (allowed | is_padding) & fields.all_allowed(adaptive_filter.model)
        return tracers.nan_unless(stream._forecast(dynamics, point, noise), valid)

    prediction = map_in_batches(predict_row, table.replace(places=None), _QUERIES_AT_ONCE)
    return at(prediction, 0) if scalar else prediction
