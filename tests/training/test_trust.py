"""A fit that says "converged" is at an optimum, and one that is not says so."""

import functools
import itertools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxssgp as ssgp
from jaxssgp import kernels, likelihoods

from ..cases import Relaxation, benchmark_series
from ..dense import Dense, assert_close

YEARS, FLOW = ssgp.datasets.nile()
NILE_MAXIMUM = -637.6356
"""From SciPy's L-BFGS-B on the dense likelihood."""


def matern(lengthscale=1.0, variance=1.0, noise=0.1, mean=0.0):
    return ssgp.GaussianProcess(kernels.Matern32(lengthscale, variance), noise, mean)


@pytest.mark.parametrize("unit", [1, 365.25, 31_557_600])
def test_round_number_starts_on_the_nile(unit):
    for start in itertools.product([0.01, 1, 100], [1e-3, 1, 1e4], [1e-3, 0.1, 1e4]):
        result = ssgp.fit(matern(*start), YEARS * unit, FLOW)
        assert result.converged
        assert result.log_likelihood == pytest.approx(NILE_MAXIMUM, abs=1e-3), start


@pytest.mark.parametrize("shared", [True, False], ids=["one process", "one for each"])
def test_outputs_in_any_units_of_which_one_has_few_rows(shared):
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 100, 150))
    output = rng.permutation([*rng.integers(0, 2, 147), 2, 2, 2])
    y = 3 + np.sin(t / 7) * np.array([1, -1, 0.7])[output] + 0.1 * rng.standard_normal(150)

    def each(values):
        return ssgp.ByGroup("output", dict(enumerate(values)))

    def best(units):
        if shared:
            weights = units[:, None] * [[0.5], [0.4], [0.3]]
            groups = kernels.Groups("output", range(3), units**2 / 2, weights)
            kernel, fixed = groups * kernels.Matern12(10.0), ["matern12.variance"]
        else:
            terms = (kernels.Matern12(10.0, unit**2) for unit in units)
            kernel, fixed = sum(map(kernels.Weighted, terms, map(each, np.eye(3)))), ["*.weight.*"]
        gp = ssgp.GaussianProcess(kernel, each(units**2 / 10), each(0 * units))
        result = ssgp.fit(gp, t, y * units[output], inputs={"output": output}, fixed=fixed)
        return float(result.log_likelihood) + np.log(units[output]).sum()

    assert best(np.array([1e8, 1e4, 1e-4])) == pytest.approx(best(np.ones(3)), abs=0.01)


def test_the_same_under_jit_and_vmap():
    run = jax.jit(jax.vmap(lambda t, x: ssgp.fit(matern(x), t, FLOW)))
    results = run(np.stack([YEARS, YEARS[::-1] * 365.25]), jnp.array([1.0, 0.01]))
    assert results.converged.all()
    assert_close(results.log_likelihood, np.full(2, NILE_MAXIMUM), 1e-6)


def test_a_kernel_of_ones_own_and_an_optimizer_of_ones_own():
    own = ssgp.GaussianProcess(Relaxation(1e3, 100.0), 1e4, 900.0)
    best = ssgp.fit(ssgp.GaussianProcess(kernels.Matern12(3.0, 1e4), 1e4, 900.0), YEARS, FLOW)
    assert_close(ssgp.fit(own, YEARS, FLOW).log_likelihood, best.log_likelihood, 1e-6)
    start = ssgp.GaussianProcess(kernels.Matern12(1e-3, 1e4), 1e4, 900.0)
    found = ssgp.fit(start, YEARS, FLOW, optimizer=optax.lbfgs())
    assert_close(found.log_likelihood, best.log_likelihood, 1e-6)


class Dip(eqx.Module):
    centre: jax.Array
    depth: jax.Array
    width: jax.Array

    def __call__(self, t):
        return -self.depth * jnp.exp(-0.5 * ((t - self.centre) / self.width) ** 2)


def test_a_narrow_dip_in_the_mean():
    t, rng = np.linspace(0, 27, 2000), np.random.default_rng(0)
    for centre in np.linspace(3.1, 24.3, 6):
        y = Dip(centre, 0.01, 0.025)(t) + 2e-3 * np.sin(t) + 5e-4 * rng.standard_normal(2000)
        start = Dip(*map(jnp.asarray, (centre + 0.005, 0.012, 0.03)))
        result = ssgp.fit(matern(2.0, 4e-6, 2.5e-7, start), t, y)
        assert result.converged
        found = result.model.mean
        assert_close(
            [found.centre - centre + 0.025, found.depth * 2.5, abs(found.width)],
            np.full(3, 0.025),
            0.15,
        )


@pytest.mark.parametrize("y", [np.zeros(30), np.full(30, 7.0), np.array([3.0])])
def test_no_maximum(y):
    t, model = np.arange(len(y), dtype=float), matern()
    for _ in range(2):
        with pytest.warns(UserWarning, match="no maximum"):
            result = ssgp.fit(model, t, y)
        model = result.model
        assert not result.converged
        prediction = model.condition(t, y).predict([0.0, 0.5])
        assert_close(prediction.mean, np.full(2, y[0]), 1e-3, 1.0)
        assert np.all(prediction.variance >= 0)


def test_a_python_float_put_in_by_tree_at():
    model = eqx.tree_at(lambda gp: gp.kernel.lengthscale, matern(1.0, 1e4, 1e4, 900.0), 2.0)
    assert ssgp.fit(model, YEARS, FLOW).model.kernel.lengthscale == pytest.approx(4.063, abs=1e-2)


class Wave(eqx.Module):
    omega: float

    def __call__(self, t):
        return jnp.sin(self.omega * t)


@pytest.mark.parametrize(
    "mean", [Wave(0.2), functools.partial(lambda p, t: p["a"] * t, {"a": 0.2})]
)
def test_numbers_in_a_mean_that_are_not_fitted(mean):
    t, y = benchmark_series(50)
    with pytest.warns(UserWarning, match=r"not fitted: .*0\.2.*equinox\.Module"):
        result = ssgp.fit(matern(mean=mean), t, y)
    assert result.model.mean(1.0) == mean(1.0)


def test_a_frozen_parameter_does_not_hold_back_convergence():
    t, y = benchmark_series(80)
    labels = lambda free: {name: name == "mean" for name in free}  # noqa: E731
    optimizer = optax.multi_transform({True: optax.set_to_zero(), False: optax.adam(0.1)}, labels)
    result = ssgp.fit(matern(mean=3.0), t, y, optimizer=optimizer)
    best = optimize.minimize(
        lambda x: -Dense(matern(*np.exp(x), 3.0), t, y).log_likelihood, np.zeros(3)
    )
    assert result.converged
    assert result.model.mean == 3
    assert_close(result.log_likelihood, -best.fun, 1e-6)
    with pytest.raises(TypeError, match="cannot take optax.lookahead"):
        ssgp.fit(matern(), t, y, optimizer=optax.lookahead(optax.sgd(0.1), 5, 0.5))


def test_separable_outcomes_under_laplace():
    model = ssgp.LatentGaussianProcess(kernels.Matern32(5.0), likelihoods.Bernoulli())
    with warnings.catch_warnings(record=True, action="always") as caught:
        ssgp.fit(model, np.arange(60), np.arange(60) >= 30)
    assert any("Variational" in str(warning.message) for warning in caught)


class Rotation(kernels.Derived):
    period: jax.Array = ssgp.field("positive")
    variance: jax.Array = ssgp.field("positive")

    def build(self):
        return kernels.SHO(self.period, 3.0, self.variance) + kernels.SHO(
            self.period / 2, 2.0, self.variance / 2
        )


def test_tied_parameters():
    t, y = benchmark_series(80)
    result = ssgp.fit(ssgp.GaussianProcess(Rotation(5.0, 1.0), 0.1), t, y)
    assert list(result.model.parameters()) == [
        "rotation.period",
        "rotation.variance",
        "noise_variance",
    ]

    def objective(x):
        return -Dense(
            ssgp.GaussianProcess(Rotation(*np.exp(x[:2])).build(), np.exp(x[2])), t, y
        ).log_likelihood

    polished = optimize.minimize(objective, np.log(list(result.model.parameters().values())))
    assert_close(result.log_likelihood, -polished.fun, 1e-6)


def test_the_standard_error_of_a_sharp_period():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 2000, 600))
    y = np.sin(2 * np.pi * t) + 0.3 * rng.standard_normal(600)
    gp = ssgp.GaussianProcess(ssgp.kernels.SHO(1.0, 1e5, 0.5), 0.09)
    result = ssgp.fit(gp, t, y, fixed=["sho.quality", "sho.variance", "noise_variance"])
    period = result.model.kernel.period
    below, at, above = (
        Dense(gp.with_parameters({"sho.period": period + step}), t, y).log_likelihood
        for step in (-1e-6, 0, 1e-6)
    )
    assert_close(
        result.standard_errors()["sho.period"], 1e-6 / np.sqrt(2 * at - below - above), 1e-3
    )


def test_a_traced_fit_keeps_rows_that_a_lag_moves_behind_missing_ones():
    rng = np.random.default_rng(0)
    t = np.arange(400.0)
    lags = 200.5 * (rng.uniform(size=400) < 0.85)
    y = np.where(t < 230, np.sin((t - lags) / 9) + 0.3 * rng.standard_normal(400), np.nan)
    gp = ssgp.GaussianProcess(ssgp.kernels.Matern12(6.0), 0.1, lag="lag")
    result = jax.jit(lambda y: ssgp.fit(gp, t, y, inputs={"lag": lags}))(y)
    assert_close(result.log_likelihood, Dense(result.model, t - lags, y).log_likelihood)
