"""Particle MCMC beside a vectorised NumPy version, and the growth of the Laplace approximation."""

from pathlib import Path

import jax
import numpy as np
from scipy.special import gammaln

import jaxssgp as ssgp
from jaxssgp import kernels, likelihoods, particles

from .timing import heading, row, series, timed

PARTICLES, STEPS = 200, 1000


def numpy_pimh(model: ssgp.LatentGaussianProcess, t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The published method, with its covariances computed once and its particles vectorised."""
    rng, sde, mean = np.random.default_rng(0), model.kernel.sde(), float(model.mean)
    H, P, rows = np.asarray(sde.H[0]), np.asarray(sde.P0), []
    for A, Q in zip(
        *map(np.asarray, model.kernel.transition(np.diff(t, prepend=t[0]))), strict=True
    ):
        P = A @ P @ A.T + Q
        variance = H @ P @ H
        gain = P @ H / variance
        P = P - variance * np.outer(gain, gain)
        rows.append((A.T.copy(), gain, variance**0.5))

    paths, path, current = [], None, -np.inf
    for _ in range(STEPS):
        states, evidence, history = np.zeros((PARTICLES, len(H))), -gammaln(y + 1).sum(), []
        for (transposed, gain, std), count in zip(rows, y, strict=True):
            states = states @ transposed
            innovation = std * rng.standard_normal(PARTICLES)
            f = mean + states @ H + innovation
            logs = count * f - np.exp(f)
            totals = np.cumsum(np.exp(logs - logs.max()))
            evidence += logs.max() + np.log(totals[-1] / PARTICLES)
            strata = (np.arange(PARTICLES) + rng.random(PARTICLES)) * (totals[-1] / PARTICLES)
            parents = np.searchsorted(totals, strata)
            states = (states + innovation[:, None] * gain)[parents]
            history.append((f, parents))
        if np.log(rng.random()) < evidence - current:
            current, particle, path = evidence, rng.integers(PARTICLES), []
            for f, parents in reversed(history):
                particle = parents[particle]
                path.append(f[particle])
        paths.append(path[::-1])
    return np.array(paths[250:])


def main() -> None:
    source = Path(__file__).parents[1] / "tests" / "quasiperiodic_counts.csv"
    t, y, rate = np.loadtxt(source, delimiter=",", skiprows=1).T
    kernel = kernels.Periodic(1, 1, 2) * kernels.Matern32(10) + kernels.Matern12(0.3, 0.15)
    model, key = ssgp.LatentGaussianProcess(kernel, likelihoods.Poisson(), 0.5), jax.random.key(0)

    def error(paths: np.ndarray) -> float:
        return float(np.sqrt(np.mean((np.exp(paths).mean(0) - rate) ** 2)))

    heading(
        "A 1,000-step PIMH chain",
        "chain",
        "seconds",
        "ratio",
        "RMSE of the rate",
        "accepted",
        "std of the log evidence",
    )
    theirs, paths = timed(lambda: numpy_pimh(model, t, y))
    row("NumPy", theirs, "", error(paths), "", "")
    for guided in (False, True):
        # The warm-up is not part of the program, so this compiles what the next call runs.
        particles.pimh(key, model, t, y, guided=guided, num_warmup=0, progress=False)
        seconds, draws = timed(
            lambda guided=guided: particles.pimh(key, model, t, y, guided=guided, progress=False)
        )
        estimate = jax.jit(
            lambda key, guided=guided: particles.log_likelihood(key, model, t, y, guided=guided)
        )
        spread = float(np.std([estimate(each) for each in jax.random.split(key, 40)], ddof=1))
        name, accepted = "guided" if guided else "unguided", f"{draws.acceptance_rate:.0%}"
        row(name, seconds, f"{theirs / seconds:.1f}×", error(draws.samples), accepted, spread)

    heading("Laplace evidence, Poisson and Matérn-3/2", "N", "nanoseconds a point")
    model = ssgp.LatentGaussianProcess(kernels.Matern32(1.0), likelihoods.Poisson())
    for count in (10**4, 10**5, 10**6):
        t, _ = series(count)
        y = np.random.default_rng(0).poisson(np.exp(1 + np.sin(t)))
        seconds = min(timed(lambda t=t, y=y: model.log_likelihood(t, y))[0] for _ in range(4))
        row(f"{count:,}", seconds / count * 1e9)
