"""What a fit tries before it stops.

Far from the data's scale the objective is flat in a parameter's logarithm, so a small slope there
proves nothing. Such a parameter is tried at a few values nearer to that scale, one parameter at a
time, and a careless start is followed by a fresh one. A trial that gains begins a new descent.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .coordinates import Mask, Position, ScaleRanges
from .descent import NO_GAIN, Record
from .line_search import Flag, Point, Scalar

Descend = Callable[[Record, Position, Scalar], Record]
"""Descend from a position, if the objective there is below a bar."""
Trials = Bool[Array, "5 p"]
# A rise this large shows that the data do tell the parameter's value.
_CLEAR_RISE = 3.0


class Restarts(NamedTuple):
    """The trials that are left, around a point of rest."""

    rest: Point
    targets: Float[Array, "5 p"]
    pending: Trials
    fresh_unused: Flag
    fresh_pending: Flag


def _around(xp: ModuleType, ranges: ScaleRanges, record: Record, fresh_unused: Flag) -> Restarts:
    """The first rung follows the slope to where a gain would show. The rest are the chart's."""
    rest = record.here
    x = record.here.position
    slope = record.here.gradient
    below = x < ranges.low
    above = x > ranges.high
    rises = slope <= 0
    distance = xp.clip(-xp.log(10 * abs(slope)), 1, xp.where(ranges.unknown, 4, 60).astype(x.dtype))
    first = x + xp.where(rises, distance, -distance)
    first = xp.where(below, xp.minimum(first, ranges.low + 1), first)
    first = xp.where(above, xp.maximum(first, ranges.high - 1), first)
    inward = xp.where(below | above, (below == rises) & (slope != 0), ranges.unknown)
    rungs = xp.where(above[None], ranges.rungs[::-1], ranges.rungs)
    useful = (abs(rungs - x[None]) > 0.5) & ~(ranges.variances & above)[None]
    suspect = (below | above | ranges.unknown) & record.movable & record.at_rest
    pending = xp.concatenate([inward[None], useful]) & suspect[None]
    again = fresh_unused & record.at_rest & (ranges.careless | ranges.collapsed(x))
    return Restarts(rest, xp.concatenate([first[None], rungs]), pending, fresh_unused, again)


def _first(xp: ModuleType, flags: Mask) -> Mask:
    return flags & (xp.arange(len(flags)) == xp.argmax(flags))


def explore(
    xp: ModuleType,
    descend: Descend,
    ranges: ScaleRanges,
    record: Record,
    count: Scalar,
    *,
    fresh: bool,
) -> Record:
    """Descend from the start, and then from each trial that gains. `fresh` allows a new start."""

    def turn(state: tuple[Record, Restarts]) -> tuple[Record, Restarts]:
        old, restarts = state
        rest = restarts.rest
        probing = restarts.pending.any()
        starts = old.steps == 0
        entry = _first(xp, restarts.pending.any(0))
        trial = _first(xp, (restarts.pending & entry[None]).any(1))[:, None] & entry[None]
        probe = xp.where(entry, xp.where(trial, restarts.targets, 0).sum(0), rest.position)
        position = xp.where(probing | starts, probe, ranges.fresh)
        bar = xp.where(starts | ranges.collapsed(rest.position), xp.inf, old.history[0])
        bar = xp.where(probing, rest.value - 0.1 * NO_GAIN - 2 * rest.rounding(count), bar)
        new = descend(old, position, bar.astype(position.dtype))

        # The rungs of an unknown parameter are guesses, so a bad one says nothing of the next.
        told = (new.here.value > rest.value + _CLEAR_RISE) & (~ranges.unknown | trial[0])
        refused = restarts._replace(
            pending=restarts.pending & ~trial & ~(entry & told)[None],
            fresh_unused=restarts.fresh_unused & (probing | starts),
            fresh_pending=restarts.fresh_pending & probing,
        )
        onward = _around(xp, ranges, new, refused.fresh_unused)
        return new, jax.tree.map(lambda *x: xp.where(new.steps > old.steps, *x), onward, refused)

    def goes_on(state: tuple[Record, Restarts]) -> Flag:
        steps = state[0].steps
        restarts = state[1]
        left = restarts.pending.any() | restarts.fresh_pending
        return (steps == 0) | (left & (steps < len(record.history)))

    targets = xp.zeros((5, len(ranges.low)), ranges.low.dtype)
    state = (
        record,
        Restarts(record.here, targets, targets > 0, xp.asarray(fresh), xp.asarray(False)),
    )
    if xp is not np:
        return lax.while_loop(goes_on, turn, state)[0]
    while goes_on(state):
        state = turn(state)
    return state[0]
