"""Mean functions. A model's mean may also be None, a row value, or any callable of one time."""

import functools
from collections.abc import Iterator
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from . import fields, precision, rowvalues, tracers
from .compiling import Use
from .printing import as_call
from .rowvalues import Row, RowValue
from .series import Times, read_moment
from .series.dates import Calendar, read_calendar
from .series.times import from_calendar
from .statics import reveal_static, with_own_arrays, with_traceable_floats

__all__ = ["Linear"]


class Linear(fields.HashedByValue):
    """intercept + slope·(t − origin).

    Args:
        intercept: the mean at `origin`, a scalar, fitted as "mean.intercept".
        slope: the change in one unit of time, a scalar, fitted as "mean.slope".
        origin: one constant time, which may be a datetime. One near the data keeps the intercept
            and the slope from being strongly correlated.
    """

    intercept: fields.Number = fields.scalar("real")
    slope: fields.Number = fields.scalar("real")
    origin: fields.Number = fields.scalar("constant")
    _rounded_off: fields.Number = fields.scalar("constant", repr=False)
    _date: tuple[int, float, bool] | None = eqx.field(static=True, repr=False)  # pyright: ignore

    def __init__(self, intercept: ArrayLike, slope: ArrayLike, *, origin: Any = 0.0) -> None:
        self.intercept = intercept
        self.slope = slope
        self.origin, self._rounded_off = _two_parts(read_moment(origin, "D", "origin"))
        plain = isinstance(origin, Times) or tracers.is_traced(origin)
        date = None if plain else read_calendar(origin, "origin")
        if date is None:
            self._date = None
        else:
            self._date = (date.seconds.item(), date.fraction.item(), date.dated)

    def __repr__(self) -> str:
        return as_call(self)

    def __check_init__(self) -> None:
        fields.check(self)

    @precision.follows("t")
    def __call__(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """Evaluate the line.

        Args:
            t: times as numbers, of any shape.

        Returns:
            The mean at each time, in the shape of `t`.
        """
        return self.intercept + self.slope * ((jnp.asarray(t) - self.origin) - self._rounded_off)


def origin_of(line: Linear) -> Times:
    return Times.from_parts((line.origin, line._rounded_off))


def _two_parts(moment: Times) -> tuple[Array, Array]:
    """With float64 off, the first is one that float32 holds, so that `jit` rounds off nothing."""
    first, second, *rest = moment.widened(2, moment.value.dtype).parts
    if rest and not moment.on_device:
        first, second = np.float64(first), np.float64(second) + np.float64(rest[0])
    return fields.as_parameter(first), fields.as_parameter(second)


def _is_plain_line(mean: object) -> TypeGuard[Linear]:
    """Whether it is a `Linear` whose formula no subclass has replaced."""
    return isinstance(mean, Linear) and fields.definer(type(mean), "__call__") is Linear


def read_mean(mean: Any, time_unit: str) -> Any:
    """A user's mean as a pytree of arrays, and of Python floats if they can be traced."""
    if isinstance(mean, Linear) and mean._date is not None:
        # Only the model knows the unit that a date counts in.
        seconds, fraction, dated = mean._date
        date = from_calendar(Calendar(np.array([seconds]), np.array([fraction]), dated), time_unit)
        origin, rounded_off = _two_parts(date[0])
        mean = fields.altered(mean, origin=origin, _rounded_off=rounded_off, _date=None)
    if callable(mean):
        return with_traceable_floats(
            with_own_arrays(mean), lambda x: reveal_static(x)(jnp.zeros(()))
        )
    value = rowvalues.as_row_value(mean)
    if value is None or isinstance(value, RowValue):
        return value
    if not fields.is_float_array(value) or value.ndim:
        raise TypeError(
            "mean must be None, one number, a row value, or a function from one time to one "
            f"value, got {mean!r}. For a known array, pass it in inputs and give its name here."
        )
    fields.check_value("mean", fields.Rule("real"), value)
    return value


def uses_of(mean: object) -> Iterator[Use]:
    if callable(mean) and not _is_plain_line(mean):
        yield Use(mean, (jax.ShapeDtypeStruct((), fields.default_float()),))


def _at(mean: Any, row: Row, dtype: DTypeLike, derivative: int) -> Array:
    if derivative:
        return rowvalues.time_derivative(lambda row: _at(mean, row, dtype, derivative - 1), row)
    if isinstance(mean, RowValue):
        return rowvalues.value_at(mean, row, dtype)
    value = jnp.asarray(reveal_static(mean)(row.time.value))
    if value.size != 1:
        raise ValueError(f"mean must give one value for one time, got shape {value.shape}.")
    return value.reshape(()).astype(dtype)


def evaluate(
    mean: Any, rows: Row, dtype: DTypeLike, wanted: Bool[Array, " n"], derivative: int = 0
) -> Float[Array, " #n"]:
    """The mean, or one of its derivatives in time; a scalar if it is constant.

    A row that is not `wanted`, or lacks an input, may get NaN but cannot make a gradient so.
    """
    if not callable(mean) and not isinstance(mean, RowValue):
        return jnp.asarray(0 if mean is None or derivative else mean, dtype)
    if _is_plain_line(mean):
        elapsed = jnp.where(wanted, rows.time - origin_of(mean), 0).astype(dtype)
        intercept = jnp.asarray(mean.intercept, dtype)
        slope = jnp.asarray(mean.slope, dtype)
        if derivative == 0:
            return intercept + slope * elapsed
        return slope if derivative == 1 else 0 * slope
    function = functools.partial(_at, dtype=dtype, derivative=derivative)
    values, known = rowvalues.over_rows(
        function, mean, rows, rowvalues.column_specs_of(mean), wanted
    )
    return jnp.where(known, values, jnp.nan)


def __dir__() -> list[str]:
    return __all__
