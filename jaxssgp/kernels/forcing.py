"""A known input to a linear SDE, which moves only the mean of its state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import fields, tracers
from .._linalg.products import matmul
from .._linalg.trees import folding
from ..dynamics.discretisation import GeneralSubsystem
from ..series import Times, first_row, read_queries
from ..series.columns import read_numbers
from ..series.rounding import trusted
from ..series.times import Origin


class Forcing(NamedTuple):
    """Each row of values holds from its time to the next, and the last for ever."""

    times: Times
    values: Float[Array, "m k"]


def read_forcing(forcing: Any) -> Forcing | None:
    if forcing is None:
        return None
    if not isinstance(forcing, tuple | list) or len(forcing) != 2:
        raise TypeError(f"forcing must be a pair (times, values), got {forcing!r}.")
    given = forcing[0]
    unit = given._origin.unit if isinstance(given, Times) else None
    times = trusted(read_queries(given, unit or "D", "forcing's times"), "forcing's times")
    if times._origin.unit is not None:
        raise TypeError(
            "A kernel does not know the model's time_unit, so give forcing's dates as "
            "ssgp.Times(dates, time_unit=...), with the model's unit."
        )
    values = fields.as_parameter(read_numbers(forcing[1], "forcing's values"))
    if values.ndim != 2 or len(values) != len(times) or not len(times):
        raise ValueError(
            f"forcing's values must have shape (times, inputs) = ({len(times)}, k), with at least "
            f"one time; got {values.shape}."
        )
    fields.check_value("forcing's values", fields.Rule("real"), values)
    if not times.on_device and (early := times[1:] - times[:-1] < 0).any():
        raise ValueError(
            f"forcing's times must be in order, but row {first_row(early) + 1} is not."
        )
    # The unit stays with them, for the model to check.
    times = Times.from_parts(map(fields.as_parameter, times.parts), times.dated, Origin(unit=unit))
    return Forcing(times, values)


def state_mean(
    F: Float[Array, "d d"], B: Float[Array, "d k"], forcing: Forcing, time: Times
) -> Float[Array, " d"]:
    """The solution of x′ = Fx + Bu at one time, from x = 0 before the input begins."""
    size, dtype = len(F), B.dtype
    # While u holds still, (x, u) follows one linear equation.
    joint = jnp.pad(jnp.hstack([F.astype(dtype), B]), [(0, B.shape[1]), (0, 0)])
    zero = jnp.zeros_like(joint)
    subsystem = GeneralSubsystem.of(joint, zero[:, :1], zero[:1, :1], zero[:1], zero)

    def flow(dt: Array) -> Float[Array, "d d+k"]:
        A, _ = subsystem.transition(tracers.nan_unless(dt, dt >= 0).astype(dtype))
        return (A * subsystem.scales[:, None] / subsystem.scales[None])[:size]

    def advance(x: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(piece[0], jnp.concatenate([x, piece[1]])), x

    times, values = forcing.times.map(jnp.asarray), jnp.asarray(forcing.values, dtype)
    lengths = times[np.minimum(np.arange(len(times)) + 1, len(times) - 1)] - times
    _, starts = folding(advance, jnp.zeros(size, dtype), (jax.vmap(flow)(lengths), values))
    count = times.count_up_to(time)
    last = jnp.maximum(count - 1, 0)
    x, _ = advance(starts[last], (flow(jnp.where(count > 0, time - times[last], 0)), values[last]))
    return x
