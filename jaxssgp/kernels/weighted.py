"""A process that each row sees with its own weight, and perhaps through its slope."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import fields, rowvalues, tracers
from .._linalg.products import kronecker, matmul
from ..dynamics.stacks import Stack
from ..rowvalues import ByGroup, Row, RowValue
from ..series import ColumnSpec
from .base import Combination, Kernel
from .hooks import ScaleRequest, subkernels_of
from .reading import derivative_at
from .scales import Extent, Scale, positive_or_one, weight_units
from .sde import SDE


class Weighted(Combination):
    """weight·f(t) + slope·f′(t), where f has `kernel`. It adds nothing to the state.

    Args:
        kernel: the kernel of f.
        weight: a row value: a scalar, a column's name, a `ByGroup` or a `ByRow`; of either sign.
        slope: a row value, or None. It needs a kernel that has a derivative.
    """

    kernel: Kernel
    weight: fields.Number = rowvalues.row_value("real", default=1.0)
    slope: fields.Number = rowvalues.row_value("real", default=None)
    _reads_rows: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"Weighted takes a kernel first, got {self.kernel!r}.")
        smooth = self.slope is None or self.kernel._has_derivative(1)
        if not tracers.is_traced(smooth) and not smooth:
            raise ValueError(
                f"Weighted's slope needs a kernel with a derivative, but this "
                f"{type(self.kernel).__name__} is too rough to have one. Use a smoother kernel "
                "(a Matérn has ν − 1/2 derivatives), or leave the slope out."
            )

    def _children(self) -> tuple[Kernel, ...]:
        return (self.kernel,)

    def _column_specs(self) -> list[ColumnSpec]:
        return rowvalues.column_specs_of(self.weight) + rowvalues.column_specs_of(self.slope)

    def sde(self) -> SDE:
        inner = self.kernel.sde()
        weight, slope = (
            jnp.nan if isinstance(x, RowValue) else x for x in (self.weight, self.slope)
        )
        H = weight * inner.H + (0 if slope is None else slope * matmul(inner.H, inner.F))
        return SDE(inner.F, inner.L, inner.Qc, H, inner.P0)

    def _stacks(self) -> list[Stack]:
        return self.kernel._stacks()

    def _observation(self, row: Row) -> Float[Array, " d"]:
        H = self.kernel._observation(row)
        seen = kronecker(rowvalues.value_at(self.weight, row, H.dtype)[None], H)
        if self.slope is None:
            return seen
        slope = rowvalues.value_at(self.slope, row, H.dtype) * derivative_at(self.kernel, row, 1)
        return tracers.nan_unless(seen + slope, self.kernel._has_derivative(1))

    def _reads_slope(self) -> bool:
        return self.slope is not None

    def _trend_dim(self) -> int | None:
        return 0 if self.stationary else None

    def _mean_square_weight(self, extent: Extent) -> Array | float:
        """Over the share of y's variance in the outputs that it feeds; 1 unless it is known."""
        xp = extent.xp
        weight = self.weight
        if not isinstance(weight, ByGroup):
            return positive_or_one(xp, weight**2) if eqx.is_array(weight) else 1.0
        squares = xp.stack([*weight.values.values()]) ** 2
        shares = extent.by_label[weight.column].of(tuple(weight.values)).shares
        feeds = squares / positive_or_one(xp, squares.max())
        share = positive_or_one(xp, xp.sum(feeds * shares))
        return positive_or_one(xp, xp.sum(feeds * squares) / share)

    def _typical_variance(self, extent: Extent) -> Array | float:
        return self._mean_square_weight(extent) * self.kernel._typical_variance(extent)

    def _scales(self, request: ScaleRequest) -> dict[str, Scale]:
        next(request.names)
        share = request.share / self._mean_square_weight(request.extent)
        return self.kernel._scales(request._replace(share=share))

    def _real_units(self, extent: Extent) -> dict[str, Array]:
        units = {}
        for field, value in ("weight", self.weight), ("slope", self.slope):
            if isinstance(value, ByGroup):
                shares = extent.by_label[value.column].of(tuple(value.values)).shares
                each = weight_units(extent, extent.xp.stack([*value.values.values()]), shares)
                units |= {f"{field}.{x}": unit for x, unit in zip(value.values, each, strict=True)}
            elif eqx.is_array(value):
                units[field] = abs(value)
        return units


def rows_differ_in_slope(kernel: Kernel) -> bool:
    """Whether some rows may observe only a slope, and so be of another quantity than f."""

    def is_zero(weight: object) -> bool:
        return eqx.is_array(weight) and not tracers.is_traced(weight) and not np.any(weight)  # pyright: ignore

    sloped = (x for x in subkernels_of(kernel) if isinstance(x, Weighted) and x._reads_slope())
    return any(isinstance(x.slope, RowValue) or is_zero(x.weight) for x in sloped)
