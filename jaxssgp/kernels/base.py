"""What every kernel is to a user, and how kernels add, multiply and scale."""

import abc
import dataclasses
import functools
import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import fields, limits, precision, tracers
from .._linalg.products import kronecker
from .._linalg.trees import namespace
from ..dynamics.stacks import Stack
from ..printing import as_call, formatted
from ..rowvalues import Row
from . import evaluation, naming
from .harmonics import with_enough_harmonics
from .hooks import KernelHooks, ScaleRequest, Traits, check_state_dim, named_subkernels
from .scales import Extent, Scale
from .sde import SDE, check_own_sde, completed, initial_covariance, product

_FROM_THE_EQUATIONS = (
    "_stacks",
    "_flat",
    "_traits",
    "_observation",
    "_subsystem_sizes",
    "_transition_work",
    "_trend_dim",
    "state_dim",
)


def _at_own_precision(sde: Callable[[Any], SDE]) -> Callable[[Any], SDE]:
    @precision.follows_self
    @functools.wraps(sde)
    def method(kernel: Any) -> SDE:
        return precision.for_users_code(sde(precision.for_users_code(kernel)))

    return method


class Kernel(KernelHooks):
    """A covariance function, as the stochastic differential equation that has it.

    To add one, subclass this and write `sde()`. Declare hyperparameters with `jaxssgp.field`,
    set `stationary = False` if the process has a start, and override `transition` if it has a
    closed form. Kernels combine by `a + b`, `a * b`, `2.0 * a` and `sum([...])`.

    Attributes:
        name: the prefix of this kernel's parameter names; by default its class's, in lower case.
        stationary: whether the covariance depends on the times only through their difference.

    Examples:
        >>> season = kernels.Periodic(period=1.0) * kernels.Matern12(10.0)
        >>> (kernels.Matern32(5.0) + season).state_dim
        16
    """

    __array_ufunc__: ClassVar[None] = None

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "sde" in vars(cls):
            cls.sde = _at_own_precision(cls.sde)  # pyright: ignore[reportAttributeAccessIssue]
        # The shortcuts of a built-in class describe its own equations, not a subclass's.
        if any(fields.is_users(fields.definer(cls, name)) for name in ("sde", "transition")):
            for name in _FROM_THE_EQUATIONS:
                if not fields.is_users(fields.definer(cls, name)):
                    setattr(cls, name, vars(KernelHooks)[name])

    def __check_init__(self) -> None:
        fields.check(self)
        naming.check_name(self.name)
        if fields.is_users(fields.definer(type(self), "sde")):
            check_own_sde(self)

    @precision.follows("dt")
    def transition(
        self, dt: Float[ArrayLike, "*batch"]
    ) -> tuple[Float[Array, "*batch d d"], Float[Array, "*batch d d"]]:
        """The exact step x(t + dt) = A·x(t) + N(0, Q).

        Args:
            dt: steps of any shape, none negative.

        Returns:
            A and Q, each of shape `dt.shape + (d, d)`.
        """
        return evaluation.transition(self._ready(), dt)

    @precision.follows("t1")
    def __call__(
        self, t1: Any, t2: Any, *, start: Any = 0.0, inputs: tuple[Any, Any] | None = None
    ) -> Float[Array, "n1 n2"]:
        """The covariance between two sets of times. Datetimes count in days.

        Args:
            t1: shape (n1,). A scalar drops its axis.
            t2: shape (n2,), likewise.
            start: the time at which a non-stationary kernel begins.
            inputs: a pair, with the columns that the kernel reads at `t1` and at `t2`.

        Returns:
            Shape (n1, n2).
        """
        return evaluation.covariance(self._ready(), t1, t2, start, inputs)

    @precision.follows("frequency")
    def spectral_density(self, frequency: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """The power spectrum, ∫k(τ)·exp(−2πifτ)dτ.

        Args:
            frequency: f, of any shape, in cycles per unit of time.

        Returns:
            The density, in the shape of `frequency`.
        """
        return evaluation.spectral_density(self._ready(), frequency)

    def __repr__(self) -> str:
        return as_call(self)

    def _ready(self) -> "Kernel":
        return with_enough_harmonics(precision.current(fields.with_arrays(self)))

    def __add__(self, other: "Kernel") -> "Kernel":
        if isinstance(other, numbers.Integral) and other == 0:
            return self
        if not isinstance(other, Kernel):
            raise TypeError(
                f"A kernel can be added only to a kernel, got {other!r}. "
                "For an offset, add kernels.Constant or give the model a mean."
            )
        return Sum(cast(tuple[Kernel, ...], self._terms() + other._terms()))

    def __radd__(self, other: "Kernel") -> "Kernel":
        return self + other

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return Product(self, other) if isinstance(other, Kernel) else Scaled(other, self)

    def __rmul__(self, other: ArrayLike) -> "Kernel":
        return Scaled(other, self)


def _flat_entries(kernels: tuple[KernelHooks, ...]) -> list[Array] | None:
    """Each one's `_flat`, written out; or None if none has any."""
    each = [kernel._flat() for kernel in kernels]
    if all(flat is None for flat in each):
        return None
    pairs = zip(kernels, each, strict=True)
    return [np.zeros(x.state_dim, bool) if flat is None else flat for x, flat in pairs]  # pyright: ignore


class Combination(Kernel):
    """A kernel made of other kernels."""

    def __check_init__(self) -> None:
        level, depth = [self], 0
        while level := [inner for part in level for _, inner in part._kernel_fields()]:
            depth += 1
        limits.check_at_most("A kernel's nesting", depth, limits.DEEPEST_KERNEL, "Merge factors.")
        check_state_dim(self.state_dim)
        naming.names_of(named_subkernels(self))

    @abc.abstractmethod
    def _children(self) -> tuple[KernelHooks, ...]: ...

    def _kernel_fields(self) -> Iterator[tuple[str, KernelHooks]]:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Kernel):
                yield field.name, value
            elif isinstance(value, tuple | list):
                pairs = enumerate(value)
                yield from ((f"{field.name}.{i}", x) for i, x in pairs if isinstance(x, Kernel))

    @property
    def stationary(self) -> bool:
        return all(child.stationary for child in self._children())

    @property
    def state_dim(self) -> int:
        return sum(child.state_dim for child in self._children())

    def _traits(self) -> Traits:
        return Traits(any(child._traits().driven for child in self._children()), None)

    def _flat(self) -> Bool[Array, " d"] | None:
        each = _flat_entries(self._children())
        return None if each is None else namespace(each).concatenate(each)

    def _subsystem_sizes(self) -> set[int]:
        return {size for child in self._children() for size in child._subsystem_sizes()}

    def _trend_dim(self) -> int | None:
        sizes = [child._trend_dim() for child in self._children()]
        return None if None in sizes else sum(size or 0 for size in sizes)

    def _has_derivative(self, order: int) -> Bool[Array, ""] | bool:
        # A row that sees a slope has used one derivative already.
        flags = (child._has_derivative(order + self._reads_slope()) for child in self._children())
        return functools.reduce(operator.and_, flags)

    def _has_spectral_lines(self) -> bool:
        return any(child._has_spectral_lines() for child in self._children())


class Sum(Combination):
    """k₁ + k₂ + …: independent processes, with their states side by side."""

    terms: tuple[Kernel, ...]
    _is_named: ClassVar[bool] = False
    _is_timeless: ClassVar[bool] = True

    def _children(self) -> tuple[KernelHooks, ...]:
        return self.terms

    def _terms(self) -> tuple[KernelHooks, ...]:
        return self.terms

    def __repr__(self) -> str:
        return "\n+ ".join(map(repr, self.terms))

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
            stacks += [stack.shifted(offset) for stack in term._stacks()]
            offset += term.state_dim
        return stacks

    def _observation(self, row: Row) -> Float[Array, " d"]:
        return jnp.concatenate([term._observation(row) for term in self.terms])

    def _is_forced(self) -> bool:
        return any(term._is_forced() for term in self.terms)

    def _state_mean(self, row: Row) -> Float[Array, " d"]:
        return jnp.concatenate([term._state_mean(row) for term in self.terms])

    def _typical_variance(self, extent: Extent) -> Array | float:
        return sum(term._typical_variance(extent) for term in self.terms)

    def _scales(self, request: ScaleRequest) -> dict[str, Scale]:
        each = request._replace(share=request.share / len(self.terms))
        return {name: x for term in self.terms for name, x in term._scales(each).items()}

    def _coherence_time(self, extent: Extent) -> Array | float:
        return functools.reduce(extent.xp.maximum, (x._coherence_time(extent) for x in self.terms))


def _as_factor(kernel: Kernel) -> str:
    return f"({kernel!r})" if isinstance(kernel, Sum) else repr(kernel)


class Product(Combination):
    """k₁·k₂, whose state is the Kronecker product of theirs."""

    left: Kernel
    right: Kernel
    _is_named: ClassVar[bool] = False
    _is_timeless: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for one, other in (self.left, self.right), (self.right, self.left):
            if not one.stationary and (not other.stationary or other._traits().driven):
                raise TypeError(
                    f"{type(self.left).__name__} * {type(self.right).__name__} has no state-space "
                    "form. A non-stationary kernel can be multiplied only by a stationary one "
                    "with no driving noise (Constant, Cosine, Periodic, Regression, Groups, "
                    "Spatial). Add them instead."
                )
        if not tracers.is_traced(endless := self._has_infinite_steps()) and endless:
            raise ValueError(
                f"{type(self.left).__name__} * {type(self.right).__name__} multiplies an infinite "
                "variance by a kernel that noise drives, so every step would be infinite too. "
                "Give a finite variance, or add the two."
            )

    def _has_infinite_steps(self) -> Bool[Array, ""] | bool:
        pairs = (self.left, self.right), (self.right, self.left)
        flats = ((one._flat(), other) for one, other in pairs)
        found = (x.any() for x, other in flats if x is not None and other._traits().driven)
        return functools.reduce(operator.or_, found, False)

    def _flat(self) -> Bool[Array, " d"] | None:
        each = _flat_entries((self.left, self.right))
        return None if each is None else (each[0][:, None] | each[1][None]).reshape(-1)

    def _children(self) -> tuple[KernelHooks, ...]:
        return self.left, self.right

    def _factors(self) -> list[KernelHooks]:
        return self.left._factors() + self.right._factors()

    def __repr__(self) -> str:
        return f"{_as_factor(self.left)} * {_as_factor(self.right)}"

    @property
    def state_dim(self) -> int:
        return self.left.state_dim * self.right.state_dim

    def sde(self) -> SDE:
        return product(self.left.sde(), self.right.sde())

    def _stacks(self) -> list[Stack]:
        stationary = self.left.stationary, self.right.stationary
        others = self.right._stacks()
        size = self.right.state_dim
        stacks = [a.times(b, size, stationary) for a in self.left._stacks() for b in others]
        endless = self._has_infinite_steps()
        return stacks if endless is False else tracers.nan_unless(stacks, jnp.logical_not(endless))

    def _subsystem_sizes(self) -> set[int]:
        return {a * b for a in self.left._subsystem_sizes() for b in self.right._subsystem_sizes()}

    def _trend_dim(self) -> int | None:
        return 0 if self.stationary else None

    def _has_spectral_lines(self) -> bool:
        return self.left._has_spectral_lines() and self.right._has_spectral_lines()

    def _observation(self, row: Row) -> Float[Array, " d"]:
        return kronecker(self.left._observation(row), self.right._observation(row))

    def _typical_variance(self, extent: Extent) -> Array | float:
        return self.left._typical_variance(extent) * self.right._typical_variance(extent)

    def _scales(self, request: ScaleRequest) -> dict[str, Scale]:
        left_share = request.share / self.right._typical_variance(request.extent)
        right_share = request.share / self.left._typical_variance(request.extent)
        left = self.left._scales(request._replace(share=left_share))
        led = any(x.kind == "variance" and request.is_free(name) for name, x in left.items())
        rest = request._replace(share=right_share, leads=request.leads and not led)
        return left | self.right._scales(rest)

    def _period_units(self, extent: Extent, names: Iterator[str], time: Array) -> dict[str, Array]:
        time = extent.xp.minimum(time, self._coherence_time(extent))
        return super()._period_units(extent, names, time)


class Scaled(Combination):
    """c·k, for a constant c ≥ 0."""

    factor: fields.Number = fields.scalar("constant")
    kernel: Kernel  # pyright: ignore[reportGeneralTypeIssues]
    _is_named: ClassVar[bool] = False
    _is_timeless: ClassVar[bool] = True

    def __check_init__(self) -> None:
        fields.check_value("A kernel's factor", fields.Rule("positive", ndim=0), self.factor)

    def _children(self) -> tuple[KernelHooks, ...]:
        return (self.kernel,)

    def _factors(self) -> list[KernelHooks]:
        first, *rest = self.kernel._factors()
        return [fields.altered(self, kernel=first), *rest]

    def __repr__(self) -> str:
        return f"{formatted(self.factor)} * {_as_factor(self.kernel)}"

    def sde(self) -> SDE:
        inner = self.kernel.sde()
        P0 = self.factor * initial_covariance(inner)
        return SDE(inner.F, inner.L, self.factor * inner.Qc, inner.H, P0)

    def _stacks(self) -> list[Stack]:
        factor = tracers.nan_unless(self.factor, self.factor >= 0)
        return [stack.scaled(factor) for stack in self.kernel._stacks()]

    def _observation(self, row: Row) -> Float[Array, " d"]:
        return self.kernel._observation(row)

    def _typical_variance(self, extent: Extent) -> Array | float:
        return self.factor * self.kernel._typical_variance(extent)

    def _scales(self, request: ScaleRequest) -> dict[str, Scale]:
        return self.kernel._scales(request._replace(share=request.share / self.factor))
