"""Any likelihood, built in or a user's own, taken one row at a time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import fields
from ..series import Series, first_row
from .base import Likelihood
from .discrete import Poisson


def read_likelihood(likelihood: Any) -> Any:
    likelihood = fields.reveal_static(likelihood)
    if isinstance(likelihood, type) or not callable(getattr(likelihood, "log_prob", None)):
        raise TypeError(
            "likelihood must be an object with log_prob(y, f), such as likelihoods.Poisson(); "
            f"got {likelihood!r}."
        )
    for path, rule, leaf in fields.ruled_leaves(likelihood):
        if rule.kind == "positive":
            fields.check_value(f"likelihood.{path}", rule, leaf)
    return fields.hide_static(likelihood)


def per_row(likelihood: Any, count: int) -> list[bool]:
    """Which leaves hold one constant for each row."""
    if isinstance(likelihood, Poisson) and likelihood.exposure.shape not in ((), (count,)):
        raise ValueError(
            f"The likelihood has {likelihood.exposure.size} exposures, but there are {count} times."
            " To predict at new times, pass likelihood=Poisson(exposure) with theirs."
        )
    leaves = fields.ruled_leaves(likelihood)
    return [rule.kind == "constant" and leaf.shape == (count,) for _, rule, leaf in leaves]


def check_observations(likelihood: Any, series: Series) -> None:
    """Refuse concrete values that the likelihood cannot produce."""
    per_row(likelihood, 0 if series.is_empty else len(series))
    if not isinstance(likelihood, Likelihood) or not isinstance(series.y, np.ndarray):
        return
    y = series.y if series.order is None else series.y[np.argsort(series.order)]
    bad = ~np.isnan(y) & ~likelihood._supports(y)
    if bad.any():
        raise ValueError(
            f"Under {type(likelihood).__name__}, each y must be {likelihood._support}, but row "
            f"{first_row(bad)} is {y[first_row(bad)]}. Mend it, or mark it as missing with NaN."
        )
    if isinstance(likelihood, Poisson) and not fields.is_traced(likelihood):
        bad = (y > 0) & (np.asarray(likelihood.exposure) == 0)
        if bad.any():
            raise ValueError(f"Row {first_row(bad)} has a positive count but an exposure of 0.")


class Rowwise(eqx.Module):
    """A likelihood, split into the leaves that the rows share and those with one entry a row."""

    shared: Any
    rows: Any

    @staticmethod
    def of(likelihood: Any, count: int, dtype: Any) -> "Rowwise":
        likelihood = fields.cast(likelihood, dtype)
        flags = jax.tree.structure(likelihood).unflatten(per_row(likelihood, count))
        rows, shared = eqx.partition(likelihood, flags)
        return Rowwise(shared, rows)

    def rearranged(self, function: Callable[[Array], Array]) -> "Rowwise":
        return Rowwise(self.shared, jax.tree.map(function, self.rows))

    def at(self, row: Any) -> Any:
        """The likelihood of one row, from that row of `rows`."""
        return fields.reveal_static(eqx.combine(row, self.shared))

    def map(self, function: Callable[..., Any], *columns: Any) -> Any:
        """function(likelihood, *entries) for each row."""
        return jax.vmap(lambda row, *entries: function(self.at(row), *entries))(self.rows, *columns)


class Observed(eqx.Module):
    """Observations with their likelihood. A missing row borrows an observed one's values, which
    are sure to be in the support, so that its gradient is finite before it is discarded."""

    likelihood: Rowwise
    y: Float[Array, " n"]
    seen: Bool[Array, " n"]

    @staticmethod
    def of(likelihood: Any, series: Series) -> "Observed":
        seen, count = ~jnp.isnan(series.y), 0 if series.is_empty else len(series)
        rowwise = Rowwise.of(likelihood, count, series.y.dtype).rearranged(series.sort_like)

        def filled(column: Array) -> Array:
            stand_in = jnp.where(seen.any(), column[jnp.argmax(seen)], 1).astype(column.dtype)
            return jnp.where(seen, column, stand_in)

        return Observed(rowwise.rearranged(filled), filled(series.y), seen)

    def map(self, function: Callable[..., Any], *columns: Any) -> Any:
        """function(likelihood, y, *entries) for each row; 0 for a missing one."""
        columns = jax.tree.map(lambda x: jnp.where(self.seen, x, x[jnp.argmax(self.seen)]), columns)
        results = self.likelihood.map(function, self.y, *columns)
        return jax.tree.map(lambda x: jnp.where(self.seen, x, 0).astype(self.y.dtype), results)

    @property
    def valid(self) -> Bool[Array, ""]:
        def allowed(likelihood: Any, y: Array) -> Any:
            supported = likelihood._supports(y) if isinstance(likelihood, Likelihood) else y == y
            return supported & (
                likelihood.exposure >= 0 if isinstance(likelihood, Poisson) else True
            )

        return self.likelihood.map(allowed, self.y).all()


def log_prob(likelihood: Any, y: Array, f: Array) -> Float[Array, ""]:
    return jnp.asarray(likelihood.log_prob(y, f)).reshape(()).astype(f.dtype)
