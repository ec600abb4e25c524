"""A forecast that averages several models is still one distribution."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.special
from scipy import stats

import jaxssgp as ssgp
from jaxssgp.automatic import censoring
from jaxssgp.automatic.averaging import variance_factor
from jaxssgp.automatic.result import members_of

from ..dense import Dense, assert_close

T = np.arange(60)
KEY = jax.random.key(0)


def walk(seed, count=60):
    return np.exp(3 + 0.08 * np.random.default_rng(seed).standard_normal(count).cumsum())


@pytest.fixture(scope="module")
def result():
    found = ssgp.autofit(T, walk(1), periods=())
    assert all(0.2 < x.weight < 0.8 for x in members_of(found))
    return found


def test_its_quantiles_are_the_average_of_dense_models(result):
    ahead, expected = np.arange(60.0, 66), 0
    for member in members_of(result):
        mean, variance = Dense(member.model, T, member.transform.forward(walk(1))).predict(ahead)
        each = stats.norm(mean, np.sqrt(variance + member.model.noise_variance))
        expected += member.weight * member.transform.inverse(each.ppf([[0.05], [0.5], [0.8]]))
    assert_close(result.forecast(6).quantile([0.05, 0.5, 0.8]), expected)
    assert members_of(result)[0].weight > 0.5 and "weight" in repr(result)


def test_its_answers_agree_with_each_other(result):
    forecast = result.forecast(8)
    for q in 1e-6, 0.1, 0.5, 1 - 1e-6:
        at = np.asarray(forecast.quantile(q))
        assert_close(forecast.cdf(at), np.full(8, q), 1e-7)
        slope = (forecast.cdf(at + 1e-4) - forecast.cdf(at - 1e-4)) / 2e-4
        assert_close(np.exp(forecast.log_prob(at)), slope, 1e-4)
    paths = np.asarray(forecast.sample(KEY, 100_000))
    assert_close(paths.mean(0), forecast.mean, 0.003)
    assert_close(paths.var(0), forecast.variance, 0.03)
    assert_close(np.quantile(paths, [0.1, 0.9], axis=0), forecast.interval(0.8), 0.005)
    total = forecast.total()
    assert_close(total.mean, forecast.mean.sum())
    assert_close(total.interval(0.8), np.quantile(paths.sum(1), [0.1, 0.9]), 0.005)
    ends = np.array([-1, 0, np.nan, np.inf, -np.inf, 1e300, 1e-300, 1e9])
    np.testing.assert_allclose(forecast.cdf(ends), [0, 0, np.nan, 1, 0, 1, 0, 1], atol=1e-12)
    assert (np.asarray(forecast.log_prob(ends))[[0, 1, 3, 4]] == -np.inf).all()


def test_it_works_under_jit_and_grad(result):
    forecast = result.forecast(3)
    at = np.asarray(forecast.quantile(0.7))
    density = jax.jit(jax.grad(lambda y, forecast: forecast.cdf(y).sum()))(at, forecast)
    assert_close(density, np.exp(forecast.log_prob(at)))
    assert_close(jax.jit(lambda key: forecast.sample(key, 2))(KEY), forecast.sample(KEY, 2))


def test_every_model_is_updated_and_saved(result, tmp_path, single_precision):
    ssgp.save(tmp_path / "result", result)
    new = walk(1, 63)[60:]
    found, expected = (
        x.update([60, 61, 62], new) for x in (ssgp.load(tmp_path / "result"), result)
    )
    assert len(members_of(found)) == 2
    assert_close(found.forecast(4).interval(), expected.forecast(4).interval())
    for member in members_of(found):
        assert len(member.posterior.predict().mean) == 63


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_a_value_that_the_logarithm_cannot_take_leaves_the_other_model(result, value):
    updated = result.update(60, value)
    assert [x.transform.power for x in members_of(updated)] == [1]
    assert np.isfinite(updated.forecast(3).interval()).all()


def test_a_season_that_grows_plain_comes_in_by_degrees():
    noise = 50 + np.random.default_rng(0).standard_normal(60)
    sizes = np.arange(0.5, 1.5, 0.04)
    months = pd.date_range("2015", periods=60, freq="MS")
    each = [ssgp.autofit(months, noise + x * np.cos(T * np.pi / 6), transform=None) for x in sizes]
    assert each[0].periods == () and each[-1].periods == (12,)
    swings = np.array([np.ptp(x.forecast(12).median) for x in each])
    assert np.abs(np.diff(swings)).max() < 0.35 * swings[-1]


def test_the_variances_follow_the_recent_errors_and_allow_for_few():
    steady = np.random.default_rng(0).standard_normal(20_000)
    assert variance_factor(steady) == pytest.approx(1, abs=0.06)
    assert variance_factor(steady[:200] * np.linspace(0.5, 2, 200)) > 1.3
    # With errors of one size, it is the squared mean of the scale's posterior.
    scale = stats.invgamma(1.35, scale=1.35).expect(np.sqrt)
    assert variance_factor(np.ones(10)) == pytest.approx(np.pi / 2 * scale**2)


@pytest.mark.parametrize("share", [0.05, 0.3, 0.7])
def test_the_mean_the_paths_and_the_total_agree_near_zero(share):
    rng = np.random.default_rng(0)
    y = (rng.random(100) < share) * rng.gamma(2, 50, 100)
    forecast = ssgp.autofit(np.arange(100), y).forecast(12)
    paths, total = np.asarray(forecast.sample(jax.random.key(1), 100_000)), forecast.total()
    np.testing.assert_allclose(forecast.mean, y.mean(), rtol=0.25)
    np.testing.assert_allclose(paths.mean(0), forecast.mean, rtol=0.05)
    np.testing.assert_allclose(paths.std(0), forecast.std, rtol=0.05)
    np.testing.assert_allclose((paths == 0).mean(0), forecast.cdf(np.zeros(12)), atol=0.01)
    np.testing.assert_allclose(np.exp(forecast.log_prob(np.zeros(12))), forecast.cdf(np.zeros(12)))
    np.testing.assert_allclose(np.quantile(paths.sum(1), 0.9), total.quantile(0.9), rtol=0.05)


def test_censoring_keeps_the_mean_and_the_variance():
    mean, process = np.array([0.05, 0.3, 1.0, 3.0, 5.9, 6.1, 50.0]), 1e-6
    wanted, centre, std = censoring.matched(mean, np.full(7, 1 + process), 1.0)
    y = np.maximum(centre + std * np.linspace(-9, 9, 200_001)[:, None], 0)
    weights = scipy.special.softmax(-(np.linspace(-9, 9, 200_001) ** 2) / 2)
    np.testing.assert_allclose([wanted, weights @ y], [mean, mean], rtol=1e-6)
    np.testing.assert_allclose(weights @ (y - mean) ** 2, 1, rtol=1e-4)


def test_the_mean_of_noise_stays_level():
    for seed in range(4):
        y = np.random.default_rng(seed).exponential(60, 120)
        far = ssgp.autofit(np.arange(120), y).forecast(360).mean[-1]
        assert 0.7 < far / y.mean() < 1.6


def test_zeros_before_the_first_event_do_not_narrow_the_band():
    sales = np.random.default_rng(0).poisson(5, 30)
    forecast = ssgp.autofit(np.arange(270), np.append(np.zeros(240), sales)).forecast(1)
    assert 0.7 < forecast.std[0] / sales.std() < 1.5
    lower, upper = ssgp.autofit(np.arange(244), [*[0] * 241, 4, 0, 3]).forecast(1).interval(0.95)
    assert lower[0] == 0 and upper[0] > 4


def test_printing_gives_the_size_of_a_shift():
    y = np.random.default_rng(0).normal(0, 0.1, 80) - 20 * (np.arange(80) >= 50)
    _, _, rest = repr(ssgp.autofit(np.arange(80), y, periods=())).partition("49.5 (by ")
    assert abs(float(rest.partition(")")[0]) + 20) < 0.3
