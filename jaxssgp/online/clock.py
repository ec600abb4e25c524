"""A stream's clock and its running score."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import fields, tracers
from ..kalman.steps import Scalar
from ..series import Inputs, Times, first_row
from ..series.clocks import check_same_kind, check_zones
from ..series.dates import SCALES, Zone, on_scale
from ..series.times import most_parts
from .step import StreamRow

KINDS: tuple[tuple[bool | None, Zone | None], ...] = (
    (None, None),
    (False, None),
    (True, "UTC"),
    (True, "other"),
    (True, "none"),
    *((True, scale) for scale in SCALES),
)
"""Whether times came as datetimes, and with what zone. Saved files hold an index into this."""
UNKNOWN_KIND = KINDS.index((None, None))
NUMBERS_KIND = KINDS.index((False, None))
UTC_KIND = KINDS.index((True, "UTC"))


class Clock(NamedTuple):
    first: Times
    """The time of the first row; NaN until it comes."""
    last: Times
    """The time of the state; NaN until a row comes, unless the model has a start."""
    kind: Int[Array, ""] | Any
    """An index into `KINDS`."""
    score: Float[Array, " 4"] | Any
    """The log likelihood and the rounding error of its compensated sum; then how many values
    there have been, and how many of them lay outside their 95% intervals.

    It is the last field, since a stream reads it from the end of its one vector."""

    @staticmethod
    def opened(start: Times | None, dtype: np.dtype) -> "Clock":
        never = Times.from_parts((np.array(np.nan),))
        kind = UNKNOWN_KIND if start is None or not start.dated else kind_of(start)
        last = _stored(never if start is None else start)
        clock = Clock(_stored(never), last, np.array(kind, np.int32), np.zeros(4, dtype))
        with tracers.quiet_about_nans():
            return jax.tree.map(lambda leaf: jnp.array(leaf, copy=True), clock)

    def arrival(
        self, time: Times, y: Scalar, extra_noise: Scalar, inputs: Inputs
    ) -> tuple[StreamRow, Bool[Array, ""]]:
        """The row, and whether its time is allowed. If not, the row stays at the last time."""
        dt = jnp.where(jnp.isnan(self.last.value), 0, time - self.last).astype(y.dtype)
        allowed = jnp.isfinite(time.value) & ~time.precedes(self.last)
        moves = allowed & (dt >= 0)
        time = _stored(time).where(moves, self.last.map(jnp.nan_to_num))
        first = jnp.isnan(self.first.value)
        return StreamRow(time, jnp.where(moves, dt, 0), y, extra_noise, inputs, first), allowed

    def scored(self, density: Scalar, squared_error: Scalar) -> "Clock":
        """`squared_error` is in units of the predicted variance, and NaN for a missing value."""
        total = self.score[0]
        rest = self.score[1] + density
        new = total + rest
        rounding = jnp.where(jnp.isfinite(new), (total - new) + rest, 0)
        values = self.score[2] + (squared_error >= 0)
        outside = self.score[3] + (squared_error > 1.96**2)
        return self._replace(score=jnp.stack([new, rounding, values, outside]))

    def on_own_scale(self, t: Any) -> Any:
        """An astropy `Time`, converted to the time scale that the stream has had."""
        if not hasattr(t, "jd2") or tracers.is_traced(self.kind) or self.kind.ndim:
            return t
        return on_scale(t, KINDS[np.asarray(self.kind).item()][1])

    def check(self, times: Times, time_unit: str, *, in_order: bool) -> None:
        """Refuse concrete times that the stream has passed."""
        if times.on_device or tracers.is_traced(self.kind):
            return
        if self.kind.ndim:
            raise ValueError("This is a batch of streams; call its methods inside jax.vmap.")
        # `np.asarray` reads a device's scalar several times faster than `int` and `float` do.
        dated, zone = KINDS[np.asarray(self.kind).item()]
        check_same_kind(dated, times, "the stream's times")
        check_zones(zone, times, "the stream's times")
        if len(times) == 1 and float(times.value[0]) > np.asarray(self.last.value).item():
            return
        times = times[np.isfinite(times.value)]
        last = self.last.map(np.asarray)
        early = np.asarray(times.precedes(last))
        if in_order and len(times) > 1:
            early[1:] |= times[1:] - times[:-1] < 0
        if early.any():
            row = first_row(early)
            previous = times[row - 1] if in_order and row else last
            time = times[row].shown(times.dated, time_unit)
            latest = previous.shown(times.dated, time_unit)
            raise ValueError(
                f"The time {time} is before the stream's last time or its start, "
                f"{latest}. A stream only goes forward: sort the points, or use "
                "GaussianProcess.condition to look back."
            )


def kind_of(times: Times) -> int:
    return KINDS.index((True, times.zone or "UTC") if times.dated else (times.dated, None))


def _stored(times: Times) -> Times:
    """The times in one fixed form, so that a stream's structure never changes."""
    return Times.from_parts(times.widened(most_parts(), fields.default_float()).parts)
