"""A model, its filtered state and its learner, advanced together."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .. import fields, tracers
from .._linalg.trees import choose
from ..compiling import compiled
from ..dynamics.dynamics import Dynamics
from ..kalman.steps import Belief, Scalar
from ..kernels.harmonics import chooses_harmonics, has_enough_harmonics, with_fixed_harmonics
from ..kernels.reading import refuse_flat_prior
from ..models.exact import GaussianProcess
from ..models.results import Prediction
from ..models.structure import holds_users_code, structure_of, uses_of
from ..planning import Structure
from .learner import Learner
from .step import StepResult, StreamRow, all_finite, dynamics_of, first_belief, observe

OUTLIER_LIMIT = 20.0
"""While learning, a point this many standard deviations from its forecast is set aside."""
# Each such point in a row widens the limit, so that a real jump gets through after a few.
_WIDENING = 30.0
_ROWS_OF_A_STREAM = 1000
"""What to judge the harmonics of a traced `Periodic` by, since no length is known."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class HostInfo:
    """Facts about the model that each update checks, worked out once to keep updates quick."""

    structure: Structure
    has_users_code: bool


class AdaptiveFilter(NamedTuple):
    model: GaussianProcess
    learner: Learner | None
    state: Belief
    memory: PyTree
    """What the learner carries from point to point."""
    outlier_limit: Scalar
    """How many standard deviations from its forecast a point may lie and still be used."""
    info: HostInfo

    @staticmethod
    def of(model: GaussianProcess, learner: Learner | None) -> "AdaptiveFilter":
        if learner is not None and not isinstance(learner, Learner):
            raise TypeError(
                f"learner must be PassiveAggressive(), RecursiveMLE() or None, got {learner!r}."
            )
        if model.lag is not None or model.duration is not None:
            raise ValueError(
                "A stream takes no lag or duration, since it cannot look back or wait for a "
                "window to close. Use GaussianProcess.condition."
            )
        if model.series is not None:
            raise ValueError(
                "A stream takes no series. Keep one for each, or map them with jax.vmap."
            )
        if model.initial_state is None:
            refuse_flat_prior(model.kernel, "A stream")
        if learner is not None and not any(x.size for x in learner._free(model).values()):
            learner = None
        if learner is not None:
            # A stream's state cannot grow with a lengthscale that it learns.
            model = fields.altered(model, kernel=with_fixed_harmonics(model.kernel))
        leaves, learner, state, memory, outlier_limit = _begin(model, learner)
        info = HostInfo(structure_of(model), holds_users_code(model))
        model = jax.tree.structure(model).unflatten(leaves)
        return AdaptiveFilter(model, learner, state, memory, outlier_limit, info)

    @property
    def dtype(self) -> np.dtype:
        return self.outlier_limit.dtype

    def dynamics(self) -> Dynamics:
        return dynamics_of(self.model, self.dtype)

    def rescaled(self, factor: Scalar) -> "AdaptiveFilter":
        """As if every y so far had been multiplied by `factor`, under a zero mean."""
        state = self.state._replace(mean=self.state.mean * factor)
        if self.learner is None:
            return self._replace(state=state)
        return self._replace(state=state, memory=self.learner._rescaled(self.memory, factor))

    def forecast(self, dynamics: Dynamics, point: StreamRow, noise: bool) -> Prediction:
        result = observe(self.model, dynamics, self.state, point, noise=noise)
        return Prediction(result.mean, self._widened(result.variance))

    def _widened(self, variance: Scalar) -> Scalar:
        return variance if self.learner is None else self.learner._widened(self.memory, variance)

    def step(
        self, dynamics: Dynamics, point: StreamRow, learns: Bool[Array, ""] | bool = True
    ) -> tuple["AdaptiveFilter", StepResult]:
        """`dynamics` are the model's, which the caller builds only once if it never changes."""
        result = observe(self.model, dynamics, self.state, point)
        if self.learner is None:
            return self._replace(state=result.state), result
        surprise = jnp.abs(point.y - result.mean) / jnp.sqrt(result.variance)
        outlier = (surprise > self.outlier_limit) | ~all_finite(result)
        widened = jnp.where(outlier, _WIDENING * self.outlier_limit, self.outlier_limit)
        outlier_limit = jnp.where(surprise <= OUTLIER_LIMIT, OUTLIER_LIMIT, widened)
        if (variance := self._widened(result.variance)) is not result.variance:
            density = Prediction(result.mean, variance).log_prob(point.y)
            density = jnp.where(jnp.isnan(point.y), 0, density)
            result = result._replace(variance=variance, log_density=density)
        point = point._replace(y=jnp.where(outlier, jnp.nan, point.y))
        memory = self.learner._noting(self.memory, surprise)
        learnt = self.learner._learn(self.model, self.state, memory, point)
        model, state, memory = choose(learns, learnt, (self.model, result.state, self.memory))
        return AdaptiveFilter(model, self.learner, state, memory, outlier_limit, self.info), result


@compiled(lambda model, _: uses_of(model))
def _begin(model: GaussianProcess, learner: Learner | None) -> PyTree:
    """The model's leaves, the learner, and the first state, memory and outlier limit."""
    # Compiled, so that every leaf has the very type that an update gives back.
    widest = max((x.dtype.itemsize for x in model.parameters().values()), default=0)
    dtype = np.dtype(np.float32) if widest == 4 else fields.default_float()
    typed = {
        name: fields.cast(getattr(model, name), dtype, constants=False)
        for name in ("kernel", "noise_variance", "mean")
    }
    model = fields.altered(model, **typed)
    learner = fields.cast(learner, dtype)
    dynamics = dynamics_of(model, dtype)
    state = first_belief(model, dynamics)
    noise = model.noise_variance if isinstance(model.noise_variance, jax.Array) else 0.0
    if chooses_harmonics(model.kernel):
        enough = has_enough_harmonics(model.kernel, noise, _ROWS_OF_A_STREAM)
        model = fields.altered(model, kernel=tracers.nan_unless(model.kernel, enough))
    memory = None if learner is None else learner._memory(model, state)
    # Each leaf gets a buffer of its own, so that a stream can be donated.
    parts = jax.tree.leaves(model), learner, state, memory, jnp.asarray(OUTLIER_LIMIT, dtype)
    return jax.tree.map(jnp.copy, parts)
