"""The steps and the special functions, against the textbook's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxssgp._linalg.tiles import Vector
from jaxssgp.statespace import steps
from jaxssgp.statespace.discretisation import TaylorSeries
from jaxssgp.statespace.special import incomplete_gammas

from ..dense import assert_close, discretise

M = np.random.default_rng(0).standard_normal((3, 3))


def test_an_update_and_its_message():
    m, P, H, whole = M[0], M @ M.T, M[1], ((3,),)
    state, row = steps.Belief.split(jnp.array(m), jnp.array(P), whole), Vector((jnp.array(H),))
    observation = steps.Observation(*jnp.array([0.7, 0.2, 0.0]))
    after, innovation = steps.update(state, row, observation, refine=True)
    covariance, S = np.linalg.inv(np.linalg.inv(P) + np.outer(H, H) / 0.2), H @ P @ H + 0.2
    assert_close(after.covariance.dense(), covariance, 1e-12)
    assert_close(after.mean.dense(), m + covariance @ H * (0.7 - H @ m) / 0.2, 1e-12)
    (r, N), _ = steps.update_backward(steps.Message.empty(state), row, observation, innovation)
    assert_close(r.dense(), H * (0.7 - H @ m) / S, 1e-12)
    assert_close(N.dense(), np.outer(H, H) / S, 1e-12)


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
