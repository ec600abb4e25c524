"""Recursive maximum likelihood, or the prediction-error method (Ljung and Söderström, 1983)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._linalg.products import matmul
from .._linalg.solve import solve
from .._linalg.trees import choose
from ..kalman.steps import Belief
from ..models.exact import GaussianProcess
from ..rowvalues import ByGroup
from ..training.transforms import read_patterns
from .learner import Learner, read_setting, usable
from .step import StepResult, StreamRow, all_finite, dynamics_of, observe

_LARGEST_MOVE = 0.3
# A small change of period shifts the phase a long way, so periods start out as known to 1%.
_PERIOD_INFORMATION = 1e4


class Memory(NamedTuple):
    """θ counts in `units` here, so that a mean is learnt alike at any scale of y."""

    sensitivity: Belief
    """∂(m, P)/∂θ, with a leading axis over θ."""
    information: Float[Array, "p p"]
    units: Float[Array, " p"]


class RecursiveMLE(Learner):
    """A Gauss-Newton step on the log likelihood at each point.

    It carries ∂(m, P)/∂θ along with the state. With μ and S the predictive mean and variance and
    g the gradient of the point's log density, I ← λI + (1 − λ)I₀ + ∂μ∂μᵀ/S + ∂S∂Sᵀ/2S² and
    θ ← θ + I⁻¹g, shrunk so that no entry moves by more than 0.3.

    Args:
        forgetting: λ, a scalar. It remembers about 1/(1 − λ) points, and at 1 all of them.
        fixed: names of parameters to hold; `*` is a wildcard.
    """

    forgetting: Any
    fixed: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, forgetting: float = 0.995, *, fixed: Iterable[str] = ()) -> None:
        self.forgetting = read_setting("forgetting", forgetting, lambda x: 0 < x <= 1, "in (0, 1]")
        self.fixed = read_patterns(fixed)

    def _for_each(self, model: GaussianProcess, value: Any) -> Float[Array, " p"]:
        """A vector like θ, with `value(name)` in each parameter's entries."""
        free = self._free(model)
        return ravel_pytree({name: jnp.full_like(x, value(name)) for name, x in free.items()})[0]

    def _prior_information(self, model: GaussianProcess) -> Float[Array, "p p"]:
        diagonal = self._for_each(
            model, lambda name: _PERIOD_INFORMATION if name.endswith(".period") else 1
        )
        return jnp.diag(diagonal)

    def _memory(self, model: GaussianProcess, state: Belief) -> Memory:
        dynamics = dynamics_of(model, state.mean.dtype)
        H = dynamics.observation()
        noise = model.noise_variance if isinstance(model.noise_variance, jax.Array) else 0
        spread = jnp.sqrt(matmul(matmul(H, state.covariance), H) + noise)
        labels = model.mean.values if isinstance(model.mean, ByGroup) else ("intercept", "slope")
        in_units_of_y = ("mean", *(f"mean.{label}" for label in labels))
        units = self._for_each(
            model, lambda name: jnp.where(spread > 0, spread, 1) if name in in_units_of_y else 1
        )
        sensitivity = jax.tree.map(lambda x: jnp.zeros(units.shape + x.shape, x.dtype), state)
        return Memory(sensitivity, self._prior_information(model), units)

    def _rescaled(self, memory: Memory, factor: Array) -> Memory:
        sensitivity = memory.sensitivity
        return memory._replace(sensitivity=sensitivity._replace(mean=sensitivity.mean * factor))

    def _learn(
        self, model: GaussianProcess, state: Belief, memory: Memory, point: StreamRow
    ) -> tuple[GaussianProcess, Belief, Memory]:
        theta, model_at = self._flat(model)

        def step_with(theta: Array, state: Belief) -> StepResult:
            model = model_at(theta)
            return observe(model, dynamics_of(model, point.dt.dtype), state, point)

        result, derivatives = jax.vmap(
            lambda *directions: jax.jvp(step_with, (theta, state), directions), out_axes=(None, 0)
        )(jnp.diag(memory.units), memory.sensitivity)
        in_mean = derivatives.mean / jnp.sqrt(result.variance)
        in_variance = derivatives.variance / result.variance
        information = (
            self.forgetting * memory.information
            + (1 - self.forgetting) * self._prior_information(model)
            + jnp.outer(in_mean, in_mean)
            + 0.5 * jnp.outer(in_variance, in_variance)
        )
        move = solve(information, derivatives.log_density)
        move *= _LARGEST_MOVE / jnp.maximum(jnp.abs(move).max(), _LARGEST_MOVE)
        moved = model_at(theta + memory.units * move)
        accept = ~jnp.isnan(point.y) & usable(moved, information)
        model, information = choose(accept, (moved, information), (model, memory.information))
        sensitivity = jax.tree.map(
            lambda x: jnp.where(all_finite(derivatives.state), x, 0), derivatives.state
        )
        return model, result.state, Memory(sensitivity, information, memory.units)
