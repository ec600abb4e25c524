"""A stream's gate: it sets a spike aside, and takes a run of them for a new level."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import fields
from ..kalman.steps import Scalar
from ..models.base import Model
from ..models.results import Prediction
from ..models.structure import process_column_specs
from ..series.inputs import Inputs, Labels

RUN_FOR_A_SHIFT = 3
PerOutput = Float[Array, "*labels"]
Output = tuple[Int[Array, ""], ...]


class GatedPrediction(Prediction):
    """What a stream with a gate predicts for the points that it is given."""

    _outlier: Bool[Array, "*n"]

    @property
    def outlier(self) -> Bool[Array, "*n"]:
        """Whether each y lay outside the gate."""
        return self._outlier


class Gate(NamedTuple):
    """Each output has its own run and shift. The outputs are the labels that the process reads."""

    limit: Scalar
    """In standard deviations."""
    run: PerOutput
    """How many points in a row lay outside it on one side; negative if below."""
    run_error: PerOutput
    """The sum of their errors."""
    shift: PerOutput
    """What all the shifts so far have added to the level."""

    @staticmethod
    def of(limit: float, model: Model, dtype: np.dtype) -> "Gate":
        value = fields.as_parameter(limit)
        fields.check_value("gate", fields.Rule("positive", True, 0), value)
        shape = tuple(map(len, _labels_by_column(model).values()))
        return Gate(jnp.array(value, dtype), *(jnp.zeros(shape, dtype) for _ in range(3)))

    def judged(
        self, output: Output, y: Scalar, forecast: Prediction
    ) -> tuple["Gate", Scalar, Bool[Array, ""]]:
        """The gate after y; what the filter is to see, perhaps NaN; and whether y was outside."""
        error = y - forecast.mean
        largest_square = self.limit**2 * forecast.variance
        outside = error**2 > largest_square
        side = jnp.where(outside, jnp.sign(error), 0)
        carries_on = jnp.isnan(y) | (side * self.run[output] > 0)
        run = jnp.where(carries_on, self.run[output], 0) + side
        run_error = jnp.where(carries_on, self.run_error[output], 0) + jnp.where(outside, error, 0)
        shifts = jnp.abs(run) >= RUN_FOR_A_SHIFT
        size = run_error / RUN_FOR_A_SHIFT
        # If the run was uneven, only its last point shows the level that it came to.
        size = jnp.where((error - size) ** 2 > largest_square, error, size)
        shift = self.shift[output] + jnp.where(shifts, size, 0)
        gate = Gate(
            self.limit,
            self.run.at[output].set(jnp.where(shifts, 0, run)),
            self.run_error.at[output].set(jnp.where(shifts, 0, run_error)),
            self.shift.at[output].set(shift),
        )
        return gate, jnp.where(outside & ~shifts, jnp.nan, y - shift), outside


def _labels_by_column(model: Model) -> dict[str, Labels]:
    return {spec.column: spec.labels for spec in process_column_specs(model) if spec.labels}


def output_of(model: Model, inputs: Inputs) -> Output:
    """A row's index into the arrays of the model's gate."""
    return tuple(inputs.place(*pair) for pair in _labels_by_column(model).items())
