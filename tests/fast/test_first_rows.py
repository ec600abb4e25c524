"""A vague or flat start that the plain filter hands to a tuned path, against 100 digits."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp.fast import plan

from ..dense import Dense, assert_close
from ..kalman.test_vague_starts import FLAT, Exact, T, X, Y, model


@pytest.fixture(autouse=True)
def few_first_rows(monkeypatch):
    monkeypatch.setattr(plan, "_FIRST_ROWS", 14)


@pytest.fixture
def blocks(monkeypatch):
    monkeypatch.setattr(plan, "_WORK_OF_BLOCKS", -np.inf)
    monkeypatch.setattr(plan, "_LEAST_WORK_FOR_BLOCKS_BESIDE_PLAIN", 1)


def test_a_flat_start_by_rows(no_way_back):
    gp, exact = model(np.inf), Exact(FLAT)
    assert gp.explain(T, Y, inputs={"x": X}).method == "rows"
    assert_close(gp.log_likelihood(T, Y, inputs={"x": X}), exact.value, 1e-10)
    in_y = jax.jit(jax.grad(lambda y: gp.log_likelihood(T, y, inputs={"x": X})))(Y)
    assert_close(in_y[~np.isnan(Y)], -exact.alpha)


def test_one_program_of_blocks_takes_any_start(blocks, no_way_back):
    score = jax.jit(jax.value_and_grad(lambda gp: gp.log_likelihood(T, Y, inputs={"x": X})))
    for given, variance in (1.0, 1.0), (1e10, 1e10), (np.inf, FLAT):
        (value, gradient), exact = score(model(given)), Exact(variance)
        assert_close(value, exact.value, 1e-10)
        assert_close(gradient.noise_variance, exact.in_noise)
        assert np.isfinite(ravel_pytree(gradient)[0]).all()


def test_a_start_that_is_known_exactly(blocks, no_way_back):
    gp = ssgp.GaussianProcess(k.Wiener(0.3, 0.0, integrations=1) + k.Matern32(2.0), 0.1)
    y = np.sin(T)
    gradient = jax.jit(jax.grad(lambda gp: gp.log_likelihood(T, y)))(gp)
    expected = Dense(gp, T, y).kernel_gradient()
    assert_close(ravel_pytree(gradient.kernel)[0], ravel_pytree(expected)[0], 1e-7)


@pytest.mark.parametrize("missing", [12, 14, 40])
def test_first_rows_that_do_not_determine_the_start(missing, tuned):
    gp, y = model(np.inf), np.where(np.arange(40) < missing, np.nan, Y)
    found = gp.log_likelihood(T, y, inputs={"x": X})
    expected = gp.filter(T, y, inputs={"x": X}).log_likelihood
    assert np.isclose(found, expected, rtol=1e-10, atol=0) and np.isfinite(found) == (missing < 40)


@pytest.mark.parametrize("method", ["rows", "blocks"])
def test_first_rows_that_hardly_determine_a_coefficient(method, request, tuned):
    if method == "blocks":
        request.getfixturevalue("blocks")
    gp = ssgp.GaussianProcess(k.Matern12(10.0) + k.Regression("x", np.inf), 0.1)
    assert gp.explain(T, Y, inputs={"x": X}).method == method
    score = jax.jit(lambda x: gp.log_likelihood(T, Y, inputs={"x": x}))
    for scale in 10.0 ** -np.array([1, 3, 4, 5, 8, 12, 20, 80]):
        x = X * np.where(np.arange(40) < 20, scale, 1)
        assert_close(score(x), gp.filter(T, Y, inputs={"x": x}).log_likelihood, 1e-10)
