"""A pass is the work on one chunk of rows. A `Runner` runs it over a whole series.

`filtering`, `adjoint` and `smoothing` have the passes that take one row at a time, and `blocks`
has those that take the chunk in one update.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import PyTree

from .steps import Belief, Message, Scalar
from .summaries import Summary
from .system import Rows, System
from .tiled_dynamics import TiledDynamics

ForwardPass = Callable[[System, Belief, Rows], tuple[Belief, PyTree, PyTree]]
"""From the state before a chunk to the state after it, totals to sum, and outputs for each row."""


class BackwardPass(NamedTuple):
    """Work that needs the later rows too, in two halves."""

    forward: Callable[[System, Belief, Rows], tuple[Belief, PyTree]]
    """From the state before the chunk, to the state after it and what the other half needs."""
    backward: Callable[[System, PyTree, Message, Rows], tuple[Message, PyTree, PyTree]]
    """From that and the later rows' message, to the message before the chunk, totals, outputs."""
    keeps_covariances: bool = True
    """Whether what the first half hands on is O(d²) numbers a row, and not O(d)."""
    to_store: Callable[[PyTree], PyTree] = lambda kept: kept
    """The part of it to store for a whole series. The other half then finds the rest again."""


class Gradient(NamedTuple):
    """The totals of the adjoint pass: the log likelihood, and its gradient in what rows share."""

    value: Scalar
    dynamics: TiledDynamics
    noise: Scalar


class Passes(NamedTuple):
    """One way to filter a chunk."""

    advance: Callable[[System, Belief, Rows], Belief]
    """The state after it."""
    summarise: Callable[[System, Summary, Rows], Summary]
    """A summary extended by it."""
    score: ForwardPass
    """Its total is the log likelihood."""
    adjoint: Callable[[tuple[str, ...]], BackwardPass]
    """Its totals are a `Gradient`, and its outputs the gradient in the named fields of the rows."""
    marginals: BackwardPass
    """Its total is the log likelihood, and its outputs are `smoothing.Terms`."""
