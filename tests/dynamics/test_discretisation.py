"""Discretisation and the special functions, against the textbook's formulas."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from scipy import special

from jaxssgp.dynamics.discretisation import TaylorSeries
from jaxssgp.dynamics.special import incomplete_gammas
from jaxssgp.kernels.oscillators import OscillatorSubsystem

from ..dense import assert_close, discretise

M = np.random.default_rng(0).standard_normal((3, 3))


def test_discretisation_over_any_step():
    F, diffusion, dt = M - 3 * np.eye(3), M @ M.T, np.array([1e-7, 0.3, 50.0])
    found = jax.jit(lambda dt: jax.vmap(TaylorSeries.of(jnp.array(F), jnp.array(diffusion)))(dt))(
        dt
    )
    for ours, theirs in zip(found[1], discretise(F, diffusion, dt)[1], strict=True):
        assert_close(ours, theirs, 1e-10)


def test_incomplete_gammas_keep_their_digits():
    z = np.geomspace(1e-12, 50, 30)
    found = jax.jit(lambda z: incomplete_gammas(5, z, jnp.exp(-z)))(z)
    np.testing.assert_allclose(found, special.gammainc(np.arange(1, 6)[:, None], z), rtol=1e-12)


def test_an_oscillators_slopes_at_any_damping():
    """Against differences of the matrix exponential, in 60 digits."""

    def exact(x, a):
        A = mpmath.expm(mpmath.matrix([[0, 1], [-1, -2 * a]]) * x)
        Q = (mpmath.eye(2) - A * A.T) / (4 * a)
        return mpmath.matrix([*A, *Q])

    def ours(logs):
        x, a = jnp.exp(logs)
        one = jnp.ones(())
        pair = OscillatorSubsystem(one / (2 * np.pi), a, one, one, one).transition(x)
        return jnp.ravel(jnp.array(pair))

    slopes = jax.jit(jax.jacrev(ours))
    with mpmath.workdps(60):
        h = mpmath.mpf(10) ** -25
        for a in 1e-4, 0.3, 1 - 1e-9, 1.0, 1.001, 3.0, 1e3:
            for x in 1e-3, 0.2, 0.6, 7.0, 300.0:
                moved = exact(x * (1 + h), mpmath.mpf(a)), exact(mpmath.mpf(x), a * (1 + h))
                here = exact(mpmath.mpf(x), mpmath.mpf(a))
                expected = np.array([[*((each - here) / h)] for each in moved], float).T
                size = np.abs(np.array([*here], float))[:, None] + np.abs(expected)
                assert (np.abs(slopes(np.log([x, a])) - expected) <= 1e-8 * size + 1e-15).all(), (
                    a,
                    x,
                )
