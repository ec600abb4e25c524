"""The map between a model and a vector of unconstrained numbers."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import fields
from ..models import parameters
from ..models.base import Model

Free = dict[str, Float[Array, "..."]]

# A value that starts on a bound is moved this share of its size inside, where it has a gradient.
_INSET = 0.02


class Transform(eqx.Module):
    """From the real line onto one parameter's range, which None leaves open at that end."""

    low: Array | None
    high: Array | None
    position: int = eqx.field(static=True)
    positive: bool = eqx.field(static=True)

    def held(self, initial: Array) -> Array:
        """Where the value is a positive parameter's exact 0, which stays."""
        return (initial == 0) & self.positive

    def to_free(self, value: Array, unit: Array | None = None) -> Array:
        """`unit` is the size of a typical move, if that is known."""

        def log_gap(gap: Array, span: Array) -> Array:
            if unit is not None:
                room = unit if low is None or high is None else jnp.minimum(unit, span)
                gap = jnp.where((gap >= 0) & (gap < _INSET * room), 0.25 * room, gap)
            gap = jnp.where(gap == 0, _INSET * jnp.where(span == 0, 1, jnp.abs(span)), gap)
            return jnp.log(jnp.where(self.held(value), 1, gap))

        low, high = self.low, self.high
        if low is not None and high is not None:
            span = high - low
            near = jnp.minimum(low, span) if self.positive else span
            return log_gap(value - low, near) - log_gap(high - value, span)
        if low is not None:
            return log_gap(value - low, low)
        return value if high is None else -log_gap(high - value, high)

    def to_natural(self, free: Array) -> tuple[Array, Array]:
        """The value, and the log of its derivative."""
        low, high = self.low, self.high
        if low is not None and high is not None:
            slope = jnp.log(high - low) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
            # Each half is measured from its own end, so that rounding cannot cross a bound.
            gap = (high - low) * jax.nn.sigmoid(jnp.where(free < 0, free, -free))
            return jnp.where(free < 0, low + gap, high - gap), slope
        if low is not None:
            return low + jnp.exp(free), free
        return (free, jnp.zeros_like(free)) if high is None else (high - jnp.exp(-free), -free)


class Rebuild(fields.Module):
    """Call it on free values to get a model. It is a pytree, so it can be passed through `jit`."""

    _model: Model
    _transforms: dict[str, Transform]

    def __call__(self, free: Free) -> Any:
        values = {
            self._transforms[name].position: value for name, (value, _) in self._map(free).items()
        }
        return parameters.replaced(self._model, values)

    def log_jacobian(self, free: Free) -> Float[Array, ""]:
        """log |d natural / d free|: add it to a log prior on the natural scale, for a sampler."""
        return sum((slope.sum() for _, slope in self._map(free).values()), jnp.asarray(0.0))

    def _map(self, free: Free) -> dict[str, tuple[Array, Array]]:
        if not isinstance(free, Mapping) or set(free) != set(self._transforms):
            raise ValueError(f"free must be a dict with the keys {list(self._transforms)}.")
        leaves, result = jax.tree.leaves(self._model), {}
        for name, transform in self._transforms.items():
            initial = leaves[transform.position]
            pair = transform.to_natural(jnp.asarray(free[name], initial.dtype))
            result[name] = tuple(jnp.where(transform.held(initial), 0, x) for x in pair)
        return result

    def _free(self, units: Free | None = None) -> Free:
        leaves, units = jax.tree.leaves(self._model), units or {}
        return {
            name: each.to_free(leaves[each.position], units.get(name))
            for name, each in self._transforms.items()
        }


def read_patterns(fixed: str | Iterable[str]) -> tuple[str, ...]:
    return (fixed,) if isinstance(fixed, str) else tuple(fixed or ())


def by_name(mapping: Any, names: Iterable[str], argument: str) -> dict[str, Any]:
    """Spread a mapping from patterns over the names. A full name beats a wildcard."""
    if mapping is not None and not isinstance(mapping, Mapping):
        raise TypeError(f"{argument} must be a dict by parameter name, got {mapping!r}.")
    mapping = mapping or {}
    patterns = sorted(mapping, key=lambda pattern: "*" not in str(pattern))
    return {
        name: mapping[pattern]
        for pattern in patterns
        for name in parameters.matching(pattern, names, argument)
    }


def _read_bounds(name: str, parameter: parameters.Parameter, bounds: Any) -> tuple[Any, Any]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"The bounds of {name} must be a pair (low, high), got {bounds!r}.")
    value, positive = parameter.value, parameter.rule.kind == "positive"
    low, high = (
        edge if bound is None else bound
        for bound, edge in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not fields.is_traced((low, high)):
        low, high = np.asarray(low, value.dtype), np.asarray(high, value.dtype)
        low = np.maximum(low, 0) if positive else low
        if not np.all(low < high):
            raise ValueError(f"The bounds of {name} must have low < high, got {bounds}.")
        if (
            not fields.is_traced(value)
            and ((np.asarray(value) < low) | (np.asarray(value) > high)).any()
        ):
            raise ValueError(
                f"{name} starts at {np.asarray(value)}, outside its bounds {tuple(bounds)}. "
                "Start it inside them, with with_parameters."
            )
    elif positive:
        low = jnp.maximum(low, 0)

    def end(bound: Any) -> Any:
        if fields.is_traced(bound):
            return jnp.asarray(bound, value.dtype)
        return None if np.isinf(bound).all() else np.asarray(bound, value.dtype)

    return end(low), end(high)


def rebuild_of(model: Model, fixed: Any, bounds: Any) -> Rebuild:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a GaussianProcess or LatentGaussianProcess, got {type(model).__name__}."
        )
    table = parameters.table_of(model)
    held = by_name(dict.fromkeys(read_patterns(fixed)), table, "fixed")
    ranges = {
        name: pair
        for name, pair in by_name(bounds, table, "bounds").items()
        if name in bounds or not _stays_zero(table[name].rule.kind == "positive", table[name].value)
    }
    transforms = {
        name: Transform(
            *_read_bounds(name, entry, ranges[name]) if name in ranges else _open_range(entry),
            position=entry.position,
            positive=entry.rule.kind == "positive",
        )
        for name, entry in table.items()
        if name not in held
    }
    return Rebuild(model, transforms)


def _open_range(parameter: parameters.Parameter) -> tuple[Any, None]:
    positive = parameter.rule.kind == "positive"
    return np.zeros((), parameter.value.dtype) if positive else None, None


def _stays_zero(positive: bool, value: Array) -> bool:
    return positive and not fields.is_traced(value) and not np.asarray(value).any()


def without_zeros(rebuild: Rebuild) -> Rebuild:
    """Leave out the parameters that are known to stay at 0."""
    leaves = jax.tree.leaves(rebuild._model)
    kept = {
        name: each
        for name, each in rebuild._transforms.items()
        if not _stays_zero(each.positive, leaves[each.position])
    }
    return Rebuild(rebuild._model, kept)


def unconstrain(
    model: Model, *, fixed: Iterable[str] = (), bounds: Mapping[str, Any] | None = None
) -> tuple[Free, Rebuild]:
    """A model's free parameters as unconstrained numbers, for your own loop or sampler.

    Args:
        fixed: names of parameters to leave out; `*` is a wildcard.
        bounds: (low, high) by name, with None for an open end.

    Returns:
        `free`, a dict by name of arrays in the parameters' shapes, with positive ones in logs;
        and `rebuild`, where `rebuild(free)` is a model and `rebuild.log_jacobian(free)` a scalar.
    """
    rebuild = without_zeros(rebuild_of(model, fixed, bounds))
    return rebuild._free(), rebuild
