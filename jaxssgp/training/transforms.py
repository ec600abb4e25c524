"""The map between a model and a vector of unconstrained numbers."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import fields, precision, tracers
from ..models import parameters
from ..models.base import Model, ready

Free = dict[str, Float[Array, "..."]]

# A value that starts on a bound is moved this share of its size inside, where it has a gradient.
_INSET = 0.02


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Transform:
    """From the real line onto one parameter's range, which None leaves open at that end."""

    low: Array | None
    high: Array | None
    position: int = dataclasses.field(metadata={"static": True})
    """The parameter's place among the model's leaves."""
    positive: bool = dataclasses.field(metadata={"static": True})

    @property
    def bounded(self) -> bool:
        return self.low is not None or self.high is not None

    def held(self, initial: Array) -> Array:
        """Where the value is a positive parameter's exact 0 or infinity, which stays."""
        return _is_extreme(initial) & self.positive

    def to_free(self, value: Array, unit: Array | None, xp: ModuleType) -> Array:
        """The unconstrained value. `unit` is the size of a typical move, if that is known."""
        low = self.low
        high = self.high

        def log_gap(gap: Array, span: Array) -> Array:
            if unit is not None:
                room = unit if low is None or high is None else xp.minimum(unit, span)
                gap = xp.where((gap >= 0) & (gap < _INSET * room), 0.25 * room, gap)
            gap = xp.where(gap == 0, _INSET * xp.where(span == 0, 1, xp.abs(span)), gap)
            return xp.log(xp.where(self.held(value), 1, gap))

        if low is not None and high is not None:
            span = high - low
            near = xp.minimum(low, span) if self.positive else span
            return log_gap(value - low, near) - log_gap(high - value, span)
        if low is not None:
            return log_gap(value - low, low)
        return value if high is None else -log_gap(high - value, high)

    def to_natural(self, free: Array, xp: ModuleType) -> tuple[Array, Array]:
        """The value, and the log of its derivative."""
        low = self.low
        high = self.high
        if low is not None and high is not None:
            # Each half is measured from its own end, so that rounding cannot cross a bound.
            outward = xp.where(free < 0, free, -free)
            gap = (high - low) * xp.exp(outward) / (1 + xp.exp(outward))
            slope = xp.log(high - low) + outward - 2 * xp.log1p(xp.exp(outward))
            return xp.where(free < 0, low + gap, high - gap), slope
        if low is not None:
            return low + xp.exp(free), free
        return (free, xp.zeros_like(free)) if high is None else (high - xp.exp(-free), -free)


class Space(NamedTuple):
    """The models that differ from one in its free parameters."""

    model: Model
    transforms: dict[str, Transform]

    def first_values(self) -> Free:
        leaves = jax.tree.leaves(self.model)
        return {name: leaves[each.position] for name, each in self.transforms.items()}

    def held(self) -> dict[str, Array]:
        """For every parameter, where it is a positive one's exact 0 or infinity."""
        table = parameters.table_of(self.model).items()
        return {name: _is_extreme(x.value) & (x.rule.kind == "positive") for name, x in table}

    @property
    def dtype(self) -> np.dtype:
        return _widest(frozenset(x.dtype for x in self.first_values().values()))

    def flat(self, values: Mapping[str, Any], xp: ModuleType = jnp) -> Float[Array, " p"]:
        """Values by name as one vector. Each is broadcast to its parameter's shape."""
        first = self.first_values()
        each = (xp.broadcast_to(values[name], first[name].shape) for name in sorted(first))
        return xp.concatenate([x.reshape(-1) for x in each]).astype(self.dtype)

    def named(self, vector: Float[Array, " p"]) -> Free:
        """The inverse of `flat`."""
        values = {}
        end = 0
        for name, first in sorted(self.first_values().items()):
            values[name] = vector[end : end + first.size].reshape(first.shape)
            end += first.size
        return values

    def free(self, units: Free | None = None, xp: ModuleType = jnp) -> Free:
        """The first values, unconstrained."""
        pairs = self.first_values().items()
        return {n: self.transforms[n].to_free(x, (units or {}).get(n), xp) for n, x in pairs}

    def natural(self, free: Free, xp: ModuleType = jnp) -> dict[str, tuple[Array, Array]]:
        """Each value, and the log of its derivative."""
        if not isinstance(free, Mapping) or set(free) != set(self.transforms):
            raise ValueError(f"free must be a dict with the keys {list(self.transforms)}.")
        result = {}
        for name, first in self.first_values().items():
            transform = self.transforms[name]
            value, log_slope = transform.to_natural(xp.asarray(free[name], first.dtype), xp)
            first = xp.asarray(first)
            held = transform.held(first)
            result[name] = xp.where(held, first, value), xp.where(held, 0, log_slope)
        return result

    def model_with(self, values: Free) -> Any:
        return parameters.replaced(
            self.model, {self.transforms[n].position: x for n, x in values.items()}
        )

    def model_at(self, free: Free) -> Any:
        return self.model_with({name: value for name, (value, _) in self.natural(free).items()})

    def without_held(self) -> "Space":
        """Leave out the parameters that are known to stay at 0 or at infinity."""
        first = self.first_values()
        pairs = self.transforms.items()
        return Space(self.model, {n: x for n, x in pairs if not _stays(x.positive, first[n])})


class Rebuild(fields.Module):
    """Call it on free values to get a model. It is a pytree, so it can be passed through `jit`."""

    _space: Space

    def __call__(self, free: Free) -> Any:
        """The model at some free values.

        Args:
            free: a dict with the names and shapes that `unconstrain` gave.

        Returns:
            A model like the original, with these values on their natural scale.
        """
        return _rebuilt(self._space, free, next(iter(jax.tree.leaves(free)), None))

    def log_jacobian(self, free: Free) -> Float[Array, ""]:
        """The term to add to a log prior that is stated on the natural scale.

        Args:
            free: a dict with the names and shapes that `unconstrain` gave.

        Returns:
            log |d natural / d free|, a scalar.
        """
        return _log_jacobian(self._space, free, next(iter(jax.tree.leaves(free)), None))


@precision.follows("first")
def _rebuilt(space: Space, free: Free, first: Any) -> Any:
    """The parameters that are not free stay as they were given."""
    natural = precision.current(space).natural(free)
    return space.model_with({name: value for name, (value, _) in natural.items()})


@precision.follows("first")
def _log_jacobian(space: Space, free: Free, first: Any) -> Float[Array, ""]:
    slopes = (slope.sum() for _, slope in precision.current(space).natural(free).values())
    return sum(slopes, jnp.asarray(0.0))


@functools.cache
def _widest(dtypes: frozenset[np.dtype]) -> np.dtype:
    return functools.reduce(jnp.promote_types, dtypes)


def read_patterns(fixed: str | Iterable[str]) -> tuple[str, ...]:
    return (fixed,) if isinstance(fixed, str) else tuple(fixed or ())


def by_name(mapping: Any, names: Iterable[str], argument: str) -> dict[str, Any]:
    """Spread a mapping from patterns over the names. A full name beats a wildcard."""
    if mapping is not None and not isinstance(mapping, Mapping):
        raise TypeError(f"{argument} must be a dict by parameter name, got {mapping!r}.")
    mapping = mapping or {}
    names = list(names)
    patterns = sorted(mapping, key=lambda pattern: pattern in names)
    return {
        name: mapping[pattern]
        for pattern in patterns
        for name in parameters.matching(pattern, names, argument)
    }


def _read_bounds(
    model: Any, name: str, parameter: parameters.Parameter, bounds: Any
) -> tuple[Any, Any]:
    """The checked ends of a parameter's range, with None for an open one."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"The bounds of {name} must be a pair (low, high), got {bounds!r}.")
    value = parameter.value
    positive = parameter.rule.kind == "positive"
    low = -np.inf if bounds[0] is None else bounds[0]
    high = np.inf if bounds[1] is None else bounds[1]
    low, high = (parameters.in_entry_order(model, name, end) for end in (low, high))
    if not tracers.is_traced((low, high)):
        low = np.asarray(low, value.dtype)
        high = np.asarray(high, value.dtype)
        low = np.maximum(low, 0) if positive else low
        if any(np.isinf(x).any() and not np.isinf(x).all() for x in (low, high)):
            raise ValueError(
                f"The bounds of {name} must be open for all its entries or for none, got {bounds}. "
                "Give the open entries a far bound."
            )
        if not np.all(low < high):
            raise ValueError(f"The bounds of {name} must have low < high, got {bounds}.")
        if (
            not tracers.is_traced(value)
            and ((np.asarray(value) < low) | (np.asarray(value) > high)).any()
        ):
            raise ValueError(
                f"{name} starts at {np.asarray(value)}, outside its bounds {tuple(bounds)}. "
                "Start it inside them, with with_parameters."
            )
    elif positive:
        low = jnp.maximum(low, 0)

    def end(bound: Any) -> Any:
        if tracers.is_traced(bound):
            return jnp.asarray(bound, value.dtype)
        return None if np.isinf(bound).all() else np.asarray(bound, value.dtype)

    return end(low), end(high)


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a GaussianProcess or LatentGaussianProcess, got {type(model).__name__}."
        )


def space_of(model: Model, fixed: Any, bounds: Any) -> Space:
    table = parameters.table_of(model)
    held = by_name(dict.fromkeys(read_patterns(fixed)), table, "fixed")
    ranges = {
        name: pair
        for name, pair in by_name(bounds, table, "bounds").items()
        if name in bounds or not _stays(table[name].rule.kind == "positive", table[name].value)
    }
    transforms = {}
    for name, entry in table.items():
        if name in held:
            continue
        positive = entry.rule.kind == "positive"
        if name in ranges:
            low, high = _read_bounds(model, name, entry, ranges[name])
        else:
            low: Any = np.zeros((), entry.value.dtype) if positive else None
            high = None
        transforms[name] = Transform(low, high, entry.position, positive)
    return Space(model, transforms)


def _stays(positive: bool, value: Array) -> bool:
    return positive and not tracers.is_traced(value) and bool(_is_extreme(np.asarray(value)).all())


def _is_extreme(value: Any) -> Any:
    return (value == 0) | (value == np.inf)


@precision.in_float64
def unconstrain(
    model: Model, *, fixed: Iterable[str] = (), bounds: Mapping[str, Any] | None = None
) -> tuple[Free, Rebuild]:
    """A model's free parameters as unconstrained numbers, for your own loop or sampler.

    Args:
        model: a `GaussianProcess` or a `LatentGaussianProcess`.
        fixed: names of parameters to leave out; `*` is a wildcard.
        bounds: (low, high) by name. Each end is a scalar, an array of the parameter's shape, or
            None if it is open.

    Returns:
        free: a dict by name of arrays in the parameters' shapes, with positive ones in logs.
        rebuild: `rebuild(free)` is a model, and `rebuild.log_jacobian(free)` a scalar.

    Examples:
        >>> gp = ssgp.GaussianProcess(kernels.Matern32(2.0), 0.1)
        >>> free, rebuild = ssgp.unconstrain(gp, fixed=["noise_variance"])
        >>> sorted(free)
        ['matern32.lengthscale', 'matern32.variance']
        >>> t = np.arange(10.0)
        >>> gradient = jax.grad(lambda free: rebuild(free).log_likelihood(t, np.sin(t)))(free)
        >>> gradient["matern32.lengthscale"].shape
        ()
    """
    check_model(model)
    space = space_of(ready(model), fixed, bounds).without_held()
    return space.free(), Rebuild(space)
