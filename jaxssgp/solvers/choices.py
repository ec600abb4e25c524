"""What a user passes as `solver=`."""

import equinox as eqx
from jax.sharding import Mesh

from .._xla.devices import hangs_with_persistent_cache
from ..warning import warn


class Sequential(eqx.Module):
    """The Kalman filter as a `lax.scan`, in chunks that fit the cache: the least work in all."""


class Parallel(eqx.Module):
    """The same filter with a sequential depth of O(log N), for accelerators and device meshes.

    Args:
        mesh: a `jax.sharding.Mesh` with one axis, over which the time axis is split. Only
            O(d²) summaries cross devices, so the times must come sorted.
    """

    mesh: Mesh | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.mesh is None:
            return
        if not isinstance(self.mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh or None, got {self.mesh!r}.")
        if len(self.mesh.axis_names) != 1:
            raise ValueError(
                f"mesh must have one axis, for time; got the axes {self.mesh.axis_names}."
            )
        if hangs_with_persistent_cache(self.mesh):
            warn(
                "JAX's persistent compilation cache can deadlock a mesh of CPUs in several "
                "processes, from a program's second run on. Turn it off in each process, with "
                'jax.config.update("jax_enable_compilation_cache", False).'
            )


Choice = Sequential | Parallel | None


def mesh_of(choice: Choice) -> Mesh | None:
    return choice.mesh if isinstance(choice, Parallel) else None
