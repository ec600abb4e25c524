"""Tuned paths for the likelihood, its gradient and the marginals. `kalman` needs none of them.

`plan` says which applies, and `solver` runs it. Each is several times as quick as the plain filter
once warm, and takes seconds longer to compile. Where one would lose digits, its log likelihood is
NaN, and a safer path or the plain filter answers in its place.

| word | meaning |
|---|---|
| tile | a slice of a vector or a matrix, held as an array of its own; in a small state, a scalar |
| narrow | a state of up to three entries |
| pass; chunk | work done on the rows in order; the rows that it takes at once |
| block | a chunk that is taken in one Kalman update. `BlockDiagonal`'s blocks are subsystems |
| lane; summary | a stretch that runs beside others; what lets it be joined to them |
| score | a log likelihood, and never its gradient |

Three wrappers from `_xla` change only how a function is compiled. On a first reading, take
`native_call(f, *x)` as `f(*x)`, and `computed_once(x)` and `computed_apart(x)` as `x`.
"""

from .plan import Path, verdicts
from .solver import TunedSolver

__all__ = ["Path", "TunedSolver", "verdicts"]
