"""What every kernel is: a linear SDE. And how kernels add, multiply and scale."""

import abc
import math
import numbers
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from .. import fields
from ..series import read_moment, read_queries
from ..statespace.blocks import Stack
from ..statespace.dynamics import Dynamics
from . import evaluation, naming
from .sde import SDE, block_of, check_own_sde, completed, initial_covariance, is_driven, product

LARGEST_STATE = 1024


class Kernel(fields.Module):
    """A covariance function, as the stochastic differential equation that has it.

    To add one, subclass this and write `sde()`. Declare hyperparameters with `jaxssgp.field`,
    set `stationary = False` if the process has a start, and override `transition` if it has a
    closed form. Kernels combine by `a + b`, `a * b`, `2.0 * a` and `sum([...])`.

    Attributes:
        name: the prefix of this kernel's parameter names; by default its class's, in lower case.
        stationary: whether the covariance depends on the lag alone.
    """

    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    stationary: ClassVar[bool] = True
    __array_ufunc__: ClassVar[None] = None

    def __check_init__(self) -> None:
        fields.check(self)
        naming.check_name(self.name)
        if not type(self).__module__.startswith(f"{__package__}."):
            check_own_sde(self)

    @abc.abstractmethod
    def sde(self) -> SDE:
        """The model dx = Fx dt + L dβ, f = Hx, where β has spectral density Qc."""

    @property
    def state_dim(self) -> int:
        """d, the number of entries in the state."""
        return jax.eval_shape(lambda: self.sde().F).shape[0]

    def transition(
        self, dt: Float[ArrayLike, "*batch"]
    ) -> tuple[Float[Array, "*batch d d"], Float[Array, "*batch d d"]]:
        """A and Q, where x(t + dt) = A·x(t) + N(0, Q), for dt ≥ 0."""
        dt = fields.as_parameter(dt)
        fields.check_value("dt", fields.Rule("positive"), dt)
        return evaluation.transition(self, dt)

    def __call__(self, t1: Any, t2: Any, *, start: Any = 0.0) -> Float[Array, "n1 n2"]:
        """The dense covariance between two sets of times. A scalar time drops its axis.

        `start` is where a non-stationary kernel begins. Datetimes count in days.
        """
        times = read_queries(t1, "D", "t1"), read_queries(t2, "D", "t2")
        origin = read_moment(start, "D", "start")
        if not self.stationary:
            for each in times:
                evaluation.check_not_before(each, origin)
        shape = [len(each) for each, raw in zip(times, (t1, t2), strict=True) if np.ndim(raw)]
        return evaluation.covariance(self, *times, origin).reshape(shape)

    def spectral_density(self, frequency: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """∫k(τ)·exp(−2πifτ)dτ, at frequencies f in cycles per unit of time."""
        if not self.stationary or self._has_lines:
            lines = "has a part with no driving noise, whose spectrum is a set of lines"
            reason = lines if self.stationary else "is not stationary"
            raise ValueError(
                f"This kernel has no spectral density: it {reason}. "
                "Ask the stationary terms alone, and multiply a periodic one by a Matern."
            )
        frequency = fields.as_parameter(frequency)
        fields.check_value("frequency", fields.Rule("real"), frequency)
        return evaluation.spectral_density(self, frequency)

    def __add__(self, other: "Kernel") -> "Kernel":
        if isinstance(other, numbers.Integral) and other == 0:
            return self
        if not isinstance(other, Kernel):
            raise TypeError(
                f"A kernel can be added only to a kernel, got {other!r}. "
                "For an offset, add kernels.Constant or give the model a mean."
            )
        return Sum(self._terms + other._terms)

    def __radd__(self, other: Any) -> "Kernel":
        return self + other

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return Product(self, other) if isinstance(other, Kernel) else Scaled(other, self)

    def __rmul__(self, other: ArrayLike) -> "Kernel":
        return Scaled(other, self)

    def _stacks(self) -> list[Stack]:
        """The kernel as blocks for the solvers."""
        closed_form = type(self).transition is not Kernel.transition
        return [Stack.single(block_of(self, closed_form=closed_form))]

    def _dynamics(self) -> Dynamics:
        check_state_dim(self.state_dim)
        return Dynamics.of(self._stacks(), stationary=self.stationary)

    @property
    def _terms(self) -> tuple["Kernel", ...]:
        return (self,)

    def _atoms(self) -> Iterator["Kernel"]:
        """The kernels that were combined to make this one, from the left."""
        yield self

    @property
    def _driven(self) -> bool:
        """Whether any noise drives the state."""
        return is_driven(self)

    @property
    def _has_lines(self) -> bool:
        return not self._driven

    @property
    def _derivatives(self) -> float:
        """A bound on how many derivatives the process has, known without the hyperparameters."""
        return math.inf


def check_state_dim(size: int) -> None:
    if size > LARGEST_STATE:
        raise ValueError(
            f"This kernel's state has {size} entries, and the limit is {LARGEST_STATE}. A "
            "product multiplies the sizes of its factors: use fewer factors or fewer harmonics."
        )


class Combination(Kernel):
    """A kernel made of other kernels."""

    def __check_init__(self) -> None:
        check_state_dim(self.state_dim)
        naming.names_of(self._atoms())

    @property
    @abc.abstractmethod
    def _children(self) -> tuple[Kernel, ...]: ...

    @property
    def stationary(self) -> bool:
        return all(child.stationary for child in self._children)

    def _atoms(self) -> Iterator[Kernel]:
        for child in self._children:
            yield from child._atoms()

    @property
    def _driven(self) -> bool:
        return any(child._driven for child in self._children)

    @property
    def _has_lines(self) -> bool:
        return any(child._has_lines for child in self._children)

    @property
    def _derivatives(self) -> float:
        return min(child._derivatives for child in self._children)


class Sum(Combination):
    """k₁ + k₂ + …: independent processes, with their states side by side."""

    terms: tuple[Kernel, ...]

    @property
    def _children(self) -> tuple[Kernel, ...]:
        return self.terms

    @property
    def _terms(self) -> tuple[Kernel, ...]:
        return self.terms

    @property
    def state_dim(self) -> int:
        return sum(term.state_dim for term in self.terms)

    def sde(self) -> SDE:
        parts = [completed(term.sde()) for term in self.terms]
        F, L, Qc, P0 = (
            block_diag(*(getattr(part, name) for part in parts)) for name in ("F", "L", "Qc", "P0")
        )
        return SDE(F, L, Qc, jnp.hstack([part.H for part in parts]), P0)

    def _stacks(self) -> list[Stack]:
        stacks, offset = [], 0
        for term in self.terms:
            stacks += [stack.shifted(offset) for stack in term._stacks()]
            offset += term.state_dim
        return stacks


class Product(Combination):
    """k₁·k₂, whose state is the Kronecker product of theirs."""

    left: Kernel
    right: Kernel

    def __check_init__(self) -> None:
        for one, other in (self.left, self.right), (self.right, self.left):
            if not one.stationary and (not other.stationary or other._driven):
                raise TypeError(
                    f"{type(self.left).__name__} * {type(self.right).__name__} has no state-space "
                    "form. A non-stationary kernel can be multiplied only by a stationary one "
                    "with no driving noise (Constant, Cosine, Periodic). Add them instead."
                )

    @property
    def _children(self) -> tuple[Kernel, ...]:
        return self.left, self.right

    @property
    def _has_lines(self) -> bool:
        return self.left._has_lines and self.right._has_lines

    @property
    def state_dim(self) -> int:
        return self.left.state_dim * self.right.state_dim

    def sde(self) -> SDE:
        return product(self.left.sde(), self.right.sde())

    def _stacks(self) -> list[Stack]:
        stationary, others = (self.left.stationary, self.right.stationary), self.right._stacks()
        size = self.right.state_dim
        return [a.times(b, size, stationary) for a in self.left._stacks() for b in others]


class Scaled(Combination):
    """c·k, for a constant c ≥ 0."""

    factor: fields.Number = fields.scalar("constant")
    kernel: Kernel  # pyright: ignore[reportGeneralTypeIssues]

    def __check_init__(self) -> None:
        fields.check_value("A kernel's factor", fields.Rule("positive", ndim=0), self.factor)

    @property
    def _children(self) -> tuple[Kernel, ...]:
        return (self.kernel,)

    @property
    def state_dim(self) -> int:
        return self.kernel.state_dim

    def sde(self) -> SDE:
        inner = self.kernel.sde()
        P0 = self.factor * initial_covariance(inner)
        return SDE(inner.F, inner.L, self.factor * inner.Qc, inner.H, P0)

    def _stacks(self) -> list[Stack]:
        factor = fields.poisoned(self.factor, self.factor >= 0)
        return [stack.scaled(factor) for stack in self.kernel._stacks()]
