"""Inputs that once gave a wrong answer, NaN or a long wait."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
import scipy.stats

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp import likelihoods, online

RNG = np.random.default_rng(3)
T = np.arange(40.0)
Y = np.sin(T / 3) + 0.2 * RNG.standard_normal(40)
GP = ssgp.GaussianProcess(k.Matern32(5.0), 0.05)


def test_a_derivative_follows_a_lag_that_changes():
    gp = ssgp.GaussianProcess(k.Matern32(5.0), 0.01, lag=ssgp.ByRow(lambda t: -t))
    slope = gp.condition(T[:10], np.sin(T[:10])).predict([4.5], derivative=1)
    assert slope.mean[0] == pytest.approx(-0.20834, abs=1e-5)
    gp = ssgp.GaussianProcess(k.Matern72(5.0), 0.01, lag=ssgp.ByRow(lambda t: jnp.sin(t / 2)))
    posterior = gp.condition(T, Y)
    before, at, after = posterior.predict(4.5 + 1e-3 * np.arange(-1, 2)).mean
    curvature = posterior.predict([4.5], derivative=2).mean[0]
    assert curvature == pytest.approx(float(before - 2 * at + after) / 1e-6, abs=1e-6)


def test_a_mean_of_time_is_refused_where_some_rows_see_a_slope():
    kernel = k.Weighted(GP.kernel, "value", "slope")
    with pytest.raises(ValueError, match="ByRow"):
        ssgp.GaussianProcess(kernel, 0.05, ssgp.means.Linear(0.0, 1.0))
    gp = ssgp.GaussianProcess(kernel, 0.05, ssgp.ByRow(lambda t, a, b: a * t + b, "value", "slope"))
    inputs = {"value": T % 2, "slope": 1 - T % 2}
    expected = ssgp.GaussianProcess(kernel, 0.05).log_likelihood(T, Y, inputs=inputs)
    assert gp.log_likelihood(T, Y + np.where(T % 2, T, 1), inputs=inputs) == pytest.approx(expected)


def test_a_fit_says_when_a_wiener_process_is_pinned_far_from_the_data():
    with pytest.warns(UserWarning, match="initial_variance=inf"):
        result = ssgp.fit(ssgp.GaussianProcess(k.Wiener(1000.0), 1e4), *ssgp.datasets.nile())
    assert "initial_variance=inf" in result.reason
    assert ssgp.fit(ssgp.GaussianProcess(k.Wiener(1.0), 1.0), T, Y).reason == "converged"


class DoubleExponential(likelihoods.Likelihood):
    scale: jax.Array = ssgp.field("positive")

    def log_prob(self, y, f):
        return -abs(y - f) / self.scale - jnp.log(2 * self.scale)


def test_a_likelihood_with_a_kink_gets_a_method_that_suits_it():
    """Against importance sampling from a dense Gaussian process of about the same noise."""
    model = ssgp.LatentGaussianProcess(GP.kernel, DoubleExponential(0.2))
    posterior = model.condition(T, Y)
    K = np.asarray(GP.kernel(T, T))
    gain = K @ np.linalg.inv(K + 0.06 * np.eye(len(T)))
    proposal = scipy.stats.multivariate_normal(gain @ Y, K - gain @ K, seed=0)
    f = proposal.rvs(100_000)
    logs = scipy.stats.multivariate_normal(cov=K).logpdf(f) - proposal.logpdf(f)
    weights = np.exp(logs + scipy.stats.laplace.logpdf(Y, f, 0.2).sum(1))
    assert posterior.converged
    assert 0 < np.log(weights.mean()) - posterior.log_likelihood < 1
    np.testing.assert_allclose(posterior.predict().mean, weights @ f / weights.sum(), atol=0.02)
    assert ssgp.fit(model, T, Y).converged


def test_a_noiseless_factor_unwhitens_as_smoothly_as_a_draw(single_precision):
    gp, t = ssgp.GaussianProcess(k.Matern52(1.0), 0.0), np.linspace(0, 1, 2000)
    path = gp.factor(t).unwhiten(RNG.standard_normal(2000))
    assert abs(np.diff(path, 2)).max() < 3 * abs(np.diff(gp.sample(jax.random.key(0), t), 2)).max()


def test_an_optimizers_schedule_is_read_afresh():
    rate = [0.0]
    optimizer = optax.sgd(lambda _: rate[0])
    with pytest.warns(UserWarning, match="not converged"):
        still = ssgp.fit(GP, T, Y, optimizer=optimizer, max_steps=5)
        rate[0] = 0.01
        moved = ssgp.fit(GP, T, Y, optimizer=optimizer, max_steps=5)
    assert moved.log_likelihood > still.log_likelihood + 0.1


def sam(**options):
    return optax.contrib.sam(optax.adam(0.1), optax.sgd(1e-3), **options)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
@pytest.mark.parametrize(
    "optimizer",
    [optax.contrib.sophia(0.1), sam(), sam(opaque_mode=True), optax.polyak_sgd(f_min=17)],
)
def test_optimizers_that_ask_for_more_than_a_gradient(optimizer):
    result = ssgp.fit(GP, T, Y, optimizer=optimizer, max_steps=150)
    assert result.log_likelihood > ssgp.fit(GP, T, Y).log_likelihood - 0.3


def test_missing_values_inside_a_numpyro_mixture():
    other = GP.with_parameters({"noise_variance": 0.1})
    parts = [ssgp.interop.numpyro_distribution(gp, T) for gp in (GP, other)]
    y = np.where(T == 3, np.nan, Y)
    mixture = dist.MixtureGeneral(
        dist.Categorical(jnp.ones(2) / 2), parts, support=parts[0].support
    )
    expected = np.logaddexp(GP.log_likelihood(T, y), other.log_likelihood(T, y)) - np.log(2)
    assert mixture.log_prob(y) == pytest.approx(expected)
    assert dist.MixtureGeneral(mixture.mixing_distribution, parts).log_prob(y) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("data", [ssgp.datasets.co2, ssgp.datasets.airline])
def test_passive_aggressive_intervals_hold(data, tmp_path):
    t, y = data()
    gp = ssgp.GaussianProcess(k.Matern32(1.0), 1.0, y[0])
    stream, prediction = online.Stream(gp, online.PassiveAggressive()).update(t, y)
    lower, upper = prediction.interval()
    assert 0.9 < ((lower <= y) & (y <= upper))[~np.isnan(y)].mean() < 0.99
    ssgp.save(tmp_path / "stream", stream)
    assert ssgp.load(tmp_path / "stream").predict(t[-1] + 1) == stream.predict(t[-1] + 1)


def test_any_duration_under_jit_gives_what_the_eager_call_does():
    def answers(gp, t):
        posterior = gp.condition(t, Y)
        return gp.log_likelihood(t, Y), posterior.predict(t[:9] + 0.3).mean

    compiled = jax.jit(answers)
    for duration in 0.5, 2.5, 7.0:
        gp = ssgp.GaussianProcess(k.Matern12(5.0), 0.05, duration=duration)
        for traced, eager in zip(compiled(gp, T), answers(gp, T), strict=True):
            np.testing.assert_allclose(traced, eager, rtol=1e-7)
    slope = jax.grad(lambda gp, t: gp.log_likelihood(t, Y))
    assert jax.jit(slope)(gp, T).noise_variance == pytest.approx(slope(gp, T).noise_variance)


def test_a_posterior_that_went_through_jit_knows_its_own_code():
    level, same = [0.0], jax.jit(lambda posterior: posterior)
    gp = ssgp.GaussianProcess(GP.kernel, 0.05, lambda t: level[0])
    for level[0] in 0.0, 3.0:
        assert same(gp.condition(T, Y)).predict([1e3]).mean[0] == pytest.approx(level[0])


def test_an_infinite_limit_censors_nothing():
    def posterior(likelihood, **inputs):
        return ssgp.LatentGaussianProcess(GP.kernel, likelihood).condition(T, Y, inputs=inputs)

    for found in (
        posterior(likelihoods.Censored(0.05, -np.inf, np.full(40, np.inf))),
        posterior(likelihoods.Censored(0.05, upper="limit"), limit=np.inf),
    ):
        assert found.log_likelihood == pytest.approx(GP.log_likelihood(T, Y))
        prediction = found.predict(noise=True)
        np.testing.assert_allclose(prediction.std, GP.condition(T, Y).predict(noise=True).std)
        assert isinstance(prediction, ssgp.Prediction)
        assert not prediction.outlier.any()


def test_huge_structures_work_or_are_refused(tmp_path):
    with pytest.raises(ValueError, match="number of periods"):
        ssgp.autofit(T, Y, periods=range(2, 10_002))
    with pytest.raises(ValueError, match="nesting"):
        kernel = GP.kernel
        for _ in range(2000):
            kernel = 1.0 * kernel
    offsets = dict(enumerate(RNG.standard_normal(5000)))
    gp = ssgp.GaussianProcess(GP.kernel, 0.05, ssgp.ByGroup("id", offsets))
    ids = RNG.integers(5000, size=40)
    posterior = gp.condition(T, Y + [offsets[x] for x in ids], inputs={"id": ids})
    assert posterior.log_likelihood == pytest.approx(GP.log_likelihood(T, Y))
    assert posterior.predict([1e3], inputs={"id": 7}).mean[0] == pytest.approx(offsets[7])


@pytest.mark.parametrize("kind", [str, object])
def test_a_totals_row_is_named(kind):
    t = [*pd.date_range("2020", periods=5).astype(kind), "Total"]
    with pytest.raises(TypeError, match="row 5 is 'Total'"):
        GP.log_likelihood(t, Y[:6])
