"""Mean functions. A model's mean may also be None, a number, or any callable of one time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from . import fields
from .series import Times, read_moment
from .series.dates import as_calendar_array

__all__ = ["Linear"]


class Linear(fields.Module):
    """intercept + slope·(t − origin).

    Args:
        intercept, slope: scalars, fitted as "mean.intercept" and "mean.slope".
        origin: a constant time, which may be a datetime. One near the data keeps the intercept
            and the slope from being strongly correlated.
    """

    intercept: fields.Number = fields.scalar("real")
    slope: fields.Number = fields.scalar("real")
    origin: fields.Number = fields.scalar("constant")
    _rounded_off: fields.Number = fields.scalar("constant", repr=False)
    _date: Any = eqx.field(static=True, repr=False)  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(self, intercept: ArrayLike, slope: ArrayLike, *, origin: Any = 0.0) -> None:
        self.intercept, self.slope = intercept, slope
        self.origin, self._rounded_off = _two_parts(read_moment(origin, "D", "origin"))
        calendar = (
            None
            if isinstance(origin, Times) or fields.is_traced(origin)
            else as_calendar_array(origin, "origin")
        )
        self._date = (
            None if calendar is None else (calendar.astype(np.int64).item(), calendar.dtype.str)
        )

    def __check_init__(self) -> None:
        fields.check(self)

    def __call__(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self.intercept + self.slope * ((jnp.asarray(t) - self.origin) - self._rounded_off)


def _two_parts(moment: Times) -> tuple[Array, Array]:
    first, second = moment.widened(2, moment.value.dtype).parts[:2]
    return fields.as_parameter(first), fields.as_parameter(second)


def read_mean(mean: Any, time_unit: str) -> Any:
    """A user's mean as a pytree of arrays."""
    if isinstance(mean, Linear) and mean._date is not None:
        # Only the model knows the unit that a date counts in.
        origin, rounded_off = _two_parts(read_moment(np.array(*mean._date), time_unit, "origin"))
        mean = fields.altered(mean, origin=origin, _rounded_off=rounded_off, _date=None)
    if mean is None or callable(mean):
        return fields.hide_static(mean)
    number = fields.as_parameter(mean)
    if not fields.is_float_array(number) or number.ndim:
        raise TypeError(
            "mean must be None, one number, or a function from one time to one value, got "
            f"{mean!r}. Subtract a known array of values from y instead."
        )
    fields.check_value("mean", fields.Rule("real"), number)
    return number


def evaluate(
    mean: Any,
    times: Times,
    dtype: Any,
    derivative: int = 0,
    wanted: Bool[Array, " n"] | None = None,
) -> Float[Array, " #n"]:
    """The mean, or one of its derivatives, at finite times; a scalar if it is constant.

    A row that is not `wanted` gets any value, and cannot make a gradient NaN.
    """
    if not callable(mean):
        return jnp.asarray(0 if mean is None or derivative else mean, dtype)
    if isinstance(mean, Linear):
        elapsed = (times - Times((mean.origin, mean._rounded_off))).astype(dtype)
        intercept, slope = mean.intercept.astype(dtype), mean.slope.astype(dtype)
        return [intercept + slope * elapsed, slope, 0 * slope][min(derivative, 2)]
    if wanted is not None:
        times, any_wanted = times.where(wanted, times[jnp.argmax(wanted)]), wanted.any()
        mean, times = jax.tree.map(
            lambda x: (
                jnp.where(any_wanted, x, lax.stop_gradient(x)) if fields.is_float_array(x) else x
            ),
            (mean, times),
        )
        return jnp.where(wanted, evaluate(mean, times, dtype, derivative), 0)
    user_function = fields.reveal_static(mean)

    def function(t: Array) -> Array:
        value = jnp.asarray(user_function(t))
        if value.size != 1:
            raise ValueError(f"mean must give one value for one time, got shape {value.shape}.")
        return value.reshape(()).astype(dtype)

    differentiated = function
    for _ in range(derivative):
        differentiated = jax.grad(differentiated)
    return jax.vmap(differentiated)(jnp.asarray(times.value)).astype(dtype)
