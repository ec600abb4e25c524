"""Kernels on a row's inputs: coefficients that never change, which each row loads differently."""

import abc
from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import fields
from ..dynamics.stacks import Stack
from ..rowvalues import Row, check_column_name
from ..series import ColumnSpec
from ..series.inputs import Labels, in_order_of, read_labels
from .base import Kernel
from .hooks import Traits, check_state_dim
from .periodic import ConstantSubsystem
from .scales import Extent, weight_units
from .sde import SDE


class Timeless(Kernel):
    """Independent coefficients, with A = I and Q = 0, so that it multiplies with any kernel."""

    _reads_rows: ClassVar[bool] = True
    _is_timeless: ClassVar[bool] = True
    _has_coefficients: ClassVar[bool] = True
    _transition_work: ClassVar[int | None] = 0

    def __check_init__(self) -> None:
        check_state_dim(self.state_dim, (x.column for x in self._column_specs() if x.labels))

    @abc.abstractmethod
    def _variances(self) -> Float[Array, " #d"]:
        """The prior variance of each coefficient, or one for all."""

    def _traits(self) -> Traits:
        return Traits(driven=False)

    def _subsystem_sizes(self) -> set[int]:
        return {1}

    def sde(self) -> SDE:
        P0 = jnp.diag(jnp.broadcast_to(self._variances(), (self.state_dim,)))
        zero = jnp.zeros_like(P0)
        return SDE(zero, zero[:, :1], zero[:1, :1], jnp.full_like(zero[:1], jnp.nan), P0)

    def _stacks(self) -> list[Stack]:
        places = tuple((place,) for place in range(self.state_dim))
        return [Stack(ConstantSubsystem(fields.finite_part(self._variances())), places)]


def read_columns(columns: str | Iterable[str], owner: str) -> tuple[str, ...]:
    names = (columns,) if isinstance(columns, str) else tuple(columns)
    for name in names:
        check_column_name(name, owner)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{owner} needs at least one column, and each only once; got {names}.")
    return tuple(map(str, names))


def check_one_or_each(label: str, value: Array, count: int, each: str) -> None:
    if value.shape not in ((), (count,)):
        raise ValueError(
            f"{label} must be one number, or one for each of the {count} {each}; got shape "
            f"{value.shape}."
        )


class Regression(Timeless):
    """Σ variance·xᵢ·xⱼ over columns x: coefficients with a Gaussian prior, integrated out.

    Its state is the coefficients, which `Posterior.coefficients` gives.

    Args:
        columns: the names of k columns of `inputs`.
        variance: the coefficients' prior variance: a scalar, or of shape (k,). Where it is
            infinite, the prior is flat.
    """

    columns: tuple[str, ...] = eqx.field(static=True)
    variance: Float[Array, "*k"] | Any = fields.prior_variance(None)

    def __init__(
        self, columns: str | Iterable[str], variance: Any = 1.0, *, name: str | None = None
    ) -> None:
        self.columns = read_columns(columns, "Regression")
        self.variance = in_order_of(self.columns, variance, "Regression's variance")
        self.name = name

    def __check_init__(self) -> None:
        fields.check(self)
        check_one_or_each("Regression's variance", self.variance, len(self.columns), "columns")

    @property
    def state_dim(self) -> int:
        return len(self.columns)

    def _variances(self) -> Float[Array, " #d"]:
        return self.variance.reshape(-1)

    def _flat(self) -> Bool[Array, " d"]:
        return fields.is_infinite(self.variance).reshape(-1) & np.ones(self.state_dim, bool)

    def _column_specs(self) -> list[ColumnSpec]:
        return [ColumnSpec(column) for column in self.columns]

    def _observation(self, row: Row) -> Float[Array, " d"]:
        entries = (row.inputs.numbers[column] for column in self.columns)
        return jnp.stack([entry.astype(self.variance.dtype) for entry in entries])

    def _entry_labels(self) -> Labels:
        return self.columns

    def _coefficient_names(self) -> tuple[str, ...]:
        return self.columns

    def _variance_per_unit(self, extent: Extent) -> dict[str, Array | float]:
        squares = extent.xp.stack([extent.squares[name] for name in self.columns])
        return {"variance": squares if self.variance.ndim else squares.sum()}


class Groups(Timeless):
    """B[labelᵢ, labelⱼ], where B = diag(variance) + weights·weightsᵀ.

    Alone it is a random offset for each label, and times another kernel it is coregionalisation.
    Its state has one entry for each label, and then one for each column of `weights`.

    Args:
        column: the name of a column of `inputs`.
        labels: the g labels that it may hold.
        variance: a scalar, or of shape (g,).
        weights: None, or of shape (g, rank). Start them away from 0, where their slope is 0.
    """

    column: str = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    variance: Float[Array, "*g"] | Any = fields.field("positive")
    weights: Float[Array, "g rank"] | Any = fields.field("real", default=None)

    def __init__(
        self,
        column: str,
        labels: Iterable[Any],
        variance: Any = 1.0,
        weights: ArrayLike | Any = None,
        *,
        name: str | None = None,
    ) -> None:
        check_column_name(column, "Groups")
        self.column = column
        self.labels = read_labels(labels, "Groups")
        self.name = name
        self.variance = in_order_of(self.labels, variance, "Groups's variance")
        self.weights = in_order_of(self.labels, weights, "Groups's weights")

    def __check_init__(self) -> None:
        fields.check(self)
        count = len(self.labels)
        check_one_or_each("Groups's variance", self.variance, count, "labels")
        if self.weights is not None and (self.weights.ndim != 2 or len(self.weights) != count):
            raise ValueError(
                f"Groups's weights must have shape (labels, rank) = ({count}, rank), got "
                f"{self.weights.shape}."
            )

    @property
    def state_dim(self) -> int:
        return len(self.labels) + (0 if self.weights is None else self.weights.shape[-1])

    def _variances(self) -> Float[Array, " #d"]:
        if self.weights is None:
            return self.variance.reshape(-1)
        own = jnp.broadcast_to(self.variance, (len(self.labels),))
        return jnp.concatenate([own, jnp.ones(self.weights.shape[1], own.dtype)])

    def _column_specs(self) -> list[ColumnSpec]:
        return [ColumnSpec(self.column, self.labels)]

    def _entry_labels(self) -> Labels:
        return self.labels

    def _observation(self, row: Row) -> Float[Array, " d"]:
        place = row.inputs.place(self.column, self.labels)
        own = (place == jnp.arange(len(self.labels))).astype(self.variance.dtype)
        return own if self.weights is None else jnp.concatenate([own, self.weights[place]])

    def _shares(self, extent: Extent) -> Float[Array, " g"]:
        return extent.by_label[self.column].of(self.labels).shares

    def _variance_per_unit(self, extent: Extent) -> dict[str, Array | float]:
        return {"variance": 1 / self._shares(extent) if self.variance.ndim else 1.0}

    def _typical_variance(self, extent: Extent) -> Array | float:
        shared = 0 if self.weights is None else extent.xp.sum(self.weights**2) / len(self.labels)
        return extent.xp.mean(self.variance) + shared

    def _real_units(self, extent: Extent) -> dict[str, Array]:
        if self.weights is None:
            return {}
        return {"weights": weight_units(extent, self.weights, self._shares(extent)[:, None])}
