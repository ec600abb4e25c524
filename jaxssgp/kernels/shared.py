"""One curve that many series have in common.

The filter takes the series in turn, so it cannot follow such a curve through time. It holds the
curve's values at the data's distinct times instead, as coefficients that never change.
"""

import functools
import operator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import fields
from .._linalg.products import matmul
from .._linalg.solve import root_and_whitening
from ..dynamics.stacks import Stack
from ..rowvalues import Row
from ..series import Inputs, Times
from .base import Combination, Kernel
from .evaluation import prior_covariance
from .hooks import KernelHooks, ScaleRequest, subkernels_of
from .periodic import Constant
from .reading import dynamics_of, reads_rows
from .regression import Timeless
from .scales import Extent, Scale
from .sde import SDE


class AtVisits(Timeless):
    """A kernel of time alone, as L·z at some times, where LLᵀ is its covariance and z is white."""

    kernel: Kernel
    times: Times = fields.field("constant", converter=fields.unchanged)
    """Distinct and in order, and then NaN."""
    start: Times = fields.field("constant", converter=fields.unchanged)
    between: bool = eqx.field(static=True, default=False)
    """Whether a row may lie between the times. It then sees what they say of it, and no more."""
    _is_named: ClassVar[bool] = False

    @property
    def state_dim(self) -> int:
        return len(self.times)

    def _children(self) -> tuple[Kernel, ...]:
        return (self.kernel,)

    def _variances(self) -> Float[Array, " 1"]:
        return jnp.ones(1, jax.tree.leaves(self.kernel)[0].dtype)

    def _has_derivative(self, order: int) -> Bool[Array, ""] | bool:
        return self.kernel._has_derivative(order)

    def _covariance(self, first: Times, second: Times) -> Float[Array, "n m"]:
        dynamics = dynamics_of(self.kernel, self._variances().dtype)
        start = None if self.kernel.stationary else self.start
        both = ((Row(times, Inputs()), times) for times in (first, second))
        return prior_covariance(self.kernel, dynamics, dynamics.initial(), start, *both)

    def _observation(self, row: Row) -> Float[Array, " d"]:
        times = self.times.map(jnp.asarray)
        used = jnp.isfinite(times.value)
        times = times.where(used, times[0])
        K = jnp.where(used[:, None] & used[None], self._covariance(times, times), 0)
        L, whitening = root_and_whitening(K)
        # From a time's own row of L, which is exact however near to singular K is.
        nearest = jnp.argmin(abs(times - row.time))
        if not self.between:
            return L[nearest]
        k = jnp.where(used, self._covariance(row.time[None], times)[0], 0)
        return L[nearest] + matmul(whitening, k - K[nearest])


def changes_in_time(kernel: KernelHooks) -> bool:
    return not all(x._is_timeless or isinstance(x, Constant) for x in subkernels_of(kernel))


def _at_visits(kernel: Any, *settings: Any) -> Any:
    """The same covariance between the visits, from a state that never changes."""
    terms = kernel._terms()
    of_time = [x for x in terms if changes_in_time(x) and not reads_rows(x)]

    def rewritten(term: Any) -> Any:
        if not changes_in_time(term):
            return term
        if hasattr(term, "build"):
            return _at_visits(*term._children(), *settings)

        def is_child(node: object) -> bool:
            return isinstance(node, Kernel) and node is not term

        return jax.tree.map(
            lambda x: _at_visits(x, *settings) if is_child(x) else x, term, is_leaf=is_child
        )

    parts = [rewritten(x) for x in terms if not any(x is each for each in of_time)]
    parts += [AtVisits(functools.reduce(operator.add, of_time), *settings)] if of_time else []
    return functools.reduce(operator.add, parts)


class Shared(Combination):
    """One curve for all of a model's `series`. The other terms are each series' deviation from it.

    It must be a term of the kernel's sum. Without `series`, it is `kernel`.

    Args:
        kernel: the kernel of that curve. Each distinct time of the data adds a state for it.
    """

    kernel: Kernel
    _visits: tuple[Times, Times] | None = fields.field(
        "constant", default=None, init=False, converter=fields.unchanged
    )
    """The data's distinct times and the model's start, in a call's own copy of the kernel."""
    _between: bool = eqx.field(static=True, default=False, init=False)
    _is_timeless: ClassVar[bool] = True
    _is_shared: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"Shared takes a kernel, got {self.kernel!r}.")

    def _in_use(self) -> Kernel:
        if self._visits is None:
            return self.kernel
        return _at_visits(self.kernel, *self._visits, self._between)

    def _children(self) -> tuple[Kernel, ...]:
        return (self._in_use(),)

    @property
    def stationary(self) -> bool:
        return self.kernel.stationary

    def sde(self) -> SDE:
        return self._in_use().sde()

    def _stacks(self) -> list[Stack]:
        return self._in_use()._stacks()

    def _observation(self, row: Row) -> Float[Array, " d"]:
        return self._in_use()._observation(row)

    def _coefficient_names(self) -> tuple[str | None, ...]:
        return self._in_use()._terms()[0]._coefficient_names()

    def _typical_variance(self, extent: Extent) -> Array | float:
        return self.kernel._typical_variance(extent)

    def _scales(self, request: ScaleRequest) -> dict[str, Scale]:
        next(request.names)
        return self.kernel._scales(request)


def changed_shared(kernel: Any, **changes: object) -> Any:
    """The kernel with other values in those fields of each `Shared` term."""

    def changed(node: Any) -> Any:
        return fields.altered(node, **changes) if isinstance(node, Shared) else node

    return jax.tree.map(changed, kernel, is_leaf=lambda node: isinstance(node, Shared))
