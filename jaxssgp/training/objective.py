"""What `fit` minimises: the negative log likelihood, less the log priors."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, PyTree

from .. import tracers
from .._xla.options import UNOPTIMISED
from ..compiling import Use, compiled
from ..kalman.steps import Scalar
from ..models.base import Model
from ..models.evaluation import OrderedTable, evaluate_model, order_table
from ..models.likelihood import log_likelihood
from ..models.structure import uses_of
from ..series import Table
from ..series.placement import Device, device_of
from ..solvers.dispatch import Plan
from ..statics import reveal_static
from .coordinates import Coordinates, Position
from .transforms import Free, Space


class Task(NamedTuple):
    """What the user asked for."""

    space: Space
    priors: dict[str, Any]
    table: Table
    plan: Plan

    @property
    def device(self) -> Device | None:
        return device_of(*jax.tree.leaves((self.table, self.space)))

    def is_driven_by_host(self) -> bool:
        return (self.table.on_host or self.table.resident) and not tracers.gives_traced(self)

    def uses(self) -> Iterator[Use]:
        yield from uses_of(self.space.model, self.table)
        values = self.space.model.parameters() if self.priors else {}
        for name, prior in self.priors.items():
            yield Use(prior, (jax.ShapeDtypeStruct(values[name].shape, values[name].dtype),))


def _uses(task: Task, second: object = None, *_: object) -> Iterator[Use]:
    yield from task.uses()
    if hasattr(second, "init") and hasattr(second, "update"):
        first = task.space.first_values().items()
        like = {name: jax.ShapeDtypeStruct(x.shape, task.space.dtype) for name, x in first}
        yield Use(second, (like,), _one_update)


def _one_update(optimizer: Any, free: Free) -> PyTree:
    """All that an optimizer computes, which may read a global through its schedule."""

    def objective(free: Free) -> Scalar:
        return optax.tree.vdot(free, free)  # pyright: ignore[reportReturnType]

    state = optimizer.init(free)
    return state, update_of(optimizer, state, free, objective(free), free, objective)


def searches(state: PyTree) -> bool:
    """Whether the optimizer with this state has a line search."""
    return bool(optax.tree.get_all_with_path(state, "num_linesearch_steps"))


def update_of(
    optimizer: Any,
    state: PyTree,
    free: Free,
    value: Scalar,
    gradient: Free,
    objective: Callable[[Free], Scalar],
) -> tuple[Free, PyTree]:
    """An optax optimizer's update and new state, given all that any of them asks for."""
    extras = {"value": value, "grad": gradient, "value_fn": objective, "obj_fn": objective}
    extras["grad_fn"] = lambda free, _: jax.grad(objective)(free)
    taken = inspect.signature(optimizer.update).parameters
    if not any(x.kind == x.VAR_KEYWORD for x in taken.values()):
        extras = {name: x for name, x in extras.items() if name in taken}
    elif searches(state):
        # A line search refuses what it cannot pass on to the objective.
        del extras["grad_fn"], extras["obj_fn"]
    return optimizer.update(gradient, state, free, **extras)


given_task = compiled(_uses)
"""`compiled`, for a function whose first argument is the task. The second may be an optimizer."""


class Objective(NamedTuple):
    """A function of the position."""

    task: Task
    coordinates: Coordinates
    data: Table | OrderedTable
    valid: Bool[Array, ""]

    @staticmethod
    def of(task: Task, coordinates: Coordinates) -> "Objective":
        """The rows are put in order once, unless a lag or the number of slots can change it."""
        model = task.space.model
        table, valid = task.table.arranged(may_sort=task.plan.mesh is None)
        table = table.replace(places=None)
        return Objective(
            task,
            coordinates,
            table if model.lag is not None or table.most_slots else order_table(model, table),
            valid,
        )

    def free(self, position: Position) -> Free:
        return self.task.space.named(self.coordinates.origin + self.coordinates.units * position)

    def log_prior(self, model: Model) -> Scalar:
        total = jnp.zeros((), self.coordinates.origin.dtype)
        if not self.task.priors:
            return total
        values = model.parameters()
        stays = self.task.space.held()
        for name, prior in reveal_static(self.task.priors).items():
            # A wildcard may reach a parameter that stays at 0 or infinity, which no prior allows.
            held = stays[name].all()
            try:
                density = getattr(prior, "log_prob", prior)(jnp.where(held, 1, values[name]))
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    f"The prior of {name} cannot be traced. Write it with jax.numpy or "
                    "jax.scipy.stats, or use a NumPyro distribution."
                ) from error
            total += jnp.where(held, 0, jnp.sum(density)).astype(total.dtype)
        return total

    def with_likelihood(self, position: Position) -> tuple[Scalar, Scalar]:
        """The objective, and the log likelihood in it."""
        model = self.task.space.model_at(self.free(position))
        value = log_likelihood(model, self.data, plan=self.task.plan)
        value = tracers.nan_unless(value, self.valid).astype(position.dtype)
        return -(value + self.log_prior(model)), value

    def evaluate(self, position: Position) -> "Evaluation":
        both, slope = jax.value_and_grad(self.with_likelihood, has_aux=True)(position)
        return *both, slope

    def __call__(self, position: Position) -> Scalar:
        return self.with_likelihood(position)[0]


Evaluation = tuple[Scalar, Scalar, Position]
"""The objective, the log likelihood in it, and the objective's gradient."""


def evaluate(task: Task, coordinates: Coordinates, position: Position) -> Evaluation:
    """For a descent that the host drives."""
    if not task.plan.on_host:
        return jax.device_get(_in_one_program(task, coordinates, position))
    free = task.space.named(coordinates.origin + coordinates.units * position)
    values = {name: value for name, (value, _) in task.space.natural(free, np).items()}
    model = task.space.model_with(values)
    value, slopes = model._observation_model().on_host(task.table, task.plan, slopes=True)
    value = value.astype(position.dtype)
    log_prior, slope = jax.device_get(_pulled_back(task, coordinates, position, slopes))
    return -(value + log_prior), value, -slope


@given_task
def _in_one_program(task: Task, coordinates: Coordinates, position: Position) -> Evaluation:
    return Objective.of(task, coordinates).evaluate(position)


@compiled(_uses, UNOPTIMISED)
def _pulled_back(
    task: Task, coordinates: Coordinates, position: Position, slopes: PyTree
) -> tuple[Scalar, Position]:
    """The log prior, and the gradient of the log posterior, from the filter's `slopes`."""
    objective = Objective.of(task, coordinates)

    def linearised(position: Position) -> tuple[Scalar, Scalar]:
        model = task.space.model_at(objective.free(position))
        evaluated = evaluate_model(model, objective.data, for_likelihood=True)
        log_prior = objective.log_prior(model)
        return model._observation_model().linearised(evaluated, slopes) + log_prior, log_prior

    slope, log_prior = jax.grad(linearised, has_aux=True)(position)
    return log_prior, slope
