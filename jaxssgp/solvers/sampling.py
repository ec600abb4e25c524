"""Random paths of the state-space model, and draws given the data by Matheron's rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._linalg.solve import semidefinite_root
from .._linalg.tiles import Vector, matmul
from .._xla.batching import varying_like
from .._xla.native import native_call
from ..statespace.dynamics import Dynamics
from . import columns, filtering
from .base import Solver
from .columns import Columns, Gains, PerRow
from .system import Rows, System

_GIBBS_SWEEPS = 12


class _Row(NamedTuple):
    dt: PerRow
    open: Array | None
    H: Vector | None
    number: Int[Array, " n"]


def _normals(keys: PRNGKeyArray, numbers: Int[Array, " n"], dynamics: Dynamics) -> Array:
    """Of shape (n, d + 1, draws). Each depends only on its draw's key and its row's number."""

    def one(key: PRNGKeyArray, number: Array) -> Array:
        row_key = jax.random.fold_in(key, number)
        return jax.random.normal(row_key, (dynamics.dim + 1,), dynamics.dtype)

    return jax.vmap(jax.vmap(one, (0, None), 1), (None, 0))(keys, numbers)


def _columns(dynamics: Dynamics, dense: Float[Array, "d k"]) -> Vector:
    return jax.vmap(lambda x: Vector.split(x, dynamics.partition), -1, -1)(dense)


def _chunk(
    constants: tuple[Dynamics, PRNGKeyArray], states: Vector, rows: _Row, driven: bool
) -> tuple[Vector, tuple[Columns, Columns | None]]:
    def loop(dynamics: Dynamics, states: Vector, items: PyTree) -> tuple[Vector, Columns]:
        def step(states: Vector, item: PyTree) -> tuple[Vector, Array]:
            A, H, noise = item
            H = dynamics.observation() if H is None else H
            states = jax.vmap(A.apply, -1, -1)(states)
            states = states if noise is None else states + noise
            return states, jax.vmap(H.dot, -1)(states)

        return lax.scan(step, varying_like(states, items), items)

    def process_noise(dt: Array, open: Array | None, normal: Float[Array, "d k"]) -> Vector:
        return jax.vmap(dynamics.noise_root(dt, open).apply, -1, -1)(_columns(dynamics, normal))

    dynamics, keys = constants
    A, _ = filtering.transitions(dynamics, rows.dt, rows.open)
    noise = spare = None
    if driven:
        normals = _normals(keys, rows.number, dynamics)
        noise = jax.vmap(process_noise)(rows.dt, rows.open, normals[:, :-1])
        spare = normals[:, -1]
    states, paths = native_call(loop, dynamics, states, (A, rows.H, noise))
    return states, (paths, spare)


def prior_paths(
    solver: Solver, system: System, rows: Rows, keys: PRNGKeyArray
) -> tuple[Columns, Columns]:
    """For each key, a draw of Hx at every row; and one more standard normal number a row."""
    dynamics = system.dynamics
    m, P = system.initial.dense()
    normal = _normals(keys, jnp.zeros(1, jnp.int32), dynamics)[0, :-1]
    first = _columns(dynamics, m[:, None] + matmul(semidefinite_root(P), normal))
    numbers = jnp.arange(1, len(rows.dt) + 1, dtype=jnp.int32)
    each = _Row(rows.dt, rows.open, rows.H, numbers)
    return solver.linear(_chunk, (dynamics, keys), first, each, rows.unpadded)


class PosteriorSampler(NamedTuple):
    """All that draws given the data need, and that is the same for every draw."""

    system: System
    rows: Rows
    gains: Gains
    widens: Bool[Array, " n"] | None = None
    """The rows whose noise variance is negative, if the model can have any."""
    centre: PerRow | None = None
    """Then the posterior mean. The gains are of a series in which those rows are very noisy."""

    @staticmethod
    def of(solver: Solver, system: System, rows: Rows, *, may_widen: bool) -> "PosteriorSampler":
        gains = columns.gains_of(solver, system, rows)
        if not may_widen:
            return PosteriorSampler(system, rows, gains)
        centre = columns.smoothed_means(solver, gains, jnp.nan_to_num(rows.y)[:, None])[:, 0]
        widens = gains.noise < 0
        faint = jnp.where(widens, -gains.noise / jnp.finfo(centre.dtype).eps, gains.noise)
        gains = columns.gains_of(solver, system, rows._replace(noise=faint - system.noise))
        return PosteriorSampler(system, rows, gains, widens, centre)

    def draw(self, solver: Solver, keys: PRNGKeyArray) -> Columns:
        """Of Hx at every row, with a column for each key."""
        if self.widens is None or self.centre is None:
            return self._given(solver, keys, jnp.nan_to_num(self.rows.y)[:, None])

        # A row of negative noise −v multiplies the density by exp(f²/2v), which is the average of
        # exp(bf) over b ~ N(0, 1/v). So alternate between b given f, and f given b.
        widens = self.widens[:, None]
        faint = self.gains.noise[:, None]
        precision = 1 / jnp.where(widens, faint * jnp.finfo(faint.dtype).eps, 1)

        def sweep(paths: Columns, number: Array) -> tuple[Columns, None]:
            pairs = jax.vmap(lambda key: jax.random.split(jax.random.fold_in(key, number)))(keys)
            normal = jax.vmap(lambda key: jax.random.normal(key, (len(faint),), faint.dtype), 0, 1)
            tilt = precision * paths + jnp.sqrt(precision) * normal(pairs[:, 0])
            return self._given(solver, pairs[:, 1], jnp.where(widens, tilt * faint, 0)), None

        start = jnp.zeros((len(faint), len(keys)), faint.dtype)
        return self.centre[:, None] + lax.scan(sweep, start, jnp.arange(_GIBBS_SWEEPS))[0]

    def _given(self, solver: Solver, keys: PRNGKeyArray, y: Float[Array, "n #k"]) -> Columns:
        """A prior draw, plus the smoothed error that it makes (Durbin and Koopman, 2002)."""
        paths, normal = prior_paths(solver, self.system, self.rows, keys)
        errors = y - paths - columns.root(self.gains.noise)[:, None] * normal
        errors = jnp.where(jnp.isnan(self.rows.y)[:, None], 0, errors)
        return paths + columns.smoothed_means(solver, self.gains, errors)
