"""Researchers' models: a factor model beside a dense one, and noise that changes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

import jaxssgp as ssgp
from jaxssgp import kernels, likelihoods

from .timing import best_of, heading, race, row

NEURONS, FACTORS, TRIALS = 60, 3, 40
Parameters = tuple[jax.Array, jax.Array, jax.Array]
"""The factors' lengthscales, the loadings and the noise variance."""


def in_linear_time(parameters: Parameters, y: jax.Array) -> jax.Array:
    lengthscales, loadings, noise = parameters
    trial, t, neuron = (x.ravel() for x in np.indices(y.shape))
    factors = [kernels.Matern32(x) for x in lengthscales]
    kernel = kernels.Factors("neuron", range(NEURONS), factors, loadings)
    gp = ssgp.GaussianProcess(kernel, noise, series="trial")
    return gp.log_likelihood(t, y.ravel(), inputs={"trial": trial, "neuron": neuron})


def dense(parameters: Parameters, y: jax.Array) -> jax.Array:
    """It collapses the neurons first, and factorises once for all the trials."""
    lengthscales, loadings, noise = parameters
    bins = y.shape[1]
    r = np.sqrt(3) * abs(np.subtract.outer(*[np.arange(bins)] * 2)) / lengthscales[:, None, None]
    L = jnp.linalg.cholesky(loadings.T @ loadings / noise)
    z = solve_triangular(L, (y @ loadings / noise).reshape(-1, FACTORS).T, lower=True)
    mixing = jnp.kron(L.T, jnp.eye(bins))
    K = mixing @ block_diag(*((1 + r) * jnp.exp(-r))) @ mixing.T + jnp.eye(FACTORS * bins)
    root = jnp.linalg.cholesky(K)
    white = solve_triangular(
        root, z.reshape(FACTORS, TRIALS, bins).mT.reshape(-1, TRIALS), lower=True
    )
    squares = jnp.sum(y**2) / noise - jnp.sum(z**2) + jnp.sum(white**2)
    logs = y.size * jnp.log(2 * np.pi * noise) + 2 * TRIALS * jnp.log(jnp.diag(root)).sum()
    return -(squares + logs) / 2


def factor_model() -> None:
    heading("GPFA's value and gradient, ms", "bins", "jaxssgp", "dense", "ratio")
    rng = np.random.default_rng(0)
    parameters = jax.device_put((np.array([3.0, 9, 20]), rng.normal(size=(NEURONS, FACTORS)), 0.5))
    for bins in 100, 1000:
        y = jax.device_put(rng.normal(size=(TRIALS, bins, NEURONS)))
        calls = {
            x.__name__: functools.partial(jax.jit(jax.value_and_grad(x)), parameters, y)
            for x in (in_linear_time, dense)
        }
        ours, theirs = race(calls).values()
        row(bins, 1e3 * ours, 1e3 * theirs, f"{theirs / ours:.1f}×")


def changing_noise() -> None:
    heading("A heteroscedastic fit, once compiled", "rows", "seconds", "steps")
    processes = {"mean": kernels.Matern32(2.0), "log_std": kernels.Matern32(30.0, 0.3)}
    model = ssgp.LatentGaussianProcess(processes, likelihoods.Heteroscedastic(), {"log_std": -1.0})
    for count in 10_000, 100_000:
        t = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.19, count))
        y = model.sample(jax.random.key(0), t, noise=True)
        start = model.with_parameters({"matern32.lengthscale": 1.0, "mean.log_std": 0.0})
        results = []
        seconds = best_of(functools.partial(_fitted, results, start, t, y), 1)
        assert results[-1].converged
        row(f"{count:,}", seconds, int(results[-1].steps))


def _fitted(results: list[object], *given: object) -> None:
    results.append(ssgp.fit(*given, progress=False))


def main() -> None:
    factor_model()
    changing_noise()
