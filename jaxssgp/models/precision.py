"""A warning for a prior so vague, beside the noise, that the filter's subtractions lose it all."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import fields
from .._linalg.tiles import Vector
from .._linalg.trees import at
from .._xla.tracing import is_tracing
from ..compiling import compiled
from ..series import Table
from ..solvers.system import Rows, System, usual_step
from ..warning import warn
from .base import Model
from .structure import uses_of

Problem = Callable[..., tuple[System, Rows]]
_TOLERATED = 0.1


def warn_of_cancellation(model: Model, table: Table, problem: Problem) -> None:
    """Refining an update saves one vague term of HPHᵀ. A second loses eps times its size."""
    noise = getattr(model, "noise_variance", None)
    if fields.is_traced((model, table)):
        return
    # Most models are cleared on the host, by their largest and their smallest numbers.
    sizes = jax.tree.leaves((model.kernel, getattr(model, "initial_state", None)))
    largest = max(
        (np.asarray(x).max(initial=0) for x in sizes if fields.is_float_array(x)), default=0
    )
    for column in table.inputs.numbers.values():
        largest = largest * np.fmax.reduce(np.abs(np.ravel(column)), initial=1).astype(float) ** 2
    least = min((np.asarray(x).min(initial=np.inf) for x in jax.tree.leaves(noise)), default=0)
    if table.yerr is not None:
        least = least + np.fmin.reduce(np.asarray(table.yerr), initial=np.inf) ** 2
    eps = np.finfo(table.y.dtype).eps
    if not least > 0 or eps * largest <= _TOLERATED * least or is_tracing():
        return
    ratio = np.asarray(_vagueness(model, table, problem=problem))
    if eps * ratio > _TOLERATED:
        remedy = "pass y in float64 with jax_enable_x64 on" if eps > 1e-10 else "centre y"
        warn(
            f"The prior is {ratio:.0e} times as vague as the noise in more than one term, so "
            f"rounding in {table.y.dtype} spoils the likelihood and the variances. Use smaller "
            f"prior variances, on the scale of the data, or {remedy}."
        )


@compiled(uses_of)
def _vagueness(model: Model, table: Table, *, problem: Problem) -> Float[Array, ""]:
    """The second largest term of HPHᵀ, over what the noise and one step leave of it."""
    system, rows = problem(model, table)
    dynamics = system.dynamics
    seen = ~jnp.isnan(rows.y)
    step = dynamics.predict(
        system.initial.scaled(0 * system.noise), usual_step(rows.dt), at(rows.open, -1)
    )
    prior, news = (x.covariance.diagonal().dense() for x in (system.typical, step))

    def ratio(H: Vector | None, noise: Array) -> Array:
        squares = (dynamics.observation() if H is None else H).filled(dynamics.zeros()).dense() ** 2
        return jnp.sort(jnp.append(squares * prior, 0))[-2] / (noise + jnp.sum(squares * news))

    return jnp.where(seen, jax.vmap(ratio)(rows.H, system.observations(rows).noise), 0).max()
