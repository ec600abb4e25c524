"""A `Problem` in tiles: a state-space model with its guards, and rows in time order."""

import dataclasses
import itertools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linalg.trees import zero_padded
from ..dynamics.process import Problem
from ..kalman.series import observations, resolution, usual_step
from ..series.windows import Windows
from .plan import WIDEST_NARROW_STATE
from .steps import Belief, Observation, Scalar
from .tiled_dynamics import TiledDynamics
from .tiles import Vector, repartition, total

_VAGUEST = {4: 1e4, 8: 1e8}
"""By the bytes in a float, the most that a second vague term may be, over the noise."""
_VAGUEST_UNREFINED = 1e12
"""The same for the first, in float64. Its error is in a few rows only."""


class Rows(NamedTuple):
    """Every array has one entry for each row."""

    dt: Float[Array, " n"]
    """The time since the row before, or since the start."""
    y: Float[Array, " n"]
    """The observation less the mean; NaN if missing."""
    noise: Float[Array, " n"] | None = None
    """A variance to add to the system's."""
    H: Vector | None = None
    """What each row observes; None if that is the dynamics' own, free of parameters."""
    resolution: Float[Array, " n"] | None = None
    """For rows with their own H, what takes the place of the system's `resolution`."""
    open: Float[Array, "n slots"] | None = None
    """Which slots integrate during the step."""
    unpadded: Bool[Array, " n"] | None = None
    """False for the padding at the end. A solver may skip it, and give zeros for it."""

    def padded(self, length: int) -> "Rows":
        """With missing rows at the last time added, which change nothing."""
        extra = length - len(self.dt)
        if not extra:
            return self
        y = jnp.pad(self.y, (0, extra), constant_values=math.nan)
        # A slot that closed would lose its integral.
        open = jax.tree.map(
            lambda x: jnp.pad(x, [(0, extra), (0, 0)], constant_values=1), self.open
        )
        return zero_padded(self, length)._replace(y=y, open=open)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The state-space model, and the guards that tell a tiny variance from rounding error."""

    dynamics: TiledDynamics
    initial: Belief
    noise: Scalar
    typical: Belief
    """The prior after the longest step, which sets the scale of the state."""
    resolution: Scalar
    """An exact observation with a predictive variance below this is known already."""
    steps_add_variance: Bool[Array, ""]
    """Whether any positive step makes the next observation informative, however small its variance.

    A model with a start can be so much vaguer than its steps that `resolution` would hide them.
    """
    vagueness: tuple[Scalar, Scalar]
    """The two largest terms of a row's variance at the start, over the least that it comes to."""
    rounding: Scalar | None
    """How far off a row's variance may be, if it has several terms that can cancel."""
    least_noise: Scalar
    nominal_share: Scalar
    """The share of `typical` that lanes are filtered from; 0 unless some row is nearly exact."""
    refine: bool = dataclasses.field(metadata={"static": True})
    """Whether updates are refined. States and variances always are; a likelihood only if the
    model has a start or vague coefficients, or is in float32."""
    refine_messages: bool = dataclasses.field(metadata={"static": True})
    """The same going back, for the gradient in the prior of a vague coefficient."""
    branches: bool = dataclasses.field(metadata={"static": True})
    """Whether a row's step may skip work by a branch. That pays for a state held in arrays."""
    stationary_covariance: Float[Array, "d d"] | None = None
    """What the block filter takes out of the state's covariance; see `block_prior`."""
    signed: Bool[Array, ""] | None = None
    """Whether some row's noise is negative, if any can be."""

    @staticmethod
    def of(
        dynamics: TiledDynamics,
        initial: Belief | None,
        noise: Scalar,
        rows: Rows,
        *,
        coefficients: bool = False,
    ) -> tuple["System", Rows]:
        """The system, and the rows with their own guards. Padding changes none of the guards.

        `initial` is None for the kernel's own prior.
        """
        steady = dynamics.stationary and initial is None
        initial = dynamics.initial() if initial is None else initial
        frozen, start, least, seen = lax.stop_gradient((dynamics, initial, noise, rows))
        eps = float(jnp.finfo(noise.dtype).eps)
        typical = start if steady else frozen.predict(start, seen.dt.max())
        gained = frozen.predict(start.scaled(jnp.zeros_like(noise)), usual_step(seen.dt))
        size = _variance_seen(frozen, seen.H, typical)
        step_variance = _variance_seen(frozen, seen.H, gained)
        if seen.noise is not None:
            least = jnp.abs(least + seen.noise)
        nearly_exact = least <= eps**0.5 * step_variance
        if nearly_exact.ndim:
            nearly_exact = (nearly_exact & ~jnp.isnan(seen.y)).any()
        if least.ndim:
            least = jnp.where(jnp.isnan(seen.y), jnp.inf, least).min()
        threshold = resolution(size, noise.dtype)
        steps_add_variance = (step_variance > 0) & (not steady)
        if seen.H is not None:
            rows = rows._replace(
                resolution=jnp.where(steps_add_variance & (seen.dt > 0), 0, threshold)
            )
            threshold = jnp.zeros_like(noise)
            steps_add_variance = jnp.asarray(False)
        terms, at_first = _terms_seen(frozen, seen, start, typical)
        level = least + step_variance.max()
        several = sum(term.size for term in terms) > 1
        system = System(
            dynamics=dynamics,
            initial=initial,
            noise=noise,
            typical=typical,
            resolution=threshold,
            steps_add_variance=steps_add_variance,
            vagueness=jax.tree.map(lambda term: term / level, _two_largest(at_first)),
            rounding=eps * _two_largest(terms)[1] if several else None,
            least_noise=least,
            nominal_share=jnp.where(nearly_exact, eps ** (1 / 3), 0).astype(noise.dtype),
            refine=not steady or coefficients or eps > 1e-10,
            refine_messages=coefficients,
            branches=not dynamics.all_scalars,
            signed=None if seen.noise is None else (seen.noise < 0).any(),
        )
        return system, rows

    def starting(self, initial: Belief) -> "System":
        return dataclasses.replace(self, initial=initial)

    def refining(self) -> "System":
        return dataclasses.replace(self, refine=True)

    def in_lanes(self) -> "System":
        return dataclasses.replace(self, branches=False)

    @property
    def is_narrow(self) -> bool:
        return self.dynamics.dim <= WIDEST_NARROW_STATE

    @property
    def pivot_tolerance(self) -> Scalar:
        """With exact observations, a solve meets directions that are known twice over.

        Their pivots are rounding error, magnified by 1/`nominal_share`.
        """
        eps = float(jnp.finfo(self.noise.dtype).eps)
        exact = self.nominal_share > 0
        return jnp.where(exact, 8 * eps / jnp.where(exact, self.nominal_share, 1), 0)

    def exact_threshold(self, rows: Rows) -> Float[Array, " n"]:
        """The predictive variance below which a row with no noise is known already."""
        if rows.resolution is not None:
            return rows.resolution
        return jnp.where(self.steps_add_variance & (rows.dt > 0), 0, self.resolution)

    def observations(self, rows: Rows) -> Observation:
        noise = self.noise if rows.noise is None else self.noise + rows.noise
        return observations(rows.y, noise, self.exact_threshold(rows), self.signed)

    def is_sound(self, *, one_vague: bool = True) -> Bool[Array, ""]:
        """Whether the start is no vaguer than the filter can take to its full accuracy.

        Refining an update saves one vague term of HPHᵀ. A second loses eps times its size, and so
        does the first unless `one_vague` allows it.
        """
        first, second = self.vagueness
        vaguest = _VAGUEST[self.noise.dtype.itemsize]
        if not one_vague:
            return ~(first > vaguest)
        sound = ~(second > vaguest)
        return sound if self.refine else sound & ~(first > _VAGUEST_UNREFINED)

    def has_digits(self) -> Bool[Array, ""]:
        """Whether the start leaves any. A row with no noise has its own guard, `resolution`."""
        first, second = self.vagueness
        lost = (second if self.refine else first) * float(jnp.finfo(self.noise.dtype).eps) > 1
        return ~lost | (self.least_noise == 0)


def system_of(problem: Problem) -> tuple[System, Rows]:
    process = problem.process
    dynamics = TiledDynamics.of(process.dynamics)
    H = process.every_H()
    if H is not None:
        H = jax.vmap(dynamics.observation_from_textbook)(H)
        H = H if process.derivatives else H.masked(dynamics.observation())
    elif process.windows is not None or not dynamics.has_fixed_observation:
        H = jax.tree.map(lambda h: lax.broadcast(h, problem.y.shape), dynamics.observation())
    initial = process.initial and dynamics.in_tiles(
        *process.dynamics.from_textbook(*process.initial)
    )
    rows = Rows(process.dt, problem.y, problem.extra, H, unpadded=process.unpadded)
    # An average varies no more than an instant does, so the instants' guards serve for both.
    found = System.of(dynamics, initial, problem.noise, rows, coefficients=process.coefficients)
    return found if process.windows is None else _with_slots(*found, process.windows)


def _with_slots(system: System, rows: Rows, windows: Windows) -> tuple[System, Rows]:
    plain = system.dynamics
    slots = windows.open.shape[1]
    dynamics = plain.with_slots(slots)
    copies, entries = dynamics.slot_entries()

    def embedded(state: Belief) -> Belief:
        m, P = state.dense()
        inside = copies == 0
        P = jnp.where(inside[:, None] & inside[None, :], P[entries][:, entries], 0)
        return Belief.split(jnp.where(inside, m[entries], 0), P, dynamics.partition)

    def extended(H: Vector, weights: Float[Array, " slots+1"]) -> Vector:
        """The row that reads Σⱼ weightsⱼ·H·zⱼ, where z₀ is x."""
        if dynamics.all_scalars:
            pairs = zip(copies, (H.parts[entry] for entry in entries), strict=True)
            return Vector(tuple(None if h is None else weights[copy] * h for copy, h in pairs))
        dense = H.filled(plain.zeros()).dense()
        return Vector.split(weights[copies] * dense[entries], dynamics.partition)

    frozen, step = lax.stop_gradient((dynamics, usual_step(rows.dt)))
    typical = frozen.predict(embedded(system.typical), step, jnp.ones(slots, step.dtype))
    initial = embedded(system.initial)
    H = jax.vmap(extended)(cast(Vector, rows.H), windows.weights)
    system = dataclasses.replace(system, dynamics=dynamics, initial=initial, typical=typical)
    return system, rows._replace(H=H, open=windows.open)


def in_one_tile(system: System, rows: Rows) -> tuple[System, Rows]:
    """With the state as one dense array: O(d³) a row, but a far shorter program."""
    dynamics = system.dynamics.in_one_tile()
    initial, typical = repartition((system.initial, system.typical), dynamics.partition)
    dense = dataclasses.replace(system, dynamics=dynamics, initial=initial, typical=typical)
    return dense, rows._replace(H=observations_in_one_tile(system.dynamics, rows.H))


def observations_in_one_tile(dynamics: TiledDynamics, H: Vector | None) -> Vector | None:
    if H is None:
        return None
    return jax.vmap(lambda row: Vector((row.filled(dynamics.zeros()).dense(),)))(H)


def for_blocks(system: System, rows: Rows) -> tuple[System, Rows]:
    dynamics = system.dynamics
    system, rows = in_one_tile(system, rows)
    stationary = dynamics.initial().covariance.dense() if dynamics.stationary else None
    return dataclasses.replace(system, stationary_covariance=stationary), rows


def _terms_seen(
    dynamics: TiledDynamics, rows: Rows, start: Belief, typical: Belief
) -> tuple[list[Array], list[Array]]:
    """What each tile of the first state adds to a row's variance; and the most that it soon may."""

    def terms(H: Vector, state: Belief) -> list[Array]:
        return [h * h * P for h, P in zip(H.parts, state.covariance.diagonal().parts, strict=True)]

    H = dynamics.observation() if rows.H is None else jax.tree.map(lambda h: abs(h).max(0), rows.H)
    seen = [part is not None for part in H.parts]
    H = H.filled(dynamics.zeros())
    first = terms(H, start)
    A, _ = dynamics.transition(usual_step(rows.dt))
    soon = [*map(jnp.maximum, first, terms(A.T.apply(H).filled(H), start))]
    grown = [] if typical is start else map(jnp.subtract, terms(H, typical), first)
    return [*itertools.compress(first, seen)], [*soon, *grown]


def _two_largest(tiles: list[Array]) -> tuple[Scalar, Scalar]:
    """Scalar tiles need no reduction, which would be a kernel of its own."""
    first = second = jnp.zeros((), tiles[0].dtype)
    for tile in tiles:
        second = jnp.maximum(second, jnp.minimum(first, tile.max()))
        if tile.ndim:
            others = jnp.where(jnp.arange(len(tile)) == jnp.argmax(tile), 0, tile)
            second = jnp.maximum(second, others.max())
        first = jnp.maximum(first, tile.max())
    return first, second


def _variance_seen(dynamics: TiledDynamics, H: Vector | None, state: Belief) -> Float[Array, "*n"]:
    """HPHᵀ. For rows with their own H it is (Σ |Hᵢ|σᵢ)², which bounds that at a cost of O(d)."""
    if H is None:
        own = dynamics.observation()
        return own.dot(state.covariance.apply(own))
    terms = []
    for h, variance in zip(H.parts, state.covariance.diagonal().parts, strict=True):
        if h is not None:
            term = jnp.abs(h) * lax.broadcast_to_rank(jnp.sqrt(jnp.abs(variance)), h.ndim)
            terms.append(term.sum(-1) if variance.ndim else term)
    return total(terms) ** 2
