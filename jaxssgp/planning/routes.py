"""How a posterior answers at new times."""

from typing import Literal

import numpy as np

Route = Literal["instants", "windows"]
# A call costs about 0.3 ms for the shorter batch, so a few dozen are quicker than compiling.
_SHORT_BATCH, _LONG_BATCH = 2**11, 2**16


def route_of(durations: np.ndarray | None) -> Route:
    """From the queries' durations, or None if they are traced.

    "instants" starts from the states that were kept nearest to each query. "windows" smooths the
    data again with the queries among them, since an average needs an integral in the state.
    """
    return "windows" if durations is None or (durations > 0).any() else "instants"


def queries_at_once(count: int) -> int:
    """Concrete queries go in batches of one length, so that any number of them share a program."""
    return _SHORT_BATCH if count <= _LONG_BATCH else _LONG_BATCH
