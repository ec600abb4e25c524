"""Standard errors from the exact Hessian at the optimum."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import fields
from .._linalg.tiles import matmul
from ..solvers.base import Scan
from ..solvers.choices import solver_for
from .coordinates import Coordinates, Position
from .objective import Objective, Task, given_task
from .transforms import Free

# A standard error this large in a logarithm says that the data leave the value open.
_WIDEST_IN_LOGS = 10.0


def _hessian(
    scan: Scan, task: Task, coordinates: Coordinates, position: Position
) -> Float[Array, "p p"]:
    space = task.space._replace(model=fields.altered(task.space.model, solver=scan))
    gradient = jax.grad(Objective.of(task._replace(space=space), coordinates))
    identity = jnp.eye(len(position), dtype=position.dtype)
    return lax.map(lambda direction: jax.jvp(gradient, (position,), (direction,))[1], identity)


@given_task
def standard_errors(task: Task, coordinates: Coordinates, position: Position) -> Free:
    """On the natural scale, by the delta method; infinite where the objective is flat."""
    space = task.space
    # Choosing the solver first spares a second derivative of the one that will not run.
    hessian = solver_for(space.model.solver).resolved(_hessian, task, coordinates, position)
    curvature = jnp.diagonal(hessian)
    curved = curvature > 0
    scale = jnp.where(curved, lax.rsqrt(jnp.where(curved, curvature, 1)), 0)
    correlation = 0.5 * (hessian + hessian.T) * scale[:, None] * scale[None, :]
    values, vectors = jnp.linalg.eigh(correlation)
    flat = values < 100 * float(jnp.finfo(task.table.y.dtype).eps) ** 0.75
    variance = matmul(vectors**2, jnp.where(flat, 0, 1 / jnp.where(flat, 1, values)))
    open_ended = matmul(vectors**2, flat.astype(values.dtype)) > 1e-4
    errors = space.named(
        jnp.where(open_ended, jnp.inf, jnp.sqrt(variance) * scale) * coordinates.units
    )

    first = space.first_values()
    result = {}
    for name, (_, log_slope) in space.natural(
        space.named(coordinates.origin + coordinates.units * position)
    ).items():
        transform = space.transforms[name]
        error = errors[name]
        if transform.bounded:
            error = jnp.where(error > _WIDEST_IN_LOGS, jnp.inf, error * jnp.exp(log_slope))
        result[name] = jnp.where(transform.held(first[name]), 0, error)
    return result
