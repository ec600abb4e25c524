"""Observations that are averages over windows, against quadrature of the dense covariance."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp import likelihoods, particles

from ..cases import KERNELS, SOLVERS
from ..dense import assert_close, assert_predicts
from ..dense_rows import averaged_covariance, gaussian

# The windows touch, nest and overlap, and one is an instant.
T, D = np.array([1.5, 0.5, 1.4, 2.6, 2.1]), np.array([1.0, 1.0, 0.2, 0.0, 0.9])
Y = np.array([0.3, -0.1, 0.2, 1.0, 0.7])
NEW, NEW_D = np.array([2.0, 1.0, 2.2]), np.array([0.8, 0.0, 0.6])


def expected(kernel, t=T, weights=1.0, noise=0.05):
    K = averaged_covariance(kernel, np.append(t, NEW), np.append(D, NEW_D), (t - D / 2).min())
    return gaussian(K * np.outer(weights, weights), noise, Y)


def model(kernel, **options):
    return ssgp.GaussianProcess(kernel, 0.05, duration="d", **options)


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel(name):
    value, mean, joint = expected(KERNELS[name])
    posterior = model(KERNELS[name]).condition(
        np.append(T, NEW), np.append(Y, NEW * np.nan), inputs={"d": np.append(D, NEW_D)}
    )
    assert_close(posterior.log_likelihood, value, 1e-7)
    assert_predicts(
        jax.tree.map(lambda x: x[5:], posterior.predict()), (mean, np.diag(joint)), 1e-7
    )


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_all_that_a_posterior_says(solver):
    kernel = k.Matern32(0.7, 1.3) + k.Wiener(0.3, 0.2)
    (_, mean, joint), new = expected(kernel), {"d": NEW_D}
    posterior = model(kernel, solver=solver).condition(T, Y, inputs={"d": D})
    assert_predicts(posterior.predict(NEW, inputs=new), (mean, np.diag(joint)), 1e-7)
    assert_predicts(posterior.predict([1.0], inputs={"d": 0}), (mean[1:2], joint[1, 1:2]), 1e-7)
    K = averaged_covariance(kernel, T, D, 0.0) + 0.05 * np.eye(5)
    variance = 1 / np.diag(np.linalg.inv(K))
    assert_predicts(
        posterior.leave_one_out(), (Y - np.linalg.solve(K, Y) * variance, variance), 1e-7
    )
    if solver == SOLVERS["sequential"]:
        assert_close(posterior.covariance(NEW, inputs=new), joint, 1e-7)
        part = averaged_covariance(kernel.terms[0], np.append(T, NEW), np.append(D, NEW_D), 0.0)
        found = posterior.predict(NEW, inputs=new, component=0)
        assert_close(found.mean, part[5:, :5] @ np.linalg.solve(K, Y), 1e-7)
        draws = posterior.sample(jax.random.key(0), NEW, 3000, inputs=new)
        assert_close(np.cov(draws.T), joint, 0.1)
        assert_close(draws.mean(0), mean, 0.06, joint.max() ** 0.5)
        assert posterior.states.mean.shape == (5, 3)


def test_the_reference_value_and_its_gradient_across_a_vast_gap():
    """The values are from quadrature of the dense covariance."""
    t, inputs = np.array([0, 1, 1.2, 5, 5, 2000]), {"d": [1, 1, 2, 0.5, 3, 4]}
    y, gp = (
        np.array([0.3, -0.1, 0.2, 1, 0.7, -0.4]),
        ssgp.GaussianProcess(k.Matern12(2.0), 0.01, duration="d"),
    )
    posterior = gp.condition(t, y, inputs=inputs)
    assert_close(posterior.log_likelihood, -3.562168859, 1e-9)
    assert_predicts(posterior.predict([1.0], inputs={"d": 0}), ([-0.151398672], [0.090217200]))
    t[-1] = 2e6

    def dense(lengthscale):
        return gaussian(averaged_covariance(k.Matern12(lengthscale), t, inputs["d"], 0), 0.01, y)[0]

    gradient = jax.grad(lambda gp: gp.log_likelihood(t, y, inputs=inputs))(gp)
    assert_close(gradient.kernel.lengthscale, (dense(2.0001) - dense(1.9999)) / 2e-4, 1e-6)


def test_windows_far_shorter_and_far_longer_than_the_lengthscale():
    gp = ssgp.GaussianProcess(k.Matern32(1.0), 1e-6, duration="d")
    instants = ssgp.GaussianProcess(gp.kernel, 1e-6).log_likelihood(T, Y)
    assert_close(gp.log_likelihood(T, Y, inputs={"d": 1e-9}), instants)
    rate, length = 3**0.5, 1e6
    K = np.diag(np.full(5, 4 / (rate * length) - 6 / (rate * length) ** 2))
    assert_close(
        gp.log_likelihood(4e6 * np.arange(5), Y, inputs={"d": length}), gaussian(K, 1e-6, Y)[0]
    )


def test_with_no_noise_the_average_is_the_observation():
    gp = ssgp.GaussianProcess(k.Matern32(2.0), 0.0, duration=1.0)
    posterior = gp.condition(np.arange(5.0), Y)
    assert_predicts(posterior.predict(np.arange(5.0)), (Y, 0 * Y), 1e-7, scale=1)
    # Any number of the windows that are asked about may overlap.
    assert np.isfinite(posterior.predict(np.linspace(1, 2, 40)).variance).all()


def test_weights_lags_the_latent_model_and_particles():
    band, weights, lags = np.array(list("abaab")), {"a": 1.0, "b": -0.6}, {"a": 0.0, "b": 0.35}
    kernel, inputs = (
        k.Weighted(k.Matern12(1.0), ssgp.ByGroup("band", weights)),
        {"d": D, "band": band},
    )
    each = np.append([weights[x] for x in band], np.ones(3))

    def dense(lag):
        return expected(kernel.kernel, T - lag * (band == "b"), each)[0]

    lag = ssgp.ByGroup("band", lags)
    value, gradient = jax.value_and_grad(lambda gp: gp.log_likelihood(T, Y, inputs=inputs))(
        model(kernel, lag=lag)
    )
    assert_close(value, dense(0.35), 1e-7)
    assert_close(gradient.lag.values["b"], (dense(0.3501) - dense(0.3499)) / 2e-4, 1e-6)
    latent = ssgp.LatentGaussianProcess(kernel, likelihoods.Gaussian(0.05), lag=lag, duration="d")
    assert_close(latent.log_likelihood(T, Y, inputs=inputs), value)
    assert_close(particles.log_likelihood(jax.random.key(0), latent, T, Y, inputs=inputs), value)


def test_traced_times_and_durations():
    gp = model(k.Matern12(1.0))
    score = jax.jit(lambda t, d: gp.log_likelihood(t, Y, inputs={"d": d}))
    assert_close(score(T, D), expected(gp.kernel)[0], 1e-7)
    assert_close(score(T, D + 2), gp.log_likelihood(T, Y, inputs={"d": D + 2}))
    assert np.isnan(score(T, -D))
    wide = ssgp.GaussianProcess(gp.kernel, 0.05, duration=3.0)
    assert_close(
        jax.jit(lambda gp: gp.log_likelihood(T, Y))(wide), gp.log_likelihood(T, Y, inputs={"d": 3})
    )


def test_a_fit_that_knows_the_exposures_recovers_the_truth():
    t, truth = 1.1 * np.arange(4000), ssgp.GaussianProcess(k.Matern12(1.0, 2.0), 0.01, duration=1.0)
    # The process is simulated on a fine grid by its own recursion, and then averaged.
    rng, decay = np.random.default_rng(0), np.exp(-0.01)
    steps = (2 * (1 - decay**2)) ** 0.5 * rng.standard_normal(440_000)
    path = pd.Series(steps).ewm(alpha=1 - decay, adjust=False).mean().to_numpy() / (1 - decay)
    y = path.reshape(4000, 110)[:, :100].mean(1)[10:] + 0.1 * rng.standard_normal(3990)
    aware = ssgp.fit(truth, t[10:], y, fixed="noise_variance").model.kernel
    naive = ssgp.fit(
        ssgp.GaussianProcess(truth.kernel, 0.01), t[10:], y, fixed="noise_variance"
    ).model.kernel
    assert_close([aware.lengthscale, aware.variance / 2], [1.0, 1.0], 0.08)
    assert naive.lengthscale > 1.3
    assert naive.variance < 1.6


def test_timedeltas_and_mistakes():
    dates, gp = pd.Timestamp("2020-01-01") + pd.to_timedelta(T, "D"), model(k.Matern12(1.0))
    found = gp.log_likelihood(dates, Y, inputs={"d": pd.to_timedelta(D, "D")})
    assert_close(found, expected(gp.kernel)[0], 1e-7)
    for bad in -1.0, np.nan:
        with pytest.raises(ValueError, match="'d' is a duration.*row 2"):
            gp.log_likelihood(T, Y, inputs={"d": np.where(np.arange(5) == 2, bad, D)})
    with pytest.raises(ValueError, match="row 1's window opens.*before the model's start"):
        model(k.Wiener(1.0), start=0.2).log_likelihood(T, Y, inputs={"d": D})
    with pytest.raises(ValueError, match="40 windows.*limit for this kernel is 32"):
        gp.log_likelihood(np.arange(40), np.zeros(40), inputs={"d": 100})
    with pytest.raises(TypeError, match="never fitted"):
        ssgp.GaussianProcess(gp.kernel, 0.1, duration=ssgp.ByGroup("a", {1: 1}))


def test_one_jitted_function_for_instants_and_then_averages():
    t, y = np.arange(6.0), np.cos(np.arange(6.0))
    score = jax.jit(lambda gp: gp.log_likelihood(t, y))
    for duration in 0.0, 0.9:
        gp = ssgp.GaussianProcess(ssgp.kernels.Matern12(1.0), 0.1, duration=duration)
        assert_close(score(gp), gp.log_likelihood(t, y))
