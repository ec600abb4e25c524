"""A kernel built from others, whose parameters it ties together."""

import abc
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .. import fields, precision, tracers
from ..dynamics.stacks import Stack
from ..rowvalues import Row
from ..statics import Tree
from .base import Combination, Kernel
from .harmonics import harmonics_of, with_harmonics
from .periodic import FEWEST_HARMONICS, Periodic
from .sde import SDE
from .squared_exponential import SquaredExponential


class Derived(Combination):
    """Subclass this, declare hyperparameters with `jaxssgp.field`, and write `build()`.

    Only the declared fields are fitted, and it runs as fast as the kernel that it builds.
    """

    _harmonics: tuple[int, ...] = eqx.field(static=True, default=(), init=False)
    """Of each `Periodic` that it builds and that chooses its own, which a traced one cannot do."""
    _orders_of_six: bool = eqx.field(static=True, default=False, init=False)
    """Whether it is from a file before format 4, when six was the default order."""

    def __check_init__(self) -> None:
        object.__setattr__(self, "_harmonics", harmonics_of(self._built()))

    @abc.abstractmethod
    def build(self) -> Kernel:
        """A kernel made of others, from this one's fields, which may be traced.

        Returns:
            The kernel that this one stands for.
        """

    def _built(self) -> Kernel:
        # Concrete fields stay so under `jit`, so that what is built from them can be checked.
        with jax.ensure_compile_time_eval():
            kernel = precision.for_users_code(self).build()
        if not isinstance(kernel, Kernel):
            raise TypeError(f"{type(self).__name__}.build() must return a kernel, got {kernel!r}.")
        kernel = precision.for_users_code(kernel)
        if self._orders_of_six:
            return with_orders_of_six(kernel)
        return with_harmonics(kernel, self._harmonics) if self._harmonics else kernel

    def _children(self) -> tuple[Kernel, ...]:
        return (self._built(),)

    def sde(self) -> SDE:
        return self._built().sde()

    def _stacks(self) -> list[Stack]:
        kernel = self._built()
        return tracers.nan_unless(kernel._stacks(), fields.all_allowed(kernel))

    def _observation(self, row: Row) -> Float[Array, " d"]:
        return self._built()._observation(row)

    def _is_forced(self) -> bool:
        return self._built()._is_forced()

    def _state_mean(self, row: Row) -> Float[Array, " d"]:
        return self._built()._state_mean(row)


def with_orders_of_six(tree: Tree) -> Tree:
    """Each kernel that has the default order, at the one that was the default before format 4."""

    def changed(node: Any) -> Any:
        if isinstance(node, Derived):
            return fields.altered(node, _harmonics=(), _orders_of_six=True)
        if isinstance(node, Periodic) and node._automatic:
            return fields.altered(node, harmonics=FEWEST_HARMONICS, _automatic=False)
        has_default = isinstance(node, SquaredExponential) and node.order is None
        return fields.altered(node, order=6) if has_default else node

    kinds = Derived, Periodic, SquaredExponential
    return jax.tree.map(changed, tree, is_leaf=lambda node: isinstance(node, kinds))
