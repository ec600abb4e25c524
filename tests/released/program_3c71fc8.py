"""A program that uses every name, argument and field that the release 3c71fc8 added. Never edit it.

Each part yields named numbers. values_3c71fc8.json holds what that commit gave in float64, from
`python -m tests.released.program_3c71fc8`.
"""

import json

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxssgp as ssgp
from jaxssgp import interop, likelihoods, online, particles, plot
from jaxssgp import kernels as k

from .program_37fd2b5 import COUNTS, NEW, YERR, T, Y, key, numbers_of

BAND = np.array(["g", "r", "r"] * 10)
INPUTS = {"band": BAND, "x": np.cos(T), "east": 1.0 * (BAND == "r"), "length": 0.05}
ASKED = {"band": "r", "x": np.array([0.5, -0.2, 0.1]), "east": 1.0, "length": 0.0}


class Tied(k.Derived):
    scale: jax.Array = ssgp.field("positive")

    def build(self):
        return k.Matern12(self.scale, self.scale**2)


def each(g, r):
    return ssgp.ByGroup(column="band", values={"g": g, "r": r})


def kernels_that_read_inputs():
    every = [
        k.Weighted(kernel=k.Matern32(1.0), weight=each(1.0, 0.5), slope="x", name="a"),
        k.Regression(columns=["x"], variance=2.0, name="b"),
        k.Groups(column="band", labels=["g", "r"], variance=0.3, weights=[[1.0], [0.4]], name="c"),
        k.Spatial(columns=["east"], sites=[0.0, 1.0], lengthscale=2.0, variance=0.7, nu=0.5),
        Tied(1.2),
    ]
    total = sum(every)
    yield "covariance", total(NEW, NEW, inputs=(ASKED, ASKED))
    yield "terms", len(total.terms)
    product = 2.0 * (every[2] * every[4].build())
    yield "factors", (product.factor, product.kernel.left.state_dim, product.kernel.right.state_dim)
    yield "built", every[4].build().variance
    yield "values", each(1.0, 0.5).values


def rows_with_inputs():
    kernel = k.Weighted(k.Matern12(1.5), each(1.0, 0.5)) + k.Regression(["x"])
    noise = ssgp.ByRow(lambda t, x: 0.1 + 0.05 * x**2, "x")
    gp = ssgp.GaussianProcess(kernel, noise, each(0.1, -0.1))
    yield "likelihood", gp.log_likelihood(T, Y, YERR, inputs=INPUTS)
    yield "filter", gp.filter(T, Y, YERR, inputs=INPUTS).residuals
    yield "prior draws", gp.sample(key(), T, (2,), noise=True, yerr=YERR, inputs=INPUTS).shape
    posterior = gp.condition(T, Y, YERR, inputs=INPUTS)
    prediction = posterior.predict(NEW, inputs=ASKED, noise=True)
    yield "prediction", (prediction.median, prediction.quantile(q=[0.1, 0.7]))
    yield "covariance", posterior.covariance(NEW, inputs=ASKED)
    yield "draws", posterior.sample(key(), NEW, (2,), inputs=ASKED).shape
    yield "coefficient", (posterior.coefficients()["x"].mean, posterior.coefficients()["x"].std)
    result = ssgp.fit(gp, T, Y, YERR, inputs=INPUTS, fixed=["weighted.*", "matern12.*"])
    yield "optimum", result.log_likelihood
    distribution = interop.numpyro_distribution(gp, T, YERR, inputs=INPUTS)
    yield "numpyro", distribution.log_prob(jnp.asarray(Y))
    stream, seen = online.Stream(gp).update(T, Y, YERR, inputs=INPUTS)
    yield "stream", (seen.mean, stream.predict(NEW + 9, inputs=ASKED, noise=True).variance)
    _, axes = plt.subplots(3)
    plot.posterior(posterior, NEW, inputs=ASKED, ax=axes[0])
    plot.components(posterior, NEW, inputs=ASKED, ax=axes[1])
    plot.kernel(kernel, NEW, inputs={"band": "g", "x": 1.0}, ax=axes[2])
    yield "lines", [line.get_ydata() for ax in axes for line in ax.lines]
    plt.close("all")


def lags_and_averages():
    gp = ssgp.GaussianProcess(k.Matern12(1.5), 0.1, lag=each(0.0, 0.4), duration="length")
    yield "prediction", gp.condition(T, Y, inputs=INPUTS).predict(NEW, inputs=ASKED).mean


def counts_with_inputs():
    inputs = {"exposure": 1 + T / 9}
    model = ssgp.LatentGaussianProcess(
        k.Matern12(1.5), likelihoods.Poisson("exposure"), lag=None, duration=None
    )
    yield "evidence", model.log_likelihood(T, COUNTS, inputs=inputs)
    posterior = model.condition(T, COUNTS, inputs=inputs)
    prediction = posterior.predict(NEW, inputs={"exposure": 2.0}, noise=True)
    yield "counts", (prediction.mean, prediction.median, prediction.quantile(0.9))
    yield "draws", model.sample(key(), T, noise=True, inputs=inputs).shape
    given = key(), model, T, COUNTS
    yield "filter", particles.filter(*given, inputs=inputs).mean.shape
    yield "estimate", particles.log_likelihood(*given, inputs=inputs).shape
    chain = particles.pimh(*given, inputs=inputs, num_warmup=1, num_samples=2)
    yield "chain", chain.samples.shape


def automatic_forecasts():
    """A release may choose a better model, so only the form of the answers is kept."""
    rows = np.arange(60)
    price = np.cos(rows**2)
    y = 50 + 40 * (rows > 30) + 3 * price + np.sin(rows * np.pi / 6) + 0.2 * np.cos(37 * rows**2)
    t = pd.date_range("2015", periods=60, freq="MS")
    result = ssgp.autofit(
        t=t,
        y=y,
        yerr=None,
        periods=[12],
        transform=None,
        inputs={"price": price},
        time_unit="M",
        progress=False,
    )
    forecast = result.forecast(steps=3, inputs={"price": 0.0})
    yield "forecast", (forecast.times.month.tolist(), np.round(np.asarray(forecast.median) / 10))
    yield "prediction", len(result.predict(t=t[:2], inputs={"price": 0.0}).times)
    yield "choices", (result.periods, result.converged, bool(result.posterior.converged))
    transform = result.transform
    yield "transform", (transform.power, transform.shift, transform.lowest)
    yield "round trip", transform.inverse(z=transform.forward(y=y[:2]))
    mean = result.model.mean
    yield "shift", (np.round(mean.level / 50), np.round(mean.sizes[0] / 10), len(mean.times) > 0)
    yield "centres", result.model.kernel.terms[-1].centres
    ax = plot.forecast(result=result, steps=3, inputs={"price": 0.0}, ax=None, level=0.8)
    yield "picture", len(ax.lines)
    plt.close("all")


def forecasters():
    forecaster = online.Forecaster(1.0, periods=[4.0], components=1, learner=None, time_unit="D")
    yield "forecasts", forecaster.update(np.arange(30.0), Y)[1].mean


PARTS = [
    kernels_that_read_inputs,
    rows_with_inputs,
    lags_and_averages,
    counts_with_inputs,
    automatic_forecasts,
    forecasters,
]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({part.__name__: numbers_of(part) for part in PARTS}))
