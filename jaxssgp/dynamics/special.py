"""The special functions in the kernels' transitions and the likelihoods' densities."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._xla.elementary import factorial_series, polynomial
from .._xla.hints import computed_once
from .subsystems import Scalar

# From here on, five terms of Stirling's series are exact to rounding.
_STIRLING_FROM = 15


def poisson_terms(count: int, x: Scalar, decay: Scalar) -> list[Scalar]:
    """decay·xⁱ/i! for i below `count`."""
    terms = [decay]
    for i in range(1, count):
        terms.append(terms[-1] * (x * (1 / i)))
    return terms


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def incomplete_gammas(count: int, z: Scalar, decay: Scalar) -> list[Scalar]:
    """The regularised P(1, z) … P(count, z), to full relative accuracy however small z is.

    `decay` is exp(−z), which the caller has at hand.
    """
    terms = poisson_terms(count + 1, z, decay)
    bound = max(0.5, count / 4)
    series = terms[count] * factorial_series(count, 1, bound, jnp.minimum(z, bound))
    complement = 1 - sum(terms[1:count], start=decay)
    values = [computed_once(jnp.where(z < bound, series, complement))]
    for term in terms[count - 1 : 0 : -1]:
        values.append(values[-1] + term)
    return values[::-1]


@incomplete_gammas.defjvp
def _(
    count: int, primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]
) -> tuple[list[Scalar], list[Scalar]]:
    z, decay = primals
    slopes = poisson_terms(count, z, decay)
    return incomplete_gammas(count, z, decay), [slope * tangents[0] for slope in slopes]


def stirling_error(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x! − (x log x − x + ½ log 2πx), for x > 0."""
    is_small = x < _STIRLING_FROM
    small = jnp.where(is_small, x, 1)
    inverse = 1 / jnp.where(is_small, _STIRLING_FROM, x)
    direct = lax.lgamma(small + 1) - (small + 0.5) * jnp.log(small) + small
    series = polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], inverse * inverse)
    return jnp.where(is_small, direct - 0.5 * math.log(2 * math.pi), inverse * series)
