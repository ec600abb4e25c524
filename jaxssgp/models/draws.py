"""Random paths. A posterior draw is a prior one plus its smoothed error (Matheron's rule)."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .. import fields
from .._linalg.trees import map_in_batches
from ..compiling import compiled
from ..kernels.reading import at_sites
from ..series import Table, padding
from ..series.table import in_time_order
from ..solvers import filtering, paths, smoothing
from ..solvers.base import Scan
from ..solvers.choices import has_mesh, solver_for
from ..solvers.system import Rows, System
from . import reading
from .base import Model, observation_model_of, read_shape
from .conditioned import Conditioned, Merged, Question, given_data, merged
from .evaluation import evaluate_model, mean_at, rows_of
from .results import standard_deviation

_GIBBS_SWEEPS = 12
_NUMBERS_AT_ONCE = 2**22
Pair = tuple[Float[Array, " n"], Float[Array, " m"]]


def _many(
    draw: Callable[[PRNGKeyArray], Array], key: PRNGKeyArray, count: int, numbers: int
) -> Array:
    """Independent draws, as many at a time as fit in memory if each takes `numbers` numbers."""
    return map_in_batches(draw, jax.random.split(key, count), max(1, _NUMBERS_AT_ONCE // numbers))


def sample_prior(
    model: Model,
    key: PRNGKeyArray,
    t: Any,
    shape: int | tuple[int, ...],
    noise: bool,
    yerr: Any,
    inputs: Any,
) -> Array:
    model = fields.with_arrays(model)
    sizes = read_shape(shape)
    outline = reading.structure_of(model)
    specs = outline.specs if noise else reading.process_column_specs(model)
    table = reading.read_asked(model, t, inputs, specs, fields.default_float(), yerr)
    table, length = table.replace(times=table.times.without_zone()), len(table)
    if noise:
        model, table = observation_model_of(model).take(table)
    reading.check_sites(model, table.inputs, np.ones(length, bool), "Draws")
    reading.check_start(model, table, model.start if outline.has_start else None)
    table = table.replace(slots=reading.slots_for(model, table))
    table = in_time_order(table, may_sort=not has_mesh(model.solver))
    table = reading.standardised(model, table, padding.WORKED, key)
    return padding.trimmed(_prior(model, table, key, shape=sizes, noise=bool(noise)), length, (-1,))


@compiled(lambda model, table, key: reading.uses_of(model, table))
def _prior(
    model: Model, table: Table, key: PRNGKeyArray, *, shape: tuple[int, ...], noise: bool
) -> Array:
    evaluated = evaluate_model(model, table)
    solver = solver_for(model.solver)
    observation_model = observation_model_of(model)
    table = evaluated.table
    mean = evaluated.mean
    count = math.prod(shape)
    system, rows = evaluated.process.observed(table.y, 1.0)
    known = evaluated.known
    known &= at_sites(model.kernel, table.inputs)
    if evaluated.process.initial is not None:
        mean = mean + solver.forward(filtering.forecast, system, rows).outputs

    def centred_draws(scan: Scan, key: PRNGKeyArray, system: System, rows: Rows) -> Array:
        draw = paths.prior_sampler(scan, system, rows)
        return _many(draw, key, count, len(rows.dt) * system.dynamics.dim)

    def finished(centred: Array, key: PRNGKeyArray) -> Array:
        process = table.restore(jnp.where(known, mean + centred, jnp.nan))
        own = table.map(table.restore)
        return observation_model.draw(key, process, own) if noise else process

    path_key, noise_key = jax.random.split(key)
    centred = solver.resolved(centred_draws, path_key, system, rows)
    draws = jax.vmap(finished)(centred, jax.random.split(noise_key, count))
    return fields.nan_unless(draws.reshape(shape + draws.shape[1:]), evaluated.valid)


@given_data
def sample_posterior(
    model: Model,
    given: Conditioned,
    asked: Table,
    key: PRNGKeyArray,
    *,
    size: int,
    shape: tuple[int, ...],
) -> Array:
    both = merged(model, given, asked, size, Question())
    may_widen = observation_model_of(model).may_widen
    sampler = functools.partial(_posterior_draws, count=math.prod(shape), may_widen=may_widen)
    draws = solver_for(model.solver).resolved(sampler, key, both)
    known = both.known & at_sites(model.kernel, asked.inputs)
    mean = mean_at(model, rows_of(asked)[0], known, draws.dtype)
    process = jax.vmap(lambda draw: jnp.where(known, mean + draw, jnp.nan))(draws)
    return given.checked(process.reshape(*shape, len(asked)))


def _posterior_draws(
    scan: Scan, key: PRNGKeyArray, both: Merged, *, count: int, may_widen: bool
) -> Float[Array, "count m"]:
    """Draws at the rows that are asked about, less the model's mean."""
    system, rows = both.observed(both.y, both.extra)
    dtype = both.y.dtype
    prior = paths.prior_sampler(scan, system, rows)
    noise = both.noise + both.extra
    noise = jnp.where(jnp.isnan(both.y), 0, noise)

    def means(y: Array, extra: Array) -> Pair:
        system, rows = both.observed(y, extra)
        found = scan.backward(smoothing.marginals, system.refining(), rows).outputs
        mean = found.smoothed(system.observations(rows)).mean
        return mean[both.data], mean[both.asked]

    def draw(key: PRNGKeyArray, y: Array, extra: Array) -> Pair:
        path_key, noise_key = jax.random.split(key)
        scale = standard_deviation(jnp.where(jnp.isnan(y), 0, both.noise + extra))
        path = prior(path_key)
        simulated = path[both.data] + scale * jax.random.normal(noise_key, y.shape, dtype)
        errors = means(y - simulated, extra)
        return path[both.data] + errors[0], path[both.asked] + errors[1]

    numbers = 4 * len(rows.dt) * system.dynamics.dim
    if not may_widen:
        return _many(lambda key: draw(key, both.y, both.extra)[1], key, count, numbers)

    # A row of negative noise −v multiplies the density by exp(f²/2v), which is the average of
    # exp(bf) over b ~ N(0, 1/v). So alternate between b given f, and f given b.
    widens = noise < 0
    precision = 1 / jnp.where(widens, -noise, 1)
    faint = 1 / (precision * jnp.finfo(dtype).eps)
    centre = means(both.y, both.extra)[1]

    def sweep(previous: Pair, key: PRNGKeyArray) -> tuple[Pair, None]:
        tilt_key, draw_key = jax.random.split(key)
        normal = jax.random.normal(tilt_key, noise.shape, dtype)
        tilt = precision * previous[0] + jnp.sqrt(precision) * normal
        y = jnp.where(widens, tilt * faint, 0 * both.y)
        return draw(draw_key, y, jnp.where(widens, faint, noise)), None

    def widened(key: PRNGKeyArray) -> Array:
        start = jnp.zeros_like(noise), jnp.zeros_like(centre)
        return centre + lax.scan(sweep, start, jax.random.split(key, _GIBBS_SWEEPS))[0][1]

    return _many(widened, key, count, numbers)
