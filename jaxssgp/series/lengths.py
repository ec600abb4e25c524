"""Standard lengths. Concrete data are padded to one, so that a new length needs no new program."""

import bisect

Lengths = tuple[int, ...]
# A wider state's rows cost so much that it takes the finest lengths.
_WIDE_STATE = 64


def _growing(*first: int, steps_to_double: int) -> Lengths:
    later = (first[-1] * 2 ** (i / steps_to_double) for i in range(1, 18 * steps_to_double))
    return (*first, *(round(length / 64) * 64 for length in later))


COARSE = _growing(2400, 9600, 28800, 65536, steps_to_double=3)
"""For loops that stop at the true length, where padding costs next to nothing."""
FINE = _growing(256, 1024, 2048, 4096, 8192, 16384, steps_to_double=8)
"""For work that is done on every row, padded or not: at most 9% more for a long series."""
FINEST = _growing(32, 256, 512, 1024, steps_to_double=4)
"""For results that grow with the square of the length, or of a wide state."""


def standard_length(length: int, lengths: Lengths, state_dim: int = 1) -> int:
    lengths = FINEST if state_dim > _WIDE_STATE else lengths
    place = bisect.bisect_left(lengths, length)
    return lengths[place] if place < len(lengths) else length
