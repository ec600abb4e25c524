"""The two pieces of `autofit`'s model that users do not build themselves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import fields
from ..kernels import Regression
from ..rowvalues import Row, RowValue
from ..series import ColumnSpec, Inputs, Times


def _on_device(times: Times) -> Times:
    return times.map(fields.as_parameter)


class Shifts(RowValue):
    """`level`, less each of the `sizes` before its own time in `times`.

    It is a row value, since a plain function would see the times rounded to float32.
    """

    level: fields.Number = fields.scalar("real")
    sizes: Float[Array | np.ndarray, " k"] = fields.vector("real")
    times: Times = fields.field("constant", converter=_on_device)

    def __check_init__(self) -> None:
        for name, value in ("level", self.level), ("sizes", self.sizes):
            fields.check_value(f"The mean's {name}", fields.Rule("real"), value)

    def __call__(self, t: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        return self._at(Row(Times((jnp.asarray(t),)), Inputs()))

    def _column_specs(self) -> list[ColumnSpec]:
        return []

    def _at(self, row: Row) -> Array:
        before = (row.time.precedes(self.times[i]) for i in range(len(self.times)))
        pairs = zip(before, self.sizes, strict=True)
        return self.level - sum(jnp.where(flag, size, 0) for flag, size in pairs)


class CentredRegression(Regression):
    """A regression on centred columns, since a large offset would cancel against an intercept."""

    centres: Float[Array | np.ndarray, " k"] = fields.vector("constant")

    def __init__(self, columns: Any, variance: Any, centres: Any, name: str | None = None) -> None:
        super().__init__(columns, variance, name=name)
        self.centres = centres

    def _observation(self, row: Row) -> Float[Array, " d"]:
        entries = jnp.stack([row.inputs.numbers[column] for column in self.columns])
        return (entries - self.centres).astype(self.variance.dtype)
