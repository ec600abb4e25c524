"""Random paths of the state-space model, and draws given the data by Matheron's rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._linalg.solve import semidefinite_root
from .._linalg.tiles import Vector, matmul
from .._xla.hints import computed_once
from ..statespace.dynamics import Dynamics
from . import columns
from .base import Solver
from .columns import Columns, Gains, PerRow
from .system import Rows, System

_GIBBS_SWEEPS = 12


class _Row(NamedTuple):
    recursion: columns.Recursion
    deviation: PerRow
    """Of the noise to draw, and to take from the row's value."""
    number: Int[Array, " n"]


def _normals(keys: PRNGKeyArray, numbers: Int[Array, " n"], dynamics: Dynamics) -> Array:
    """Of shape (n, d + 1, draws). Each depends only on its draw's key and its row's number."""

    def one(key: PRNGKeyArray, number: Array) -> Array:
        row_key = jax.random.fold_in(key, number)
        return jax.random.normal(row_key, (dynamics.dim + 1,), dynamics.dtype)

    return computed_once(jax.vmap(jax.vmap(one, (0, None), 1), (None, 0))(keys, numbers))


def _columns(dynamics: Dynamics, dense: Float[Array, "d k"]) -> Vector:
    return jax.vmap(lambda x: Vector.split(x, dynamics.partition), -1, -1)(dense)


def _chunk(
    constants: tuple[Dynamics, PRNGKeyArray], states: Vector, rows: _Row, driven: bool
) -> tuple[Vector, tuple[Columns, Columns]]:
    def process_noise(dt: Array, open: Array | None, normal: Float[Array, "d k"]) -> Vector:
        return jax.vmap(dynamics.noise_root(dt, open).apply, -1, -1)(_columns(dynamics, normal))

    dynamics, keys = constants
    recursion = rows.recursion
    if driven:
        normals = _normals(keys, rows.number, dynamics)
        recursion = recursion._replace(
            b=recursion.b - rows.deviation[:, None] * normals[:, -1],
            disturbance=jax.vmap(process_noise)(recursion.dt, recursion.open, normals[:, :-1]),
        )
    states, predicted = columns.run_chunk(dynamics, states, recursion, driven)
    return states, (predicted, recursion.b)


def _disturbed(
    solver: Solver, system: System, gains: Gains, y: Float[Array, "n #k"], keys: PRNGKeyArray
) -> tuple[Columns, Columns]:
    """The filter's mean, with a draw of every noise in the model added to its start and its steps.

    For each key: its prediction of Hx at every row, and the disturbed values that it was given.
    """
    dynamics = system.dynamics
    m, P = system.initial.dense()
    normal = _normals(keys, jnp.zeros(1, jnp.int32), dynamics)[0, :-1]
    first = _columns(dynamics, m[:, None] + matmul(semidefinite_root(P), normal))
    numbers = jnp.arange(1, len(y) + 1, dtype=jnp.int32)
    each = _Row(columns.predicting(gains, y), columns.root(gains.noise), numbers)
    return solver.linear(_chunk, (dynamics, keys), first, each, gains.unpadded)


def prior_paths(solver: Solver, system: System, rows: Rows, keys: PRNGKeyArray) -> Columns:
    """For each key, a draw of Hx at every row."""
    dynamics = system.dynamics
    zeros = jnp.zeros_like(rows.dt)
    nothing = Vector((None,) * len(dynamics.partition))
    unseen = Gains(
        dynamics, rows.dt, rows.open, rows.H, nothing, zeros, zeros, zeros, rows.unpadded
    )
    return _disturbed(solver, system, unseen, zeros[:, None], keys)[0]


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
        system = system.refining()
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
        """A prior draw, plus the smoothed error that it makes (Durbin and Koopman, 2002).

        The draw and the filter of its error are both linear, so one recursion holds their sum.
        """
        predicted, values = _disturbed(solver, self.system, self.gains, y, keys)
        return predicted + columns.corrections(solver, self.gains, values - predicted)
