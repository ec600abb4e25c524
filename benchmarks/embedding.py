"""The pieces of a larger model: a GP-VAE's KL term and draws, solves, and NUTS."""

import functools
import json
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxssgp as ssgp
from jaxssgp import kernels

from .release import RELEASE, released_code
from .timing import best_of, heading, in_new_process, race, row, series, timed

SERIES, ROWS = 36, 120
T = np.arange(float(ROWS))


def kl_from_marginals(
    y: Array, yerr: Array, mean: Array, variance: Array, evidence: Array
) -> Array:
    """The expected log density of y under the posterior, less the log evidence."""
    squares = ((y - mean) ** 2 + variance) / yerr**2
    return -0.5 * jnp.sum(squares + jnp.log(2 * np.pi * yerr**2)) - evidence


def with_jaxssgp(scale: Array, y: Array, yerr: Array, *, draws: bool = False) -> Array:
    posterior = ssgp.GaussianProcess(kernels.Matern32(scale), 0.0).condition(T, y, yerr)
    extra = 1e-12 * jnp.sum(posterior.sample(jax.random.key(0)) ** 2) if draws else 0
    return posterior.kl_divergence() + extra


def with_tinygp(scale: Array, y: Array, yerr: Array) -> Array:
    import tinygp

    kernel = tinygp.kernels.quasisep.Matern32(scale)
    gp = tinygp.GaussianProcess(kernel, T, diag=yerr**2, assume_sorted=True)
    evidence, posterior = gp.condition(y, diag=0.0)
    return kl_from_marginals(y, yerr, posterior.loc, posterior.variance, evidence)


def gradient_of(name: str) -> Callable[[], Any]:
    term = {"jaxssgp": with_jaxssgp, "tinygp": with_tinygp}.get(name)
    term = term or functools.partial(with_jaxssgp, draws=True)
    rng = np.random.default_rng(0)
    given = 9.0, rng.standard_normal((SERIES, ROWS)), rng.uniform(0.3, 1, (SERIES, ROWS))
    total = jax.value_and_grad(lambda given: jax.vmap(term, (None, 0, 0))(*given).sum())
    return functools.partial(jax.jit(total), jax.device_put(given))


def first_call(name: str) -> list[float]:
    import tinygp  # noqa: F401

    seconds, (value, _) = timed(gradient_of(name))
    return [seconds, float(value)]


def report(work: str, ours: float, peer: str, theirs: float) -> None:
    row(work, ours, peer, theirs, f"{theirs / ours:.1f}×")


def autoencoder() -> None:
    ours, theirs = (in_new_process(__name__, name) for name in ("jaxssgp", "tinygp"))
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-6)
    report("gradient of the KL, the first call, s", ours[0], "tinygp", theirs[0])
    best = race({name: gradient_of(name) for name in ("jaxssgp", "tinygp")})
    report("the same, a step, ms", 1e3 * best["jaxssgp"], "tinygp", 1e3 * best["tinygp"])
    with released_code() as old:
        now, then = (in_new_process(__name__, "with draws", folder=x) for x in (".", old))
    np.testing.assert_allclose(now[1], then[1], rtol=1e-6)
    report("with draws too, the first call, s", now[0], RELEASE, then[0])


def solves() -> None:
    import celerite2

    t, _ = series(1000)
    columns = np.random.default_rng(0).standard_normal((1000, 4000))
    gp = ssgp.GaussianProcess(kernels.SHO(3.0, 2.0), 0.1)
    term = celerite2.terms.SHOTerm(w0=2 * np.pi / 3, Q=2.0, sigma=1.0)
    peer = celerite2.GaussianProcess(term, t, diag=0.1)
    calls = {
        "jaxssgp": functools.partial(gp.factor(t).solve, jnp.asarray(columns)),
        "celerite2": functools.partial(peer.apply_inverse, columns),
    }
    np.testing.assert_allclose(*(call() for call in calls.values()), atol=1e-8)
    ours, theirs = (1e3 * best_of(call, 10) for call in calls.values())
    report("solve, 1,000 rows and 4,000 columns, ms", ours, "celerite2", theirs)


def volatility() -> None:
    import numpyro
    from numpyro.distributions import LogNormal, Normal
    from numpyro.infer import MCMC, NUTS

    t = np.arange(200.0)
    truth = ssgp.GaussianProcess(kernels.Matern12(20.0), 0.0).sample(jax.random.key(1), t)
    y = np.exp(truth / 2) * np.random.default_rng(0).standard_normal(200)

    def model() -> None:
        scale = numpyro.sample("lengthscale", LogNormal(3.0, 1.0))
        variance = numpyro.sample("variance", LogNormal(0.0, 1.0))
        prior = ssgp.GaussianProcess(kernels.Matern12(scale, variance), 0.0)
        log_variance = ssgp.interop.numpyro_latent("h", prior, t)
        numpyro.sample("y", Normal(0.0, jnp.exp(log_variance / 2)), obs=y)

    chain = MCMC(NUTS(model), num_warmup=500, num_samples=500, progress_bar=False)
    chain.run(jax.random.key(0), extra_fields=("num_steps",))
    steps = np.mean(chain.get_extra_fields()["num_steps"])
    size = numpyro.diagnostics.effective_sample_size(chain.get_samples(True)["lengthscale"])
    print(f"\nStochastic volatility takes {steps:.0f} leapfrog steps a draw.", end=" ")
    print(f"500 draws of the lengthscale are worth {size:.0f} independent ones.")


def main() -> None:
    heading("Inside a larger model", "work", "jaxssgp", "beside", "its time", "ratio")
    autoencoder()
    solves()
    volatility()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(first_call(sys.argv[1])))
