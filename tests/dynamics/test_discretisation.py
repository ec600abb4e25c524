"""Discretisation and the special functions, against the textbook's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxssgp.dynamics.discretisation import TaylorSeries
from jaxssgp.dynamics.special import incomplete_gammas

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
