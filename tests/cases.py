"""The kernels, solvers and data that the contract tests run over."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp import solvers


class Relaxation(k.Kernel):
    """A user's kernel that gives only its SDE."""

    rate: jax.Array = ssgp.field("positive")
    amplitude: jax.Array = ssgp.field("real", default=1.0)

    def sde(self):
        return k.SDE([[-self.rate]], [[1.0]], [[2 * self.rate]], [[self.amplitude]])

    def formula(self, lag, age):
        return self.amplitude**2 * np.exp(-self.rate * lag)


class Walk(k.Kernel):
    """A user's non-stationary kernel, with its own transition."""

    diffusion: jax.Array = ssgp.field("positive")
    stationary = False

    def sde(self):
        return k.SDE([[0.0]], [[1.0]], [[self.diffusion]], [[1.0]], [[0.5]])

    def transition(self, dt):
        return jnp.eye(1), self.diffusion * dt * jnp.eye(1)

    def formula(self, lag, age):
        return 0.5 + self.diffusion * age


_F = [[-0.5, 2.0, 0.1], [-1.5, -0.3, 0.4], [0.2, 0.0, -1.0]]
_L, _QC, _H = [[1.0, 0.0], [0.3, 1.0], [0.0, 0.5]], [[1.0, 0.2], [0.2, 0.5]], [[1.0, -0.5, 0.7]]

KERNELS = {
    "matern12": k.Matern12(0.7, 1.3),
    "matern32": k.Matern32(0.7, 1.3),
    "matern52": k.Matern52(0.7, 1.3),
    "matern72": k.Matern72(0.7, 1.3),
    "matern": k.Matern(1.1, 0.8, nu=6.5),
    "constant": k.Constant(1.7),
    "cosine": k.Cosine(1.3, 0.9),
    "periodic": k.Periodic(1.3, 0.9, 1.2, harmonics=4),
    "sho": k.SHO(1.7, 3.0, 1.2),
    "squared exponential": k.SquaredExponential(0.8, 1.4, order=6),
    "fitted squared exponential": k.SquaredExponential(0.8, 1.4),
    "spectral matern": k.SpectralMatern([1.0, 2.3], [1.5, 0.8], [0.6, 1.1], nu=1.5),
    "carma": k.CARMA([2.0, 3.0, 2.5], [1.5, -0.4]),
    "resonator": k.Resonator(1.3, 0.4, 0.2, 1.5),
    "wiener": k.Wiener(0.3, 0.6, integrations=2),
    "linear": k.Linear(0.4),
    "linear sde": k.LinearSDE(_F, _L, _QC, _H),
    "own kernels": Relaxation(0.8, 1.2) + Walk(0.4),
    "equal blocks": k.SHO(1.0, 0.2) + k.SHO(2.0, 0.5, 0.7) + k.Matern32(2.0) + k.Matern12(0.3, 0.2),
    "nested": 0.5 * ((k.Matern12(2.0) + k.Cosine(1.0) + k.Constant(0.3)) * k.Matern32(1.5))
    + k.Wiener(0.2, 0.1) * k.Cosine(0.7),
}

SOLVERS = {"sequential": solvers.Sequential(), "parallel": solvers.Parallel()}


def optimised(function):
    """`jax.jit` with the optimisations that users get, for the tests that mostly run."""
    options = {"xla_backend_optimization_level": 2}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = True
    return jax.jit(function, compiler_options=options)


def awkward_series(count=40, seed=0, span=6.0):
    """Unsorted times with repeats, missing values (the earliest among them) and errors."""
    rng = np.random.default_rng(seed)
    t = 2 + span * rng.random(count)
    t[5], t[11] = t[4], t[4]
    y = np.sin(3 * t) + 0.3 * rng.standard_normal(count) + 0.5
    y[rng.random(count) < 0.15] = y[np.argmin(t)] = np.nan
    return t, y, rng.uniform(0.05, 0.3, count)


def benchmark_series(count=100_000):
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.01, 0.19, count))
    return t, np.sin(t) + 0.3 * rng.standard_normal(count)


def co2_model(**options):
    kernel = (
        k.Matern52(50.0, 2500.0, name="trend")
        + k.Periodic(period=1.0, variance=5.0, name="season") * k.Matern32(100.0)
        + k.Matern32(1.0, 0.5, name="weather")
    )
    return ssgp.GaussianProcess(kernel, 0.1, 340.0, **options)
