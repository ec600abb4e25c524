"""Just before a long gap ends, P − PNP cancels. Every way to ask must keep its digits there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels

from ..cases import SOLVERS
from ..dense import Dense

RNG = np.random.default_rng(0)
T = np.sort(np.r_[RNG.uniform(0, 10, 60), RNG.uniform(60, 70, 60)])
Y = np.sin(T / 3) + 0.01 * RNG.standard_normal(120)
ASKED = np.array([T[0] + 0.01, 30, 59.5, T[60] - 0.01, 75])
KERNELS = {
    "stationary": lambda: kernels.Matern32(20.0, 1e3) + kernels.Matern52(1.0),
    "with a start": lambda: kernels.Wiener(0.1, 1e3, integrations=1),
}


def answers(gp, y):
    posterior = gp.condition(T, y)
    with_gaps = gp.condition(np.r_[T, ASKED], jax.numpy.pad(y, (0, 5), constant_values=np.nan))
    return posterior.predict(ASKED).variance, with_gaps.predict().variance[-5:]


@pytest.mark.parametrize(
    ("kernel", "solver", "transform"),
    [
        ("stationary", "sequential", "none"),
        ("stationary", "sequential", "jit"),
        ("stationary", "parallel", "jit"),
        ("with a start", "sequential", "jit"),
    ],
)
def test_variances_in_float32(kernel, solver, transform):
    expected = Dense(ssgp.GaussianProcess(KERNELS[kernel](), 1e-4), T, Y).predict(ASKED)[1]
    with jax.enable_x64(False):
        gp = ssgp.GaussianProcess(KERNELS[kernel](), 1e-4, solver=SOLVERS[solver])
        ask = jax.jit(answers) if transform == "jit" else answers
        for found in ask(gp, jnp.asarray(Y, np.float32)):
            np.testing.assert_allclose(found, expected, 2e-3)


def test_covariances_and_states_in_float32_under_jit():
    def ask(gp, y):
        posterior = gp.condition(np.r_[T, ASKED], y)
        return posterior.covariance(ASKED), posterior.states.covariance[-5:, 0, 0]

    kernel = kernels.Matern52(5.0, 100.0)
    expected = Dense(ssgp.GaussianProcess(kernel, 1e-4), T, Y).joint(ASKED)[1]
    with jax.enable_x64(False):
        gp = ssgp.GaussianProcess(kernels.Matern52(5.0, 100.0), 1e-4)
        matrix, variances = jax.jit(ask)(gp, np.r_[Y, [np.nan] * 5].astype(np.float32))
    units = np.outer(*[np.diag(expected) ** 0.5] * 2)
    np.testing.assert_allclose(np.asarray(matrix) / units, expected / units, atol=2e-3)
    np.testing.assert_allclose(variances, np.diag(expected), 2e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_variance_far_below_the_prior_s_in_float64(solver):
    # A Matérn-1/2 a moment before its one observation has a closed form.
    prior, noise, lag = 1e6, 1e-8, 2.0**-44
    gp = ssgp.GaussianProcess(kernels.Matern12(1.0, prior), noise, solver=SOLVERS[solver])
    found = gp.condition([-100.0, 0.0], [0.0, 1.0]).predict([-lag]).variance
    expected = prior * (noise - prior * np.expm1(-2 * lag)) / (prior + noise)
    np.testing.assert_allclose(found, expected, 1e-8)
