"""Elementary functions in forms that XLA vectorises, and evaluates only once."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .hints import computed_once
from .switches import is_on

Values = Float[Array, "*shape"]


def polynomial(coefficients: Sequence[float], x: Values) -> Values:
    """Σ cᵢxⁱ, by Estrin's scheme, whose products do not wait for one another as Horner's do."""
    terms = [x.dtype.type(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [lax.add(a, lax.mul(b, x)) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        x = lax.mul(x, x)
    return terms[0]


def factorial_series(first: int, stride: int, bound: float, x: Values) -> Values:
    """Σᵢ xⁱ·first!/(first + stride·i)!, to rounding error where |x| ≤ bound."""
    coefficients = [1.0]
    while coefficients[-1] > float(jnp.finfo(x.dtype).eps) / 2:
        top = first + stride * len(coefficients)
        coefficients.append(coefficients[-1] * bound / math.prod(range(top - stride + 1, top + 1)))
    return polynomial(coefficients[:-1], x * (1 / bound))


def exp(x: Values) -> Values:
    return computed_once(jnp.exp(x), derivative_too=False)


@jax.custom_jvp
def cos_sin(cycles: Values) -> tuple[Values, Values]:
    """The cosine and the sine of 2π·cycles. Whole turns are removed exactly."""
    turn = cycles - jnp.round(cycles)
    if not is_on("polynomial_cos_sin"):
        return jnp.cos(2 * math.pi * turn), jnp.sin(2 * math.pi * turn)
    halves = jnp.round(2 * turn)
    angle = (turn - 0.5 * halves) * (2 * math.pi)
    sign = 1 - 2 * jnp.abs(halves)
    bound = (math.pi / 2) ** 2
    square = -angle * angle
    cos = factorial_series(0, 2, bound, square)
    sin = angle * factorial_series(1, 2, bound, square)
    return computed_once((sign * cos, sign * sin))


@cos_sin.defjvp
def _(
    primals: tuple[Values], tangents: tuple[Values]
) -> tuple[tuple[Values, Values], tuple[Values, Values]]:
    cos, sin = cos_sin(*primals)
    angle = tangents[0] * (2 * math.pi)
    return (cos, sin), (-sin * angle, cos * angle)
