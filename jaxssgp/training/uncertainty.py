"""Standard errors from the Hessian at the optimum."""

import functools
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import fields
from ..series import padding
from .coordinates import Coordinates, Position
from .objective import Objective, Task, given_task
from .running import gradient_on_host
from .transforms import Free

# A standard error this large in a logarithm says that the data leave the value open.
_WIDEST_IN_LOGS = 10.0
# In the units of a position, over which the objective is smooth.
_STEP = 1e-3
# Differences whose correlations are less symmetric than this are not trusted.
_LARGEST_ASYMMETRY = 1e-7


def standard_errors(
    task: Task, coordinates: Coordinates, position: Position, max_steps: int
) -> Free:
    """On the natural scale, by the delta method; infinite where the objective is flat.

    Differences of the exact gradient reuse the fit's program. Where they cannot run, or their
    asymmetry shows that they lost digits, the exact Hessian is compiled instead.
    """
    arguments = task, coordinates, position
    if position.dtype == np.float64 and not fields.gives_traced(arguments):
        host_task, host_coordinates, host_position = jax.device_get(arguments)
        with np.errstate(all="ignore"):
            hessian = _hessian_by_differences(task, host_coordinates, host_position, max_steps)
            correlation, _ = _as_correlation(np, hessian)
            asymmetry = np.abs(correlation - correlation.T).max()
            if asymmetry < _LARGEST_ASYMMETRY and np.isfinite(hessian).all():
                errors = _from_hessian(
                    np, host_task, host_coordinates, host_position, hessian, 10 * asymmetry
                )
                return padding.to_device(errors)
    return _from_exact_hessian(task._replace(plans=task.plans.by_rows()), coordinates, position)


def curves_down(task: Task, coordinates: Coordinates, position: Position, max_steps: int) -> bool:
    """Whether the objective plainly curves down in some direction, as it does on a saddle."""
    if position.dtype != np.float64:
        return False
    with np.errstate(all="ignore"):
        hessian = _hessian_by_differences(task, jax.device_get(coordinates), position, max_steps)
    finite = np.isfinite(hessian).all()
    return bool(finite and np.linalg.eigvalsh(hessian + hessian.T)[0] < -0.1)


def _hessian_by_differences(
    task: Task, coordinates: Coordinates, position: Position, max_steps: int
) -> np.ndarray:
    """By central differences of the fourth order."""
    gradient = functools.partial(gradient_on_host, padding.to_device(task), coordinates, max_steps)
    rows = []
    for step in _STEP * np.eye(len(position)):
        near = gradient(position + step) - gradient(position - step)
        far = gradient(position + 2 * step) - gradient(position - 2 * step)
        rows.append((8 * near - far) / (12 * _STEP))
    return np.stack(rows)


@given_task
def _from_exact_hessian(task: Task, coordinates: Coordinates, position: Position) -> Free:
    gradient = jax.grad(Objective.of(task, coordinates))
    identity = jnp.eye(len(position), dtype=position.dtype)
    hessian = lax.map(lambda direction: jax.jvp(gradient, (position,), (direction,))[1], identity)
    return _from_hessian(jnp, task, coordinates, position, hessian, 0.0)


def _as_correlation(xp: ModuleType, hessian: Array | np.ndarray) -> tuple[Array, Array]:
    """The Hessian scaled to a unit diagonal, and the scales; 0 where it does not curve up."""
    curvature = xp.diagonal(hessian)
    scale = xp.where(curvature > 0, xp.where(curvature > 0, curvature, 1) ** -0.5, 0)
    return hessian * scale[:, None] * scale[None, :], scale


def _from_hessian(
    xp: ModuleType,
    task: Task,
    coordinates: Coordinates,
    position: Position,
    hessian: Float[Array | np.ndarray, "p p"],
    error_in_hessian: float,
) -> Free:
    space = task.space
    correlation, scale = _as_correlation(xp, hessian)
    values, vectors = xp.linalg.eigh(0.5 * (correlation + correlation.T))
    flat = values < max(100 * float(jnp.finfo(task.table.y.dtype).eps) ** 0.75, error_in_hessian)
    variance = xp.sum(vectors**2 * xp.where(flat, 0, 1 / xp.where(flat, 1, values))[None], axis=1)
    open_ended = xp.sum(xp.where(flat[None], vectors**2, 0), axis=1) > 1e-4
    in_units = xp.where(open_ended, xp.inf, xp.sqrt(variance) * scale)
    errors = space.named(in_units * coordinates.units)

    first = space.first_values()
    free = space.named(coordinates.origin + coordinates.units * position)
    result = {}
    for name, (_, log_slope) in space.natural(free, xp).items():
        transform = space.transforms[name]
        error = errors[name]
        if transform.bounded:
            error = xp.where(error > _WIDEST_IN_LOGS, xp.inf, error * xp.exp(log_slope))
        result[name] = xp.where(transform.held(first[name]), 0, error)
    return result
