import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxssgp as ssgp
from jaxssgp import kernels, likelihoods
from jaxssgp.likelihoods.rowwise import Rowwise
from jaxssgp.models.observed import observe

from ..dense import assert_close

CASES = {
    "poisson": (likelihoods.Poisson(2.0), lambda f: stats.poisson(2 * np.exp(f)), [0, 3, 900]),
    "negative binomial": (
        likelihoods.NegativeBinomial(0.4),
        lambda f: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(f))),
        [0, 3, 900],
    ),
    "bernoulli": (likelihoods.Bernoulli(), lambda f: stats.bernoulli(special.expit(f)), [0, 1, 0]),
    "student": (likelihoods.StudentT(3.0, 0.1), lambda f: stats.t(3, f, 0.1), [0.0, 4.0, 6.1]),
    "gaussian": (likelihoods.Gaussian(0.01), lambda f: stats.norm(f, 0.1), [0.0, 4.0, 6.1]),
}
MEAN, STD = np.array([-1.0, 1.0, 6.0]), np.array([0.2, 1.0, 0.5])


def density(distribution, y):
    return distribution.pmf(y) if hasattr(distribution.dist, "pmf") else distribution.pdf(y)


@pytest.mark.parametrize(("likelihood", "given", "y"), CASES.values(), ids=CASES)
def test_against_scipy(likelihood, given, y):
    y, x = np.array(y, float), np.linspace(-9, 9, 4001)[:, None]
    f, weights = MEAN + STD * x, stats.norm.pdf(x)

    def average(values):
        return integrate.trapezoid(values * weights, x, axis=0)

    assert_close(
        jnp.exp(jax.jit(likelihood.log_prob)(y, y * 0 + 0.5)), density(given(0.5), y), 1e-12
    )
    prediction = observe(
        Rowwise(likelihood, {}), ssgp.Prediction(jnp.asarray(MEAN), jnp.asarray(STD**2))
    )
    mean = average(given(f).mean())
    np.testing.assert_allclose(prediction.mean, mean, rtol=1e-6)
    variance = average(given(f).var() + (given(f).mean() - mean) ** 2)
    np.testing.assert_allclose(prediction.variance, variance, rtol=1e-6)
    assert_close(prediction.log_prob(y), np.log(average(density(given(f), y))), 1e-6, scale=1)
    for end, probability in zip(prediction.interval(0.9), (0.05, 0.95), strict=True):
        reached = average(given(f).cdf(np.asarray(end)))
        if hasattr(given(0).dist, "pmf"):
            assert np.all(reached >= probability)
            assert np.all(average(given(f).cdf(np.asarray(end) - 1)) < probability)
        else:
            assert_close(reached, np.full(3, probability), 1e-6, scale=1)
    draws = jax.jit(likelihood.sample)(jax.random.key(0), np.full(20_000, 0.7))
    assert abs(draws.mean() - given(0.7).mean()) < 4.5 * given(0.7).std() / 20_000**0.5


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_huge_counts(dtype, tolerance):
    y, f = dtype(1e7), dtype(np.log(1e7))
    poisson = jax.jit(likelihoods.Poisson(dtype(1)).log_prob)(y, f)
    negative_binomial = jax.jit(likelihoods.NegativeBinomial(dtype(0.5)).log_prob)(y, f)
    assert poisson.dtype == negative_binomial.dtype == dtype
    with mpmath.workdps(40):
        n = mpmath.mpf(10**7)
        assert poisson == pytest.approx(
            float(n * mpmath.log(n) - n - mpmath.loggamma(n + 1)), abs=tolerance
        )
        expected = mpmath.log((n + 1) * (2 / (2 + n)) ** 2 * (n / (2 + n)) ** n)
        assert negative_binomial == pytest.approx(float(expected), abs=tolerance)


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (likelihoods.Poisson(), [1, -1, -2], "count.*row 1 is -1"),
        (likelihoods.NegativeBinomial(1.0), [1, 2, 0.5], "count.*row 2 is 0.5"),
        (likelihoods.Bernoulli(), [2, 1, 0], "0 or 1.*row 0 is 2"),
        (likelihoods.Poisson([1.0, 2.0]), [1, 1, 1], "2 exposures.*3 times"),
        (likelihoods.Poisson([1.0, 0.0, 1.0]), [1, 1, 1], "Row 1.*exposure of 0"),
    ],
)
def test_impossible_values(likelihood, y, message):
    with pytest.raises(ValueError, match=message):
        ssgp.LatentGaussianProcess(kernels.Matern32(1.0), likelihood).condition([3, 1, 2], y)
