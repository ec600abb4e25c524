"""How a forecaster finds the units of its data, and what it does when they mislead it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..kalman.steps import Scalar
from ..models.results import Prediction
from .adaptive_filter import OUTLIER_LIMIT

_SCALE_MEMORY = 32
# So many increments in a row, each this far below the scale, show that a spike set it.
_CALM_RUN = 4
_CALM_FRACTION = 1 / 8
_EARLY_ROWS = 16
_STUCK_REPEATS = 24
_MOST_COUNTED_ROWS = 1000
# A point this many deviations off is a spike or a shift in level, and the next one tells which.
_SUSPECT = 8.0
Flag = Bool[Array, ""]


class Scaling(NamedTuple):
    """The model sees (y − offset)/scale, where both come from earlier points alone."""

    offset: Scalar
    """The first value, plus any shifts in level; NaN until it comes."""
    scale: Scalar
    """A running mean of the sizes of the increments that are not 0."""
    previous: Scalar
    increments: Scalar
    """How many increments the scale averages, up to `_SCALE_MEMORY`."""
    rows: Scalar
    """How many values have come, up to `_MOST_COUNTED_ROWS`."""
    repeats: Scalar
    """How many values in a row have equalled the one before."""
    calm: Scalar
    calm_total: Scalar
    """How many increments in a row have been far below the scale, and their sum."""
    suspect: Scalar
    """The last point's error in deviations, if it was set aside; otherwise 0."""

    @staticmethod
    def fresh(dtype: np.dtype) -> "Scaling":
        values = dict.fromkeys(Scaling._fields, 0.0)
        values.update(offset=math.nan, scale=1.0, previous=math.nan)
        return Scaling(**{name: np.array(x, dtype) for name, x in values.items()})  # pyright: ignore

    def after(self, y: Scalar, *, adapts: bool) -> tuple["Scaling", Flag]:
        """The scaling after y, and whether to restart there because an early spike set it."""
        size = jnp.abs(y - self.previous)
        missing = jnp.isnan(y)
        counts = (size > 0) & (adapts | (self.increments < 2))
        increments = self.increments + counts
        clipped = jnp.where(increments > 2, jnp.minimum(size, OUTLIER_LIMIT * self.scale), size)
        blended = self.scale + (clipped - self.scale) / jnp.minimum(increments, _SCALE_MEMORY)
        scale = jnp.where(counts, jnp.where(increments > 1, blended, size), self.scale)
        is_calm = (
            (size < _CALM_FRACTION * self.scale) & (self.increments > 0) & (self.rows < _EARLY_ROWS)
        )
        calm = jnp.where(size > 0, is_calm * (self.calm + 1), self.calm)
        calm_total = jnp.where(size > 0, is_calm * (self.calm_total + size), self.calm_total)
        restart = calm >= _CALM_RUN
        new = Scaling(
            offset=jnp.where(jnp.isnan(self.offset) | restart, y, self.offset),
            scale=jnp.where(restart, calm_total / _CALM_RUN, scale),
            previous=jnp.where(missing, self.previous, y),
            increments=jnp.where(restart, _CALM_RUN, jnp.minimum(increments, _SCALE_MEMORY)),
            rows=jnp.minimum(self.rows + ~missing, _MOST_COUNTED_ROWS),
            repeats=jnp.where(missing, self.repeats, (size == 0) * (self.repeats + 1)),
            calm=calm * ~restart,
            calm_total=calm_total * ~restart,
            suspect=self.suspect,
        )
        return new, restart

    def judged(self, y: Scalar, forecast: Prediction) -> tuple["Scaling", Flag]:
        """The scaling with any shift in level added to its offset, and whether to set y aside."""
        error = y - forecast.mean
        surprise = error / jnp.sqrt(forecast.variance)
        aside = (jnp.abs(surprise) > _SUSPECT) & (self.suspect == 0) & (self.rows > _EARLY_ROWS)
        shifts = surprise * jnp.sign(self.suspect) > _SUSPECT / 2
        suspect = jnp.where(jnp.isnan(y), self.suspect, jnp.where(aside, surprise, 0))
        offset = self.offset + jnp.where(shifts, error, 0)
        return self._replace(offset=offset, suspect=suspect), aside

    @property
    def stuck(self) -> Flag:
        """A sensor that is stuck has nothing to teach."""
        return self.repeats >= _STUCK_REPEATS

    def for_forecasts(self) -> "Scaling":
        """Until a series has moved, its own size is the only scale that there is."""
        still = (self.increments == 0) & (self.rows > 1) & (self.offset != 0)
        own = jnp.abs(self.offset) / jnp.maximum(self.rows, 1)
        return self._replace(scale=jnp.where(still, own, self.scale))

    def restored(self, prediction: Prediction) -> Prediction:
        mean = jnp.nan_to_num(self.offset) + self.scale * prediction.mean
        return Prediction(mean, self.scale**2 * prediction.variance)
