"""What `fit` minimises: the negative log likelihood, less the log priors."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import fields
from ..compiling import Use, compiled
from ..models.base import Model
from ..models.evaluation import OrderedTable, order_table
from ..models.likelihood import log_likelihood
from ..models.structure import uses_of
from ..planning.plan import Plans
from ..series import Table
from ..statespace.steps import Scalar
from ..statics import reveal_static
from .coordinates import Coordinates, Position
from .transforms import Free, Space


class Task(NamedTuple):
    """What the user asked for."""

    space: Space
    priors: dict[str, Any]
    table: Table
    plans: Plans

    def uses(self) -> Iterator[Use]:
        yield from uses_of(self.space.model, self.table)
        values = self.space.model.parameters() if self.priors else {}
        for name, prior in self.priors.items():
            yield Use(prior, (jax.ShapeDtypeStruct(values[name].shape, values[name].dtype),))


given_task = compiled(lambda task, *_: task.uses())
"""`compiled`, for a function whose first argument is the task."""


class Objective(NamedTuple):
    """A function of the position."""

    task: Task
    coordinates: Coordinates
    data: Table | OrderedTable
    valid: Bool[Array, ""]

    @staticmethod
    def of(task: Task, coordinates: Coordinates) -> "Objective":
        """The rows are put in order once, unless a lag can change it."""
        model = task.space.model
        table, valid = task.table.arranged(may_sort=task.plans.cpu.mesh is None)
        table = table.replace(places=None)
        return Objective(
            task, coordinates, table if model.lag is not None else order_table(model, table), valid
        )

    def free(self, position: Position) -> Free:
        return self.task.space.named(self.coordinates.origin + self.coordinates.units * position)

    def log_prior(self, model: Model) -> Scalar:
        total = jnp.zeros((), self.coordinates.origin.dtype)
        if not self.task.priors:
            return total
        values = model.parameters()
        zeros = self.task.space.zeros()
        for name, prior in reveal_static(self.task.priors).items():
            # A wildcard may reach a parameter that stays at 0, outside the prior's support.
            held = zeros[name].all()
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
        value = log_likelihood(model, self.data, self.task.plans)
        value = fields.nan_unless(value, self.valid).astype(position.dtype)
        return -(value + self.log_prior(model)), value

    def __call__(self, position: Position) -> Scalar:
        return self.with_likelihood(position)[0]
