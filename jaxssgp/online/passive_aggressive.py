"""The passive-aggressive update of Kom Samo and Roberts (2015)."""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.products import matmul
from .._linalg.trees import choose
from ..kalman.steps import Belief
from ..models.exact import GaussianProcess
from ..training.transforms import read_patterns
from .learner import Learner, read_setting, usable
from .step import StepResult, StreamRow, dynamics_of, observe


class PassiveAggressive(Learner):
    """Move just far enough to make the new point likely, and not at all if it is already.

    With L the point's log predictive density and g its gradient in the free parameters θ, the
    last state held fixed: θ ← θ + cₖ·max(−ε − L, 0)/(1 + cₖ‖g‖²)·g, where
    cₖ = c·max(‖θ‖², 1)/(ε + L)². The filter then steps with the new θ.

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
