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
"""Descend from a position, if the objective there beats a given value."""
# A rise this large shows that the data do tell the parameter's value.
_CLEAR_RISE = 3.0


class Restarts(NamedTuple):
    """The trials that are left, around a point of rest."""

    rest: Point
    targets: Float[Array, "5 p"]
    """For each entry, a step down its slope and then its four candidates."""
    pending: Bool[Array, "5 p"]
    fresh_unused: Flag
    fresh_pending: Flag


def _around(xp: ModuleType, ranges: ScaleRanges, record: Record, fresh_unused: Flag) -> Restarts:
    """The trials worth making from where a descent has ended."""
    rest = record.here
    x = rest.position
    slope = rest.gradient
    below = x < ranges.low
    above = x > ranges.high
    rises = slope <= 0
    # The first trial follows the slope, which grows exponentially, to where a gain would show.
    farthest = xp.where(ranges.unknown, 4, 60).astype(x.dtype)
    distance = xp.clip(-xp.log(10 * abs(slope)), 1, farthest)
    first = x + xp.where(rises, distance, -distance)
    first = xp.where(below, xp.minimum(first, ranges.low + 1), first)
    first = xp.where(above, xp.maximum(first, ranges.high - 1), first)
    inward = xp.where(below | above, (below == rises) & (slope != 0), ranges.unknown)
    candidates = xp.where(above[None], ranges.candidates[::-1], ranges.candidates)
    useful = (abs(candidates - x[None]) > 0.5) & ~(ranges.variances & above)[None]
    suspect = (below | above | ranges.unknown) & record.movable & record.at_rest
    pending = xp.concatenate([inward[None], useful]) & suspect[None]
    again = fresh_unused & record.at_rest & (ranges.careless | ranges.collapsed(x))
    targets = xp.concatenate([first[None], candidates])
    return Restarts(rest, targets, pending, fresh_unused, again)


def _first(xp: ModuleType, flags: Mask) -> Mask:
    return flags & (xp.arange(len(flags)) == xp.argmax(flags))


def explore(
    xp: ModuleType,
    descend: Descend,
    ranges: ScaleRanges,
    record: Record,
    observations: Scalar,
    *,
    fresh: bool,
) -> Record:
    """Descend from the start, and then from each trial that gains. `fresh` allows a new start."""

    def turn(state: tuple[Record, Restarts]) -> tuple[Record, Restarts]:
        old, restarts = state
        rest = restarts.rest
        trying = restarts.pending.any()
        starts = old.steps == 0
        entry = _first(xp, restarts.pending.any(0))
        trial = _first(xp, (restarts.pending & entry[None]).any(1))[:, None] & entry[None]
        moved = xp.where(entry, xp.where(trial, restarts.targets, 0).sum(0), rest.position)
        position = xp.where(trying | starts, moved, ranges.fresh)
        must_beat = xp.where(starts | ranges.collapsed(rest.position), xp.inf, old.history[0])
        must_beat = xp.where(
            trying, rest.value - 0.1 * NO_GAIN - 2 * rest.rounding(observations), must_beat
        )
        new = descend(old, position, must_beat.astype(position.dtype))

        # An unknown parameter's candidates are guesses, so a bad one says nothing of the next.
        told = (new.here.value > rest.value + _CLEAR_RISE) & (~ranges.unknown | trial[0])
        refused = restarts._replace(
            pending=restarts.pending & ~trial & ~(entry & told)[None],
            fresh_unused=restarts.fresh_unused & (trying | starts),
            fresh_pending=restarts.fresh_pending & trying,
        )
        onward = _around(xp, ranges, new, refused.fresh_unused)
        return new, jax.tree.map(lambda *x: xp.where(new.steps > old.steps, *x), onward, refused)

    def goes_on(state: tuple[Record, Restarts]) -> Flag:
        latest, restarts = state
        left = restarts.pending.any() | restarts.fresh_pending
        return (latest.steps == 0) | (left & (latest.steps < len(record.history)))

    targets = xp.zeros((5, len(ranges.low)), ranges.low.dtype)
    no_trials = Restarts(record.here, targets, targets > 0, xp.asarray(fresh), xp.asarray(False))
    state = (record, no_trials)
    if xp is not np:
        return lax.while_loop(goes_on, turn, state)[0]
    while goes_on(state):
        state = turn(state)
    return state[0]
