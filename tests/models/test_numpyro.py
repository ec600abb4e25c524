import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import scipy.stats
from numpyro.distributions import TransformedDistribution, biject_to
from numpyro.distributions.transforms import AffineTransform, ExpTransform, SigmoidTransform

import jaxssgp as ssgp

T = np.arange(12.0)
SEEN = ~np.isin(T, [0, 4, 5, 11])
GP = ssgp.GaussianProcess(ssgp.kernels.Matern12(3.0), 0.1)
Z = np.where(SEEN, np.sin(T / 2), np.nan)


def dense(z):
    covariance = np.exp(-np.abs(np.subtract.outer(T, T)) / 3) + 0.1 * np.eye(len(T))
    return scipy.stats.multivariate_normal(cov=covariance[SEEN][:, SEEN]).logpdf(z[SEEN])


def transformed(*steps):
    distribution = ssgp.interop.numpyro_distribution(GP, T)
    for step in steps:
        distribution = TransformedDistribution(distribution, step)
    return distribution


def logistic(z):
    return 1 / (1 + np.exp(-z))


@pytest.mark.parametrize(
    ("steps", "y", "slope"),
    [
        ([ExpTransform()], np.exp(Z), np.exp(Z)),
        ([AffineTransform(2.0, 3.0)], 2 + 3 * Z, 3 + 0 * Z),
        ([SigmoidTransform()], logistic(Z), logistic(Z) * logistic(-Z)),
        ([[AffineTransform(2.0, 3.0), ExpTransform()]], np.exp(2 + 3 * Z), 3 * np.exp(2 + 3 * Z)),
        ([AffineTransform(2.0, 3.0), ExpTransform()], np.exp(2 + 3 * Z), 3 * np.exp(2 + 3 * Z)),
    ],
    ids=["exp", "affine", "sigmoid", "a list", "nested"],
)
def test_a_transformed_density_is_that_of_the_observed_rows(steps, y, slope):
    expected = dense(Z) - np.log(slope[SEEN]).sum()
    distribution = transformed(*steps)
    np.testing.assert_allclose(distribution.log_prob(y), expected, rtol=1e-10)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(distribution)).log_prob(y), expected)
    as_argument = jax.jit(lambda distribution, y: distribution.log_prob(y))
    np.testing.assert_allclose(as_argument(distribution, y), expected, rtol=1e-10)


def test_an_expanded_distribution_keeps_its_missing_rows():
    both = TransformedDistribution(transformed().expand((2,)), ExpTransform())
    np.testing.assert_allclose(both.log_prob(np.exp(Z)), [dense(Z) - np.nansum(Z)] * 2)
    assert both.sample(jax.random.key(0)).shape == (2, len(T))


def test_the_gradient_in_a_transform_skips_the_missing_rows():
    def ours(scale):
        return transformed(AffineTransform(0.0, scale), ExpTransform()).log_prob(np.exp(Z))

    def expected(scale):
        return dense(Z / scale) - SEEN.sum() * np.log(scale)

    slope = (expected(2 + 1e-6) - expected(2 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(ours)(2.0), slope, rtol=1e-7)


def test_a_transformed_process_keeps_its_support_and_can_be_latent():
    distribution = transformed(ExpTransform())
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert distribution.log_prob(-np.ones(len(T))) == -np.inf
    np.testing.assert_allclose(biject_to(distribution.support)(jnp.zeros(len(T))), 1)
    key = jax.random.key(0)
    np.testing.assert_allclose(distribution.sample(key), np.exp(transformed().sample(key)))
    free = np.cos(T)
    energy = numpyro.infer.util.potential_energy(
        lambda: numpyro.sample("y", distribution), (), {}, {"y": free}
    )
    np.testing.assert_allclose(-energy, GP.log_likelihood(T, free), rtol=1e-10)
