"""A few processes, which many outputs each see a mixture of."""

from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import fields
from ..dynamics.stacks import Stack
from ..rowvalues import Row, check_column_name
from ..series import ColumnSpec
from ..series.inputs import Labels, in_order_of, read_labels
from .base import Combination, Kernel, Sum
from .hooks import ScaleRequest
from .scales import Extent, Scale, positive_or_one, weight_units
from .sde import SDE


class SideBySide(Combination):
    """Independent processes, of which each row sees its own weighted sum."""

    _reads_rows: ClassVar[bool] = True

    def _weights(self, row: Row) -> Float[Array, " k"]:
        raise NotImplementedError

    def _sum(self) -> Sum:
        return Sum(tuple(self._children()))  # pyright: ignore[reportArgumentType]

    def sde(self) -> SDE:
        inner = self._sum().sde()
        return SDE(inner.F, inner.L, inner.Qc, jnp.nan * inner.H, inner.P0)

    def _stacks(self) -> list[Stack]:
        return self._sum()._stacks()

    def _observation(self, row: Row) -> Float[Array, " d"]:
        pairs = zip(self._weights(row), self._children(), strict=True)
        return jnp.concatenate([weight * part._observation(row) for weight, part in pairs])

    def _trend_dim(self) -> int | None:
        return 0 if self.stationary else None


def read_kernels(kernels: Iterable[Any], owner: str) -> tuple[Kernel, ...]:
    found = (kernels,) if isinstance(kernels, Kernel) else tuple(kernels)
    if not found or not all(isinstance(kernel, Kernel) for kernel in found):
        raise TypeError(f"{owner} takes one kernel or more, got {kernels!r}.")
    return found


class Factors(SideBySide):
    """f = Σⱼ loadings[label, j]·gⱼ(t), for independent factors gⱼ. Its state is theirs alone.

    `component=` with a factor's name gives gⱼ itself. Only the product of a factor's scale and its
    loadings is identified, so fix the factors' variances.

    Args:
        column: the name of a column of `inputs`.
        labels: the g labels that it may hold.
        factors: k kernels.
        loadings: shape (g, k). Start them apart and away from 0, where their slope is 0.
    """

    column: str = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    factors: tuple[Kernel, ...]
    loadings: Float[Array, "g k"] | Any = fields.field("real")
    _only: int | None = eqx.field(static=True, default=None, init=False)
    """The factor that every row sees by itself, in the copy that answers for a component."""
    _has_factors: ClassVar[bool] = True

    def __init__(
        self,
        column: str,
        labels: Iterable[Any],
        factors: Iterable[Kernel],
        loadings: Any,
        *,
        name: str | None = None,
    ) -> None:
        check_column_name(column, "Factors")
        self.column = column
        self.labels = read_labels(labels, "Factors")
        self.factors = read_kernels(factors, "Factors")
        self.loadings = in_order_of(self.labels, loadings, "Factors's loadings")
        self.name = name
        self._only = None

    def __check_init__(self) -> None:
        fields.check(self)
        if self.loadings.shape != (shape := (len(self.labels), len(self.factors))):
            raise ValueError(
                f"Factors's loadings must have shape (labels, factors) = {shape}, got "
                f"{self.loadings.shape}."
            )

    def _children(self) -> tuple[Kernel, ...]:
        return self.factors

    def _has_derivative(self, order: int) -> Any:
        if self._only is None:
            return super()._has_derivative(order)
        return self.factors[self._only]._has_derivative(order)

    def _column_specs(self) -> list[ColumnSpec]:
        return [ColumnSpec(self.column, self.labels)] if self._only is None else []

    def _entry_labels(self) -> Labels:
        return self.labels

    def _weights(self, row: Row) -> Float[Array, " k"]:
        if self._only is not None:
            return jnp.eye(len(self.factors), dtype=self.loadings.dtype)[self._only]
        return self.loadings[row.inputs.place(self.column, self.labels)]

    def _mean_squares(self, extent: Extent) -> Float[Array, " k"]:
        return positive_or_one(extent.xp, (self.loadings**2).mean(0))

    def _typical_variance(self, extent: Extent) -> Array | float:
        pairs = zip(self._mean_squares(extent), self.factors, strict=True)
        return sum(square * factor._typical_variance(extent) for square, factor in pairs)

    def _scales(self, request: ScaleRequest) -> dict[str, Scale]:
        next(request.names)
        shares = request.share / len(self.factors) / self._mean_squares(request.extent)
        each = (
            x._scales(request._replace(share=y)) for x, y in zip(self.factors, shares, strict=True)
        )
        return {name: scale for scales in each for name, scale in scales.items()}

    def _real_units(self, extent: Extent) -> dict[str, Array]:
        shares = extent.by_label[self.column].of(self.labels).shares
        return {"loadings": weight_units(extent, self.loadings, shares[:, None])}
