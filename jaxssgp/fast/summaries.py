"""Summaries of runs of rows, and the associative rule that joins them.

This is the element of Särkkä and García-Fernández (2021), generalised: a run is filtered from
a nominal belief that need not be a point, so that it may hold exact observations.
"""

from typing import NamedTuple

from .block_diagonal import BlockDiagonal
from .solve import solve_shifted
from .steps import Belief, Innovation, Message, Scalar
from .tiles import Matrix, Vector


class Summary(NamedTuple):
    """A run that was filtered from a nominal belief: enough to filter it from any other."""

    end: Belief
    sensitivity: Matrix
    """Φ, the derivative of the mean of `end` with respect to the nominal mean."""
    message: Message
    """What the run says about its first state, referred to the nominal belief."""

    @staticmethod
    def empty(start: Belief) -> "Summary":
        identity = Matrix.identity(start.mean.partition, start.mean.parts[0].dtype)
        return Summary(start, identity, Message.empty(start))


def extend(
    summary: Summary, end: Belief, A: BlockDiagonal, H: Vector, y: Scalar, innovation: Innovation
) -> Summary:
    """Add one row, given what the filter made of it."""
    carried = A.left(summary.sensitivity)
    seen = carried.T.apply(H)
    weighted = seen * innovation.precision
    r, N = summary.message
    message = Message(
        r + weighted * (y - innovation.mean), N + weighted.outer(seen, symmetric=True)
    )
    return Summary(end, carried - innovation.gain.outer(seen), message)


def join(
    first: Summary, second: Summary, nominal: Belief, rounding: Vector, tolerance: Scalar | None
) -> Summary:
    """The summary of one run followed by another, which was filtered from `nominal`.

    `rounding` is the error in each variance of the state.
    """
    shift = first.end.mean - nominal.mean
    spread = first.end.covariance - nominal.covariance
    r, N = second.message
    sides = first.sensitivity, shift + spread.apply(r), spread
    carried, mean, covariance = solve_shifted(
        spread, N, *sides, tolerance=tolerance, rounding=rounding
    )
    onward = second.sensitivity
    end = Belief(
        second.end.mean + onward.apply(mean),
        second.end.covariance + (onward @ covariance @ onward.T).symmetrised(),
    )
    message = Message(
        first.message.r + carried.T.apply(r - N.apply(shift)),
        first.message.N + (carried.T @ N @ first.sensitivity).symmetrised(),
    )
    return Summary(end, onward @ carried, message)


def refer(message: Message, old: Belief, new: Belief, tolerance: Scalar | None) -> Message:
    """The same message about another belief, which differs by δ in mean and Δ in covariance.

    r ← (I + NΔ)⁻¹(r − Nδ), N ← (I + NΔ)⁻¹N.
    """
    r, N = message
    shifted = r - N.apply(new.mean - old.mean)
    r, N = solve_shifted(N, new.covariance - old.covariance, shifted, N, tolerance=tolerance)
    return Message(r, N.symmetrised())
