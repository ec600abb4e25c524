"""A process that each row sees with its own weight, and perhaps through its slope."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import fields, rowvalues
from .._linalg.tiles import kronecker, matmul
from ..rowvalues import Row, RowValue
from ..series import ColumnSpec
from ..statespace.stacks import Stack
from .base import Combination, Kernel, has_derivative, observation_of, stacks_of
from .sde import SDE


def derivative_at(kernel: Kernel, row: Row, order: int) -> Float[Array, " d"]:
    """The row that reads a derivative of the process: H ← HF, plus H′ if weights change in time."""
    if not order:
        return observation_of(kernel, row)
    lower = functools.partial(derivative_at, kernel, order=order - 1)
    return matmul(lower(row), kernel.sde().F) + rowvalues.time_derivative(lower, row)


class Weighted(Combination):
    """weight·f(t) + slope·f′(t), where f has `kernel`. It adds nothing to the state.

    Args:
        weight, slope: row values: a scalar, a column's name, a `ByGroup` or a `ByRow`. They may
            be negative. A slope needs a kernel that has a derivative.
    """

    kernel: Kernel
    weight: fields.Number = rowvalues.row_value("real", default=1.0)
    slope: fields.Number = rowvalues.row_value("real", default=None)

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"Weighted takes a kernel first, got {self.kernel!r}.")
        smooth = self.slope is None or has_derivative(self.kernel, 1)
        if not fields.is_traced(smooth) and not smooth:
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
        return stacks_of(self.kernel)

    def _observation(self, row: Row) -> Float[Array, " d"]:
        H = observation_of(self.kernel, row)
        seen = kronecker(rowvalues.value_at(self.weight, row, H.dtype)[None], H)
        if self.slope is None:
            return seen
        slope = rowvalues.value_at(self.slope, row, H.dtype) * derivative_at(self.kernel, row, 1)
        return fields.nan_unless(seen + slope, has_derivative(self.kernel, 1))
