"""A stream's gate: it sets a spike aside, and takes a run of them for a new level."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .. import fields
from ..models.results import Prediction
from ..statespace.steps import Scalar

RUN_FOR_A_SHIFT = 3


class GatedPrediction(Prediction):
    """What a stream with a gate predicts for the points that it is given."""

    _outlier: Bool[Array, "*n"]

    @property
    def outlier(self) -> Bool[Array, "*n"]:
        """Whether each y lay outside the gate."""
        return self._outlier


class Gate(NamedTuple):
    limit: Scalar
    """In standard deviations."""
    run: Scalar
    """How many points in a row lay outside it on one side; negative if below."""
    run_error: Scalar
    """The sum of their errors."""
    shift: Scalar
    """What all the shifts so far have added to the level."""

    @staticmethod
    def of(limit: float, dtype: np.dtype) -> "Gate":
        value = fields.as_parameter(limit)
        fields.check_value("gate", fields.Rule("positive", True, 0), value)
        return Gate(*(jnp.array(x, dtype) for x in (value, 0, 0, 0)))

    def judged(self, y: Scalar, forecast: Prediction) -> tuple["Gate", Scalar, Bool[Array, ""]]:
        """The gate after y; what the filter is to see, perhaps NaN; and whether y was outside."""
        error = y - forecast.mean
        outside = error**2 > self.limit**2 * forecast.variance
        side = jnp.where(outside, jnp.sign(error), 0)
        carries_on = jnp.isnan(y) | (side * self.run > 0)
        run = jnp.where(carries_on, self.run, 0) + side
        run_error = jnp.where(carries_on, self.run_error, 0) + jnp.where(outside, error, 0)
        shifts = jnp.abs(run) >= RUN_FOR_A_SHIFT
        shift = self.shift + jnp.where(shifts, run_error / RUN_FOR_A_SHIFT, 0)
        gate = Gate(self.limit, jnp.where(shifts, 0, run), jnp.where(shifts, 0, run_error), shift)
        return gate, jnp.where(outside & ~shifts, jnp.nan, y - shift), outside
