"""The pieces of `autofit`'s model that users do not build themselves."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import fields
from ..kernels import Regression
from ..kernels.regression import Timeless
from ..kernels.scales import Extent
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
        return self._at(Row(Times.from_parts((jnp.asarray(t),)), Inputs()))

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


class WallClock(RowValue):
    """The lag by which a row sees the process at its local time: `lags[i]` after i `times`."""

    times: Times = fields.field("constant", converter=_on_device)
    lags: Float[Array | np.ndarray, " k+1"] = fields.vector("constant")

    def _column_specs(self) -> list[ColumnSpec]:
        return []

    def _at(self, row: Row) -> Array:
        return _after(self.times, self.lags, row)


class Events(Timeless):
    """An effect for each event, which a row sees while the event holds.

    Row i of `holding` says which of them hold after i of the ordered `times`.
    """

    times: Times = fields.field("constant", converter=_on_device)
    holding: Float[Array | np.ndarray, "k+1 events"] = fields.field("constant")
    variance: Float[Array | np.ndarray, " events"] = fields.vector("positive")
    _is_timeless: ClassVar[bool] = False

    @property
    def state_dim(self) -> int:
        return self.holding.shape[-1]

    def _variances(self) -> Float[Array, " d"]:
        return jnp.asarray(self.variance)

    def _observation(self, row: Row) -> Float[Array, " d"]:
        return _after(self.times, self.holding, row).astype(self.variance.dtype)

    def _variance_per_unit(self, extent: Extent) -> dict[str, Array | float]:
        return {"variance": 1.0}


def _after(times: Times, values: Any, row: Row) -> Array:
    """The entry of `values` that holds at the row's time."""
    return jnp.asarray(values)[times.map(jnp.asarray).count_up_to(row.time)]
