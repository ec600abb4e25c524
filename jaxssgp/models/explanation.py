"""What `explain` returns."""

import dataclasses
import textwrap

from ..solvers.costs import PASSES_FOR_A_VALUE, PASSES_OF_A_FIT
from ..solvers.dispatch import reasons_for
from .reading import Data


@dataclasses.dataclass(frozen=True)
class Explanation:
    """How a fit of a model to some data would find its log likelihood.

    Attributes:
        method: a word for the algorithm. The words may change between releases.
        state_dim: the number of entries in the state.
        reasons: sentences that say why it is this one, and what rules out each quicker one.
    """

    method: str
    state_dim: int
    reasons: tuple[str, ...]

    def __repr__(self) -> str:
        options = {"width": 100, "initial_indent": "  - ", "subsequent_indent": "    "}
        lines = (textwrap.fill(reason, **options) for reason in self.reasons)
        return "\n".join([f'Method "{self.method}", with {self.state_dim} states', *lines])


def explanation_of(data: Data) -> Explanation:
    """For the device that holds the data, or else the one that JAX would use."""
    request, (plan, *_) = data.plans("likelihood", PASSES_OF_A_FIT)
    method, reasons = reasons_for(request, plan, PASSES_OF_A_FIT)
    _, (once, *_) = data.plans("likelihood", PASSES_FOR_A_VALUE)
    if plan.tuned and not once.tuned:
        reasons.append(
            "One `log_likelihood` would not repay compiling it, and takes the plain filter."
        )
    if len(data.table) > data.length:
        reasons.append(
            f"The rows are padded to {len(data.table):,}, so that like lengths share a program."
        )
    return Explanation(method, data.structure.state_dim, tuple(reasons))
