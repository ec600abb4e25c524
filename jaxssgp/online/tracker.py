"""A model, its filtered state and its learner, advanced together."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .. import fields
from ..models.exact import GaussianProcess
from ..models.results import Prediction
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Gaussian
from .learner import Learner
from .step import Outcome, Point, Scalar, all_finite, choose, dynamics_of, observe

WILD = 20.0
"""While learning, a point this many standard deviations from its forecast is set aside."""
# Each such point in a row widens the gate, so that a real jump gets through after a few.
_WIDENING = 30.0


class Tracker(NamedTuple):
    model: GaussianProcess
    learner: Learner | None
    state: Gaussian
    memory: Any
    gate: Scalar

    @staticmethod
    def of(model: GaussianProcess, learner: Learner | None) -> "Tracker":
        if learner is not None and not isinstance(learner, Learner):
            raise TypeError(
                f"learner must be PassiveAggressive(), RecursiveMLE() or None, got {learner!r}."
            )
        if learner is not None and not learner._free(model):
            learner = None
        return _begin(model, learner)

    @property
    def dtype(self) -> Any:
        return self.gate.dtype

    def dynamics(self) -> Dynamics:
        return dynamics_of(self.model, self.dtype)

    def rescaled(self, factor: Scalar) -> "Tracker":
        """As if every y so far had been multiplied by `factor`, under a zero mean."""
        memory = (
            self.memory if self.learner is None else self.learner._rescaled(self.memory, factor)
        )
        return self._replace(
            state=self.state._replace(mean=self.state.mean * factor), memory=memory
        )

    def forecast(self, dynamics: Dynamics, point: Point, noise: bool) -> Prediction:
        model = self.model
        if not noise:
            model = eqx.tree_at(lambda m: m.noise_variance, model, jnp.zeros((), self.dtype))
        return Prediction(*observe(model, dynamics, self.state, point)[1:3])

    def step(
        self, dynamics: Dynamics, point: Point, learns: Any = True
    ) -> tuple["Tracker", Outcome]:
        """`dynamics` are the model's, which the caller builds only once if it never changes."""
        outcome = observe(self.model, dynamics, self.state, point)
        if self.learner is None:
            return self._replace(state=outcome.state), outcome
        surprise = jnp.abs(point.y - outcome.mean) / jnp.sqrt(outcome.variance)
        wild = (surprise > self.gate) | ~all_finite(outcome)
        gate = jnp.where(surprise <= WILD, WILD, jnp.where(wild, _WIDENING * self.gate, self.gate))
        point = point._replace(y=jnp.where(wild, jnp.nan, point.y))
        learnt = self.learner._learn(self.model, self.state, self.memory, point)
        model, state, memory = choose(learns, learnt, (self.model, outcome.state, self.memory))
        return Tracker(model, self.learner, state, memory, gate), outcome


@jax.jit
def _begin(model: GaussianProcess, learner: Learner | None) -> Tracker:
    """Compiled, so that every leaf has the very type that an update gives back."""
    dtype = jnp.result_type(*model.parameters().values())
    typed: Any = fields.cast((model.kernel, model.noise_variance, model.mean, learner), dtype)
    model = eqx.tree_at(
        lambda m: (m.kernel, m.noise_variance, m.mean),
        model,
        typed[:3],
        is_leaf=lambda x: x is None,
    )
    dynamics, learner = dynamics_of(model, dtype), typed[3]
    state = model._initial(dynamics) or dynamics.initial()
    memory = None if learner is None else learner._memory(model, state)
    return Tracker(model, learner, state, memory, jnp.asarray(WILD, dtype))
