"""Lets NaN mean missing inside NumPyro's `TransformedDistribution` too.

That class checks every entry against the last transform's range, and adds every entry's Jacobian.
Its base has one say in this: if the base is itself transformed, new transforms are added to the
base's own list. So the base here is transformed, by an empty list that adapts what is added to it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution, TransformedDistribution, biject_to
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform


class OrMissing(Constraint):
    """An elementwise constraint that NaN meets too."""

    def __init__(self, constraint: Constraint) -> None:
        self.constraint = constraint

    def __call__(self, x: Any) -> Array:
        return jnp.isnan(x) | self.constraint(x)

    def feasible_like(self, prototype: Any) -> Any:
        return self.constraint.feasible_like(prototype)

    def tree_flatten(self) -> Any:
        return (self.constraint,), (("constraint",), {})


biject_to.register(OrMissing, lambda allowed: biject_to(allowed.constraint))


class _OfObserved(Transform):
    """An elementwise transform that leaves NaN alone, and gives it no Jacobian."""

    def __init__(self, transform: Transform) -> None:
        self.transform = transform

    @property
    def domain(self) -> Constraint:
        return self.transform.domain

    @property
    def codomain(self) -> Constraint:
        return OrMissing(self.transform.codomain)

    def __call__(self, x: Any) -> Any:
        return self.transform(x)

    def _filled(self, y: Any) -> Array:
        """With a harmless value for NaN, which would reach the gradient in a parameter."""
        return jnp.where(jnp.isnan(y), self.codomain.feasible_like(y), y)

    def _inverse(self, y: Any) -> Array:
        return jnp.where(jnp.isnan(y), jnp.nan, self.transform.inv(self._filled(y)))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        missing = jnp.isnan(y)
        y = self._filled(y)
        x = jnp.where(missing, self.transform.inv(y), x)
        return jnp.where(missing, 0, self.transform.log_abs_det_jacobian(x, y))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.transform.forward_shape(shape)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.transform.inverse_shape(shape)

    def tree_flatten(self) -> Any:
        return (self.transform,), (("transform",), {})


class _Transforms(list[Transform]):
    def __add__(self, later: Any) -> "_Transforms":
        adapted = (
            x if x.domain.event_dim or x.codomain.event_dim else _OfObserved(x) for x in later
        )
        return _Transforms([*self, *adapted])


jax.tree_util.register_pytree_node(_Transforms, lambda x: (x, None), lambda _, x: _Transforms(x))


class WithMissing(TransformedDistribution):
    """The same distribution, whose missing entries stay missing under any elementwise transform."""

    def __init__(self, distribution: Distribution) -> None:
        self.base_dist = distribution
        self.transforms = _Transforms()
        Distribution.__init__(self, event_shape=distribution.event_shape, validate_args=False)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.base_dist.batch_shape

    def expand(self, batch_shape: Any) -> "WithMissing":  # pyright: ignore[reportIncompatibleMethodOverride]
        return WithMissing(self.base_dist.expand(batch_shape))

    @property
    def support(self) -> Any:
        return self.base_dist.support

    @property
    def mean(self) -> Any:
        return self.base_dist.mean

    @property
    def variance(self) -> Any:
        return self.base_dist.variance
