"""Data of a new length compile nothing, and a posterior is small."""

import jax
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels, likelihoods, online, particles

from ..cases import benchmark_series
from ..dense import Dense, assert_close, assert_predicts

KEY, GP = jax.random.key(0), ssgp.GaussianProcess(kernels.Matern32(1.0), 0.1)


def exact_calls(t, y, new):
    posterior = ssgp.fit(GP, t, y, priors={"noise*": lambda x: -x}).model.condition(t[::-1], y)
    at = posterior.predict(new, noise=True)
    stream, seen = online.Stream(GP).update(t, y)
    rows = (
        GP.filter(t, y).residuals,
        posterior.leave_one_out().mean,
        posterior.states.mean,
        seen.std,
    )
    others = posterior.predict(new, derivative=1).mean, stream.predict(new + 99).mean
    joint = posterior.covariance(new), posterior.sample(KEY, new), GP.sample(KEY, new, noise=True)
    return (
        GP.log_likelihood(t, y),
        rows,
        (*at.interval(), at.log_prob(new), at.quantile(0.3), *others, *joint),
    )


def latent_calls(t, y, new):
    counts, model = (
        np.round(np.exp(y)),
        ssgp.LatentGaussianProcess(GP.kernel, likelihoods.Poisson(1 + t)),
    )
    posterior = model.condition(t, counts)
    at = posterior.predict(new, noise=True, likelihood=likelihoods.Poisson(1 + new))
    chain = particles.pimh(KEY, model, t, counts, num_warmup=1, num_samples=1, guided=False)
    rows = particles.filter(KEY, model, t, counts).mean, np.asarray(chain.samples)[0]
    return model.log_likelihood(t, counts), rows, (at.mean, at.median, at.log_prob(0 * new))


@pytest.mark.parametrize("calls", [exact_calls, latent_calls])
def test_a_new_length_compiles_nothing(calls, compilations):
    for length, queries in (70, 5), (131, 19), (3, 1):
        _, rows, asked = calls(*benchmark_series(length), np.linspace(0, 3, queries))
        assert {len(x) for x in rows} == {length}
        assert {len(x) for x in asked} == {queries}
        assert length == 70 or not compilations
        compilations.clear()


@pytest.mark.parametrize("length", [2399, 2401])
def test_results_equal_the_unpadded_ones(length):
    (t, y), new = benchmark_series(length), np.linspace(-1, 300, 3000)[::-1]
    unpadded = jax.jit(lambda t, y: GP.condition(t, y).predict(new))(t, y)
    posterior = GP.condition(t, y)
    assert_predicts(posterior.predict(new), (unpadded.mean, unpadded.variance), 1e-11)
    assert_close(posterior.log_likelihood, Dense(GP, t, y).log_likelihood)


def test_a_posterior_holds_a_few_numbers_a_row():
    gp = ssgp.GaussianProcess(kernels.Periodic(1.0, harmonics=23), 0.1)
    shapes = jax.eval_shape(gp.condition, *benchmark_series(20_000))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) < 20_000 * 2.2 * gp.kernel.state_dim


def test_quantiles():
    prediction = ssgp.Prediction(np.array([1.0, 2.0]), np.array([4.0, 0.0]))
    assert_close(prediction.quantile([0.5, 0.975]), [[1, 2], [1 + 2 * 1.959963985, 2]])
    assert_close(jax.jit(prediction.quantile)(0.975), prediction.interval()[1])
    assert_close(prediction.median, prediction.mean)
    with pytest.raises(ValueError, match="between 0 and 1"):
        prediction.quantile(1.5)


def test_another_component_or_number_of_draws_compiles_nothing(compilations):
    gp = ssgp.GaussianProcess(kernels.Matern12(1.0) + kernels.Constant(), 0.1)
    t, y = benchmark_series(70)
    posterior = gp.condition(t, y)
    first = posterior.predict(t, component=0).mean
    posterior.sample(KEY, t, 3)
    compilations.clear()
    second, whole = (posterior.predict(t, component=x).mean for x in (1, None))
    assert posterior.sample(KEY, t, (2, 50)).shape == (2, 50, 70)
    assert not compilations
    assert_close(np.add(first, second), whole)
