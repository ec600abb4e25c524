"""A process laid along rows, before anything is observed. Observations turn it into a system."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linalg.tiles import Vector
from .._linalg.trees import joined
from ..series.windows import Windows
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Belief, Scalar
from .system import Rows, System, usual_step


class Process(eqx.Module):
    """The prior, and what each row would see of it."""

    dynamics: Dynamics
    initial: Belief | None
    """None for the kernel's own."""
    dt: Float[Array, " n"]
    H: Vector | None = None
    """None for the kernel's own."""
    windows: Windows | None = None
    unpadded: Bool[Array, " n"] | None = None
    coefficients: bool = eqx.field(static=True, default=False)
    """Whether the state holds coefficients, whose prior may be vague."""

    def observed(
        self, y: Float[Array, " n"], noise: Scalar | float, extra: Float[Array, " n"] | None = None
    ) -> tuple[System, Rows]:
        """Given `y`, with the noise variance `noise`, plus `extra` at each row."""
        dynamics = self.dynamics
        H = self.H
        if H is None and (self.windows is not None or not dynamics.has_fixed_observation):
            H = repeated(dynamics.observation(), len(y))
        rows = Rows(dt=self.dt, y=y, noise=extra, H=H, unpadded=self.unpadded)
        noise = jnp.asarray(noise, y.dtype)
        # An average varies no more than an instant does, so the instants' guards serve for both.
        system, rows = System.of(
            dynamics, self.initial, noise, rows, coefficients=self.coefficients
        )
        return (system, rows) if self.windows is None else _with_slots(system, rows, self.windows)


def repeated(H: Vector, count: int) -> Vector:
    return jax.tree.map(lambda part: lax.broadcast(part, (count,)), H)


def joined_observations(dynamics: Dynamics, *sets: tuple[Vector | None, int]) -> Vector:
    """The H of each set of so many rows, in turn. None stands for the dynamics' own."""
    each = [repeated(dynamics.observation(), count) if H is None else H for H, count in sets]
    if len(set(map(jax.tree.structure, each))) > 1:
        pairs = zip(each, sets, strict=True)
        each = [H.filled(repeated(dynamics.zeros(), count)) for H, (_, count) in pairs]
    return joined(*each)


def over_slots(extended: Dynamics, H: Vector, weights: Float[Array, " slots+1"]) -> Vector:
    """The row that reads Σⱼ weightsⱼ·H·zⱼ, where z₀ is x."""
    copies, entries = extended.slot_entries()
    if extended.all_scalars:
        pairs = zip(copies, (H.parts[entry] for entry in entries), strict=True)
        return Vector(tuple(None if h is None else weights[copy] * h for copy, h in pairs))
    return Vector.split(weights[copies] * H.dense()[entries], extended.partition)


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

    def extended(H: Vector, weights: Array) -> Vector:
        return over_slots(dynamics, H if dynamics.all_scalars else H.filled(plain.zeros()), weights)

    frozen, step = lax.stop_gradient((dynamics, usual_step(rows.dt)))
    typical = frozen.predict(embedded(system.typical), step, jnp.ones(slots, step.dtype))
    initial = embedded(system.initial)
    return (
        dataclasses.replace(system, dynamics=dynamics, initial=initial, typical=typical),
        rows._replace(
            H=jax.vmap(extended)(cast(Vector, rows.H), windows.weights), open=windows.open
        ),
    )
