"""Several latent processes as one kernel, for a likelihood that takes them all.

A row's Gaussian site is then a p × p precision. Any symmetric matrix is a sum of rank-one terms
along the same p(p + 1)/2 directions: each process, and each pair's sum. So the row is repeated once
for each direction, and the scalar filter does the rest. Some of those sites are negative.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import limits
from ..rowvalues import Row
from .base import Kernel
from .factors import SideBySide, read_kernels
from .harmonics import rough_variance
from .hooks import ScaleRequest
from .scales import Extent, Scale

DIRECTION = "direction of the row"
"""The name, among the inputs, of the column that says which direction a row is for."""


class Processes(SideBySide):
    """The kernels of a `LatentGaussianProcess` that has several processes. Index it by name."""

    names: tuple[str, ...] = eqx.field(static=True)
    kernels: tuple[Kernel, ...]
    _is_named: ClassVar[bool] = False

    @staticmethod
    def of(kernels: Mapping[str, Kernel]) -> "Processes":
        if not all(isinstance(name, str) for name in kernels):
            raise TypeError(f"The processes must be named by strings, got {list(kernels)}.")
        fix = "Make some of them constants of the likelihood."
        limits.check_at_most("The number of processes", len(kernels), limits.MOST_PROCESSES, fix)
        return Processes(tuple(kernels), read_kernels(kernels.values(), "Each process"))

    def __getitem__(self, name: str) -> Kernel:
        return dict(zip(self.names, self.kernels, strict=True))[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __repr__(self) -> str:
        return repr(dict(zip(self.names, self.kernels, strict=True)))

    def _children(self) -> tuple[Kernel, ...]:
        return self.kernels

    @property
    def _count(self) -> int:
        """Of the directions."""
        return len(self.names) * (len(self.names) + 1) // 2

    def _directions(self) -> Float[Array, "count p"]:
        """In a pair, each process counts in its own units, so that neither swamps the other."""
        variances = jnp.stack([rough_variance(x) for x in jax.lax.stop_gradient(self.kernels)])
        units = jnp.where(variances > 0, variances, 1) ** -0.5
        each = np.eye(len(self.names), dtype=units.dtype)
        return jnp.stack([*each, *((a + b) * units for a, b in itertools.combinations(each, 2))])

    def _weights(self, row: Row) -> Float[Array, " p"]:
        dtype = jax.tree.leaves(self.kernels)[0].dtype
        return self._directions()[row.inputs.numbers[DIRECTION]].astype(dtype)

    def _coefficient_names(self) -> tuple[str | None, ...]:
        """For each state, "process.column"; or None if it is no coefficient."""
        names: list[str | None] = []
        for process, kernel in zip(self.names, self.kernels, strict=True):
            for term in kernel._terms():
                own = [f"{process}.{column}" for column in term._coefficient_names()]
                names += own + [None] * (term.state_dim - len(own))
        return tuple(names) if any(names) else ()

    def _has_derivative(self, order: int) -> bool:
        """The posterior checks the one process that is asked for."""
        return True

    def _typical_variance(self, extent: Extent) -> Any:
        return self._sum()._typical_variance(extent)

    def _scales(self, request: ScaleRequest) -> dict[str, Scale]:
        return {name: x for part in self.kernels for name, x in part._scales(request).items()}
