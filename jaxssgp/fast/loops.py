"""What runs a pass over a whole series, a chunk at a time."""

import abc
import dataclasses
from typing import NamedTuple, Self

import jax
from jaxtyping import PyTree

from . import adjoint, filtering, smoothing
from .blocks import BLOCKS
from .passes import BackwardPass, ForwardPass, Passes
from .plan import Path
from .sizes import Sizes
from .steps import Belief, Message
from .system import Rows, System

ROWS = Passes(
    advance=filtering.advance,
    summarise=filtering.summarise,
    score=filtering.score,
    adjoint=adjoint.adjoint,
    marginals=smoothing.marginals,
)


class Forward(NamedTuple):
    totals: PyTree
    outputs: PyTree


class Backward(NamedTuple):
    message: Message
    """From all the rows, at the start."""
    totals: PyTree
    outputs: PyTree
    last: Belief | None = None
    """The state after the last row, if the runner has it at hand."""


@dataclasses.dataclass(frozen=True)
class Runner(abc.ABC):
    """A way to run a pass over a whole series, of at least one row."""

    path: Path
    sizes: Sizes

    @property
    def passes(self) -> Passes:
        return BLOCKS if self.path.block else ROWS

    def under_vmap(self, members: int) -> Self:
        return dataclasses.replace(self, sizes=Sizes(self.sizes.cpu, self.sizes.batch * members))

    @abc.abstractmethod
    def forward(self, visit: ForwardPass, system: System, rows: Rows) -> Forward:
        """The summed totals and the joined outputs of the pass `visit`, run on each chunk."""

    @abc.abstractmethod
    def backward(self, visit: BackwardPass, system: System, rows: Rows) -> Backward:
        """Filter forward over all the rows, and then run the pass back over them."""


def summed(totals: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.sum(0), totals)
