"""A solver takes any H for each row, and is run here with the optimisations that users get."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxssgp import kernels
from jaxssgp.kernels.reading import dynamics_of
from jaxssgp.planning.plan import Plan
from jaxssgp.planning.sizes import Sizes
from jaxssgp.solvers import likelihood
from jaxssgp.solvers.parallel import ParallelSolver
from jaxssgp.solvers.process import Process
from jaxssgp.solvers.sequential import SequentialSolver
from jaxssgp.solvers.smoother import Smoother, at_rows

from ..cases import benchmark_series, optimised
from ..dense import assert_close, discretise, on_host

KERNEL = kernels.Matern32(1.0) + kernels.Matern12(2.0)


@pytest.mark.parametrize("kind", [SequentialSolver, ParallelSolver])
def test_a_random_observation_for_each_row(kind):
    t, y = benchmark_series(300)
    solver = kind(Plan("rows", kind is ParallelSolver, None), Sizes(cpu=True, batch=1))
    H, sde = np.random.default_rng(0).standard_normal((300, 3)), on_host(KERNEL.sde())

    def problem(H):
        dynamics = dynamics_of(KERNEL, float)
        rows = jax.vmap(dynamics.observation_from_textbook)(H)
        return Process(dynamics, None, jnp.diff(t, prepend=t[0]), rows).observed(jnp.array(y), 0.1)

    @optimised
    def answers(H):
        score = jax.value_and_grad(lambda H: likelihood.log_likelihood(solver, *problem(H)))(H)
        return *score, at_rows(solver, Smoother.run(solver, *problem(H))[0], careful=True)

    value, gradient, (mean, variance, _) = answers(H)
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
