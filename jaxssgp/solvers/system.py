"""What a solver is given: a state-space model, and rows in time order."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linalg.tiles import Vector, repartition, total
from .._linalg.trees import zero_padded
from ..planning.plan import WIDEST_NARROW_STATE
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Belief, Observation, Scalar


class Rows(NamedTuple):
    """A series as the solvers see it. Every array has one entry for each row."""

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
    noise_floor: Float[Array, " n"] | None = None
    """See `System.with_noise_floor`."""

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

    dynamics: Dynamics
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
    reference_scale: Scalar
    """γ of `two_filter`, also for the parallel solver's nominal beliefs. It is 0 unless some
    observation is nearly exact."""
    refine: bool = dataclasses.field(metadata={"static": True})
    """Whether updates are refined. States and variances always are; a likelihood only if the
    model has a start or vague coefficients, or is in float32."""
    refine_messages: bool = dataclasses.field(metadata={"static": True})
    """The same going back, for the gradient in the prior of a vague coefficient."""
    may_be_vague: bool = dataclasses.field(metadata={"static": True})
    """Whether the model has a start or coefficients."""
    branches: bool = dataclasses.field(metadata={"static": True})
    """Whether a row's step may skip work by a branch. That pays for a state held in arrays."""
    stationary_covariance: Float[Array, "d d"] | None = None
    """What the block filter takes out of the state's covariance; see `block_prior`."""

    @staticmethod
    def of(
        dynamics: Dynamics,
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
        resolution = 8 * eps * size
        steps_add_variance = (step_variance > 0) & (not steady)
        if seen.H is not None:
            rows = rows._replace(
                resolution=jnp.where(steps_add_variance & (seen.dt > 0), 0, resolution)
            )
            resolution = jnp.zeros_like(noise)
            steps_add_variance = jnp.asarray(False)
        system = System(
            dynamics=dynamics,
            initial=initial,
            noise=noise,
            typical=typical,
            resolution=resolution,
            steps_add_variance=steps_add_variance,
            reference_scale=jnp.where(nearly_exact, eps ** (1 / 3), 0).astype(noise.dtype),
            refine=not steady or coefficients or eps > 1e-10,
            refine_messages=coefficients,
            may_be_vague=not steady or coefficients,
            branches=not dynamics.all_scalars,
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

        Their pivots are rounding error, magnified by 1/γ.
        """
        eps = float(jnp.finfo(self.noise.dtype).eps)
        exact = self.reference_scale > 0
        return jnp.where(exact, 8 * eps / jnp.where(exact, self.reference_scale, 1), 0)

    def exact_threshold(self, rows: Rows) -> Float[Array, " n"]:
        """The predictive variance below which a row with no noise is known already."""
        if rows.resolution is not None:
            return rows.resolution
        return jnp.where(self.steps_add_variance & (rows.dt > 0), 0, self.resolution)

    def with_noise_floor(self, rows: Rows) -> Rows:
        """The rows, with a noise of rounding's size for each that a step adds less than that to.

        A Cholesky factor of such rows would otherwise divide by pivots that are rounding error.
        """
        # With two entries the first update is exact, so the second one's error is not magnified.
        if self.dynamics.dim <= 2:
            return rows
        dynamics, initial, seen = lax.stop_gradient((self.dynamics, self.initial, rows))
        open = None if seen.open is None else jnp.ones_like(seen.open[0])
        certain = initial.scaled(jnp.zeros_like(self.noise))
        gained = dynamics.predict(certain, usual_step(seen.dt), open)
        floor = 4 * self.exact_threshold(seen)
        undriven = _variance_seen(dynamics, seen.H, gained) < floor
        # A refined update survives one vague entry, so noise counts beside the others alone.
        variances = lax.stop_gradient(self.typical.covariance).diagonal().dense()
        if seen.H is None:
            H = dynamics.observation().filled(dynamics.zeros()).dense()[None]
        else:
            H = jax.vmap(lambda row: row.filled(dynamics.zeros()).dense())(seen.H)
        terms = H**2 * variances[None]
        others = 1 - terms.max(1) / terms.sum(1)
        noisy = self.observations(seen).noise > others * floor
        return rows._replace(noise_floor=jnp.where(undriven & ~noisy, floor, 0))

    def observations(self, rows: Rows) -> Observation:
        missing = jnp.isnan(rows.y)
        noise = self.noise if rows.noise is None else self.noise + rows.noise
        noise = jnp.where(missing, 0, noise)
        # A predictive variance below half of a positive noise can only be rounding error.
        noisy = jnp.maximum(0.5 * lax.stop_gradient(noise), 0)
        threshold = jnp.where(noise == 0, self.exact_threshold(rows), noisy)
        if rows.noise_floor is not None:
            # A row that the past fixes then has a variance of up to twice the floor.
            threshold = jnp.where(noise < rows.noise_floor, 3 * rows.noise_floor, threshold)
            noise = jnp.where(noise < rows.noise_floor, rows.noise_floor, noise)
        return Observation(
            jnp.where(missing, 0, rows.y), noise, jnp.where(missing, jnp.inf, threshold)
        )


def in_one_tile(system: System, rows: Rows) -> tuple[System, Rows]:
    """With the state as one dense array: O(d³) a row, but a far shorter program."""
    dynamics = system.dynamics.in_one_tile()
    initial, typical = repartition((system.initial, system.typical), dynamics.partition)
    dense = dataclasses.replace(system, dynamics=dynamics, initial=initial, typical=typical)
    return dense, rows._replace(H=observations_in_one_tile(system.dynamics, rows.H))


def observations_in_one_tile(dynamics: Dynamics, H: Vector | None) -> Vector | None:
    if H is None:
        return None
    return jax.vmap(lambda row: Vector((row.filled(dynamics.zeros()).dense(),)))(H)


def for_blocks(system: System, rows: Rows) -> tuple[System, Rows]:
    dynamics = system.dynamics
    system, rows = in_one_tile(system, rows)
    stationary = dynamics.initial().covariance.dense() if dynamics.stationary else None
    return dataclasses.replace(system, stationary_covariance=stationary), rows


def usual_step(dt: Float[Array, "*n"]) -> Scalar:
    """The mean of the steps that are not 0."""
    return dt.sum() / jnp.maximum(jnp.sum(dt > 0, dtype=dt.dtype), 1)


def _variance_seen(dynamics: Dynamics, H: Vector | None, state: Belief) -> Float[Array, "*n"]:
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
