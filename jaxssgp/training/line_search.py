"""The weak Wolfe search of Lewis and Overton (2013), one trial at a time.

The fit's own loop drives it, and so holds one copy of the objective. The search that comes with
`optax.lbfgs` would compile three.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.trees import namespace

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
_MOST_TRIALS = 30
# The constants c₁ and c₂ of the Wolfe conditions.
_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9


class Point(NamedTuple):
    position: Float[Array, " p"]
    value: Scalar
    gradient: Float[Array, " p"]
    log_likelihood: Scalar
    pressure: Scalar
    """The steepest slope that a limit holds back, which `gradient` leaves out."""

    @staticmethod
    def within(
        position: Array, value: Scalar, likelihood: Scalar, slope: Array, low: Array, high: Array
    ) -> "Point":
        """The point, with the gradient projected onto the box from `low` to `high`."""
        xp = namespace(position, slope)
        pressed = ((position <= low) & (slope > 0)) | ((position >= high) & (slope < 0))
        pressure = xp.where(pressed, xp.abs(slope), 0).max()
        return Point(position, value, xp.where(pressed, 0 * slope, slope), likelihood, pressure)

    def rounding(self, count: Scalar) -> Scalar:
        """How far rounding could move the value, on `count` observations."""
        return 4 * float(jnp.finfo(count.dtype).eps) * (abs(self.value) + count)

    @property
    def finite(self) -> Flag:
        xp = namespace(self.value)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all()


class Line(NamedTuple):
    """The next trial is `stride` along `direction`. A good stride lies between the two limits."""

    direction: Float[Array, " p"]
    limits: Float[Array, " 2"]
    stride: Scalar
    trials: Int[Array, ""]

    @staticmethod
    def along(direction: Array, stride: Scalar | float = 1.0) -> "Line":
        xp = namespace(direction, stride)
        limits = xp.asarray([0, xp.inf], direction.dtype)
        return Line(direction, limits, xp.asarray(stride, direction.dtype), xp.zeros((), np.int32))

    def after(self, here: Point, trial: Point, rounding: Scalar) -> tuple[Flag, Flag, "Line"]:
        """Whether the trial is low enough, whether to stop at it, and the next trial if not."""
        xp = namespace(trial.value)
        slope = xp.sum(here.gradient * self.direction)
        new_slope = xp.sum(trial.gradient * self.direction)
        rise = trial.value - here.value
        expected = slope * self.stride
        # Where rounding hides the change in value, the slope still shows an overshoot.
        falls = rise <= _SUFFICIENT_DECREASE * expected
        falls |= (rise <= rounding) & (new_slope <= -slope)
        low = trial.finite & (slope < 0) & falls
        shortest = xp.where(low, self.stride, self.limits[0])
        longest = xp.where(low, self.limits[1], self.stride)
        # The minimum of the parabola through both points, as a share of the stride.
        vertex = xp.clip(xp.where(trial.finite, 0.5 * expected / (expected - rise), 0), 0.1, 0.5)
        between = xp.where(shortest > 0, 0.5 * (shortest + longest), vertex * self.stride)
        stride = xp.where(longest < xp.inf, between, 3 * self.stride)
        # This also gives up on a direction that is uphill or NaN.
        hopeless = ~low & ~(-expected >= 0.01 * rounding)
        stop = (low & (new_slope >= _CURVATURE * slope)) | hopeless | (self.trials >= _MOST_TRIALS)
        line = Line(self.direction, xp.stack([shortest, longest]), stride, self.trials + 1)
        return low, stop, line
