"""A kernel built from others, whose parameters it ties together."""

import abc

import jax
from jaxtyping import Array, Float

from .. import fields
from ..dynamics.stacks import Stack
from ..rowvalues import Row
from .base import Combination, Kernel
from .sde import SDE


class Derived(Combination):
    """Subclass this, declare hyperparameters with `jaxssgp.field`, and write `build()`.

    Only the declared fields are fitted, and it runs as fast as the kernel that it builds.
    """

    @abc.abstractmethod
    def build(self) -> Kernel:
        """A kernel made of others, from this one's fields, which may be traced.

        Returns:
            The kernel that this one stands for.
        """

    def _built(self) -> Kernel:
        # Concrete fields stay so under `jit`, so that what is built from them can be checked.
        with jax.ensure_compile_time_eval():
            kernel = self.build()
        if not isinstance(kernel, Kernel):
            raise TypeError(f"{type(self).__name__}.build() must return a kernel, got {kernel!r}.")
        return kernel

    def _children(self) -> tuple[Kernel, ...]:
        return (self._built(),)

    def sde(self) -> SDE:
        return self._built().sde()

    def _stacks(self) -> list[Stack]:
        kernel = self._built()
        return fields.nan_unless(kernel._stacks(), fields.all_allowed(kernel))

    def _observation(self, row: Row) -> Float[Array, " d"]:
        return self._built()._observation(row)
