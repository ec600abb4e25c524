"""A process laid along rows, and the `Series` that it becomes once they are observed."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.products import matmul
from ..kalman.series import Series
from ..kalman.steps import PerRow, Scalar, Square, Vector
from ..series.windows import Windows
from .dynamics import Dynamics

EveryH = Float[Array, "n d"]


class Process(eqx.Module):
    """The prior, and what each row would see of it, in the textbook's coordinates."""

    dynamics: Dynamics
    dt: PerRow
    initial: tuple[Vector, Square] | None = None
    """The first mean and covariance; None for the kernel's own."""
    flat: Bool[Array, " d"] | None = None
    """The entries whose first variance is infinite, if the kernel can have any."""
    H: EveryH | Callable[[], EveryH] | None = None
    """None for the kernel's own. A function leaves it unbuilt, for a solver that can do without."""
    windows: Windows | None = None
    unpadded: Bool[Array, " n"] | None = None
    coefficients: bool = eqx.field(static=True, default=False)
    """Whether the state holds coefficients, whose prior may be vague."""
    derivatives: bool = eqx.field(static=True, default=False)
    """Whether H reads a derivative. If not, it has the zeros of the kernel's own."""

    @property
    def stationary(self) -> bool:
        return self.dynamics.stationary and self.initial is None

    def every_H(self) -> EveryH | None:
        return self.H() if callable(self.H) else self.H

    def observed(self, y: PerRow, noise: Scalar | float, extra: PerRow | None = None) -> "Problem":
        """Given `y`, with the noise variance `noise`, plus `extra` at each row."""
        return Problem(self, y, jnp.asarray(noise, y.dtype), extra)


class Problem(NamedTuple):
    """What a solver is given."""

    process: Process
    y: PerRow
    """The observations less the mean; NaN if missing."""
    noise: Scalar
    extra: PerRow | None

    def noises(self) -> PerRow:
        return self.noise + (jnp.zeros_like(self.y) if self.extra is None else self.extra)


def series_of(problem: Problem | Series) -> Series:
    """The problem as dense arrays in private coordinates, unless it is that already."""
    if isinstance(problem, Series):
        return problem
    process = problem.process
    dynamics, windows = process.dynamics, process.windows
    H = process.every_H()
    H = dynamics.observation()[None] if H is None else matmul(H, dynamics.basis()[0])
    if process.initial is None:
        m, P = jnp.zeros_like(H[0]), dynamics.initial()
    else:
        m, P = dynamics.from_textbook(*process.initial)
    flat = process.flat
    if flat is None and (process.coefficients or not process.stationary):
        flat = jnp.zeros(len(m), bool)
    if windows is not None:
        slots = windows.open.shape[1]
        m, P, flat = jax.tree.map(lambda x: jnp.pad(x, (0, slots * dynamics.dim)), (m, P, flat))
        H = (windows.weights[:, :, None] * H[:, None]).reshape(len(problem.y), -1)
        dynamics = dynamics.with_slots(slots)
    return Series(
        transitions=dynamics,
        mean=m,
        covariance=P,
        flat=flat,
        stationary=jnp.asarray(process.stationary),
        dt=process.dt,
        open=None if windows is None else windows.open,
        H=H,
        y=problem.y,
        noise=problem.noises(),
        unpadded=process.unpadded,
    )


def to_textbook(process: Process) -> Float[Array, "d e"]:
    """The matrix that takes a `Series`' state to the textbook's, which has no slots."""
    T, _ = process.dynamics.basis()
    slots = 0 if process.windows is None else process.windows.open.shape[1]
    return jnp.pad(T, [(0, 0), (0, slots * len(T))])
