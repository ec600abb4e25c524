"""Random paths. A posterior draw is a prior one plus its smoothed error (Matheron's rule)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..series import Times
from ..solvers import paths
from ..solvers.base import Solver, map_in_batches
from ..solvers.smoother import Smoother
from ..solvers.system import Rows, System
from .results import Prediction
from .timeline import Timeline

_GIBBS_SWEEPS = 12
_NUMBERS_AT_ONCE = 2**22


def _many(
    draw: Callable[[PRNGKeyArray], Array], key: PRNGKeyArray, count: int, numbers: int
) -> Array:
    """Independent draws, as many at a time as fit in memory if each takes `numbers` numbers."""
    return map_in_batches(draw, jax.random.split(key, count), max(1, _NUMBERS_AT_ONCE // numbers))


def prior_draws(
    solver: Solver, key: PRNGKeyArray, system: System, rows: Rows, *, count: int
) -> Float[Array, "count n"]:
    """Draws at the rows' times, less the prior mean."""
    draw = paths.prior_sampler(solver, system, rows.dt)
    return _many(draw, key, count, len(rows.dt) * system.dynamics.dim)


def posterior_draws(
    solver: Solver,
    key: PRNGKeyArray,
    smoother: Smoother,
    timeline: Timeline,
    queries: Times,
    *,
    count: int,
    may_widen: bool,
) -> Float[Array, "count m"]:
    """Draws at the queries, less the model's mean."""
    system, rows = smoother.system, smoother.rows
    dtype, H = rows.dt.dtype, system.dynamics.observation()
    merged, data, asked = timeline.merged_with(queries)
    prior = paths.prior_sampler(solver, system, merged.steps(dtype))
    places = smoother.map(solver, lambda moment: timeline.locate(moment, dtype), queries)

    def means(smoother: Smoother) -> tuple[Array, Array]:
        at_queries = smoother.map(solver, lambda at: smoother.between(*at).moments(H)[0], places)
        return smoother.at_each_row(solver, lambda belief: belief.moments(H)[0]), at_queries

    def draw(key: PRNGKeyArray, rows: Rows) -> tuple[Array, Array]:
        path_key, noise_key = jax.random.split(key)
        path, scale = prior(path_key), Prediction(rows.y, system.observations(rows).noise).std
        simulated = path[data] + scale * jax.random.normal(noise_key, rows.y.shape, dtype)
        errors = means(Smoother.run(solver, system, rows._replace(y=rows.y - simulated))[0])
        return path[data] + errors[0], path[asked] + errors[1]

    numbers = 4 * len(merged.times) * system.dynamics.dim
    if not may_widen:
        return _many(lambda key: draw(key, rows)[1], key, count, numbers)

    # A row of negative noise −v multiplies the density by exp(f²/2v), which is the average of
    # exp(bf) over b ~ N(0, 1/v). So alternate between b given f, and f given b.
    noise = system.observations(rows).noise
    widens = (noise < 0) & ~jnp.isnan(rows.y)
    precision = 1 / jnp.where(widens, -noise, 1)
    faint = 1 / (precision * jnp.finfo(dtype).eps)
    centre = means(smoother)[1]

    def sweep(previous: Any, key: PRNGKeyArray) -> tuple[Any, None]:
        tilt_key, draw_key = jax.random.split(key)
        normal = jax.random.normal(tilt_key, rows.y.shape, dtype)
        tilt = precision * previous[0] + jnp.sqrt(precision) * normal
        y = jnp.where(widens, tilt * faint, 0 * rows.y)
        return draw(draw_key, Rows(rows.dt, y, jnp.where(widens, faint, noise))), None

    def widened(key: PRNGKeyArray) -> Array:
        start = jnp.zeros_like(rows.dt), jnp.zeros_like(centre)
        return centre + lax.scan(sweep, start, jax.random.split(key, _GIBBS_SWEEPS))[0][1]

    return _many(widened, key, count, numbers)
