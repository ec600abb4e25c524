"""Where rounding leaves a tuned path no digits, it gives way or gives NaN, and never a number."""

import itertools

import jax
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp.solvers import costs

RNG = np.random.default_rng(0)
T = np.sort(RNG.uniform(0, 100, 301)).astype(np.float32)
NOISE = RNG.standard_normal(301)
KERNELS = {
    "one term": lambda variance, lengthscale: k.Matern52(lengthscale, variance),
    "undriven": lambda variance, _: k.Cosine(7.0, variance),
    "two terms": lambda variance, lengthscale: (
        k.Cosine(7.0, variance / 10) + k.Matern32(lengthscale, variance)
    ),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", KERNELS)
def test_a_traced_likelihood_is_right_or_nan(name, dtype, monkeypatch):
    def log_likelihood(values, t, y):
        return ssgp.GaussianProcess(KERNELS[name](*values[:2]), values[2]).log_likelihood(t, y)

    monkeypatch.setattr(costs, "repays", lambda *_: False)
    traced = jax.jit(log_likelihood)
    noises = (1e-2, 0.1), (1e-10, 1e-5), (1e-10, 0.3), (1e-20, 0.3)
    for variance, lengthscale, (noise, scatter) in itertools.product(
        (1, 1e12, 1e24), (3, 3e4, 3e7), noises
    ):
        y = np.sin(T * 2 * np.pi / 7) + scatter * NOISE
        given = [np.float32(x) for x in ([variance, lengthscale, noise], T, y)]
        found = traced(*(x.astype(dtype) for x in given))
        if np.isnan(found):
            assert variance / noise > 1e9
        else:
            plain = log_likelihood(*map(np.float64, given))
            np.testing.assert_allclose(found, plain, rtol=1e-2, atol=3)


@pytest.mark.parametrize("seconds", [1, 86_400])
def test_a_fit_from_a_careless_start_finds_no_optimum_in_the_rounding(seconds, tuned):
    years, y = ssgp.datasets.airline()
    t = years * 365.25 * seconds
    for lengthscale, variance, noise in itertools.product((0.01, 0.1, 1, 10), (1e-3, 1), (1e-3, 1)):
        model = ssgp.GaussianProcess(k.Matern32(lengthscale, variance), noise, 0.0)
        found = ssgp.fit(model, t, y).model
        r = np.sqrt(3) * abs(t[:, None] - t) / float(found.kernel.lengthscale)
        K = float(found.kernel.variance) * (1 + r) * np.exp(-r)
        K = K + float(found.noise_variance) * np.eye(len(t))
        errors = y - float(found.mean)
        dense = -(errors @ np.linalg.solve(K, errors) + np.linalg.slogdet(2 * np.pi * K)[1]) / 2
        np.testing.assert_allclose([found.log_likelihood(t, y), dense], -706.34724, rtol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_trends_that_no_row_shares_lose_nothing(dtype):
    t, groups = np.arange(2000.0), np.arange(2000) % 2
    y = np.sin(t / 30) + groups + 0.1 * np.resize(NOISE, 2000)
    trend = k.Wiener(1e-4, integrations=2, initial_variance=1.0)
    both = ssgp.GaussianProcess(k.Groups("g", [0, 1], 1.0) * trend, 0.01)
    one = ssgp.GaussianProcess(trend, 0.01)
    apart = sum(one.log_likelihood(t, np.where(groups == i, y, np.nan)) for i in (0, 1))
    found = both.log_likelihood(t, jax.numpy.asarray(y, dtype), inputs={"g": groups})
    np.testing.assert_allclose(found, apart, rtol=1e-5)
