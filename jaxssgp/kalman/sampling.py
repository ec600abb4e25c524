"""Random paths of Hx, given any rows that are observed.

A draw is a prior draw, plus the smoothed error that it makes (Durbin and Koopman, 2002). Both are
linear, so one recursion holds their sum: the filter's mean, with a draw of every noise in the model
added to its start, its steps and its observations.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._linalg.products import full_precision
from .._linalg.solve import semidefinite_root
from .._linalg.trees import folded, folding, namespace, zero_padded
from .._xla.options import LIGHTLY_OPTIMISED
from ..compiling import compiled
from . import columns, passes, smoothing
from .columns import Columns, Gains
from .drivers import Driver
from .series import Open, Series
from .start import Estimate, Start
from .steps import PerRow

_GIBBS_SWEEPS = 12
_AT_ONCE = 256


@compiled(lambda *_: (), LIGHTLY_OPTIMISED)
def _four_normals(
    keys: PRNGKeyArray, numbers: Int[Array, " n"], *, dtype: np.dtype
) -> Float[Array, "n*draws 4"]:
    def one(key: PRNGKeyArray, number: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, number), (4,), dtype)

    # XLA compiles the generator three times as quickly over one axis as over two.
    pairs = jnp.tile(keys, len(numbers)), jnp.repeat(numbers, len(keys))
    return jax.vmap(one)(*lax.optimization_barrier(pairs))


def _normals(
    series: Series, keys: PRNGKeyArray, rows: Int[Array, " n"], *, for_state: bool
) -> Float[Array, "n entries draws"]:
    """For the state at each row, or for its y. Each depends only on its key and its place."""
    xp = namespace(rows)
    size = len(series.mean)
    groups = 1 + math.ceil(size / 4)
    wanted = np.arange(1, groups, dtype=np.uint32) if for_state else np.zeros(1, np.uint32)
    numbers = (rows.astype(np.uint32)[:, None] * groups + wanted[None]).reshape(-1)
    four = functools.partial(_four_normals, keys, dtype=series.y.dtype)
    if xp is jnp:
        found = four(numbers)
    else:
        # One program then serves every model.
        pieces = folded(zero_padded(numbers, len(numbers) + -len(numbers) % _AT_ONCE), -1, _AT_ONCE)
        found = np.concatenate([four(x) for x in pieces])[: len(numbers) * len(keys)]
    found = found.reshape(len(rows), len(wanted), len(keys), 4).swapaxes(2, 3)
    return found.reshape(len(rows), -1, len(keys))[:, : size if for_state else 1]  # pyright: ignore


def _noises(series: Series, keys: PRNGKeyArray) -> tuple[Array, Callable[..., Array]]:
    """Normal numbers for the first state, and the `disturbances` of the steps."""
    normals = functools.partial(_normals, series, keys, for_state=True)

    def disturbances(dt: PerRow, open: Open, index: Array) -> Array:
        return series.transitions.noise_roots(dt, open) @ normals(index + 1)

    return normals(namespace(series.dt).zeros(1, np.int32))[0], disturbances


def _one_for_each_row(series: Series, keys: PRNGKeyArray) -> Columns:
    return _normals(series, keys, namespace(series.dt).arange(len(series.y)), for_state=False)[:, 0]


@full_precision()
def prior_paths(driver: Driver, series: Series, keys: PRNGKeyArray) -> Columns:
    """A column for each key."""
    xp = namespace(series.dt)
    normal, disturbances = _noises(series, keys)
    first = series.mean[:, None] + semidefinite_root(series.covariance) @ normal
    nothing = xp.zeros((len(series.dt), len(keys)), first.dtype)
    zeros = nothing[:, 0]
    unseen = Gains(xp.zeros((len(zeros), len(first)), first.dtype), zeros, zeros, zeros)
    options = {"output": (0.0, 1.0), "feed": (0.0, 0.0), "disturbances": disturbances}
    return columns.sweep(driver, series, unseen, nothing, first=first, **options)


class Sampler(NamedTuple):
    """All that draws given the data need, and that is the same for every draw."""

    series: Series
    gains: Gains
    start: Start
    estimate: Estimate
    errors: Float[Array, "n q"]
    """What each error in δ adds to the prediction of Hx."""
    undetermined: Bool[Array, " n"]
    widens: Bool[Array, " n"] | None = None
    """The rows whose noise variance is negative, if the model can have any."""
    centre: PerRow | None = None
    """Then the posterior mean. The gains are of a series in which those rows are very noisy."""

    @property
    def sweeps(self) -> int:
        """How often a draw goes forward and back."""
        return 1 if self.widens is None else _GIBBS_SWEEPS


@full_precision()
def sampler(driver: Driver, series: Series, *, may_widen: bool) -> Sampler:
    xp = namespace(series.y)
    widens = centre = None
    if may_widen:
        centre, _ = smoothing.marginals(driver, series)[1].smoothed()
        widens = (series.noise < 0) & ~xp.isnan(series.y)
        faint = -series.noise / float(jnp.finfo(series.y.dtype).eps)
        series = series._replace(noise=xp.where(widens, faint, series.noise), mean=0 * series.mean)
    found = passes.forward(driver, passes.set_up(series))
    mean, variance, precision, cross = found.innovation
    gains = Gains(cross, variance, found.setup.rows.observation.noise, precision)
    estimate = found.solution.estimate
    errors = (mean @ estimate.combination)[:, 1:]
    given = estimate, errors, smoothing.undetermined(found), widens, centre
    return Sampler(series, gains, found.setup.start, *given)


@full_precision()
def posterior_paths(driver: Driver, sampler: Sampler, keys: PRNGKeyArray) -> Columns:
    """A column for each key. A row whose variance is infinite gets NaN."""
    xp = namespace(sampler.series.y)
    y = xp.nan_to_num(sampler.series.y)[:, None]
    if sampler.widens is None or sampler.centre is None:
        paths = _given(driver, sampler, keys, y)
    else:
        paths = sampler.centre[:, None] + _by_gibbs(driver, sampler, sampler.widens[:, None], keys)
    return xp.where(sampler.undetermined[:, None], xp.nan, paths)


def _given(driver: Driver, sampler: Sampler, keys: PRNGKeyArray, y: Array) -> Columns:
    series, gains, start, estimate, errors, *_ = sampler
    xp = namespace(series.y)
    normal, disturbances = _noises(series, keys)
    y = y - columns.root(gains.noise)[:, None] * _one_for_each_row(series, keys)
    # The vague part of the first state's draw is the prior mean of δ, and so is never subtracted.
    vague = (xp.eye(len(normal), dtype=bool)[:, start.entries] & start.used[None]).any(1)
    first = series.mean[:, None] + start.root @ xp.where(vague[:, None], 0, normal)
    drawn = xp.where(start.used, start.precisions / xp.sqrt(start.shares), 0)[:, None]
    options = {"output": (0.0, 1.0), "feed": gains.errors, "disturbances": disturbances}
    predicted = columns.sweep(driver, series, gains, y, first=first, **options)
    pull = errors.T @ (gains.precision[:, None] * (y - predicted))
    pull = pull + estimate.combination[1:, 1:].T @ (drawn * normal[start.entries])
    predicted = predicted + errors @ (estimate.weights[1:, None] * pull)
    # Going back, an update keeps the share noise/S of c.
    kept = xp.where(gains.precision == 0, 1, gains.noise * gains.precision)
    options = {"output": (gains.variance * gains.precision, kept), "feed": gains.errors}
    return predicted + columns.sweep(driver, series, gains, y - predicted, reverse=True, **options)


@compiled(lambda *_: ())
def _keys_of_sweep(keys: PRNGKeyArray, number: Int[Array, ""]) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    pairs = jax.vmap(lambda key: jax.random.split(jax.random.fold_in(key, number)))(keys)
    return pairs[:, 0], pairs[:, 1]


def _by_gibbs(driver: Driver, sampler: Sampler, widens: Array, keys: PRNGKeyArray) -> Columns:
    """Draws about the mean, where some rows have a negative noise variance.

    A row of noise −v multiplies the density by exp(f²/2v), which is the average of exp(bf) over
    b ~ N(0, 1/v). So alternate between b given f, and f given b.
    """
    xp = namespace(widens)
    dtype = sampler.series.y.dtype
    faint = sampler.gains.noise[:, None]
    precision = 1 / xp.where(widens, faint * float(jnp.finfo(dtype).eps), 1)

    def sweep(paths: Columns, number: Array) -> tuple[Columns, None]:
        tilt_keys, path_keys = _keys_of_sweep(keys, number)
        normal = _one_for_each_row(sampler.series, tilt_keys)
        tilt = precision * paths + xp.sqrt(precision) * normal
        return _given(driver, sampler, path_keys, xp.where(widens, tilt * faint, 0)), None

    start = xp.zeros((len(faint), len(keys)), dtype)
    return folding(sweep, start, xp.arange(_GIBBS_SWEEPS, dtype=xp.int32))[0]
