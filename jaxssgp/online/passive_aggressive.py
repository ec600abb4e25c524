"""The passive-aggressive update of Kom Samo and Roberts (2015)."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.products import matmul
from .._linalg.trees import choose
from ..kalman.steps import Belief, Scalar
from ..models.exact import GaussianProcess
from ..training.transforms import read_patterns
from .learner import Learner, read_setting, usable
from .step import StepResult, StreamRow, dynamics_of, observe

_ERRORS_REMEMBERED = 50
_STEP_OF_THE_MARGIN = 0.5
_LARGEST_ERROR = 6.0
"""In reported deviations, so that one wild point does not widen the intervals for long."""


class Errors(NamedTuple):
    """Of the recent one-step forecasts, in units of the model's standard deviation."""

    mean_square: Scalar
    errors_seen: Scalar
    margin: Scalar
    """The log of a further factor, which follows the share of misses (Gibbs and Candès, 2021)."""


class PassiveAggressive(Learner):
    """Move just far enough to make the new point likely, and not at all if it is already.

    With L the point's log predictive density and g its gradient in the free parameters θ, the
    last state held fixed: θ ← θ + cₖ·max(−ε − L, 0)/(1 + cₖ‖g‖²)·g, where
    cₖ = c·max(‖θ‖², 1)/(ε + L)². The filter then steps with the new θ.

    That rule does not learn how large its errors are. So each variance that is reported is the
    model's own, widened by the mean square of about the last 50 standardised errors, and further
    while over 5% of the points fall outside their 95% intervals.

    Args:
        aggressiveness: c, a scalar.
        epsilon: ε, a scalar.
        fixed: names of parameters to hold; `*` is a wildcard.
    """

    aggressiveness: Any
    epsilon: Any
    fixed: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, aggressiveness: float = 100.0, epsilon: float = 0.0, *, fixed: Iterable[str] = ()
    ) -> None:
        self.aggressiveness = read_setting(
            "aggressiveness", aggressiveness, lambda c: 0 <= c < math.inf, "finite and not negative"
        )
        self.epsilon = read_setting("epsilon", epsilon, math.isfinite, "finite")
        self.fixed = read_patterns(fixed)

    def _memory(self, model: GaussianProcess, state: Belief) -> Errors:
        return Errors(*jnp.array([1, 0, 0], state.mean.dtype))

    def _noting(self, memory: Errors, surprise: Scalar) -> Errors:
        seen = ~jnp.isnan(surprise)
        count = memory.errors_seen + seen
        largest = self._widened(memory, _LARGEST_ERROR**2)
        square = jnp.minimum(jnp.where(seen, surprise, 0) ** 2, largest)
        weight = seen / jnp.minimum(count + 1, _ERRORS_REMEMBERED)
        missed = square > self._widened(memory, 1.96**2)
        margin = jnp.maximum(memory.margin + _STEP_OF_THE_MARGIN * seen * (missed - 0.05), 0)
        mean_square = memory.mean_square + weight * (square - memory.mean_square)
        return Errors(mean_square, count, margin.astype(count.dtype))

    def _widened(self, memory: Errors, variance: Scalar | float) -> Scalar:
        return variance * jnp.maximum(memory.mean_square, 1) * jnp.exp(memory.margin)

    def _learn(
        self, model: GaussianProcess, state: Belief, memory: Any, point: StreamRow
    ) -> tuple[GaussianProcess, Belief, Any]:
        theta, model_at = self._flat(model)
        dtype = point.dt.dtype
        mean, covariance = state
        old_basis, _ = dynamics_of(model, dtype).basis()

        def step_with(model: GaussianProcess) -> StepResult:
            # The filter's basis moves with θ, so R holds the state fixed in the SDE's coordinates.
            dynamics = dynamics_of(model, dtype)
            basis, inverse = dynamics.basis()
            R = jnp.eye(len(mean), dtype=dtype) + matmul(inverse, old_basis - basis)
            held = Belief(matmul(R, mean), matmul(matmul(R, covariance), R.T))
            return observe(model, dynamics, held, point)

        def log_density(theta: Array) -> tuple[Array, Belief]:
            result = step_with(model_at(theta))
            return result.log_density, result.state

        (density, passive_state), gradient = jax.value_and_grad(log_density, has_aux=True)(theta)
        loss = jnp.where(jnp.isnan(point.y), 0, jnp.maximum(-self.epsilon - density, 0))
        reach = self.aggressiveness * jnp.maximum(jnp.sum(theta**2), 1)
        step_size = reach * loss / (loss**2 + reach * jnp.sum(gradient**2))
        moved = model_at(theta + step_size * gradient)
        result = step_with(moved)
        accept = (loss > 0) & usable(moved, result)
        model, state = choose(accept, (moved, result.state), (model, passive_state))
        return model, state, memory
