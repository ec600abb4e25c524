"""What the learners share."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .. import fields, tracers
from ..kalman.steps import Belief
from ..models.exact import GaussianProcess
from ..printing import as_call
from ..training.transforms import Free, space_of
from .step import StreamRow, all_finite


class Learner(eqx.Module):
    """A rule that changes the model at each point.

    Its settings stay plain numbers until a stream takes it, so that a learner can be a default
    argument without starting JAX.
    """

    fixed: eqx.AbstractVar[tuple[str, ...]]

    def __repr__(self) -> str:
        return as_call(self)

    def _free(self, model: GaussianProcess) -> Free:
        return space_of(model, self.fixed, None).free()

    def _flat(self, model: GaussianProcess) -> tuple[Float[Array, " p"], Callable[[Array], Any]]:
        """The free parameters as one vector θ, and the model as a function of θ."""
        space = space_of(model, self.fixed, None)
        theta, unravel = ravel_pytree(space.free())
        return theta, lambda theta: space.model_at(unravel(theta))

    def _memory(self, model: GaussianProcess, state: Belief) -> Any:
        """What it carries from point to point, before the first."""
        return None

    def _rescaled(self, memory: Any, factor: Array) -> Any:
        """The memory, had every y been multiplied by `factor`."""
        return memory

    def _noting(self, memory: Any, surprise: Array) -> Any:
        """The memory after an error of so many of the model's deviations; NaN if y is missing."""
        return memory

    def _widened(self, memory: Any, variance: Array) -> Array:
        """The variance to report, from the model's own."""
        return variance

    @abc.abstractmethod
    def _learn(
        self, model: GaussianProcess, state: Belief, memory: Any, point: StreamRow
    ) -> tuple[GaussianProcess, Belief, Any]:
        """The model, the state and the memory after a point, which may be missing."""


def read_setting(name: str, value: Any, allowed: Callable[[float], bool], expected: str) -> Any:
    if tracers.is_traced(value):
        return value
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, got {value!r}.") from None
    if not allowed(number):
        raise ValueError(f"{name} must be {expected}, got {value}.")
    return number


def usable(model: GaussianProcess, *results: Any) -> Any:
    """Whether a step led to a valid model and finite results."""
    return fields.all_allowed(model) & all_finite((jax.tree.leaves(model.parameters()), results))
