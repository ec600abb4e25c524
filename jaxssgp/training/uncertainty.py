"""Standard errors from the Hessian at the optimum."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import tracers
from ..compiling import code_unchanged
from ..series import placement
from .coordinates import Coordinates, Position
from .objective import Objective, Task, given_task
from .running import HostDescents
from .transforms import Free

# A standard error this large in a logarithm says that the data leave the value open.
_WIDEST_IN_LOGS = 10.0
# In the units of a position: the usual step, one for a noisy gradient, and one for a sharp peak.
_STEP, _LONG_STEP, _SHORT_STEP = 2e-5, 1e-3, 1e-6
_STEP_FOR_A_SADDLE = {4: 1e-2, 8: 1e-3}
# Differences whose correlations are less symmetric than this are not trusted.
_LARGEST_ASYMMETRY = 1e-7
# The error of the differences is about a third of this.
_LARGEST_DISAGREEMENT = 1e-6


def standard_errors(
    task: Task, coordinates: Coordinates, position: Position, max_steps: int
) -> Free:
    """On the natural scale, by the delta method; infinite where the objective is flat.

    Differences of the exact gradient reuse the fit's program. Where they cannot run, or are not
    symmetric, or change with their step, the exact Hessian is compiled instead.
    """
    if (
        position.dtype == np.float64
        and task.is_driven_by_host()
        and not tracers.is_traced(position)
    ):
        small = task._replace(table=None), coordinates, position
        host_task, host_coordinates, host_position = jax.device_get(small)
        with np.errstate(all="ignore"), code_unchanged():
            central = _slope_of_gradient(task, host_coordinates, host_position, max_steps)
            extrapolated = functools.partial(_extrapolated, central)
            for slope, step in (central, _STEP), (extrapolated, _LONG_STEP), (central, _SHORT_STEP):
                hessian = np.stack([slope(x, step) for x in np.eye(len(position))])
                asymmetry = abs((hessian - hessian.T) / np.outer(*[_scales(hessian)] * 2)).max()
                if asymmetry < _LARGEST_ASYMMETRY and _is_smooth(hessian, slope, step):
                    given = host_task, host_coordinates, host_position, hessian, 10 * asymmetry
                    return placement.to_device(_from_hessian(np, *given), task.device)
    return _from_exact_hessian(
        task._replace(plan=task.plan.traced_plainly()), coordinates, position
    )


def curves_down(task: Task, coordinates: Coordinates, position: Position, max_steps: int) -> bool:
    """Whether the objective plainly curves down in some direction, as it does on a saddle."""
    step = _STEP_FOR_A_SADDLE[position.dtype.itemsize]
    with np.errstate(all="ignore"), code_unchanged():
        slope = _slope_of_gradient(task, jax.device_get(coordinates), position, max_steps)
        hessian = np.stack([slope(x, step) for x in np.eye(len(position))])
    if not np.isfinite(hessian).all():
        return False
    # The differences' own error shows as asymmetry.
    error = np.linalg.norm(hessian - hessian.T)
    return bool(np.linalg.eigvalsh(hessian + hessian.T)[0] < -0.1 - 2 * error)


def _slope_of_gradient(
    task: Task, coordinates: Coordinates, position: Position, max_steps: int
) -> Callable[[np.ndarray, float], np.ndarray]:
    """The Hessian times a direction, by central differences of the gradient with some step."""
    descents = HostDescents(task, None, 2 * len(position))
    gradient = functools.partial(descents.gradient, coordinates, max_steps)

    def slope(direction: np.ndarray, step: float) -> np.ndarray:
        move = (step * direction).astype(position.dtype)
        return (gradient(position + move) - gradient(position - move)) / (2 * step)

    return slope


def _extrapolated(
    slope: Callable[..., np.ndarray], direction: np.ndarray, step: float
) -> np.ndarray:
    """Richardson's combination of two steps, whose errors of the second order cancel."""
    return (4 * slope(direction, step) - slope(direction, 2 * step)) / 3


def _scales(hessian: np.ndarray) -> np.ndarray:
    """The square roots of the curvatures, but no less than one too slight to count."""
    return np.sqrt(np.abs(np.diagonal(hessian)) + _WIDEST_IN_LOGS**-2)


def _is_smooth(hessian: np.ndarray, slope: Callable[..., np.ndarray], step: float) -> bool:
    """Whether a longer step gives the same curvature, as it does not across a sharp peak."""
    ones = np.ones(len(hessian))
    size = _scales(hessian) * _scales(hessian).sum()
    return bool((abs(slope(ones, 2 * step) - ones @ hessian) < _LARGEST_DISAGREEMENT * size).all())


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
    flat = values < max(100 * float(jnp.finfo(position.dtype).eps) ** 0.75, error_in_hessian)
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
