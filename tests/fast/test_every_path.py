"""Seeded sums and products of every kernel: each solver and tuned path against a dense process."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp.fast import plan

from ..cases import KERNELS, SOLVERS
from ..dense import Dense, assert_close, assert_predicts

UNDRIVEN = ["constant", "cosine", "periodic"]
# `Dense` differentiates a covariance matrix entry by entry, which `test_contract` allows for.
ATOMS = [name for name in KERNELS if name not in ("linear sde", "equal blocks", "nested")]


def drawn(seed):
    """A sum with a product and a term that no noise drives. The seeds 0 to 5 use every kernel."""
    rng = np.random.default_rng(seed)
    terms = [KERNELS[name] for name in np.random.default_rng(0).permutation(ATOMS)[seed % 6 :: 6]]
    smallest = int(np.argmin([term.state_dim for term in terms]))
    terms[smallest] = terms[smallest] * k.Cosine(rng.uniform(1, 3))
    return sum(terms) + rng.uniform(0.5, 2) * KERNELS[UNDRIVEN[seed % 3]]


def series(count=100, seed=4):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, count / 10, count))
    return t, np.sin(2.1 * t) + 0.25 * rng.standard_normal(count)


def assert_is_dense(gp, t, y):
    dense, queries = Dense(gp, t, y), t[::9] + 0.02
    value, gradient = jax.jit(jax.value_and_grad(lambda gp: gp.log_likelihood(t, y)))(gp)
    assert_close(value, dense.log_likelihood)
    assert_close(ravel_pytree(gradient.kernel)[0], ravel_pytree(dense.kernel_gradient())[0], 1e-7)
    assert_predicts(gp.condition(t, y).predict(queries), dense.predict(queries), 1e-7)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("solver", SOLVERS)
def test_drawn_kernels(seed, solver, monkeypatch, no_way_back):
    monkeypatch.setattr(plan, "_WORK_OF_BLOCKS", -np.inf if seed % 2 else np.inf)
    monkeypatch.setattr(plan, "_LEAST_WORK_FOR_BLOCKS_BESIDE_PLAIN", 1)
    t, y = series()
    t = np.round(t * 16) / 16  # With few distinct lags, the dense answer is quick.
    assert_is_dense(ssgp.GaussianProcess(drawn(seed), 0.05, solver=SOLVERS[solver]), t, y)


@pytest.mark.parametrize(
    "kernel",
    [
        k.Matern52(1.1) + k.Cosine(3.0),
        k.Matern32(1.1) + k.Cosine(3.0),
        k.Matern32(1.1) + k.Periodic(3.0, 2.0, harmonics=2),
    ],
    ids=["matern52 + cosine", "matern32 + cosine", "matern32 + periodic"],
)
def test_lanes_of_blocks_with_a_term_that_no_noise_drives(kernel, no_way_back):
    gp, (t, y) = ssgp.GaussianProcess(kernel, 0.05, solver=SOLVERS["parallel"]), series(300)
    assert gp.explain(t, y).method == "blocks"
    assert_is_dense(gp, t, y)
