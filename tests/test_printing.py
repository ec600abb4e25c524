"""Everything that a user holds prints its numbers, in a screen or less."""

import jax
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels, likelihoods, online

T = np.arange(60.0)
Y = np.sin(T / 9)
GP = ssgp.GaussianProcess(kernels.Matern12(6.25), 0.1)


def test_each_prints_its_numbers():
    posterior = GP.condition(T, Y)
    prediction = posterior.predict(np.linspace(0, 60, 2000))
    latent = ssgp.LatentGaussianProcess(GP.kernel, likelihoods.Poisson())
    filtered = ssgp.particles.filter(jax.random.key(0), latent, T, np.ones(60))
    many = ssgp.ByGroup("g", dict.fromkeys(range(500), 6.25))
    for value, number in [
        (GP.kernel * kernels.Cosine(1.0) + 2 * kernels.Constant(), 6.25),
        (GP, 6.25),
        (latent, 6.25),
        (posterior, posterior.log_likelihood),
        (GP.filter(T, Y), posterior.log_likelihood),
        (prediction, f"{prediction.mean[-1]:.3f}"[:-1]),
        (filtered, filtered.log_likelihood),
        (ssgp.fit(GP, T, Y, fixed="*lengthscale", bounds={"noise_variance": (0.01, 1)}), 6.25),
        (online.Stream(GP), 6.25),
        (likelihoods.Gamma(6.25), 6.25),
        (ssgp.means.Linear(6.25, 1.0), 6.25),
        (many, 6.25),
        (ssgp.Prediction(*np.full((2, 8, 500, 100), 6.25)), 6.25),
        (GP.factor(T), GP.factor(T).log_det),
        (ssgp.GaussianProcess(GP.kernel, many), 6.25),
    ]:
        text = repr(value)
        assert (number if isinstance(number, str) else f"{number:.6g}") in text
        assert len(text.splitlines()) < 45 and len(text) < 2000 and "f64[" not in text
