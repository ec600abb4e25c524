"""What a solver is given: a state-space model, and rows in time order."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..statespace import steps
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Gaussian, Observation, Scalar
from ..statespace.summaries import recut
from ..statespace.tiles import Vector


class Rows(NamedTuple):
    """A series as the solvers see it."""

    dt: Float[Array, " n"]
    """The time since the row before, or since the start."""
    y: Float[Array, " n"]
    """The observation less the mean; NaN if missing."""
    noise: Float[Array, " n"] | None = None
    """A variance to add to the system's."""
    drift: Vector | None = None
    """An input to add to the state, for drawing paths."""

    def padded(self, length: int) -> "Rows":
        """With missing rows at the last time added, which change nothing."""
        extra = length - len(self.dt)

        def pad(leaf: Array, value: float = 0) -> Array:
            widths = [(0, extra, 0)] + [(0, 0, 0)] * (leaf.ndim - 1)
            return lax.pad(leaf, leaf.dtype.type(value), widths)

        return jax.tree.map(pad, self)._replace(y=pad(self.y, math.nan)) if extra else self


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The model, and the scales by which the solvers tell a tiny variance from rounding error."""

    dynamics: Dynamics
    initial: Gaussian
    noise: Scalar
    typical: Gaussian
    """The prior after the longest step."""
    resolution: Scalar
    """An exact observation with a predictive variance below this is known already."""
    renews: Bool[Array, ""]
    """Whether any positive step is sure to make the next observation news."""
    softness: Scalar
    """γ, for the smoother's references and the parallel solver's nominal beliefs."""
    refine: bool = dataclasses.field(metadata={"static": True})
    """Whether the likelihood needs the refined update. States and variances always get it."""

    @staticmethod
    def of(dynamics: Dynamics, initial: Gaussian | None, noise: Scalar, rows: Rows) -> "System":
        """`initial` is None for the kernel's own prior."""
        steady = dynamics.stationary and initial is None
        initial = dynamics.initial() if initial is None else initial
        frozen, start, least, rows = lax.stop_gradient((dynamics, initial, noise, rows))
        H, eps = frozen.observation(), float(jnp.finfo(noise.dtype).eps)
        typical = start
        if not steady:
            typical = steps.predict(start, *frozen.transition(rows.dt.max()))
        point = start.narrowed(jnp.zeros_like(noise))
        news = steps.predict(point, *frozen.transition(rows.dt.mean())).covariance.apply(H).dot(H)
        if rows.noise is not None:
            least = jnp.where(jnp.isnan(rows.y), jnp.inf, jnp.abs(least + rows.noise)).min()
        return System(
            dynamics,
            initial,
            noise,
            typical,
            resolution=8 * eps * typical.covariance.apply(H).dot(H),
            renews=(news > 0) & (not steady),
            softness=jnp.where(least <= eps**0.5 * news, eps ** (1 / 3), 0).astype(noise.dtype),
            refine=not steady or eps > 1e-10,
        )

    def starting(self, initial: Gaussian) -> "System":
        return dataclasses.replace(self, initial=initial)

    def in_one_tile(self) -> "System":
        dynamics = self.dynamics.in_one_tile()
        initial, typical = recut((self.initial, self.typical), dynamics.cut)
        return dataclasses.replace(self, dynamics=dynamics, initial=initial, typical=typical)

    def observations(self, rows: Rows) -> Observation:
        missing = jnp.isnan(rows.y)
        noise = self.noise if rows.noise is None else self.noise + rows.noise
        noise = jnp.where(missing, 0, noise)
        exact = jnp.where(self.renews & (rows.dt > 0), 0, self.resolution)
        # A predictive variance below half of a positive noise can only be rounding error.
        floor = jnp.where(noise == 0, exact, jnp.maximum(0.5 * lax.stop_gradient(noise), 0))
        return Observation(jnp.where(missing, 0, rows.y), noise, jnp.where(missing, jnp.inf, floor))


def at(tree: Any, index: Any) -> Any:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def joined(*trees: Any) -> Any:
    """Concatenate along the leading axis of every leaf."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def stacked(tree: Any, *shape: int) -> Any:
    """Cut the leading axis of every leaf into `shape`."""
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), tree)


def unstacked(tree: Any, length: int) -> Any:
    """Join the two leading axes of every leaf, and drop the padding."""
    return jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(leaf.shape[:2]), *leaf.shape[2:])[:length], tree
    )
