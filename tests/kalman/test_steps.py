"""The steps and the associative scan, against the textbook's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxssgp._linalg.solve import semidefinite_root
from jaxssgp.kalman import steps
from jaxssgp.kalman.associative import prefixes

from ..dense import assert_close

M = np.random.default_rng(0).standard_normal((3, 3))


def test_an_update_and_its_message():
    m, P, h = M[0], M @ M.T, M[1]
    observation = steps.Observation(*jnp.array([0.7, 0.2, 0.0]))
    after, innovation = steps.update(steps.Belief(m[:, None], P), h, observation)
    covariance, S = np.linalg.inv(np.linalg.inv(P) + np.outer(h, h) / 0.2), h @ P @ h + 0.2
    assert_close(after.covariance, covariance, 1e-12)
    assert_close(after.mean[:, 0], m + covariance @ h * (0.7 - h @ m) / 0.2, 1e-12)
    empty = steps.Message(np.zeros((3, 1)), np.zeros((3, 3)))
    r, N = steps.update_backward(empty, h, observation, innovation)
    assert_close(r[:, 0], h * (0.7 - h @ m) / S, 1e-12)
    assert_close(N, np.outer(h, h) / S, 1e-12)


def test_the_root_of_a_singular_covariance():
    singular = np.outer(M[0], M[0])
    for root in jax.jit(semidefinite_root)(singular), semidefinite_root(singular):
        assert_close(root @ root.T, singular, 1e-12)
    assert np.isfinite(jax.grad(lambda x: semidefinite_root(x).sum())(singular)).all()


@pytest.mark.parametrize("length", [1, 2, 16, 17, 33, 64, 65, 257, 1000])
def test_every_prefix_of_a_rule_that_does_not_commute(length):
    rotations = np.linalg.qr(np.random.default_rng(length).normal(size=(length, 3, 3)))[0]
    expected = [rotations[0]]
    for rotation in rotations[1:]:
        expected.append(expected[-1] @ rotation)
    found = jax.jit(prefixes, static_argnums=0)(jnp.matmul, rotations)
    np.testing.assert_allclose(found, expected, atol=1e-12)
