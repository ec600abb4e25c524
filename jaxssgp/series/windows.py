"""The order in which a filter meets rows that are shifted in time, or are averages over windows.

An average makes two events. At the first its window opens, in a slot of the state that is free.
At the second it closes, and the row observes that slot.
"""

import heapq
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._xla.batching import if_any
from ..fields import default_float
from .table import inverse_of
from .times import Times


class Windows(NamedTuple):
    """How the events use the slots."""

    open: Float[Array, "events slots"]
    """1 for each slot that integrates during the step up to the event."""
    weights: Float[Array, "events slots+1"]
    """Each event's weights on (x, z₁, …): 1 on x, or 1/length on its window's integral."""


class Events(NamedTuple):
    times: Times
    """In order, with any NaN last."""
    source: Int[Array, " events"]
    """The row that each belongs to."""
    places: Int[Array, " n"]
    """The event at which each row is observed."""
    earliest: Times
    windows: Windows | None = None
    fits: Bool[Array, ""] | bool = True
    """Whether there were enough slots."""

    def spread(self, y: Float[Array, " n"]) -> Float[Array, " events"]:
        """The rows' values at their own events, and NaN at the openings."""
        own = self.places[self.source] == jnp.arange(len(self.source))
        return jnp.where(own, y[self.source], jnp.nan)


def margin() -> float:
    """The share of a window cut from each end, so that rounding cannot make neighbours overlap."""
    return max(1e-11, 8 * float(np.finfo(default_float()).eps))


def _ordering(times: Times) -> Int[Array, " n"]:
    """`Times.ordering`, which skips the sort if the times are in order."""

    def unmoved(times: Times) -> Array:
        return jnp.arange(len(times), dtype=jnp.int32)

    times = lax.stop_gradient(times.map(jnp.asarray))
    return if_any(~times.is_ordered(), Times.ordering, unmoved, times)


def events_of(centres: Times, durations: Float[Array, " n"] | None, slots: int) -> Events:
    """With no slots, every row must be an instant. A row with no centre comes last."""
    if durations is None or not slots:
        order = _ordering(centres)
        fits = durations is None or ~(durations > 0).any()
        return Events(centres[order], order, inverse_of(order), centres[order[0]], None, fits)
    half = durations * (0.5 - margin())
    opens = centres.shifted(-half)
    closes = centres.shifted(half)
    both = jax.tree.map(lambda a, b: jnp.stack([a, b], axis=1).reshape(-1), opens, closes)
    order = _ordering(both)
    lengths = closes - opens
    rank = inverse_of(order)
    source = order // 2
    is_window = lengths > 0
    # 1 where a window opens, −1 where one closes, and 0 at an instant.
    change = jnp.where(is_window[source], 1 - 2 * (order % 2), 0)
    slot = _slots_of(change, source, rank[::2], is_window, slots)
    in_slot = jnp.where(slot[source][:, None] == jnp.arange(slots)[None, :], change[:, None], 0)
    counts = jnp.cumsum(in_slot, axis=0, dtype=jnp.int32)
    share = jnp.where(is_window, 1 / jnp.where(is_window, lengths, 1), 1)[source]
    weights = jnp.concatenate([change[:, None] >= 0, in_slot < 0], axis=1) * share[:, None]
    windows = Windows((counts - in_slot).astype(weights.dtype), weights)
    earliest = opens[source[0]].shifted(-2 * margin() * durations[source[0]])
    return Events(both[order], source, rank[1::2], earliest, windows, counts.max() <= 1)


def interleaved(data: Times, others: Times, *, ordered: bool) -> Events:
    """`events_of` for ordered instants followed by some others, which spares sorting them all."""
    count = len(data) + len(others)
    order = jnp.arange(len(others), dtype=jnp.int32) if ordered else _ordering(others)
    earlier = jax.vmap(data.count_up_to)(others[order])
    earlier = jnp.where(jnp.isnan(others.value[order]), len(data), earlier)
    places = earlier + jnp.arange(len(others), dtype=jnp.int32)
    # Where one of the others stands, its index among all the rows; elsewhere 0.
    own = jnp.zeros(count, jnp.int32).at[places].set(len(data) + order, indices_are_sorted=True)
    rest = jnp.arange(count, dtype=jnp.int32) - jnp.cumsum(own > 0, dtype=jnp.int32)
    source = jnp.where(own > 0, own, rest)
    times = data.followed_by(others)[source]
    return Events(times, source, inverse_of(source), times[0])


def _slots_of(
    change: Int[Array, " events"],
    source: Int[Array, " events"],
    opening: Int[Array, " n"],
    is_window: Bool[Array, " n"],
    slots: int,
) -> Int[Array, " n"]:
    """The first windows take the fresh slots, and each later one the slot that was freed first."""
    rows = jnp.arange(len(opening), dtype=jnp.int32)
    if slots == 1:
        return 0 * rows
    opened = jnp.cumsum(change == 1, dtype=jnp.int32) - 1
    closed = jnp.cumsum(change == -1, dtype=jnp.int32) - 1
    closers = rows.at[jnp.where(change < 0, closed, len(rows))].set(source, mode="drop")
    turn = opened[opening]
    earlier = jnp.where(is_window & (turn >= slots), closers[jnp.maximum(turn - slots, 0)], rows)
    # Each round doubles how far back a window looks, so the depth is logarithmic.
    first = lax.fori_loop(0, len(rows).bit_length(), lambda _, index: index[index], earlier)
    return jnp.minimum(turn[first], slots - 1)


def _ranks(centres: Times, durations: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that are windows, and where each opens and closes among all those events."""
    (rows,) = np.nonzero((durations > 0) & np.isfinite(durations) & np.isfinite(centres.value))
    half = durations[rows] * (0.5 - margin() / 2)
    ends = (centres[rows].shifted(sign * half) for sign in (-1, 1))
    order = jax.tree.map(lambda *parts: np.concatenate(parts), *ends).ordering()
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rows, rank[: len(rows)], rank[len(rows) :]


def most_open(centres: Times, durations: np.ndarray) -> int:
    """How many slots concrete windows need. It cuts less than `events_of`, so is never short."""
    _, opens, _ = _ranks(centres, durations)
    # If opening i is event r, then i + 1 windows have opened and r − i have closed.
    return int((2 * np.arange(len(opens)) + 1 - np.sort(opens)).max(initial=0))


def disjoint_groups(centres: Times, durations: np.ndarray) -> list[np.ndarray]:
    """The fewest groups of concrete rows within which no windows overlap."""
    rows, opens, closes = _ranks(centres, durations)
    group = np.zeros(len(durations), int)
    busy = list[tuple[int, int]]()
    for i in np.argsort(opens).tolist():
        one_is_free = busy and busy[0][0] < opens[i]
        number = heapq.heappop(busy)[1] if one_is_free else len(busy)
        heapq.heappush(busy, (int(closes[i]), number))
        group[rows[i]] = number
    return [np.nonzero(group == number)[0] for number in range(max(len(busy), 1))]
