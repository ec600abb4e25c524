"""The block filter gives the dense answers, and stands aside where it would lose digits."""

import re

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp.fast import plan
from jaxssgp.solvers import costs

from ..cases import KERNELS, SOLVERS, awkward_series
from ..dense import Dense, assert_close
from ..dense_rows import DenseRows

T, Y, YERR = awkward_series(90)
WIDE = k.Matern52(2.0) + k.Periodic(1.3, 1.5, harmonics=3) * k.Matern32(9.0)


@pytest.fixture
def however_small(monkeypatch, tuned):
    monkeypatch.setattr(plan, "_WORK_OF_BLOCKS", -np.inf)
    monkeypatch.setattr(plan, "_LEAST_WORK_FOR_BLOCKS_BESIDE_PLAIN", 1)


@pytest.mark.parametrize(
    ("name", "solver"),
    [("own kernels", "sequential"), ("nested", "sequential"), ("carma", "parallel")],
)
def test_value_and_gradient(name, solver, however_small, no_way_back):
    kernel = KERNELS[name] + k.Wiener(0.3, 0.6, integrations=1)
    gp = ssgp.GaussianProcess(kernel, 0.1, 0.3, solver=SOLVERS[solver])
    assert gp.explain(T, Y, YERR).method == "blocks"
    dense = Dense(gp, T, Y, YERR)
    value, gradient = jax.jit(jax.value_and_grad(lambda gp: gp.log_likelihood(T, Y, YERR)))(gp)
    assert_close(value, dense.log_likelihood)
    assert_close(ravel_pytree(gradient.kernel)[0], ravel_pytree(dense.kernel_gradient())[0])
    assert_close(gradient.noise_variance, np.trace(dense.slope))
    assert_close(gradient.mean, dense.alpha.sum())


def test_inputs(however_small, no_way_back):
    inputs = {"x": np.cos(T), "band": np.where(np.arange(90) % 3, "a", "b")}
    kernel = k.Groups("band", "ab", [0.3, 0.2]) * k.Matern32(1.0) + k.Regression(["x"])
    gp = ssgp.GaussianProcess(kernel, 0.1)
    assert gp.explain(T, Y, inputs=inputs).method == "blocks"

    def both(score):
        return ravel_pytree(jax.jit(jax.value_and_grad(score))(gp))[0]

    assert_close(
        both(lambda gp: gp.log_likelihood(T, Y, inputs=inputs)),
        both(lambda gp: DenseRows(gp, T, Y, None, inputs).log_likelihood),
    )


@pytest.mark.parametrize("noise", [1.0, 1e-3, 1e-6, 1e-9, 1e-13])
@pytest.mark.parametrize("vagueness", [1.0, 1e5, 1e12])
def test_it_is_as_accurate_as_the_plain_filter(noise, vagueness, monkeypatch, tuned):
    t = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.2, 200))
    gp = ssgp.GaussianProcess(WIDE + k.Wiener(0.1, vagueness, integrations=1), noise)
    y = np.sin(t) + noise**0.5 * np.random.default_rng(1).normal(size=200)

    def answers():
        prediction = gp.condition(t, y).predict(t[::20] + 0.01)
        return gp.explain(t, y).method, gp.log_likelihood(t, y), prediction

    method, value, prediction = answers()
    monkeypatch.setattr(costs, "repays", lambda *_: False)
    other, expected, by_rows = answers()
    assert (method, other) == ("blocks", "plain")
    assert_close(value, expected)
    assert_close(prediction.mean, by_rows.mean)
    np.testing.assert_allclose(prediction.variance, by_rows.variance, rtol=1e-6)


def test_explain_compiles_nothing_and_gives_its_reasons(compilations, tuned):
    wide = ssgp.GaussianProcess(WIDE, 0.1)
    narrow = ssgp.GaussianProcess(k.Matern32(1.0), 0.1)
    counts = ssgp.LatentGaussianProcess(WIDE, ssgp.likelihoods.Poisson())
    compilations.clear()
    found = wide.explain(T, Y), narrow.explain(T, Y), counts.explain(T, np.ones(90))
    assert not compilations
    assert [(x.method, x.state_dim) for x in found] == [("blocks", 19), ("rows", 2), ("rows", 19)]
    assert re.search('"blocks" is ruled out: .* is 8, and it pays from 2,100', repr(found[1]))
    assert "If it would lose digits" in repr(found[0])


def test_costly_transitions_go_by_rows(tuned):
    for kernel in sum(k.SHO(1.0 + i, 3.0) for i in range(14)), WIDE + k.SquaredExponential(9.0):
        assert ssgp.GaussianProcess(kernel, 0.1).explain(T, Y).method == "rows"


def test_outputs_that_share_their_times_go_by_rows_for_longer(tuned):
    gp = ssgp.GaussianProcess(k.Groups("g", range(17)) * k.Matern32(1.0), 0.1)
    inputs = {"g": np.arange(90) % 17}
    found = (gp.explain(np.arange(90) // n, Y, inputs=inputs).method for n in (1, 17))
    assert list(found) == ["blocks", "rows"]
