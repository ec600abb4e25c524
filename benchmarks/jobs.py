"""Whole jobs, each in a new process, with compilation and without imports."""

import json
import sys
import tempfile
from collections.abc import Iterator

import jax
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels

from . import data
from .timing import heading, in_new_process, peak_memory, row, series, timed


def catalogue(series: int) -> Iterator[tuple[np.ndarray, ...]]:
    rng = np.random.default_rng(0)
    for count in rng.integers(60, 1901, series):
        t, yerr = np.cumsum(rng.uniform(0.01, 0.19, count)), rng.uniform(0.1, 0.3, count)
        signal = rng.uniform(0.5, 2) * np.sin(t * rng.uniform(0.5, 2))
        yield (
            t,
            3 + signal + np.hypot(yerr, 0.2) * rng.standard_normal(count),
            yerr,
            t[-1] * rng.random(200),
        )


def with_jaxssgp(
    t: np.ndarray, y: np.ndarray, yerr: np.ndarray, new: np.ndarray
) -> tuple[float, float]:
    gp = ssgp.GaussianProcess(kernels.Matern32(1.0, 1.0), 0.1, y.mean())
    result = ssgp.fit(gp, t, y, yerr, progress=False)
    mean = result.model.condition(t, y, yerr).predict(new).mean
    return float(result.log_likelihood), np.asarray(mean).mean()


def with_celerite2(
    t: np.ndarray, y: np.ndarray, yerr: np.ndarray, new: np.ndarray
) -> tuple[float, float]:
    """Its NumPy interface with SciPy, as its tutorial has it. It predicts only the mean."""
    import celerite2
    from scipy.optimize import minimize

    def model(x: np.ndarray) -> celerite2.GaussianProcess:
        rho, variance, noise = np.exp(x[:3])
        term = celerite2.terms.Matern32Term(sigma=variance**0.5, rho=rho, eps=1e-3)
        gp = celerite2.GaussianProcess(term, mean=x[3])
        gp.compute(t, diag=yerr**2 + noise, check_sorted=False)
        return gp

    def objective(x: np.ndarray) -> float:
        try:
            return -model(x).log_likelihood(y)
        except celerite2.driver.LinAlgError:  # A line search now and then strays that far.
            return 1e25

    found = minimize(objective, [0, 0, np.log(0.1), y.mean()], method="L-BFGS-B")
    return -found.fun, model(found.x).predict(y, np.sort(new)).mean()


def hourly_model() -> ssgp.GaussianProcess:
    """48 states, for hourly values with time in days."""
    day = kernels.Periodic(1.0, 0.7, 1.0, harmonics=8) * kernels.Matern12(30.0)
    week = kernels.Periodic(7.0, 0.5, 0.3, harmonics=13) * kernels.Matern12(90.0)
    return ssgp.GaussianProcess(kernels.Matern32(3.0, 1.0) + day + week, 0.09)


def electricity() -> list[float] | None:
    if (load := data.table("AEP_hourly.csv", parse_dates=[0])) is None:
        return None
    t, y = load.Datetime, (load.AEP_MW - 15_500) / 2500
    return [timed(lambda: hourly_model().condition(t, y).predict(t))[0], peak_memory()]


def first_answer(name: str) -> list[float]:
    if name == "Matérn-3/2":
        (t, y), fixed, gp = series(1000), [], ssgp.GaussianProcess(kernels.Matern32(1.0), 0.1)
    else:
        (t, y), fixed = ssgp.datasets.co2(), ["season.period", "matern32.variance"]
        season = kernels.Periodic(1.0, variance=5.0, name="season") * kernels.Matern32(100.0)
        kernel = kernels.Matern52(50.0, 2500.0) + season + kernels.Matern32(1.0, 0.5)
        t, y, gp = t[t < 1999], y[t < 1999], ssgp.GaussianProcess(kernel, 0.1, 340.0)

    def job() -> jax.Array:
        model = ssgp.fit(gp, t, y, fixed=fixed, progress=False).model
        return model.condition(t, y).predict(np.linspace(t[0], t[-1] + 3, 500), noise=True).mean

    seconds, mean = timed(job)
    return [seconds, float(np.asarray(mean)[250])]


def main() -> None:
    if found := in_new_process(__name__, "electricity"):
        print("\nThe electricity load, at every row: {:.1f} s and {:.2f} GB.".format(*found))
    heading("The first fit and prediction", "model", "seconds", "with the persistent cache")
    for name in "Matérn-3/2", "the demo's model":
        with tempfile.TemporaryDirectory() as folder:
            cache = {
                "JAX_COMPILATION_CACHE_DIR": folder,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            row(name, *(in_new_process(__name__, "first_answer", name, **cache)[0] for _ in "12"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
