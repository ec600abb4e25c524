"""Random paths, from the prior or the posterior.

Each draw has a key of its own, so it is the same however many are asked for. Concrete draws are
made a fixed number at a time, so that any number of them share one program.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import fields, limits
from .._linalg.trees import unfolded
from ..compiling import compiled
from ..kernels.reading import at_sites
from ..planning import lengths, sizes
from ..planning.plan import Plans
from ..rowvalues import rows_of
from ..series import Table, padding
from ..solvers import sampling
from ..solvers.base import Solver
from ..solvers.dispatch import dispatch
from ..solvers.sampling import PosteriorSampler
from . import reading
from .base import Model, read_shape
from .conditioned import Conditioned, Question, given_data, merged
from .evaluation import evaluate_model, mean_at
from .predictions import beside_data, data_length
from .structure import process_column_specs, structure_of, uses_of

Draws = Float[Array, "count n"]


def _in_batches(
    draw: Callable[..., Draws], shape: tuple[int, ...], length: int, largest: int, *given: Any
) -> Array:
    """From draw(*given, first, count=), which gives `count` draws numbered from `first`."""
    count = math.prod(shape)
    limits.check_draws(count * length)
    if fields.gives_traced(given):
        size = max(min(count, largest), 1)
        firsts = jnp.arange(0, max(count, 1), size, dtype=jnp.uint32)
        batch = functools.partial(draw, *given, count=size)
        draws = batch(firsts[0]) if count <= size else unfolded(lax.map(batch, firsts))
        return draws[:count, :length].reshape(*shape, length)
    firsts = np.arange(0, max(count, 1), largest, dtype=np.uint32)
    found = draw(*given, firsts[0], count=largest)
    draws = np.empty((len(firsts), largest, length), found.dtype)
    for index, first in enumerate(firsts):
        found = draw(*given, first, count=largest) if index else found
        draws[index] = np.asarray(found)[:, :length]
    draws = unfolded(draws, count).reshape(*shape, length)
    return padding.to_device(draws, padding.device_of(found))


def _keys(key: PRNGKeyArray, first: Array, count: int) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """For each draw, a key for its path and one for its noise."""
    numbers = first + jnp.arange(count, dtype=first.dtype)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    # A path folds in the numbers of its rows, which never reach this one.
    return keys, jax.vmap(jax.random.fold_in, (0, None))(keys, np.uint32(2**32 - 1))


def _observed(model: Model, keys: PRNGKeyArray, draws: Draws, table: Table) -> Draws:
    return jax.vmap(model._observation_model().draw, (0, 0, None))(keys, draws, table)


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
    specs = structure_of(model).specs if noise else process_column_specs(model)
    shape = read_shape(shape)
    may_pad = sizes.pads_draws(math.prod(shape))
    data = reading.read_rows(
        model, t, yerr, inputs, specs, others=key, with_noise=noise, may_pad=may_pad
    )
    largest = sizes.draws_at_once(len(data.table), data.structure.state_dim)
    draw = functools.partial(_from_prior, noise=bool(noise))
    given = data.model, data.table, data.plans, key
    return _in_batches(draw, shape, data.length, largest, *given)


@compiled(uses_of)
def _from_prior(
    model: Model,
    table: Table,
    plans: Plans,
    key: PRNGKeyArray,
    first: Int[Array, ""],
    *,
    count: int,
    noise: bool,
) -> Draws:
    evaluated = evaluate_model(model, table)
    table = evaluated.table
    path_keys, noise_keys = _keys(key, first, count)
    system, rows = evaluated.process.observed(table.y, 1.0)
    paths = dispatch(plans, sampling.prior_paths, system, rows, path_keys)
    known = evaluated.known & at_sites(model.kernel, table.inputs)
    process = jnp.where(known[:, None], evaluated.mean.reshape(-1, 1) + paths, jnp.nan)
    draws = table.restore(process).T
    if noise:
        draws = _observed(model, noise_keys, draws, table.map(table.restore))
    return fields.nan_unless(draws, evaluated.valid)


class _Prepared(NamedTuple):
    sampler: PosteriorSampler
    places: Int[Array, " m"]
    """Where each asked row stands among the sampler's."""
    mean: Float[Array, " m"]
    known: Bool[Array, " m"]


def sample_posterior(
    model: Model,
    given: Conditioned,
    length: int,
    asked: Table,
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    *,
    noise: bool,
) -> Array:
    """`length` is that of the data, without their padding."""
    size = data_length(model, length)
    # Beside more than a few rows of data, a generous padding costs little.
    choices = lengths.COARSE if size > lengths.FINE[0] else lengths.FINE
    if not sizes.pads_draws(math.prod(shape)):
        size = max(length, 1)
        choices = ()
    table = beside_data(model, given, asked, choices)
    prepared = _prepare(model, given, table, size=size)
    largest = sizes.draws_at_once(len(prepared.sampler.rows.dt), structure_of(model).state_dim)
    draw = functools.partial(_from_posterior, noise=noise)
    operands = model, table, given.plans.by_rows(), prepared, key
    return _in_batches(draw, shape, len(asked), largest, *operands)


@given_data
def _prepare(model: Model, given: Conditioned, asked: Table, *, size: int) -> _Prepared:
    both = merged(model, given, asked, size, Question())
    prepare = functools.partial(PosteriorSampler.of, may_widen=model._observation_model().may_widen)
    sampler = dispatch(given.plans.by_rows(), prepare, both.system, both.rows)
    known = both.known & at_sites(model.kernel, asked.inputs)
    mean = jnp.where(known, mean_at(model, rows_of(asked)[0], known, both.rows.y.dtype), 0)
    return _Prepared(sampler, both.asked, given.checked(mean), known)


@compiled(uses_of)
def _from_posterior(
    model: Model,
    asked: Table,
    plans: Plans,
    prepared: _Prepared,
    key: PRNGKeyArray,
    first: Int[Array, ""],
    *,
    count: int,
    noise: bool,
) -> Draws:
    def draw(solver: Solver, sampler: PosteriorSampler, keys: PRNGKeyArray) -> Array:
        return sampler.draw(solver, keys)

    path_keys, noise_keys = _keys(key, first, count)
    paths = dispatch(plans, draw, prepared.sampler, path_keys)[prepared.places]
    draws = jnp.where(prepared.known[:, None], prepared.mean[:, None] + paths, jnp.nan).T
    return _observed(model, noise_keys, draws, asked) if noise else draws
