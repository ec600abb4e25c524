"""What every kernel is: a linear SDE. And how kernels add, multiply and scale.

A kernel's underscore methods are hooks for its subclasses. Everything else calls the functions of
this file that are named after them.
"""

import abc
import dataclasses
import functools
import math
import numbers
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import fields
from .._linalg.tiles import kronecker
from ..rowvalues import Row
from ..series import ColumnSpec
from ..statespace.stacks import Stack
from . import naming
from .sde import (
    SDE,
    check_own_sde,
    completed,
    concrete_sde,
    initial_covariance,
    is_driven,
    noise_stays_out,
    product,
    subsystem_of,
)

LARGEST_STATE = 1024


class Traits(NamedTuple):
    """What is known of a kernel without its hyperparameters."""

    driven: bool
    """Whether any noise drives the state."""
    derivatives: float | None = math.inf
    """How many derivatives the process has; None if only its SDE can tell."""


class Kernel(fields.Module):
    """A covariance function, as the stochastic differential equation that has it.

    To add one, subclass this and write `sde()`. Declare hyperparameters with `jaxssgp.field`,
    set `stationary = False` if the process has a start, and override `transition` if it has a
    closed form. Kernels combine by `a + b`, `a * b`, `2.0 * a` and `sum([...])`.

    Attributes:
        name: the prefix of this kernel's parameter names; by default its class's, in lower case.
        stationary: whether the covariance depends on the times only through their difference.
    """

    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    stationary: ClassVar[bool] = True
    __array_ufunc__: ClassVar[None] = None

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # The shortcuts of a built-in class describe its own equations, not a subclass's.
        if _is_own(fields.definer(cls, "sde")) or _is_own(fields.definer(cls, "transition")):
            for name in ("_stacks", "_traits", "_observation", "state_dim"):
                if not _is_own(fields.definer(cls, name)):
                    setattr(cls, name, vars(Kernel)[name])

    def __check_init__(self) -> None:
        fields.check(self)
        naming.check_name(self.name)
        if _is_own(fields.definer(type(self), "sde")):
            check_own_sde(self)

    @abc.abstractmethod
    def sde(self) -> SDE:
        """The model dx = Fx dt + L dβ, f = Hx, where β has spectral density Qc.

        F and P0 have shape (d, d), L (d, s), Qc (s, s) and H (1, d). The entries of H that differ
        from row to row are NaN.
        """

    @property
    def state_dim(self) -> int:
        """d, the number of entries in the state."""
        return jax.eval_shape(lambda: self.sde().F).shape[0]

    def transition(
        self, dt: Float[ArrayLike, "*batch"]
    ) -> tuple[Float[Array, "*batch d d"], Float[Array, "*batch d d"]]:
        """A and Q, each of shape `dt.shape + (d, d)`: x(t + dt) = A·x(t) + N(0, Q), for dt ≥ 0."""
        from .evaluation import transition

        return transition(self, dt)

    def __call__(
        self, t1: Any, t2: Any, *, start: Any = 0.0, inputs: tuple[Any, Any] | None = None
    ) -> Float[Array, "n1 n2"]:
        """The covariance, of shape (n1, n2), between times of shapes (n1,) and (n2,).

        A scalar time drops its axis. Datetimes count in days.

        Args:
            start: where a non-stationary kernel begins.
            inputs: a pair, with the columns that the kernel reads at `t1` and at `t2`.
        """
        from .evaluation import covariance

        return covariance(self, t1, t2, start, inputs)

    def spectral_density(self, frequency: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """∫k(τ)·exp(−2πifτ)dτ, in the shape of the frequencies f, in cycles per unit of time."""
        from .evaluation import spectral_density

        return spectral_density(self, frequency)

    def __add__(self, other: "Kernel") -> "Kernel":
        if isinstance(other, numbers.Integral) and other == 0:
            return self
        if not isinstance(other, Kernel):
            raise TypeError(
                f"A kernel can be added only to a kernel, got {other!r}. "
                "For an offset, add kernels.Constant or give the model a mean."
            )
        return Sum(terms_of(self) + terms_of(other))

    def __radd__(self, other: "Kernel") -> "Kernel":
        return self + other

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return Product(self, other) if isinstance(other, Kernel) else Scaled(other, self)

    def __rmul__(self, other: ArrayLike) -> "Kernel":
        return Scaled(other, self)

    def _children(self) -> tuple["Kernel", ...]:
        """The kernels that it is made of."""
        return ()

    def _traits(self) -> Traits:
        return Traits(is_driven(self), None)

    def _stacks(self) -> list[Stack]:
        """The kernel as subsystems for the solvers."""
        closed_form = _is_own(fields.definer(type(self), "transition"))
        return [Stack.single(subsystem_of(self, closed_form=closed_form))]

    def _column_specs(self) -> list[ColumnSpec]:
        """The columns that it reads itself."""
        return []

    def _observation(self, row: Row) -> Float[Array, " d"]:
        """H at one row, in the coordinates of `sde`."""
        return self.sde().H[0]


def _is_own(cls: type) -> bool:
    return not cls.__module__.startswith(f"{__package__}.")


def children_of(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel._children()


def traits_of(kernel: Kernel) -> Traits:
    return kernel._traits()


def stacks_of(kernel: Kernel) -> list[Stack]:
    return kernel._stacks()


def observation_of(kernel: Kernel, row: Row) -> Float[Array, " d"]:
    return kernel._observation(row)


def column_specs_of(kernel: Kernel) -> list[ColumnSpec]:
    """Every column that the kernel reads."""
    return [spec for part in subkernels_of(kernel) for spec in part._column_specs()]


def subkernels_of(kernel: Kernel) -> Iterator[Kernel]:
    """The kernel and all that it is made of, from the left."""
    yield kernel
    for child in children_of(kernel):
        yield from subkernels_of(child)


def terms_of(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.terms if isinstance(kernel, Sum) else (kernel,)


def named_subkernels(kernel: Kernel) -> Iterator[Kernel]:
    """The kernels whose names prefix those of the parameters, from the left."""
    if not isinstance(kernel, Sum | Product | Scaled):
        yield kernel
    for _, inner in kernels_in(kernel):
        yield from named_subkernels(inner)


def kernels_in(kernel: Kernel) -> Iterator[tuple[str, Kernel]]:
    """The kernels that a combination's fields hold, each with its path."""
    for field in dataclasses.fields(kernel) if isinstance(kernel, Combination) else ():
        value = getattr(kernel, field.name)
        if isinstance(value, Kernel):
            yield field.name, value
        elif isinstance(value, tuple | list):
            pairs = enumerate(value)
            yield from ((f"{field.name}.{i}", x) for i, x in pairs if isinstance(x, Kernel))


def has_derivative(kernel: Kernel, order: int) -> Bool[Array, ""] | bool:
    """Whether the process has one of this order; a traced flag if only a traced SDE can tell."""
    if children := children_of(kernel):
        # A row that sees a slope has used one derivative already.
        order += getattr(kernel, "slope", None) is not None and not _is_own(type(kernel))
        return functools.reduce(lambda a, b: a & b, (has_derivative(x, order) for x in children))
    if not order:
        return True
    derivatives = traits_of(kernel).derivatives
    return (
        noise_stays_out(concrete_sde(kernel), order)
        if derivatives is None
        else order <= derivatives
    )


def has_lines(kernel: Kernel) -> bool:
    """Whether some part of the spectrum is a line, which has no density."""
    if not (children := children_of(kernel)):
        return not traits_of(kernel).driven
    return (all if isinstance(kernel, Product) else any)(map(has_lines, children))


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
        naming.names_of(named_subkernels(self))

    @abc.abstractmethod
    def _children(self) -> tuple[Kernel, ...]: ...

    @property
    def stationary(self) -> bool:
        return all(child.stationary for child in self._children())

    @property
    def state_dim(self) -> int:
        return sum(child.state_dim for child in self._children())

    def _traits(self) -> Traits:
        return Traits(any(traits_of(child).driven for child in self._children()), None)


class Sum(Combination):
    """k₁ + k₂ + …: independent processes, with their states side by side."""

    terms: tuple[Kernel, ...]

    def _children(self) -> tuple[Kernel, ...]:
        return self.terms

    def sde(self) -> SDE:
        parts = [completed(term.sde()) for term in self.terms]
        F, L, Qc, P0 = (
            block_diag(*(getattr(part, name) for part in parts)) for name in ("F", "L", "Qc", "P0")
        )
        return SDE(F, L, Qc, jnp.hstack([part.H for part in parts]), P0)

    def _stacks(self) -> list[Stack]:
        stacks = []
        offset = 0
        for term in self.terms:
            stacks += [stack.shifted(offset) for stack in stacks_of(term)]
            offset += term.state_dim
        return stacks

    def _observation(self, row: Row) -> Float[Array, " d"]:
        return jnp.concatenate([observation_of(term, row) for term in self.terms])


class Product(Combination):
    """k₁·k₂, whose state is the Kronecker product of theirs."""

    left: Kernel
    right: Kernel

    def __check_init__(self) -> None:
        for one, other in (self.left, self.right), (self.right, self.left):
            if not one.stationary and (not other.stationary or traits_of(other).driven):
                raise TypeError(
                    f"{type(self.left).__name__} * {type(self.right).__name__} has no state-space "
                    "form. A non-stationary kernel can be multiplied only by a stationary one "
                    "with no driving noise (Constant, Cosine, Periodic, Regression, Groups, "
                    "Spatial). Add them instead."
                )

    def _children(self) -> tuple[Kernel, ...]:
        return self.left, self.right

    @property
    def state_dim(self) -> int:
        return self.left.state_dim * self.right.state_dim

    def sde(self) -> SDE:
        return product(self.left.sde(), self.right.sde())

    def _stacks(self) -> list[Stack]:
        stationary = (self.left.stationary, self.right.stationary)
        others = stacks_of(self.right)
        size = self.right.state_dim
        return [a.times(b, size, stationary) for a in stacks_of(self.left) for b in others]

    def _observation(self, row: Row) -> Float[Array, " d"]:
        return kronecker(observation_of(self.left, row), observation_of(self.right, row))


class Scaled(Combination):
    """c·k, for a constant c ≥ 0."""

    factor: fields.Number = fields.scalar("constant")
    kernel: Kernel  # pyright: ignore[reportGeneralTypeIssues]

    def __check_init__(self) -> None:
        fields.check_value("A kernel's factor", fields.Rule("positive", ndim=0), self.factor)

    def _children(self) -> tuple[Kernel, ...]:
        return (self.kernel,)

    def sde(self) -> SDE:
        inner = self.kernel.sde()
        P0 = self.factor * initial_covariance(inner)
        return SDE(inner.F, inner.L, self.factor * inner.Qc, inner.H, P0)

    def _stacks(self) -> list[Stack]:
        factor = fields.nan_unless(self.factor, self.factor >= 0)
        return [stack.scaled(factor) for stack in stacks_of(self.kernel)]

    def _observation(self, row: Row) -> Float[Array, " d"]:
        return observation_of(self.kernel, row)
