"""A solver takes any H for each row, and is run here with the optimisations that users get."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxssgp import kernels
from jaxssgp._xla.platform import CPU
from jaxssgp.dynamics.process import Process
from jaxssgp.fast import Path, TunedSolver
from jaxssgp.kalman.associative import Associative
from jaxssgp.kalman.drivers import Scan
from jaxssgp.kernels.reading import dynamics_of
from jaxssgp.solvers.plain import PlainSolver

from ..cases import benchmark_series, optimised
from ..dense import assert_close, discretise, on_host

KERNEL = kernels.Matern32(1.0) + kernels.Matern12(2.0)


SOLVERS = {
    "scan": PlainSolver(Scan()),
    "associative": PlainSolver(Associative()),
    "rows": TunedSolver(Path("rows", False, None), CPU),
    "lanes": TunedSolver(Path("rows", True, None), CPU),
}


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_a_random_observation_for_each_row(solver):
    t, y = benchmark_series(300)
    H, sde = np.random.default_rng(0).standard_normal((300, 3)), on_host(KERNEL.sde())

    def problem(H):
        dt = jnp.diff(t, prepend=t[0])
        process = Process(dynamics_of(KERNEL, float), dt, H=H, derivatives=True)
        return process.observed(jnp.array(y), 0.1)

    @optimised
    def answers(H):
        score = jax.value_and_grad(lambda H: solver.log_likelihood(problem(H)))(H)
        return *score, solver.marginals(problem(H))[1].smoothed()

    value, gradient, (mean, variance) = answers(H)
    # The covariance of the states at two times is Φ(t)·Φ(s)⁻¹·P₀, built here step by step.
    steps, states = discretise(sde.F, 0 * sde.F, np.diff(t))[0], np.zeros((300, 300, 3, 3))
    states[range(300), range(300)] = sde.P0
    for i in range(1, 300):
        states[i, :i] = steps[i - 1] @ states[i - 1, :i]
        states[:i, i] = states[i, :i].swapaxes(1, 2)
    K = np.einsum("ia,ijab,jb->ij", H, states, H)
    inverse = np.linalg.inv(K + 0.1 * np.eye(300))
    alpha = inverse @ y
    assert_close(value, -0.5 * (y @ alpha - np.linalg.slogdet(inverse / (2 * np.pi))[1]))
    assert_close(gradient, np.einsum("ij,ijab,jb->ia", np.outer(alpha, alpha) - inverse, states, H))
    assert_close(mean[:300], K @ alpha)
    assert_close(variance[:300], np.diag(K - K @ inverse @ K))
