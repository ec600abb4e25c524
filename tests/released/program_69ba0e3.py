"""A program that uses the names and arguments that the release 69ba0e3 added. Never edit it.

Each part yields named numbers. values_69ba0e3.json holds what that commit gave in float64, from
`python -m tests.released.program_69ba0e3`.
"""

import json

import jax
import numpy as np
import numpyro
import pandas as pd

import jaxssgp as ssgp
from jaxssgp import interop, likelihoods, online
from jaxssgp import kernels as k

from .program_37fd2b5 import COUNTS, NEW, YERR, T, Y, key, numbers_of


def model():
    return ssgp.GaussianProcess(k.Matern32(1.0) + k.Matern12(3.0, 0.5), 0.1, 0.2)


def factors_and_posteriors():
    factor, b = model().factor(T, YERR, inputs=None), np.cos(T)
    yield "factor", (factor.solve(b), factor.matmul(b), factor.log_det, factor.mean)
    yield "white", (factor.whiten(b), factor.unwhiten(b))
    plan = model().explain(T, Y, YERR, inputs=None)
    yield "plan", (plan.state_dim, isinstance(plan.method, str), len(plan.reasons) > 0)
    posterior = model().condition(T, Y)
    yield "divergence", posterior.kl_divergence()
    yield "draws", posterior.sample(key(), NEW, (2,), noise=True).shape
    prediction = posterior.predict(NEW)
    yield "distribution", (prediction.cdf(0.3), prediction.mixture(weights=None).variance)
    yield "frame", prediction.to_frame(levels=[0.8]).to_numpy(float)
    result = ssgp.fit(ssgp.GaussianProcess(k.Matern12(1.0), 0.1), T, Y)
    yield "optimum", (result.log_likelihood, isinstance(result.reason, str))


def more_likelihoods():
    for name, likelihood, y in [
        ("binomial", likelihoods.Binomial(trials=20), COUNTS),
        ("gamma", likelihoods.Gamma(shape=2.0), np.exp(Y)),
        ("censored", likelihoods.Censored(0.1, lower=-0.5, upper=None), np.maximum(Y, -0.5)),
    ]:
        latent = ssgp.LatentGaussianProcess(k.Matern12(1.0), likelihood)
        yield name, (latent.log_likelihood(T, y), likelihood.cdf(y[0], 0.1))
    yield "base", isinstance(likelihoods.Poisson(), likelihoods.Likelihood)


def results_that_carry_on():
    months = pd.date_range("2001-01-01", periods=60, freq="MS")
    wave = 50 + 5 * np.sin(np.arange(60) * np.pi / 6) + np.cos(37.0 * np.arange(60) ** 2)
    result = ssgp.autofit(months[:56], wave[:56], likelihood=None, events=None)
    yield "optimum", result.log_likelihood
    yield "sizes", (len(result.outliers), len(result.residuals), len(result.components()))
    forecast = result.update(months[56:], wave[56:], refit=False).forecast(3)
    yield "optimum's forecast", forecast.mean
    yield "draws", (forecast.sample(key(), (2,)).shape, np.size(forecast.total().mean))
    adapter = interop.StatsForecastModel(season_length=12, alias="gp")
    yield "optimum in statsforecast", adapter.fit(wave[:56]).predict(2)["mean"]


def streams_and_numpyro():
    _, prediction = online.Stream(model(), gate=4.0).update(T, np.where(np.arange(30) == 20, 30, Y))
    yield "gate", (prediction.mean, prediction.outlier)
    latent = numpyro.handlers.seed(interop.numpyro_latent, 0)
    yield "latent", latent("f", model(), T, inputs=None).shape


PARTS = [factors_and_posteriors, more_likelihoods, results_that_carry_on, streams_and_numpyro]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({part.__name__: numbers_of(part) for part in PARTS}))
