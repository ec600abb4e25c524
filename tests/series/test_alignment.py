"""pandas objects whose labels disagree are never paired by position."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp import likelihoods

DATES = pd.date_range("2024-01-01", periods=12)
Y = pd.Series(np.arange(12.0) % 5, DATES)
EXPOSURE = pd.Series(np.linspace(5, 9, 12).round(), DATES)
GP = ssgp.GaussianProcess(k.Matern32(3.0), 0.1)


def latent(likelihood):
    return ssgp.LatentGaussianProcess(GP.kernel, likelihood)


CALLS = {
    "exposure": lambda x: latent(likelihoods.Poisson(x)).log_likelihood(DATES, Y),
    "trials": lambda x: latent(likelihoods.Binomial(x)).log_likelihood(DATES, Y.to_numpy()),
    "new exposure": lambda x: (
        latent(likelihoods.Poisson())
        .condition(DATES, Y)
        .predict(DATES, noise=True, likelihood=likelihoods.Poisson(x))
        .mean
    ),
    "Times": lambda x: GP.log_likelihood(ssgp.Times(DATES), x),
    "log_prob": lambda x: GP.condition(DATES, Y).predict(DATES).log_prob(x),
    "counts": lambda x: latent(likelihoods.Poisson()).condition(DATES, Y).leave_one_out().cdf(x),
    "own rows": lambda x: GP.condition(DATES.to_numpy(), Y).predict().cdf(x),
    "filter": lambda x: GP.filter(DATES, Y).predicted.log_prob(x),
    "stream": lambda x: ssgp.online.Stream(GP).update(DATES, Y)[1].log_prob(x),
    "solve": lambda x: GP.factor(DATES).solve(x.to_frame()),
}


@pytest.mark.parametrize("flag", [False, True])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_series_in_another_order_is_refused(call, flag):
    with jax.enable_x64(flag):
        assert np.isfinite(call(EXPOSURE)).all()
        with pytest.raises(ValueError, match="Align them"):
            call(EXPOSURE[::-1])


def test_values_for_other_dates_are_refused():
    forecast = ssgp.autofit(Y, periods=(), transform=None).forecast(12)
    for prediction in forecast, GP.condition(DATES, Y).predict(forecast.times):
        np.testing.assert_array_equal(
            prediction.log_prob(Y.set_axis(forecast.times)), prediction.log_prob(Y.to_numpy())
        )
        with pytest.raises(ValueError, match="other dates"):
            prediction.log_prob(Y)


def test_a_time_with_no_zone_is_refused_beside_zoned_data():
    zoned = DATES.tz_localize("Asia/Tokyo")
    trend = ssgp.GaussianProcess(k.Wiener(1.0), 0.1, start=np.datetime64("2023-12-01"))
    for call in (
        lambda: GP.condition(zoned, Y.to_numpy()).predict(DATES),
        lambda: GP.condition(DATES, Y).predict(zoned),
        lambda: trend.log_likelihood(zoned, Y.to_numpy()),
    ):
        with pytest.raises(ValueError, match="time zone"):
            call()
