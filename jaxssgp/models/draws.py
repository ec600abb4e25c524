"""Random paths, from the prior or the posterior.

Each draw has a key of its own, so it is the same however many are asked for. Concrete draws are
made a fixed number at a time, so that any number of them share one program.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import limits, tracers
from .._linalg.trees import at, namespace, unfolded
from .._xla.options import UNOPTIMISED
from ..compiling import compiled
from ..dynamics.process import Problem, series_of
from ..dynamics.subsystems import uses_in
from ..kalman import sampling
from ..kalman.drivers import COLUMNS_AT_ONCE
from ..kalman.sampling import Sampler
from ..kernels.reading import at_sites, is_proper, refuse_flat_prior
from ..rowvalues import with_groups_packed
from ..series import Table, lengths, placement
from ..solvers.dispatch import Plan, dispatch
from ..solvers.plain import PlainSolver
from . import reading
from .base import Model, read_shape, ready
from .evaluation import evaluate_model
from .merging import Query, merged, plans_of, uses_in_query
from .predictions import between_visits
from .results import standard_deviation
from .slots import with_most_slots
from .stages import both_stages, first_stage
from .structure import process_column_specs, structure_of, uses_of

Draws = Float[Array, "count n"]


_ROWS_AT_ONCE = 2**20
"""Over all the draws of a batch."""
_MANY_SWEEPS = 2**13
"""So many, over all the draws, repay a program of their own."""


class _Prepared(NamedTuple):
    """All that is the same for every draw. The rows that are asked for are in the user's order."""

    source: Any
    """A `Series` for draws from the prior, or a `Sampler`."""
    places: Int[Array, " m"]
    """Where each of them stands in the series."""
    mean: Float[Array, " m"]
    """NaN if the model is not valid."""
    known: Bool[Array, " m"]
    root: Float[Array, "m m"] | None = None
    """Of a covariance to add, which the state does not hold. Its rows may be fewer."""

    @property
    def rows(self) -> int:
        series = self.source.series if isinstance(self.source, Sampler) else self.source
        return len(series.y)


def sample_prior(
    model: Model,
    key: PRNGKeyArray,
    t: Any,
    shape: int | tuple[int, ...],
    noise: bool,
    yerr: Any,
    inputs: Any,
) -> Array:
    data, plan, prepared, shape = _prior(model, key, t, shape, noise, yerr, inputs)
    table = data.table if noise else None
    return _in_batches(data.model, table, prepared, key, shape, data.length, plan)


def sample_processes(
    model: Model, key: PRNGKeyArray, t: Any, shape: Any, noise: bool, inputs: Any
) -> tuple[Array, Model, Table]:
    """Draws in which several processes take turns along the last axis; the model; and the rows."""
    data, plan, prepared, shape = _prior(model, key, t, shape, noise, None, inputs)
    paths = _in_batches(data.model, None, prepared, key, shape, data.length, plan)
    count = len(data.model.kernel._children())
    return paths, data.model, data.table.as_given(data.length).part(slice(None, None, count))


def _prior(
    model: Model, key: PRNGKeyArray, t: Any, shape: Any, noise: bool, yerr: Any, inputs: Any
) -> tuple[reading.Data, Plan, _Prepared, tuple[int, ...]]:
    model = ready(with_groups_packed(model))
    refuse_flat_prior(model.kernel, "A draw from the prior")
    specs = structure_of(model).specs if noise else process_column_specs(model)
    shape = read_shape(shape)
    data = reading.read_rows(model, t, yerr, inputs, specs, others=key, with_noise=noise)
    limits.check_draws(math.prod(shape) * data.length)
    _, (plan,) = reading.plans_for(data.model, data.table, "other", others=key)
    prepared = _prepare_prior(data.model, with_most_slots(data.table), plan=plan)
    return data, plan, prepared, shape


@first_stage(uses_of)
def _prior_problem(model: Model, table: Table) -> tuple[Problem, tuple[Array, Array, Array]]:
    evaluated = evaluate_model(model, table)
    table = evaluated.table
    known = evaluated.known & at_sites(model.kernel, table.inputs)
    valid = evaluated.valid & is_proper(model.kernel)
    mean = tracers.nan_unless(jnp.where(known, evaluated.mean, 0), valid)
    rows = table.restore((jnp.arange(len(table)), mean, known))
    return evaluated.process.observed(table.y, 1.0), rows


@both_stages(uses_of)
def _prepare_prior(model: Model, table: Table, *, plan: Plan) -> _Prepared:
    problem, rows = _prior_problem(plan, model, table)
    return _Prepared(series_of(problem).without_padding(), *rows)


def sample_posterior(
    model: Model,
    query: Query,
    rows: int,
    length: int,
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    *,
    noise: bool,
    between: Table | None,
    term: int | None,
) -> Array:
    """`rows` and `length` are those of the data and of the query, without their padding.

    `between` are the asked rows, if they may lie between the visits of a shared curve.
    """
    limits.check_draws(math.prod(shape) * length)
    _, (plan,) = plans_of(model, query, "other", rows + length, key)
    prepared = _prepare_posterior(model, with_most_slots(query), plan=plan)
    if between is not None and length:
        name = "With a Shared curve, the number of new times to draw at"
        limits.check_at_most(name, length, limits.LARGEST_DENSE_DRAW, "Draw at fewer.")
        open = between_visits(
            model, between, np.ones(length, bool), term=term, derivative=query.question.derivative
        )
        prepared = prepared._replace(
            root=root_of(open if tracers.is_traced(open) else np.asarray(open))
        )
    return _in_batches(model, query.asked if noise else None, prepared, key, shape, length, plan)


def root_of(covariance: Any) -> Any:
    """R with RRᵀ equal to it. Its least eigenvalues are rounding error of either sign."""
    xp = namespace(covariance)
    values, vectors = xp.linalg.eigh(covariance)
    return vectors * standard_deviation(xp.maximum(values, 0), xp)[None]


@both_stages(uses_in_query)
def _prepare_posterior(model: Model, query: Query, *, plan: Plan) -> _Prepared:
    def prepare(solver: PlainSolver, problem: Problem) -> Sampler:
        may_widen = model._observation_model().may_widen
        series = series_of(problem).without_padding()
        return sampling.sampler(solver.driver, series, may_widen=may_widen)

    problem, (asked, *_) = merged(plan, model, query)
    xp = namespace(asked)
    mean = tracers.nan_unless(asked.mean, ~xp.isnan(xp.asarray(query.given.log_likelihood)))
    return _Prepared(dispatch(plan, prepare, problem), asked.places, mean, asked.at_sites)


def _in_batches(
    model: Model,
    noisy: Table | None,
    prepared: _Prepared,
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    length: int,
    plan: Plan,
) -> Array:
    """Draws of the process, or of y at the rows `noisy`."""
    count = math.prod(shape)
    traced = tracers.gives_traced(prepared, key)
    if plan.on_host:
        # A query has as much padding as the data have rows, and each draw would pay for it.
        rows = lengths.standard_length(length, lengths.FINE)
        source, *each, root = jax.tree.map(np.asarray, prepared)
        prepared = _Prepared(source, *at(each, slice(rows)), root=root)
        noisy = noisy and noisy.as_given(rows)
    most = max(_ROWS_AT_ONCE // prepared.rows, 1)
    size = COLUMNS_AT_ONCE if most >= COLUMNS_AT_ONCE else max(min(count, 8), 1)
    sweeps = prepared.source.sweeps if isinstance(prepared.source, Sampler) else 1
    if traced or count * sweeps >= _MANY_SWEEPS:
        plan, size = dataclasses.replace(plan, host_dtype=None), max(min(count, most), 1)

    def batch(first: Any) -> Draws:
        draws = _paths(prepared, key, first, plan=plan, count=size)
        draws = draws if prepared.root is None else _widened(draws, prepared.root, key, first)
        return draws if noisy is None else _observed(model, noisy, key, first, draws)

    firsts = np.arange(0, max(count, 1), size, dtype=np.uint32)
    if traced:
        draws = batch(firsts[0]) if count <= size else unfolded(lax.map(batch, firsts))
        return draws[:count, :length].reshape(*shape, length)
    draws = np.empty((len(firsts), size, length), prepared.mean.dtype)
    for index, first in enumerate(firsts):
        draws[index] = np.asarray(batch(first))[:, :length]
    return placement.to_device(unfolded(draws, count).reshape(*shape, length), plan.device)


@compiled(lambda *_: (), UNOPTIMISED)
def _keys(key: PRNGKeyArray, first: Int[Array, ""], *, count: int) -> PRNGKeyArray:
    """One for each draw, numbered from `first`."""
    numbers = first + jnp.arange(count, dtype=first.dtype)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


@both_stages(lambda prepared, *_: uses_in(prepared.source))
def _paths(
    prepared: _Prepared, key: PRNGKeyArray, first: Int[Array, ""], *, plan: Plan, count: int
) -> Draws:
    def draw(solver: PlainSolver, source: Any, keys: PRNGKeyArray) -> Array:
        if isinstance(source, Sampler):
            return sampling.posterior_paths(solver.driver, source, keys)
        return sampling.prior_paths(solver.driver, source, keys)

    xp = namespace(prepared)
    paths = dispatch(plan, draw, prepared.source, _keys(key, first, count=count))
    paths = xp.take(paths, prepared.places, axis=0, mode="clip") + prepared.mean[:, None]
    return xp.where(prepared.known[:, None], paths, np.nan).T


@compiled(lambda *_: ())
def _widened(draws: Draws, root: Array, key: PRNGKeyArray, first: Array) -> Draws:
    keys = _keys(key, first, count=len(draws))
    keys = jax.vmap(jax.random.fold_in, (0, None))(keys, np.uint32(2**32 - 2))
    white = jax.vmap(lambda key: jax.random.normal(key, root.shape[:1], draws.dtype))(keys)
    return draws.at[:, : len(root)].add(jnp.matmul(white, root.T, precision="highest"))


@compiled(uses_of)
def _observed(model: Model, table: Table, key: PRNGKeyArray, first: Array, draws: Draws) -> Draws:
    # A path folds in the numbers of its rows, which never reach this one.
    keys = _keys(key, first, count=len(draws))
    keys = jax.vmap(jax.random.fold_in, (0, None))(keys, np.uint32(2**32 - 1))
    draw = jax.vmap(model._observation_model().draw, (0, 0, None))
    return draw(keys, draws, table.map(table.restore))
