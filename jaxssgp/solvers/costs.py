"""Whether a concrete call repays the compilation of a tuned path.

The times are modelled from the work, never measured, so a script takes the same paths each time it
runs. `python -m benchmarks plans` prints the measured ones beside them.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable

from ..planning import Request

PASSES_FOR_A_VALUE = 0.4
PASSES_OF_A_FIT = 60


@dataclasses.dataclass
class _Account:
    """What the plain filter has spent on calls that one tuned program would have served."""

    seconds: float = 0.0
    calls: int = 0


@functools.lru_cache(maxsize=1024)
def _account_of(program: Hashable) -> _Account:
    return _Account()


def forget() -> None:
    """Start as a new process does."""
    _account_of.cache_clear()


def plain_seconds(request: Request, passes: float) -> float:
    """For so many passes forward and back, on two cores."""
    size = request.structure.state_dim
    each = 3e-3 + request.rows * 1e-6 * (2 + 0.035 * size**2 + 2e-4 * size**3)
    return each * passes * max(request.structure.passes, 1)


def repays(request: Request, passes: float, seconds_to_compile: float) -> bool:
    """Whether this call and those like it that are yet to come would take longer than compiling.

    The more often a call has been made, the likelier it is to stand in a loop.
    """
    account = _account_of(request.program)
    to_come = account.seconds * min(max(account.calls / 4, 1), 4)
    return plain_seconds(request, passes) + to_come >= seconds_to_compile


def charge(request: Request, passes: float, *, tuned: bool) -> None:
    """Record some passes. Once a tuned path has been compiled, it costs nothing more."""
    account = _account_of(request.program)
    account.seconds += math.inf if tuned else plain_seconds(request, passes)
    account.calls += 1
