"""Whether float32 has rounded away digits that matter, as it does beside a large offset."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import tracers
from .._linalg.trees import namespace
from .times import Times, alike

Flag = Bool[Array, ""] | np.bool
_SHORT_STEP = 16
"""In roundings. A step shorter than this may be off by over 6%."""
COARSEST = 1 / 8
"""Times that float32 holds no finer than this, as it holds Julian dates, are never trusted."""
_ROWS_TO_TELL_EXACT = 8


def _extent(values: Float[Array, " n"]) -> tuple[Any, Any]:
    """The range of the finite values, and the largest in size."""
    xp = namespace(values)
    finite = xp.isfinite(values)
    low = xp.where(finite, values, np.inf).min(initial=np.inf)
    high = xp.where(finite, values, -np.inf).max(initial=-np.inf)
    return high - low, xp.where(finite, abs(values), 0).max(initial=0)


def _times_lost(t: Float[Array, " m"], data: Float[Array, " n"]) -> Flag:
    """Whether `t` seem rounded, and by so much as to blur the times `data`."""
    xp = namespace(t, data)
    span, size = _extent(data)
    rounding = xp.spacing(size)
    steps = abs(data[1:] - data[:-1])
    moving = (steps > 0).sum()
    short = ((steps > 0) & (steps < _SHORT_STEP * rounding)).sum()
    # The second test also sees rows that come in no order.
    crowded = (4 * short > moving) | (span < 4 * rounding * moving)
    # Times that leave the last bit unused, as whole numbers do, were not rounded.
    evidence = t if len(t) >= _ROWS_TO_TELL_EXACT else xp.concatenate([t, data])
    halves = evidence / (2 * rounding)
    rounded = (abs(halves - xp.round(halves)) > 0).any() | (span == 0)
    far_from_0 = (size > 2 * span) & (xp.isfinite(data).sum() > 1)
    return far_from_0 & rounded & (crowded | (rounding >= COARSEST))


_traced_times_lost = jax.jit(_times_lost)


def times_lost(t: Any, data: Any = None) -> Flag:
    """For the leading parts of some times, beside the data's; by default they are the data."""
    both = [x.astype(np.float32).reshape(-1) for x in (t, t if data is None else data)]
    if not all(isinstance(x, np.ndarray) for x in both):
        return _traced_times_lost(*jax.lax.stop_gradient(both))
    with np.errstate(all="ignore"):
        return _times_lost(*both)


def trusted(times: Times, name: str = "t", beside: Any = None) -> Times:
    """Times fit to use. If float32 has blurred them, they are NaN if traced, and else refused.

    `beside` are the data's times, rounded, if these are not the data's.
    """
    if not times.rounded:
        return times
    lost = times_lost(times.value, beside)
    if tracers.is_traced(lost):
        return tracers.nan_unless(times, ~lost)
    if lost:
        size = np.float32(_extent(times.value)[1])
        raise ValueError(
            f"{name} is in float32, which rounds times near {size:.7g} to steps of "
            f"{np.spacing(size):.2g}, and so has lost digits that matter. Give the times from "
            "their source as a NumPy float64 array, or under jit and vmap as ssgp.Times(t); or "
            "subtract the first time before they are rounded."
        )
    return times


def values_lost(y: Float[Array, " n"] | Any, noise: Float[Array, ""] | Any) -> Flag:
    """Whether float32 blurs y, beside its range and its noise variance, or cannot square it."""
    xp = namespace(y, noise)
    span, size = _extent(y)
    scale = xp.maximum(xp.sqrt(noise), 1e-3 * span)
    blurred = (xp.spacing(size) > 0.1 * scale) & (scale > 0) & (xp.isfinite(y).sum() > 2)
    return blurred | too_small_to_square(y, noise)


def is_blurred(y: Float[Array, "*n"], variance: Float[Array, "*n"]) -> Bool[Array, "*n"]:
    """Whether float32 rounds each y by over a third of its predictive deviation."""
    rounding = namespace(y, variance).spacing(abs(y).astype(np.float32))
    return (rounding * rounding > 0.1 * variance) & (variance > 0)


def too_small_to_square(y: Float[Array, " n"], noise: Float[Array, ""]) -> Flag:
    _, size = _extent(y)
    return (size > 0) & (size < 1e-16) & (noise < 1e-32)


def check_column(values: np.ndarray, name: str) -> None:
    """Refuse a column on the host that is about to be rounded to float32, if that would blur it."""
    for column in values.reshape(len(values), -1).T if values.ndim and values.size else ():
        with np.errstate(all="ignore"):
            finite = column[np.isfinite(column)].astype(np.float64)
            lost = finite.size and np.ptp(finite - finite.astype(np.float32)) / np.ptp(finite)
        if lost > 0.01:
            raise ValueError(
                f"{name} varies so little beside its size that float32, which this call is in, "
                "would round much of that away. Subtract a constant from it, give y as a NumPy "
                "array outside jit, or turn on jax_enable_x64."
            )


def not_before(times: Times, start: Times | None) -> Times:
    """Times from float32, with the start itself in place of any that is only the start, rounded."""
    if not times.rounded or start is None or times.on_device or start.on_device:
        return times
    own, first = alike(times, start.map(np.asarray))
    at_start = own.value == np.float32(first.value)
    if not (at_start & own.precedes(first)).any():
        return times
    parts = (np.where(at_start, a, b) for a, b in zip(first.parts, own.parts, strict=True))
    return Times.from_parts(parts, times.dated)
