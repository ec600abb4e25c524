"""Every question that the library asks of a kernel, with the answer that suits any linear SDE.

A built-in kernel overrides those that it can answer better, so nothing else need know of it.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import fields
from ..dynamics.stacks import Stack
from ..rowvalues import Row
from ..series import ColumnSpec, Inputs
from ..series.inputs import Labels
from .scales import Extent, Scale, time_scale, variance_scale
from .sde import SDE, concrete_sde, is_driven, noise_stays_out, subsystem_of

LARGEST_STATE = 1024


class Traits(NamedTuple):
    """What is known of a kernel without its hyperparameters."""

    driven: bool
    """Whether any noise drives the state."""
    derivatives: float | None = math.inf
    """How many derivatives the process has; None if only its SDE can tell."""


class ScaleRequest(NamedTuple):
    """What `fit` tells a kernel when it asks for the scales of its parameters."""

    extent: Extent
    names: Iterator[str]
    """Of the named kernels that are yet to answer, from the left."""
    is_free: Callable[[str], bool]
    share: Array
    """The variance that this kernel would have at the data's scale."""
    leads: bool = True


class KernelHooks(fields.HashedByValue):
    """The private half of `Kernel`."""

    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    stationary: ClassVar[bool] = True
    _is_named: ClassVar[bool] = True
    """Whether its name prefixes the names of parameters."""
    _reads_rows: ClassVar[bool] = False
    """Whether its own H differs from row to row."""
    _is_timeless: ClassVar[bool] = False
    """Whether its state never changes, provided that those of its children do not."""
    _has_coefficients: ClassVar[bool] = False
    """Whether its state holds coefficients, which are often given a vague prior."""
    _has_factors: ClassVar[bool] = False
    """Whether its rows see loadings on a few processes."""
    _is_shared: ClassVar[bool] = False
    """Whether a model's series all have the one copy of it."""
    _has_sites: ClassVar[bool] = False
    """Whether it can be observed only at certain places."""
    _transition_work: ClassVar[int | None] = None
    """What its transitions cost, in the units of work of `fast.plan`.

    0 for a cheap closed form, and None for the general series.
    """

    @abc.abstractmethod
    def sde(self) -> SDE:
        """The model dx = Fx dt + L dβ, f = Hx, where β has spectral density Qc.

        Returns:
            F and P0 of shape (d, d), L (d, s), Qc (s, s) and H (1, d). The entries of H that
            differ from row to row are NaN.
        """

    @property
    def state_dim(self) -> int:
        """d, the number of entries in the state."""
        return jax.eval_shape(lambda kernel: kernel.sde().F, self).shape[0]

    # What it is made of.

    def _children(self) -> tuple["KernelHooks", ...]:
        """The kernels whose states make up its own."""
        return ()

    def _kernel_fields(self) -> Iterator[tuple[str, "KernelHooks"]]:
        """The kernels that its fields hold, each with its path."""
        return iter(())

    def _terms(self) -> tuple["KernelHooks", ...]:
        """Itself as a sum."""
        return (self,)

    def _factors(self) -> list["KernelHooks"]:
        """Itself as a product."""
        return [self]

    # Its equations.

    def _traits(self) -> Traits:
        return Traits(is_driven(self), None)

    def _stacks(self) -> list[Stack]:
        """Its subsystems, for the solvers."""
        closed_form = fields.is_users(fields.definer(type(self), "transition"))
        return [Stack.single(subsystem_of(self, closed_form=closed_form))]

    def _flat(self) -> Bool[Array, " d"] | None:
        """Which entries start with infinite variance, where `_stacks` has 1; None if none can."""
        return None

    def _subsystem_sizes(self) -> set[int]:
        return {self.state_dim}

    def _trend_dim(self) -> int | None:
        """How many states are the level or the slope of a trend; None if any other has a start."""
        return 0 if self.stationary else None

    def _has_derivative(self, order: int) -> Bool[Array, ""] | bool:
        """A traced flag if only a traced SDE can tell."""
        if not order:
            return True
        derivatives = self._traits().derivatives
        if derivatives is None:
            return noise_stays_out(concrete_sde(self), order)
        return order <= derivatives

    def _has_spectral_lines(self) -> bool:
        return not self._traits().driven

    # What a row sees of it.

    def _column_specs(self) -> list[ColumnSpec]:
        """The columns that it reads itself."""
        return []

    def _observation(self, row: Row) -> Float[Array, " d"]:
        """H at one row, in the coordinates of `sde`."""
        return self.sde().H[0]

    def _is_forced(self) -> bool:
        """Whether a known input moves the mean of its state."""
        return False

    def _state_mean(self, row: Row) -> Float[Array, " d"]:
        return jax.numpy.zeros(self.state_dim)

    def _reads_slope(self) -> bool:
        return False

    def _entry_labels(self) -> Labels:
        """What the entries of its vector parameters stand for, if they have labels."""
        return ()

    def _coefficient_names(self) -> tuple[str | None, ...]:
        """Of the first entries of its state, if those are coefficients to report."""
        return ()

    def _at_sites(self, inputs: Inputs) -> Bool[Array, "*n"] | bool:
        return True

    def _check_at_sites(self, inputs: Inputs, required: np.ndarray, what: str) -> None:
        """Refuse concrete rows that are away from its sites."""

    # The scales of its parameters, for `fit`.

    def _variance_per_unit(self, extent: Extent) -> dict[str, Array | float]:
        """For each field that its variance is proportional to, what one unit of that adds."""
        return {"variance": 1.0} if eqx.is_array(vars(self).get("variance")) else {}

    def _typical_variance(self, extent: Extent) -> Array | float:
        """Roughly the variance of the process over the data; 1 where nothing is known."""
        per_unit = self._variance_per_unit(extent).items()
        sizes = [
            extent.xp.sum(_unless_flat(extent, getattr(self, x) * each)) for x, each in per_unit
        ]
        return sum(sizes) if sizes else 1.0

    def _length_scales(self, extent: Extent) -> dict[str, Scale]:
        return {"lengthscale": time_scale(extent)}

    def _scales(self, request: ScaleRequest) -> dict[str, Scale]:
        """By full name, for the positive parameters whose part in the model is known."""
        name, *_ = (next(request.names) for _ in named_subkernels(self))
        scales = {
            field: variance_scale(request.share / each, leads=request.leads)
            for field, each in self._variance_per_unit(request.extent).items()
        }
        scales |= self._length_scales(request.extent)
        return {f"{name}.{field}": scale for field, scale in scales.items()}

    def _real_units(self, extent: Extent) -> dict[str, Array]:
        """By field, a typical move of each parameter that is not positive, where that is known."""
        return {}

    def _coherence_time(self, extent: Extent) -> Array | float:
        """How long a periodic factor that it multiplies keeps its phase."""
        inner = (kernel._coherence_time(extent) for _, kernel in self._kernel_fields())
        return functools.reduce(extent.xp.minimum, inner, np.inf)

    def _period_units(self, extent: Extent, names: Iterator[str], time: Array) -> dict[str, Array]:
        """By full name, each `scales.period_unit`, where phases hold for `time` at most."""
        units = {}
        if self._is_named:
            name = next(names)
            units = {
                f"{name}.{x}": unit for x, unit in self._own_period_units(extent, time).items()
            }
        for _, kernel in self._kernel_fields():
            units |= kernel._period_units(extent, names, time)
        return units

    def _own_period_units(self, extent: Extent, time: Array) -> dict[str, Array]:
        return {}


def _unless_flat(extent: Extent, variance: Array) -> Array:
    """A term with a flat prior may take up all of the data's variance."""
    return extent.xp.where(extent.xp.isinf(variance), extent.variance, variance)


def subkernels_of(kernel: KernelHooks) -> Iterator[KernelHooks]:
    """The kernel and all that it is made of, from the left."""
    yield kernel
    for child in kernel._children():
        yield from subkernels_of(child)


def held_kernels(kernel: KernelHooks) -> Iterator[KernelHooks]:
    """The kernel and all that its fields hold, from the left. It runs none of a user's code."""
    yield kernel
    for _, inner in kernel._kernel_fields():
        yield from held_kernels(inner)


def named_subkernels(kernel: KernelHooks) -> Iterator[KernelHooks]:
    """The kernels whose names prefix those of the parameters, from the left."""
    return (part for part in held_kernels(kernel) if part._is_named)


def column_specs_of(kernel: KernelHooks) -> list[ColumnSpec]:
    """Every column that the kernel reads."""
    return [spec for part in subkernels_of(kernel) for spec in part._column_specs()]


def transition_work_of(kernel: KernelHooks) -> int:
    # The general series takes about 190 times as long for 6 states as an SHO does.
    leaves = (part for part in subkernels_of(kernel) if not part._children())
    return sum(
        180 * x.state_dim**3 if x._transition_work is None else x._transition_work for x in leaves
    )


def check_state_dim(size: int, columns: Iterable[str] = ()) -> None:
    """`columns` are those whose labels make the state so large."""
    if size > LARGEST_STATE:
        for column in columns:
            raise ValueError(
                f"The column {column!r} has so many labels that the state has {size} entries, and "
                f"the limit is {LARGEST_STATE}. Merge its rare labels, or convert it to numbers."
            )
        raise ValueError(
            f"This kernel's state has {size} entries, and the limit is {LARGEST_STATE}. A "
            "product multiplies the sizes of its factors: use fewer factors or fewer harmonics."
        )
