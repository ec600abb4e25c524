"""A vague or flat start, used up by the plain filter on the first rows, before a tuned path runs.

Those rows mostly determine the vague states, and the rest is then a problem with an ordinary start.
If they do not, the tuned path's own checks fail, and the plain filter takes the whole series.
"""

import dataclasses

from .._linalg.trees import at
from ..dynamics.process import Problem, series_of, to_textbook
from ..kalman import smoothing
from ..kalman.drivers import Scan
from .steps import Scalar


def filtered_first(problem: Problem, count: int) -> tuple[Scalar, Problem]:
    """The first rows' log likelihood, and the problem that starts from the state after them."""
    process = problem.process
    first = series_of(problem).first(count)
    value, state = smoothing.last_state(Scan(), first, to_textbook(process))
    dt, H, unpadded, y, extra = at(
        (process.dt, process.every_H(), process.unpadded, problem.y, problem.extra),
        slice(count, None),
    )
    rest = dataclasses.replace(process, dt=dt, H=H, unpadded=unpadded, initial=state, flat=None)
    return value, rest.observed(y, problem.noise, extra)
