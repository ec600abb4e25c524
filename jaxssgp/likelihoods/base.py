"""What the built-in likelihoods can say beyond their density."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import fields

Scalar = Float[Array, ""]


def broadcast(*values: Any) -> list[Array]:
    """Float arrays of one shape and type."""
    dtype = jnp.result_type(float, *map(jnp.asarray, values))
    return jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values))


class Likelihood(fields.Module):
    """A built-in likelihood."""

    _log_concave: ClassVar[bool] = True
    _counts: ClassVar[bool] = False
    _linked: ClassVar[bool] = True
    """Whether y is on another scale than the process."""
    _support: ClassVar[str] = "a real number"

    def __check_init__(self) -> None:
        fields.check(self)

    @abc.abstractmethod
    def log_prob(self, y: ArrayLike, f: ArrayLike) -> Float[Array, "..."]:
        """log p(y | f), elementwise over arrays that broadcast."""

    @abc.abstractmethod
    def moments(self, f: ArrayLike) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The mean and the variance of y given f, elementwise."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, f: ArrayLike) -> Float[Array, "..."]:
        """A draw of y given f, elementwise."""

    @abc.abstractmethod
    def _peak(self, y: Scalar) -> tuple[Scalar, Scalar]:
        """Roughly where p(y | f) changes with f, and over what width."""

    def _supports(self, y: Any) -> Any:
        """Elementwise, for a NumPy or a JAX array."""
        return y == y
