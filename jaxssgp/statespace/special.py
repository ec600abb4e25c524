"""Special functions as short polynomials, which vectorise where library calls do not."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Scalar = Float[Array, ""]


def _opaque_one(x: Array) -> Array:
    one = x.dtype.type(1)
    return lax.min(lax.max(x, one), one)


@jax.custom_jvp
def shared(x: Scalar) -> Scalar:
    """x, computed once however many formulas use it.

    XLA copies cheap arithmetic into each of its users, a whole polynomial included, but never
    a division. So this divides by a 1 that it cannot foresee.
    """
    return lax.div(x, _opaque_one(x))


shared.defjvp(lambda primals, tangents: (shared(*primals), tangents[0]))


def settled(tree: Any) -> Any:
    """`shared` for every leaf, and at the cost of a second division for its derivative too."""
    return jax.tree.map(lambda x: lax.div(x, _opaque_one(lax.stop_gradient(x))), tree)


def polynomial(coefficients: Sequence[float], x: Scalar) -> Scalar:
    """Σ cᵢxⁱ, by Estrin's scheme, whose products do not wait for one another as Horner's do."""
    terms: list[Any] = [x.dtype.type(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [lax.add(a, lax.mul(b, x)) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        x = lax.mul(x, x)
    return terms[0]


def factorial_series(first: int, stride: int, bound: float, x: Scalar) -> Scalar:
    """Σᵢ xⁱ·first!/(first + stride·i)!, to rounding error where |x| ≤ bound."""
    coefficients = [1.0]
    while coefficients[-1] > float(jnp.finfo(x.dtype).eps) / 2:
        top = first + stride * len(coefficients)
        coefficients.append(coefficients[-1] * bound / math.prod(range(top - stride + 1, top + 1)))
    return polynomial(coefficients[:-1], x * (1 / bound))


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
    values = [shared(jnp.where(z < bound, series, 1 - sum(terms[1:count], start=decay)))]
    for term in terms[count - 1 : 0 : -1]:
        values.append(values[-1] + term)
    return values[::-1]


@incomplete_gammas.defjvp
def _(count: int, primals: Any, tangents: Any) -> tuple[list[Scalar], list[Scalar]]:
    slopes = poisson_terms(count, *primals)
    return incomplete_gammas(count, *primals), [slope * tangents[0] for slope in slopes]


@jax.custom_jvp
def cos_sin(cycles: Scalar) -> tuple[Scalar, Scalar]:
    """The cosine and the sine of 2π·cycles. Whole turns are removed exactly."""
    turn = cycles - jnp.round(cycles)
    quarters = jnp.round(4 * turn)
    angle = (turn - 0.25 * quarters) * (2 * math.pi)
    bound, square = (math.pi / 4) ** 2, -angle * angle
    cos, sin = factorial_series(0, 2, bound, square), angle * factorial_series(1, 2, bound, square)
    odd, sign = jnp.abs(quarters) == 1, 1 - jnp.abs(quarters)
    cos, sin = (
        jnp.where(odd, -quarters * sin, sign * cos),
        jnp.where(odd, quarters * cos, sign * sin),
    )
    return shared(cos), shared(sin)


@cos_sin.defjvp
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    cos, sin = cos_sin(*primals)
    angle = tangents[0] * (2 * math.pi)
    return (cos, sin), (-sin * angle, cos * angle)


@jax.custom_jvp
def log_magnitude(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log |x|, for x not 0. With x = m·2ᵉ and m near 1, log m = 2·atanh((m − 1)/(m + 1))."""
    info = jnp.finfo(x.dtype)
    integer = jnp.dtype(f"int{info.bits}").type
    bits, lowest = (
        lax.bitcast_convert_type(v, integer) for v in (jnp.abs(x), x.dtype.type(0.5**0.5))
    )
    exponent = (bits - lowest) >> integer(info.nmant)
    m = lax.bitcast_convert_type(bits - (exponent << integer(info.nmant)), x.dtype)
    s = (m - 1) / (m + 1)
    series = polynomial([2 / (2 * n + 1) for n in range(info.nmant // 5)], s * s)
    return s * series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + 0 * x


log_magnitude.defjvp(lambda primals, tangents: (log_magnitude(*primals), tangents[0] / primals[0]))


@jax.custom_jvp
def reciprocal_unless(ignored: Array, x: Scalar) -> Scalar:
    """1/x, or 0. The division need not wait for the test, and the derivative stays finite."""
    return jnp.where(ignored, 0, 1 / x)


@reciprocal_unless.defjvp
def _(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    value = reciprocal_unless(*primals)
    return value, -value * (value * tangents[1])


def semidefinite_root(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A Cholesky factor that takes singular matrices, with finite gradients.

    A pivot at rounding level gives a zero column. No entry may claim more variance than its row
    has left, so rounding errors in a small pivot cannot grow.
    """
    info = jnp.finfo(covariance.dtype)
    diagonal = jnp.diagonal(covariance)
    live = diagonal > info.tiny / info.eps
    scale = jnp.sqrt(jnp.where(live, lax.stop_gradient(diagonal), 1))
    correlation = covariance / scale[:, None] / scale[None, :]
    correlation = jnp.where(live[:, None] & live[None, :], correlation, 0)
    index = jnp.arange(len(covariance))

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        usable = rest[j, j] > 16 * info.eps
        column = rest[j] * lax.rsqrt(jnp.where(usable, rest[j, j], 1))
        limit = lax.stop_gradient(jnp.sqrt(jnp.abs(jnp.diagonal(rest)) + 16 * info.eps))
        column = jnp.where(usable & (index >= j), jnp.clip(column, -limit, limit), 0)
        return rest - column[:, None] * column[None, :], column

    _, columns = lax.scan(eliminate, correlation, index, unroll=len(index) <= 4)
    return scale[:, None] * columns.T


def stirling_error(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x! − (x log x − x + ½ log 2πx), for x > 0."""
    small, inverse = jnp.where(x < 15, x, 1), 1 / jnp.where(x < 15, 15, x)
    direct = lax.lgamma(small + 1) - (small + 0.5) * jnp.log(small) + small
    series = polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], inverse * inverse)
    return jnp.where(x < 15, direct - 0.5 * math.log(2 * math.pi), inverse * series)
