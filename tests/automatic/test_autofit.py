import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxssgp as ssgp

from ..dense import Dense, assert_close

AIRLINE = pd.Series(ssgp.datasets.airline()[1], pd.date_range("1949", periods=144, freq="MS"))
PAST, FUTURE = AIRLINE[:-12], AIRLINE[-12:].to_numpy()
RNG = np.random.default_rng(0)
T, NOISE = np.arange(100), RNG.standard_normal(100)


def error(result):
    return np.abs(result.forecast(12).median / FUTURE - 1).mean()


def test_airline(tmp_path):
    result = ssgp.autofit(PAST)
    forecast = result.forecast(12)
    assert (result.periods, result.model.time_unit, result.converged) == ((12,), "M", True)
    assert forecast.to_frame().index.equals(AIRLINE.index[-12:])
    assert error(result) < 0.05
    assert_close(ssgp.autofit(PAST * 1e-9).forecast(12).median, 1e-9 * forecast.median, 1e-4)
    assert_close(pickle.loads(pickle.dumps(result)).forecast(12).median, forecast.median)
    assert_close(jax.jit(lambda x: x.quantile(0.5))(forecast), forecast.median)
    assert_close(ssgp.plot.forecast(result, 12).lines[1].get_ydata(), forecast.median)


def test_the_model_is_an_ordinary_one_of_the_transformed_values():
    y = np.exp(0.1 * NOISE.cumsum())
    result = ssgp.autofit(T, y, transform="log", periods=())
    mean, variance = Dense(result.model, T, result.transform.forward(y)).predict([100.0, 101.0])
    expected = stats.lognorm(np.sqrt(variance + result.model.noise_variance), scale=np.exp(mean))
    found = result.forecast(2)
    assert_close(
        [found.mean, found.variance, found.quantile(0.2)],
        [*expected.stats(), expected.ppf(0.2)],
        1e-6,
    )
    assert_close(found.log_prob([1.0, 2.0]), expected.logpdf([1.0, 2.0]), 1e-6)


@pytest.mark.parametrize("row", [60, -1])
def test_one_outlier(row):
    spoilt = PAST.copy()
    spoilt.iloc[row] *= 50
    result = ssgp.autofit(spoilt)
    lower, upper = result.forecast(12).interval()
    assert error(result) < 0.05
    assert_close(
        [lower, upper], ssgp.autofit(PAST.mask(spoilt > PAST)).forecast(12).interval(), 1e-3
    )


def test_one_shift_in_level(tmp_path):
    result = ssgp.autofit(T, NOISE - 40 * (T >= 80))
    lower, upper = result.forecast(12).interval()
    assert -44 < lower.min() < upper.max() < -36
    ssgp.save(tmp_path / "model", result.model)
    assert ssgp.load(tmp_path / "model").mean(0.0) == pytest.approx(0, abs=2)


def test_awkward_series():
    assert [ssgp.autofit(T, walk).periods for walk in RNG.standard_normal((5, 100)).cumsum(1)] == [
        ()
    ] * 5
    for y in 0.0, 7.0, -3e9:
        assert_close(ssgp.autofit(T, np.full(100, y)).forecast(3).median, np.full(3, y), 1e-9)
    assert 2 < ssgp.autofit([0, 1, 2], [1.0, 2.0, 3.0]).forecast(1).median[0] < 5
    falling = np.where(T % 7 == 3, np.nan, np.maximum(50 - T + NOISE, 0))
    assert ssgp.autofit(T, falling, periods=()).forecast(50).interval()[0].min() == 0
    with pytest.raises(ValueError, match="three times or more"):
        ssgp.autofit([0, 1], [1.0, 2.0])
    with pytest.raises(ValueError, match="uneven.*predict"):
        ssgp.autofit(RNG.random(100), NOISE).forecast(3)
    with pytest.raises(ValueError, match="not negative"):
        ssgp.autofit(T, NOISE, transform="log")


SEASONAL = 100 + 0.3 * T + 10 * np.sin(2 * np.pi * T / 12)
MONTHS = pd.date_range("2015", periods=100, freq="MS")


@pytest.mark.parametrize(("row", "size"), [(85, 100), (40, 1000)])
def test_a_shift_that_adds_does_not_scale_the_season(row, size):
    y = SEASONAL + size * (T >= row)
    found = ssgp.autofit(MONTHS[:88], (y + NOISE)[:88]).forecast(12)
    assert np.abs(found.median - y[88:]).max() < 3
    assert np.ptp(found.interval(), axis=0).max() < 12


def test_a_strong_regressor_far_from_zero_in_float32(single_precision, tmp_path):
    x = np.random.default_rng(1).standard_normal(100)
    y, frame = 5000 + SEASONAL + 500 * x, pd.DataFrame({"x": 1e3 + x}, MONTHS)
    result = ssgp.autofit(MONTHS[:88], (y + NOISE)[:88], inputs=frame[:88])
    assert result.periods == (12,)
    assert np.abs(result.forecast(12, inputs=frame[::-1]).median - y[88:]).max() < 4
    expected = result.forecast(12, inputs={"x": frame.x.to_numpy()[88:]}).median
    for inputs in {"x": frame.x[::-1]}, frame.to_period(), frame.set_axis(MONTHS.date):
        assert_close(result.predict(MONTHS[88:], inputs=inputs).median, expected)
    with pytest.raises(ValueError, match="no row for 2023-05-01"):
        result.forecast(13, inputs=frame)
    with pytest.raises(ValueError, match="another order"):
        result.model.log_likelihood(MONTHS, y, inputs=frame[::-1])
    ssgp.save(tmp_path / "posterior", result.posterior)
    found = ssgp.load(tmp_path / "posterior").coefficients()["x"]
    assert_close(found.mean, 500, 1e-3)


def assert_seasonal(result, inputs=None, plus=0):
    found = result.forecast(12, inputs=inputs)
    assert result.periods == (12,)
    assert np.abs(found.median - SEASONAL[88:] - plus).max() < 3
    assert np.ptp(found.interval(), axis=0).max() < 12


def test_a_shift_between_times_that_float32_cannot_tell_apart(single_precision, tmp_path):
    seconds = pd.date_range("2024", periods=100, freq="s")
    y = NOISE + 50 * (T >= 80)
    ssgp.save(tmp_path / "posterior", (result := ssgp.autofit(seconds, y)).posterior)
    assert np.abs(result.forecast(30).median - 50).max() < 2
    assert np.abs(ssgp.load(tmp_path / "posterior").predict().mean - y).max() < 4


@pytest.mark.parametrize(
    "spoilt",
    [dict.fromkeys([10, 33, 61, 70, 81], -999), {10: 1e6, 33: 1e4, 61: 300}],
    ids=["several alike", "on several scales"],
)
def test_several_outliers(spoilt):
    y = (SEASONAL + NOISE)[:88]
    y[list(spoilt)] = list(spoilt.values())
    assert_seasonal(ssgp.autofit(MONTHS[:88], y))


def test_rare_events_are_not_outliers():
    y = np.zeros(100)
    y[[20, 55, 90]] = 5, 3, 8
    small, large = (ssgp.autofit(T, y * unit, periods=()).forecast(3) for unit in (1, 1e3))
    assert small.interval()[1].min() > y.std()
    assert_close(large.mean, 1e3 * small.mean, 1e-4)


def test_errors_neither_bias_nor_mislead():
    counts = np.random.default_rng(1).poisson(8, 100)
    found = ssgp.autofit(T, counts, np.full(100, 8**0.5), periods=()).forecast(1)
    assert abs(found.median[0] - counts.mean()) < 1
    y, yerr = (SEASONAL + NOISE)[:88], np.ones(88)
    y[[30, -1]] = yerr[[30, -1]] = 400
    assert_seasonal(ssgp.autofit(MONTHS[:88], y, yerr))


def test_labels_are_regressors_too():
    labels = np.random.default_rng(3).choice(["a", "b"], 88, p=[0.8, 0.2])
    y = (SEASONAL + NOISE)[:88] + 100 * (labels == "b")
    assert_seasonal(ssgp.autofit(MONTHS[:88], y, inputs={"x": labels}), {"x": "b"}, 100)


def test_a_few_values_far_apart_have_a_sane_mean():
    for y in [3, 50, 7, 120, 15], [1, 100, 2], [1e-3, 100, 2e4]:
        assert ssgp.autofit(T[: len(y)], y).forecast(3).mean.max() < 20 * max(y)


@pytest.mark.parametrize(("level", "dust"), [(0, 1e-17), (0, 1e-8), (5, 1e-15), (5, 1e-7)])
def test_a_regressor_that_was_only_rounding_error_tells_nothing(level, dust):
    rng = np.random.default_rng(0)
    y = 10 + rng.standard_normal(100)
    result = ssgp.autofit(T, y, periods=(), inputs={"x": level + dust * rng.standard_normal(100)})
    with pytest.warns(UserWarning, match="so far out"):
        forecast = result.forecast(2, inputs={"x": [level + 1, level]})
    assert np.abs(forecast.mean - 10).max() < 0.5 and forecast.std.max() < 30


def test_one_more_row_moves_a_forecast_little():
    rng = np.random.default_rng(0)
    y = 80 + np.cumsum(rng.standard_normal(702)) + 2 * rng.standard_normal(702)
    for count in 300, 500, 700:
        each = [ssgp.autofit(np.arange(n), y[-n:], periods=()) for n in range(count - 1, count + 2)]
        forecasts = [x.forecast(30) for x in each]
        assert np.ptp([x.mean for x in forecasts], axis=0).max() < 0.1 * forecasts[0].std.min()
        assert np.ptp(np.log([x.std for x in forecasts]), axis=0).max() < 0.03


def test_a_short_series_has_a_sane_mean_far_ahead():
    for y in [20, 35, 50, 80], [3, 8, 4, 15, 9, 22], [10, 11, 10, 12, 50]:
        forecast = ssgp.autofit(T[: len(y)], y).forecast(12)
        assert (forecast.mean < np.minimum(forecast.quantile(0.9), 10 * max(y))).all()
        assert_close(forecast.cdf(forecast.quantile(0.97)), np.full(12, 0.97))
        assert_close(forecast.sample(jax.random.key(0), 100_000).mean(0), forecast.mean, 0.05)


def test_a_rise_from_near_zero_has_no_outliers_and_no_season():
    for y in np.cumsum(100 + 10 * NOISE), 2 + T + 0.3 * NOISE, 1.0 + T:
        result = ssgp.autofit(T, y)
        assert not len(result.outliers) and result.periods == ()


def test_a_season_is_not_taken_for_its_double():
    for seed in range(4):
        noise = 3 * np.random.default_rng(seed).standard_normal(120)
        y = 100 + 10 * np.sin(np.arange(120) * np.pi / 6) + noise
        assert ssgp.autofit(np.arange(120), y).periods == (12,)


def test_many_spikes_are_no_outliers_and_widen_the_band():
    spiked = np.random.default_rng(1).random(100) < 0.15
    result = ssgp.autofit(T, 50 + NOISE + 30 * spiked, periods=())
    assert len(result.outliers) <= 7 and result.forecast(1).std[0] > 5
