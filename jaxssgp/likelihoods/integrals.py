"""Integrals of a likelihood over a Gaussian belief N(mean, std²) about the process, for one row."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp, ndtr, ndtri
from jaxtyping import Array, Float

from .. import fields
from .base import BuiltIn, Scalar, is_built_in, traits_of
from .continuous import Censored, Gamma
from .discrete import Bernoulli, Binomial
from .rowwise import log_prob

_NEAR = np.array([0.75, 1.5, 2.5, 3.5, 5, 6.5, 8.5])
_FAR = np.concatenate([_NEAR, 5 * 3.0 ** np.arange(1, 16)])
_REACH = 9.0
"""In standard deviations, beyond which a Gaussian has no mass."""
_HALVINGS = 64
_LEAST_JUMP = 1e-4


def expectation(function: Callable[[Scalar], Any], mean: Scalar, std: Scalar) -> Any:
    """By Gauss-Hermite quadrature, for a function that is smooth on the scale of `std`."""
    nodes, weights = (x.astype(mean.dtype) for x in np.polynomial.hermite_e.hermegauss(40))
    values = jax.vmap(function)(mean + std * nodes)
    return jax.tree.map(lambda each: jnp.sum(each * (weights / weights.sum())), values)


def expectation_across(
    function: Callable[[Scalar], Scalar], kink: Scalar, mean: Scalar, std: Scalar
) -> Scalar:
    """By Gauss-Legendre quadrature on each side of `kink`, so that it is smooth in all three."""
    nodes, weights = (x.astype(mean.dtype) for x in np.polynomial.legendre.leggauss(40))
    middle = jnp.clip((kink - mean) / std, -_REACH, _REACH)
    halves = jnp.stack([_REACH + middle, _REACH - middle])[:, None] / 2
    z = (middle + halves * np.stack([-1 - nodes, 1 + nodes])).reshape(-1)
    weights = (halves * weights[None]).reshape(-1) * jnp.exp(-z * z / 2)
    return jnp.sum(jax.vmap(function)(mean + std * z) * weights) / weights.sum()


def _panels(*features: tuple[Scalar, Scalar, np.ndarray]) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights that resolve each (centre, width, offsets) at once."""
    dtype = features[0][0].dtype
    edges = [
        centre + width * np.concatenate([-offsets, [0], offsets]).astype(dtype)
        for centre, width, offsets in features
    ]
    edges = jnp.sort(lax.stop_gradient(jnp.concatenate(edges)))
    nodes, weights = (x.astype(dtype)[None] for x in np.polynomial.legendre.leggauss(6))
    half = (0.5 * jnp.diff(edges))[:, None]
    return (edges[:-1, None] + half * (1 + nodes)).reshape(-1), (half * weights).reshape(-1)


def _sharp_expectation(
    function: Callable[[Scalar], Any], centre: Scalar, width: Scalar, mean: Scalar, std: Scalar
) -> Any:
    """For a bounded function that may change quickly near `centre`, over about `width`."""
    unit = jnp.where(std > 0, std, 1)
    one = jnp.ones_like(mean)
    nodes, weights = _panels((0 * one, one, _NEAR), ((centre - mean) / unit, width / unit, _FAR))
    weights *= jnp.exp(-0.5 * nodes**2)
    values = jax.vmap(function)(mean + std * jnp.clip(nodes, -9, 9))
    return jax.tree.map(lambda each: jnp.sum(each * weights) / weights.sum(), values)


def _bisected(is_short: Callable[[Scalar], Any], low: Scalar, high: Scalar, count: int) -> Scalar:
    """The least point that is not short, after so many halvings."""

    def halve(_: int, ends: Any) -> Any:
        middle = 0.5 * (ends[0] + ends[1])
        short = is_short(middle)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    return lax.fori_loop(0, count, halve, (low, high))[1]


@eqx.filter_custom_jvp
def as_quantile(
    found: Array, probability: Array, given: Any, *, cdf: Callable[..., Array]
) -> Array:
    """`found`, with the derivatives, of every order, of a root of cdf(*given, y) = probability.

    They are 0 where the distribution function jumps past the probability.
    """
    return found


@as_quantile.def_jvp
def _(primals: Any, tangents: Any, *, cdf: Callable[..., Array]) -> tuple[Array, Array]:
    given = primals[2]
    root = as_quantile(*primals, cdf=cdf)
    excess, change = eqx.filter_jvp(
        lambda probability, given: cdf(*given, root) - probability, primals[1:], tangents[1:]
    )
    _, density = jax.jvp(lambda y: cdf(*given, y), (root,), (jnp.ones_like(root),))
    rounding = 4 * jnp.finfo(root.dtype).eps * jnp.abs(root) * density
    moves = (density > 0) & (jnp.abs(excess) < _LEAST_JUMP + rounding)
    slope = jnp.where(moves, -1 / jnp.where(moves, density, 1), 0)
    return root, jnp.zeros_like(root) if change is None else change * slope


@eqx.filter_custom_jvp
def _cdf_slopes(likelihood: BuiltIn, y: Scalar, nodes: Array, centre: Scalar) -> Array:
    """At each node; 0 where it overflows. It does not at `centre`."""
    slopes = jax.vmap(lambda f: likelihood._cdf_slope(y, f))(nodes)
    return jnp.where(slopes > 0, slopes, 0)


@_cdf_slopes.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Far nodes would spoil the gradient even with a slope of 0, so `centre` stands in for them."""
    _, _, nodes, centre = primals
    slopes = _cdf_slopes(*primals)
    safe = jnp.where(slopes > 0, nodes, lax.stop_gradient(centre))
    _, change = eqx.filter_jvp(
        lambda likelihood, y: jax.vmap(lambda f: likelihood._cdf_slope(y, f))(safe),
        primals[:2],
        tangents[:2],
    )
    return slopes, jnp.zeros_like(slopes) if change is None else jnp.where(slopes > 0, change, 0)


def _widened(likelihood: Censored, std: Scalar) -> Censored:
    """Uncertainty in f only adds to the noise, so nothing needs integrating."""
    return fields.altered(likelihood, variance=likelihood.variance + std**2)


def predictive_log_prob(likelihood: Any, y: Scalar, mean: Scalar, std: Scalar) -> Scalar:
    """log ∫p(y | f)·N(f)df, however narrow either factor is and however far apart they lie."""

    def joint(x: Scalar) -> Scalar:
        return log_prob(likelihood, y, mean + std * x) - 0.5 * x * x

    def rises(x: Scalar) -> Any:
        slope = jax.grad(joint)(jnp.sinh(x))
        return jnp.where(jnp.isnan(slope), x < 0, slope > 0)

    if is_built_in(likelihood, Censored):
        return _widened(likelihood, std).log_prob(y, mean)
    one = jnp.ones_like(mean)
    mode = jnp.sinh(_bisected(rises, -16 * one, 16 * one, _HALVINGS))
    width = lax.rsqrt(jnp.maximum(-jax.grad(jax.grad(joint))(mode), 1))
    features = [(0 * one, one, _NEAR), (mode, width, _FAR[:10])]
    if is_built_in(likelihood):
        centre, width = likelihood._peak(y)
        unit = jnp.where(std > 0, std, 1)
        features.append(((centre - mean) / unit, width / unit, _FAR[:12]))
    nodes, weights = _panels(*features)
    # Far nodes overflow, and would spoil the gradient even with a weight of 0.
    values = lax.stop_gradient(jax.vmap(joint)(nodes))
    counts = values > jnp.nanmax(values) - 60
    values = jax.vmap(joint)(jnp.where(counts, nodes, lax.stop_gradient(mode)))
    return logsumexp(values, b=jnp.where(counts, weights, 0)) - 0.5 * math.log(2 * math.pi)


def predictive_cdf(likelihood: Any, y: Scalar, mean: Scalar, std: Scalar) -> Scalar:
    """∫P(Y ≤ y | f)·N(f)df."""
    if not is_built_in(likelihood):
        return _users_cdf(likelihood, y, mean, std)
    if is_built_in(likelihood, Censored):
        return _widened(likelihood, std).cdf(y, mean)
    if is_built_in(likelihood, Bernoulli):
        zero = jnp.exp(predictive_log_prob(likelihood, jnp.zeros_like(mean), mean, std))
        return jnp.where(y < 0, 0, jnp.where(y >= 1, 1, zero))
    counts = traits_of(likelihood).counts
    y = jnp.floor(y) if counts else y
    possible = likelihood._supports(y) & jnp.isfinite(y)
    inside = jnp.where(possible, y, 1)
    # By parts, which needs no special function.
    centre, width = likelihood._peak(inside + counts)
    nodes, weights = _panels((mean, std, _NEAR), (centre, width, _FAR))
    slopes = _cdf_slopes(likelihood, inside, nodes, centre)
    below = jnp.where(std > 0, ndtr((nodes - mean) / jnp.where(std > 0, std, 1)), nodes > mean)
    mass = jnp.minimum(jnp.sum(weights * slopes * below), 1)
    if is_built_in(likelihood, Binomial):
        mass = jnp.where(y >= likelihood.trials, 1, mass)
    elif counts:
        mass = jnp.where(likelihood.moments(mean)[0] > 0, mass, 1)
    return jnp.where(possible, mass, y > 0)


def _users_cdf(likelihood: Any, y: Scalar, mean: Scalar, std: Scalar) -> Scalar:
    """The nodes crowd where the user's `cdf` passes one half, since it may be steep there."""

    def given(f: Scalar) -> Scalar:
        return jnp.asarray(likelihood.cdf(y, f), mean.dtype).reshape(())

    low, high = lax.stop_gradient((mean - 9 * std, mean + 9 * std))
    first = given(low) > 0.5
    centre = _bisected(lambda f: (given(f) > 0.5) == first, low, high, 20)
    return _sharp_expectation(given, centre, 1e-5 * std, mean, std)


def quantile(likelihood: Any, probability: Scalar, mean: Scalar, std: Scalar) -> Scalar:
    """The least y whose predictive distribution function reaches `probability`."""
    if is_built_in(likelihood, Bernoulli):
        zero = predictive_cdf(likelihood, jnp.zeros_like(mean), mean, std)
        return (zero < probability).astype(mean.dtype) + 0 * mean
    if is_built_in(likelihood, Censored):
        lower, upper, deviation = _widened(likelihood, std)._limits()
        return jnp.clip(mean + deviation * ndtri(probability), lower, upper)
    found = _quantile_by_bisection(likelihood, *lax.stop_gradient((probability, mean, std)))
    found = lax.stop_gradient(found)
    if traits_of(likelihood).counts:
        return found
    return as_quantile(found, probability, (likelihood, mean, std), cdf=_cdf_given)


def _cdf_given(likelihood: Any, mean: Scalar, std: Scalar, y: Scalar) -> Scalar:
    return predictive_cdf(likelihood, y, mean, std)


def _quantile_by_bisection(
    likelihood: Any, probability: Scalar, mean: Scalar, std: Scalar
) -> Scalar:
    built_in = is_built_in(likelihood)
    counts = traits_of(likelihood).counts

    def value(x: Scalar) -> Scalar:
        """Spreads the candidates over every scale that y may have."""
        if counts:
            return jnp.floor(jnp.expm1(x))
        if is_built_in(likelihood, Gamma):
            # A small shape has quantiles down to the least float.
            return jnp.exp(mean + jnp.sinh(x / 5.5))
        if built_in:
            return mean + (std + likelihood._peak(mean)[1]) * jnp.sinh(x)
        return 1e-12 * jnp.sinh(2 * x)

    def is_short(x: Scalar) -> Any:
        # A user's cdf may be NaN below the values that y can take.
        return ~(predictive_cdf(likelihood, value(x), mean, std) >= probability)

    reach = jnp.full_like(mean, 40)
    halvings = 36 if built_in else _HALVINGS
    found = value(_bisected(is_short, 0 * reach if counts else -reach, reach, halvings))
    if not built_in:
        # If it describes counts, the bisection has ended just past a step.
        whole = jnp.round(found)
        rounding = 200 * jnp.finfo(mean.dtype).eps * (jnp.abs(whole) + 1e-12)
        found = jnp.where(jnp.abs(found - whole) <= rounding, whole, found)
    return jnp.where(jnp.isnan(mean + std + probability), jnp.nan, found)


def predictive_moments(
    likelihood: Any, mean: Scalar, std: Scalar
) -> tuple[Scalar, Float[Array, ""]]:
    """The mean and the variance of y."""
    if is_built_in(likelihood, Bernoulli):
        yes, no = (
            jnp.exp(predictive_log_prob(likelihood, y + 0 * mean, mean, std)) for y in (1, 0)
        )
        return yes, yes * no
    if is_built_in(likelihood, Censored):
        return _widened(likelihood, std).moments(mean)
    if is_built_in(likelihood, Binomial):
        around = jnp.zeros_like(mean), jnp.ones_like(mean), mean, std
        average, within = _sharp_expectation(likelihood.moments, *around)
        between = _sharp_expectation(lambda f: (likelihood.moments(f)[0] - average) ** 2, *around)
        return average, within + between
    if traits_of(likelihood).counts:
        # The rate is log-normal, and the variance given it is a quadratic in it.
        rate, variance = likelihood.moments(mean + 0.5 * std**2)
        return rate, variance + (rate**2 + variance - rate) * jnp.expm1(std**2)
    average, within = expectation(likelihood.moments, mean, std)
    return average, within + expectation(
        lambda f: (likelihood.moments(f)[0] - average) ** 2, mean, std
    )
