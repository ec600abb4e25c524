"""How a solver cuts up its work, once the platform and any batch under `vmap` are known."""

import dataclasses
import math
from typing import NamedTuple

from .plan import WIDEST_NARROW_STATE

_NUMBERS_IN_CACHE = 2**16
_NUMBERS_AT_ONCE = 2**22
# From this many series under `vmap`, short chunks keep their transitions in the cache.
_LARGE_BATCH = 8
# A lane's step is about three launches, and a round of joins about five, at 4 µs each.
_SHORTEST_LANE, _LONGEST_LANE = 8, 256
_WIDEST_ROW_AT_A_TIME = 32
LANE_CHUNK = 8
# How many lanes fill the device. Joining them costs log₂ of this many joins for each.
_LANES_ON_A_CPU, _LANES_ON_AN_ACCELERATOR, _LANES_OF_BLOCKS = 2**5, 2**17, 2**12
# A join of dense states takes about 60 operations on so many numbers, each a launch's worth.
_NUMBERS_IN_JOINS, _FEWEST_DENSE_LANES = 2**19, 2**11
# Beyond this many numbers, the lanes' stored states take turns, in a few groups.
_NUMBERS_IN_LANES, _MOST_GROUPS = 2**25, 16


class Lanes(NamedTuple):
    length: int
    count: int
    groups: int


@dataclasses.dataclass(frozen=True)
class Sizes:
    cpu: bool
    batch: int

    def chunk_length(self, state_dim: int, rows: int, *, padded: bool) -> int:
        """The rows whose transitions the sequential solver builds at once."""
        numbers = state_dim**2
        many = self.batch >= _LARGE_BATCH
        # A short series does better as one chunk, which spares a loop and its compilation.
        most = _NUMBERS_IN_CACHE // (self.batch if many else 4)
        if not padded and rows <= min(most // numbers, 4000):
            return rows
        if many:
            # A wide state takes longer chunks, since one is stored before each.
            return 8 if numbers <= 64 else 24
        # Padding is skipped a chunk at a time, and a wide state's rows cost more than a chunk does.
        longest = 480 if rows > 4096 else 120 if numbers <= 16 else 30
        # With twice as many numbers in a chunk, 12 or 16 states take four times as long.
        return min(max(_NUMBERS_IN_CACHE // 2 // numbers, 32), longest)

    def lane_chunk_length(self, state_dim: int) -> int:
        """A row at a time compiles least, but it stores more states, and a CPU runs it slowly."""
        widest = WIDEST_NARROW_STATE if self.cpu else _WIDEST_ROW_AT_A_TIME
        return 1 if state_dim <= widest else LANE_CHUNK

    def stores(self, rows: int, state_dim: int, covariances: bool) -> bool:
        """Whether a backward pass keeps what it needs of each row, and does not filter again."""
        numbers = rows * self.batch * state_dim
        if not covariances:
            return numbers <= _NUMBERS_AT_ONCE // 4
        # Beyond the cache, writing them takes as long as filtering again.
        return state_dim <= WIDEST_NARROW_STATE and numbers * state_dim <= _NUMBERS_IN_CACHE

    def lanes(self, state_dim: int, rows: int, chunk: int, block: int) -> Lanes:
        """Each is a whole number of chunks, before each of which a state is stored."""
        target = _LANES_ON_A_CPU if self.cpu else _LANES_ON_AN_ACCELERATOR
        if block:
            target = min(target, _LANES_OF_BLOCKS)
        elif state_dim > WIDEST_NARROW_STATE:
            target = min(target, max(_NUMBERS_IN_JOINS // state_dim**2, _FEWEST_DENSE_LANES))
        longest = _LONGEST_LANE * max(block, 1)
        length = min(max(rows * self.batch / target, _SHORTEST_LANE), longest, rows)
        length = chunk * math.ceil(length / chunk)
        stored = rows * self.batch * state_dim * (state_dim + 3) // (2 * chunk)
        groups = min(math.ceil(stored / _NUMBERS_IN_LANES), _MOST_GROUPS, math.ceil(rows / length))
        return Lanes(length, groups * math.ceil(rows / length / groups), groups)
