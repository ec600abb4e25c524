"""Integrals of a likelihood over a Gaussian belief N(mean, std²) about the process, for one row."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Float

from .base import Likelihood, Scalar, peak_of, traits_of
from .discrete import Bernoulli
from .rowwise import log_prob

_NEAR = np.array([0.75, 1.5, 2.5, 3.5, 5, 6.5, 8.5])
_FAR = np.concatenate([_NEAR, 5 * 3.0 ** np.arange(1, 16)])
_HALVINGS = 64


def expectation(function: Callable[[Scalar], Any], mean: Scalar, std: Scalar) -> Any:
    """By Gauss-Hermite quadrature, for a function that is smooth on the scale of `std`."""
    nodes, weights = (x.astype(mean.dtype) for x in np.polynomial.hermite_e.hermegauss(40))
    values = jax.vmap(function)(mean + std * nodes)
    return jax.tree.map(lambda each: jnp.sum(each * (weights / weights.sum())), values)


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


def predictive_log_prob(likelihood: Any, y: Scalar, mean: Scalar, std: Scalar) -> Scalar:
    """log ∫p(y | f)·N(f)df, however narrow either factor is and however far apart they lie."""

    def joint(x: Scalar) -> Scalar:
        return log_prob(likelihood, y, mean + std * x) - 0.5 * x * x

    def bisect(_: int, ends: Any) -> Any:
        middle = 0.5 * (ends[0] + ends[1])
        slope = jax.grad(joint)(jnp.sinh(middle))
        rises = jnp.where(jnp.isnan(slope), middle < 0, slope > 0)
        return jnp.where(rises, middle, ends[0]), jnp.where(rises, ends[1], middle)

    one = jnp.ones_like(mean)
    mode = jnp.sinh(lax.fori_loop(0, _HALVINGS, bisect, (-16 * one, 16 * one))[0])
    width = lax.rsqrt(jnp.maximum(-jax.grad(jax.grad(joint))(mode), 1))
    features = [(0 * one, one, _NEAR), (mode, width, _FAR[:10])]
    if isinstance(likelihood, Likelihood):
        centre, width = peak_of(likelihood, y)
        unit = jnp.where(std > 0, std, 1)
        features.append(((centre - mean) / unit, width / unit, _FAR[:12]))
    nodes, weights = _panels(*features)
    # Far nodes overflow, and would spoil the gradient even with a weight of 0.
    values = lax.stop_gradient(jax.vmap(joint)(nodes))
    counts = values > jnp.nanmax(values) - 60
    values = jax.vmap(joint)(jnp.where(counts, nodes, lax.stop_gradient(mode)))
    return logsumexp(values, b=jnp.where(counts, weights, 0)) - 0.5 * math.log(2 * math.pi)


def _cdf(likelihood: Likelihood, y: Scalar, mean: Scalar, std: Scalar) -> Scalar:
    """By parts, which needs no special function: −∂P(Y ≤ y | f)/∂f is p(y | f) for additive
    noise, and (y + 1)·p(y + 1 | f) for these counts."""
    y, factor = (y + 1, y + 1) if traits_of(likelihood).counts else (y, 1)
    nodes, weights = _panels((mean, std, _NEAR), (*peak_of(likelihood, y), _FAR))
    density = factor * jnp.exp(jax.vmap(functools.partial(log_prob, likelihood, y))(nodes))
    below = jnp.where(std > 0, ndtr((nodes - mean) / std), nodes > mean)
    return jnp.nansum(weights * density * below)


def quantile(likelihood: Likelihood, probability: Scalar, mean: Scalar, std: Scalar) -> Scalar:
    """The least y whose predictive distribution function reaches `probability`."""
    if isinstance(likelihood, Bernoulli):
        zero = jnp.exp(predictive_log_prob(likelihood, jnp.zeros_like(mean), mean, std))
        return (zero < probability).astype(mean.dtype) + 0 * mean
    likelihood, probability, mean, std = lax.stop_gradient((likelihood, probability, mean, std))
    centre = likelihood.moments(mean)[0]
    spread = std + peak_of(likelihood, mean)[1]

    def value(x: Scalar) -> Scalar:
        return (
            jnp.floor(jnp.expm1(x))
            if traits_of(likelihood).counts
            else centre + spread * jnp.sinh(x)
        )

    def bisect(_: int, ends: Any) -> Any:
        middle = 0.5 * (ends[0] + ends[1])
        short = _cdf(likelihood, value(middle), mean, std) < probability
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    reach = jnp.full_like(mean, 40)
    ends = (0 * reach if traits_of(likelihood).counts else -reach), reach
    found = value(lax.fori_loop(0, 36, bisect, ends)[1])
    if traits_of(likelihood).counts:
        found = jnp.where(centre > 0, found, 0)
    return jnp.where(jnp.isnan(mean + std + probability), jnp.nan, found)


def predictive_moments(
    likelihood: Any, mean: Scalar, std: Scalar
) -> tuple[Scalar, Float[Array, ""]]:
    """The mean and the variance of y."""
    if isinstance(likelihood, Bernoulli):
        yes, no = (
            jnp.exp(predictive_log_prob(likelihood, y + 0 * mean, mean, std)) for y in (1, 0)
        )
        return yes, yes * no
    if traits_of(likelihood).counts:
        # The rate is log-normal, and the variance given it is a quadratic in it.
        rate, variance = likelihood.moments(mean + 0.5 * std**2)
        return rate, variance + (rate**2 + variance - rate) * jnp.expm1(std**2)
    average, within = expectation(likelihood.moments, mean, std)
    return average, within + expectation(
        lambda f: (likelihood.moments(f)[0] - average) ** 2, mean, std
    )
