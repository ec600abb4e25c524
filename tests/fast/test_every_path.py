"""Seeded sums and products of every kernel: each driver and tuned path against a dense process."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp.fast import plan
from jaxssgp.models.evaluation import evaluate_model
from jaxssgp.models.reading import read_data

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


def assert_has_gradient(gradient, dense):
    assert_close(ravel_pytree(gradient.kernel)[0], ravel_pytree(dense.kernel_gradient())[0], 1e-7)
    assert_close(gradient.noise_variance, np.trace(dense.slope))


def assert_is_dense(gp, t, y):
    dense, queries = Dense(gp, t, y), t[::9] + 0.02
    value, gradient = jax.jit(jax.value_and_grad(lambda gp: gp.log_likelihood(t, y)))(gp)
    assert_close(value, dense.log_likelihood)
    assert_has_gradient(gradient, dense)
    assert_predicts(gp.condition(t, y).predict(queries), dense.predict(queries), 1e-7)


def on_a_grid():
    """With few distinct lags, the dense answer is quick."""
    t, y = series(70)
    return np.round(t * 16) / 16, y


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_plain_filter(seed, solver):
    t, y = on_a_grid()
    gp, queries = ssgp.GaussianProcess(drawn(seed), 0.05, solver=SOLVERS[solver]), t[::9] + 0.02
    dense, posterior = Dense(gp, t, y), gp.condition(t, y)
    assert gp.explain(t, y).method == "plain"
    assert_close(posterior.log_likelihood, dense.log_likelihood)
    assert_predicts(posterior.predict(queries), dense.predict(queries), 1e-7)
    data = read_data(gp, t, y, None, None, "likelihood")
    _, slopes = gp._observation_model().on_host(
        data.table, data.plans("likelihood")[1][0], slopes=True
    )

    def linearised(gp):
        return gp._observation_model().linearised(evaluate_model(gp, data.table), slopes)

    assert_has_gradient(jax.jit(jax.grad(linearised))(gp), dense)


@pytest.mark.parametrize(
    ("seed", "solver", "method"),
    [
        (0, "sequential", "rows"),
        (1, "sequential", "blocks"),
        (2, "parallel", "blocks"),
        (3, "parallel", "rows"),
        (4, "sequential", "blocks"),
        (5, "parallel", "blocks"),
    ],
)
def test_a_tuned_path(seed, solver, method, monkeypatch, no_way_back):
    monkeypatch.setattr(plan, "_WORK_OF_BLOCKS", -np.inf)
    monkeypatch.setattr(plan, "_LARGEST_SUBSYSTEM_IN_BLOCKS", 99 * (method == "blocks"))
    monkeypatch.setattr(plan, "_LEAST_WORK_FOR_BLOCKS_BESIDE_PLAIN", 1)
    t, y = on_a_grid()
    gp = ssgp.GaussianProcess(drawn(seed), 0.05, solver=SOLVERS[solver])
    assert gp.explain(t, y).method == method
    assert_is_dense(gp, t, y)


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


def test_spare_subsystems_change_nothing(no_way_back):
    """Three oscillators and seven constants are padded to four and eight."""
    kernel = sum(k.SHO(j, 2.0) for j in (1.0, 2.0, 3.0)) + sum(k.Constant(j) for j in range(1, 8))
    gp, (t, y) = ssgp.GaussianProcess(kernel, 0.05), on_a_grid()
    assert gp.explain(t, y).method == "rows"
    assert_is_dense(gp, t, y)
    later = t[-1] + np.arange(1, 4) / 4
    assert_predicts(gp.condition(t, y).predict(later), Dense(gp, t, y).predict(later), 1e-7)
