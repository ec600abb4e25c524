"""Spare subsystems, which are always 0, so that a group's length fills whole vector registers.

The row filter's loops run along a group. Over 15 subsystems they can take twice as long as over 16.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..dynamics.process import Problem
from ..dynamics.stacks import Stack
from ..dynamics.subsystems import Scalar, Small, Subsystem, zeros
from .tiled_dynamics import TiledDynamics

_QUICK_LENGTHS = {8: (1, 2, 4, 5, 6, 8, 9, 10, 12, 16), 4: (1, 2, 4, 8, 9, 10, 16)}
"""By the bytes in a float. A longer loop is vectorised whatever is left over."""


class SpareSubsystem(Subsystem):
    zero: Scalar
    """It gives the subsystem its float type."""
    entries: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.entries

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        return zeros(self.size), zeros(self.size)

    def initial(self) -> Small:
        return zeros(self.size)


def with_spares(problem: Problem) -> Problem:
    """The same problem, with any spare entries at the end of its state."""
    process = problem.process
    dynamics = process.dynamics
    tiled = TiledDynamics.of(dynamics)
    if not tiled.unrolled or process.windows is not None:
        return problem
    for size, count in tiled.shapes:
        quick = _QUICK_LENGTHS[dynamics.dtype.itemsize]
        if spares := next((x for x in quick if x >= count), count) - count:
            places = dynamics.dim + np.arange(spares * size).reshape(spares, size)
            stack = Stack.at(SpareSubsystem(jnp.zeros(1, dynamics.dtype), size), places)
            dynamics = dataclasses.replace(dynamics, stacks=(*dynamics.stacks, stack))
    extra = dynamics.dim - tiled.dim
    if not extra:
        return problem
    initial, flat = jax.tree.map(lambda x: jnp.pad(x, (0, extra)), (process.initial, process.flat))
    H = jax.tree.map(lambda x: jnp.pad(x, [(0, 0), (0, extra)]), process.every_H())
    wider = dataclasses.replace(process, dynamics=dynamics, initial=initial, flat=flat, H=H)
    return problem._replace(process=wider)
