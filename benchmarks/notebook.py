"""A notebook's first questions about a trend, a season and a residual, in a new process.

It uses only names that 3c71fc8 has, since `release` runs it on that too.
"""

import json
import time
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels


def questions() -> Iterator[tuple[str, object]]:
    """Each question's name and its answer, for 1,700 weeks of CO2 and 27 states."""
    t, y = (column[:1700] for column in ssgp.datasets.co2())
    season = kernels.Periodic(1.0, 1.5, 5.0, harmonics=5, name="season") * kernels.Matern32(100.0)
    trend = kernels.Matern32(50.0, 2500.0, name="trend")
    residual = kernels.Matern12(1.0, 0.5, name="residual")
    gp = ssgp.GaussianProcess(trend + season + residual, 0.1, 340.0)
    result = ssgp.fit(gp, t, y, fixed=["season.period", "matern32.variance"], progress=False)
    yield "fit", result.log_likelihood
    with warnings.catch_warnings(action="ignore"):
        yield "standard errors", result.standard_errors()["noise_variance"]
    posterior = result.model.condition(t, y)
    future = np.linspace(t[0], t[-1] + 5, 500)
    yield "prediction", np.asarray(posterior.predict(future, noise=True).mean)[-1]
    parts = [posterior.predict(future, component=name) for name in ("trend", "season", "residual")]
    yield "three components", np.array([part.variance for part in parts]).mean()
    draws = [posterior.sample(jax.random.key(0), future, (count,)) for count in (5, 100)]
    yield "two sizes of draws", np.round(np.mean(np.asarray(draws[1])))


def processor_seconds() -> dict[str, list[float]]:
    """For each question, the processor seconds that it took, and its answer."""
    found = {}
    began = time.process_time()
    for name, answer in questions():
        answer = np.asarray(answer).item()
        found[name] = [time.process_time() - began, answer]
        began = time.process_time()
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(processor_seconds()))
