"""A Matérn kernel in space, for observations at fixed sites."""

import math
from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import fields, tracers
from .._linalg.products import matmul
from .._linalg.solve import root_and_whitening
from ..rowvalues import Row
from ..series import ColumnSpec, Inputs, first_row
from ..series.inputs import in_order_of
from .regression import Timeless, check_one_or_each, read_columns
from .scales import Extent, Scale, positive_or_one

_ORDERS = (0.5, 1.5, 2.5, math.inf)


def _root(x: Array) -> Array:
    """√x, with a slope of 0 where x is not positive."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


class Spatial(Timeless):
    """A Matérn in the Euclidean distance between the rows' coordinates, each over its lengthscale.

    Observations must lie at the sites, and predictions are exact anywhere. With LLᵀ the sites'
    correlation, the state is L⁻¹ times the values at the sites, and then one entry for the part
    of the process elsewhere that the sites do not explain.

    Args:
        columns: the names of the k columns of `inputs` that hold the coordinates.
        sites: shape (S, k); constant.
        lengthscale: a scalar, or of shape (k,).
        variance: a scalar.
        nu: 0.5, 1.5, 2.5 or infinity.
    """

    columns: tuple[str, ...] = eqx.field(static=True)
    sites: Float[Array, "S k"] | Any = fields.field("constant")
    lengthscale: Float[Array, "*k"] | Any = fields.one_or_more(strict=True)
    variance: fields.Number = fields.scalar()
    nu: float = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    _has_coefficients: ClassVar[bool] = False
    _has_sites: ClassVar[bool] = True

    def __init__(
        self,
        columns: str | Iterable[str],
        sites: Any,
        lengthscale: Any,
        variance: Any = 1.0,
        *,
        nu: float = 1.5,
        name: str | None = None,
    ) -> None:
        if tracers.is_traced(nu) or nu not in _ORDERS:
            raise ValueError(f"Spatial's nu must be one of {_ORDERS}, got {nu!r}.")
        self.columns = read_columns(columns, "Spatial")
        self.nu = float(nu)
        self.name = name
        if set(self.columns) <= set(getattr(sites, "columns", ())):
            sites = sites[list(self.columns)]
        if len(self.columns) == 1 and np.ndim(sites) == 1:
            sites = sites[:, None] if tracers.is_traced(sites) else np.asarray(sites)[:, None]
        self.sites = sites
        self.lengthscale = in_order_of(self.columns, lengthscale, "Spatial's lengthscale")
        self.variance = variance

    def __check_init__(self) -> None:
        fields.check(self)
        count = len(self.columns)
        if self.sites.ndim != 2 or self.sites.shape[1] != count or not len(self.sites):
            raise ValueError(
                f"Spatial's sites must have shape (sites, {count}), one coordinate for each of "
                f"the columns {list(self.columns)}; got {self.sites.shape}."
            )
        check_one_or_each("Spatial's lengthscale", self.lengthscale, count, "columns")

    @property
    def state_dim(self) -> int:
        return self.sites.shape[-2] + 1

    def _variances(self) -> Float[Array, " 1"]:
        return self.variance[None]

    def _column_specs(self) -> list[ColumnSpec]:
        return [ColumnSpec(column) for column in self.columns]

    def _entry_labels(self) -> tuple[str, ...]:
        return self.columns

    def _correlation(self, a: list[Array], b: list[Array]) -> Array:
        """Between places whose coordinates are listed apart, and broadcast."""
        scales = jnp.broadcast_to(self.lengthscale, (len(self.columns),))
        gaps = ((x - y).astype(scales.dtype) / s for x, y, s in zip(a, b, scales, strict=True))
        square = sum((gap * gap for gap in gaps), jnp.zeros((), scales.dtype))
        if self.nu == math.inf:
            return jnp.exp(-0.5 * square)
        x = math.sqrt(2 * self.nu) * _root(square)
        return jnp.exp(-x) * {0.5: 1, 1.5: 1 + x, 2.5: 1 + x + x * x / 3}[self.nu]

    def _loadings(self, inputs: Inputs) -> tuple[list[Array], Float[Array, " S"], Bool[Array, ""]]:
        """A row's coordinates, L⁻¹ times its correlation with the sites, and if it is at one."""
        place = [inputs.numbers[name] for name in self.columns]
        sites = list(self.sites.T)
        K = self._correlation([x[:, None] for x in sites], [x[None, :] for x in sites])
        L, whitening = root_and_whitening(K)
        matches = self._matching_sites(inputs)
        # From a site's own row of L, which is exact however near to singular K is.
        nearest = jnp.argmax(matches)
        k = self._correlation(place, sites)
        return place, L[nearest] + matmul(whitening, k - K[nearest]), matches.any()

    def _observation(self, row: Row) -> Float[Array, " d"]:
        place, loadings, at_site = self._loadings(row.inputs)
        if row.pair is None:
            rest = _root(jnp.where(at_site, 0, 1 - matmul(loadings, loadings)))
        elif row.pair[1]:
            other, theirs, also_at_site = self._loadings(row.pair[0])
            unexplained = self._correlation(place, other) - matmul(loadings, theirs)
            rest = jnp.where(at_site | also_at_site, 0, unexplained)
        else:
            rest = jnp.ones((), loadings.dtype)
        return jnp.append(loadings, rest)

    def _matching_sites(self, inputs: Inputs) -> Bool[Array, "*n S"]:
        """Which sites each row is at, to within the rounding of either's coordinates."""
        columns = [inputs.numbers[name] for name in self.columns]
        on_host = not tracers.is_traced(self.sites) and all(
            isinstance(x, np.ndarray) for x in columns
        )
        sites = np.asarray(self.sites) if on_host else self.sites
        matches = True
        for index, column in enumerate(columns):
            single = np.float32 in (column.dtype, sites.dtype)
            site = sites[(None,) * column.ndim + (slice(None), index)]
            matches &= abs(column[..., None] - site) <= (2.4e-7 if single else 1e-13) * abs(site)
        return matches  # pyright: ignore[reportReturnType]

    def _check_at_sites(self, inputs: Inputs, required: np.ndarray, what: str) -> None:
        columns = [inputs.numbers[name] for name in self.columns]
        if tracers.is_traced(self.sites) or not all(isinstance(x, np.ndarray) for x in columns):
            return
        if (bad := required & ~self._matching_sites(inputs).any(1)).any():
            row = first_row(bad)
            raise ValueError(
                f"{what} must lie at Spatial's sites, but in row {row} the columns "
                f"{list(self.columns)} hold {[x[row].item() for x in columns]}, which is none of "
                "them. Add that place to `sites`, or mend the row."
            )

    def _at_sites(self, inputs: Inputs) -> Bool[Array, "*n"]:
        return self._matching_sites(inputs).any(-1)

    def _length_scales(self, extent: Extent) -> dict[str, Scale]:
        reach = positive_or_one(extent.xp, extent.xp.ptp(self.sites, axis=0))
        reach = reach if self.lengthscale.ndim else reach.max()
        return {
            "lengthscale": Scale("length", reach / 2, reach / (4 * len(self.sites)), 30 * reach)
        }
