"""The backward pass that gives the marginals, for O(d²) a row and with no solve."""

from typing import NamedTuple

from jaxtyping import Array, Float, PyTree

from .._xla.batching import with_shortcut
from . import steps
from .filtering import (
    Step,
    log_densities,
    run_filter,
    scan_rows,
    steps_of,
    transitions,
)
from .passes import BackwardPass
from .steps import Belief, Innovation, Message, Scalar
from .system import Rows, System
from .tiled_dynamics import TiledDynamics

PerRow = Float[Array, " n"]


class Terms(NamedTuple):
    """The fields of `kalman.smoothing.Marginals` that a pass finds."""

    mean: PerRow
    variance: PerRow
    precision: PerRow
    shift: PerRow
    reduction: PerRow


def _innovations(system: System, state: Belief, rows: Rows) -> tuple[Belief, PyTree]:
    chunk = steps_of(system, rows)
    state, innovation = run_filter(system, state, chunk, lambda filtered: filtered.innovation)
    return state, (chunk.A, innovation)


def _marginals(
    system: System, kept: PyTree, message: Message, rows: Rows
) -> tuple[Message, Scalar, Terms]:
    A, innovation = kept
    A = A or transitions(system.dynamics, rows.dt, rows.open)[0]

    def backward(
        dynamics: TiledDynamics, later: Message, step: Step, innovation: Innovation
    ) -> tuple[Message, PyTree]:
        H = step.observed_by(dynamics)
        updated, terms = steps.update_backward(later, H, step.observation, innovation, refine=True)
        outputs = terms.shift, terms.reduction

        def predict_backward(message: Message, A: PyTree) -> Message:
            return steps.predict_backward(message, A)[0]

        if step.moves is None:
            return predict_backward(updated, step.A), outputs
        return with_shortcut(step.moves, predict_backward, lambda x, _: x, updated, step.A), outputs

    # Going back never reads Q, so A stands in for it.
    chunk = steps_of(system, rows, (A, A))
    message, later = scan_rows(
        backward, (system.dynamics,), message, (chunk, innovation), reverse=True
    )
    mean, variance, *_ = innovation
    value = log_densities(chunk.observation, mean, variance, system.rounding).sum()
    return message, value, Terms(*innovation[:3], *later)


# To find A again is quicker than to store it for the whole series.
marginals = BackwardPass(
    _innovations, _marginals, keeps_covariances=False, to_store=lambda kept: (None, kept[1])
)
