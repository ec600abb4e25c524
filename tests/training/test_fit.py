import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS
from scipy import optimize

import jaxssgp as ssgp
from jaxssgp import kernels

from ..cases import Relaxation, benchmark_series
from ..dense import Dense, assert_close

T, Y = benchmark_series(150)
Y = Y + 2
GP = ssgp.GaussianProcess(kernels.Matern12(1.0), 0.5, 1.0)
NAMES = ["matern12.lengthscale", "matern12.variance", "noise_variance", "mean"]


def dense_objective(values):
    return -Dense(GP.with_parameters(dict(zip(NAMES, values, strict=True))), T, Y).log_likelihood


def values_of(model):
    return np.array(list(model.parameters().values()))


@pytest.fixture(scope="module")
def result():
    return ssgp.fit(GP, T, Y)


def test_finds_the_dense_maximum(result):
    best = optimize.minimize(lambda x: dense_objective(np.exp(x)), np.zeros(4), tol=1e-7)
    assert result.converged
    assert_close(result.log_likelihood, -best.fun)
    np.testing.assert_allclose(values_of(result.model), np.exp(best.x), rtol=1e-3)
    history, steps = np.asarray(result.history), int(result.steps)
    assert history.shape == (500,)
    assert np.isnan(history[steps:]).all()
    assert_close(history[[0, steps - 1]], [dense_objective(values_of(GP)), best.fun])
    assert "converged" in repr(result)
    assert all(name in repr(result) and name in repr(GP) for name in NAMES)


def test_standard_errors(result):
    x = values_of(result.model)
    steps, f = 1e-3 * np.diag(x), dense_objective
    hessian = [
        [
            (f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b)) / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    errors = result.standard_errors()
    assert list(errors) == NAMES
    np.testing.assert_allclose(
        list(errors.values()), np.diag(np.linalg.inv(hessian)) ** 0.5, rtol=1e-3
    )


def test_unidentified_parameters_are_named():
    result = ssgp.fit(ssgp.GaussianProcess(kernels.Matern12(1.0) * kernels.Constant(), 0.5), T, Y)
    with pytest.warns(
        UserWarning, match=r"not identified.*\['matern12.variance', 'constant.variance'\]"
    ):
        errors = result.standard_errors()
    assert np.isinf(errors["constant.variance"])
    assert 0 < errors["noise_variance"] < 0.1


def test_units_of_y_and_new_values_need_no_compilation(result, compilations):
    for size in (1e8, 1e-8):
        units = np.array([1, size**2, size**2, size])
        start = GP.with_parameters(dict(zip(NAMES, values_of(GP) * units, strict=True)))
        compilations.clear()
        scaled = ssgp.fit(start, T, size * Y)
        assert not compilations
        np.testing.assert_allclose(
            values_of(scaled.model) / units, values_of(result.model), rtol=1e-4
        )


def test_a_progress_bar_changes_nothing(result, capsys):
    watched = ssgp.fit(GP, T, Y, progress=True)
    assert "objective" in capsys.readouterr().err
    assert watched.steps == result.steps
    assert_close(values_of(watched.model), values_of(result.model))


def test_many_padded_series_in_float32():
    t, y = np.stack([T, T[::-1]]), np.stack([Y, -Y]).astype(np.float32)
    t[1, 100:] = y[1, 100:] = np.nan
    results = jax.jit(jax.vmap(lambda t, y: ssgp.fit(GP, t, y)))(t, y)
    assert results.converged.all()
    alone = [ssgp.fit(GP, *row).log_likelihood for row in zip(t, y.astype(float), strict=True)]
    assert_close(results.log_likelihood, alone, 1e-4)


def test_priors_bounds_fixed_and_zero():
    gp = ssgp.GaussianProcess(kernels.Matern12(1.0) + kernels.Constant(0.0), 0.5, 1.0)
    options = {
        "priors": {
            "*.lengthscale": dist.LogNormal(0.0, 0.1),
            "mean": lambda m: -(m**2),
            "c*": jnp.log,
        },
        "bounds": {"noise_variance": (0.2, 0.5), "mean": (None, 5.0), "c*": (1e-3, None)},
    }
    result = ssgp.fit(gp, T, Y, fixed=["matern12.var*"], **options)
    found = result.model.parameters()

    def objective(x):
        return (
            dense_objective([x[0], 1.0, 0.2, x[1]])
            + np.log(x[0]) ** 2 / 0.02
            + np.log(x[0])
            + x[1] ** 2
        )

    best = optimize.minimize(objective, [1.0, 1.0], bounds=[(0.1, 10), (None, 5)])
    assert (found["matern12.variance"], found["constant.variance"]) == (1, 0)
    assert 0.2 <= found["noise_variance"] < 0.2001
    np.testing.assert_allclose([found["matern12.lengthscale"], found["mean"]], best.x, rtol=1e-3)
    assert_close(result.log_likelihood, Dense(result.model, T, Y).log_likelihood)


def test_a_reckless_optimizer_never_ends_worse():
    with pytest.warns(UserWarning, match="not converged in max_steps=40"):
        result = ssgp.fit(GP, T, Y, optimizer=optax.sgd(1e3), max_steps=40)
    assert "max_steps" in result.reason and "NOT converged" in result._repr_html_()
    assert np.isfinite(result.history).all()
    assert result.log_likelihood >= GP.log_likelihood(T, Y) - 1e-9
    assert not result.converged
    assert "NOT converged" in repr(result)


def test_neural_mean_and_own_kernel():
    network = eqx.nn.MLP("scalar", "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    gp = ssgp.GaussianProcess(Relaxation(1.0, 0.5), 0.5, network)
    t, y = T / 5 - 1.5, Y - np.sin(T) + np.abs(T / 5 - 1.5)
    with pytest.warns(UserWarning, match="not converged"):
        result = ssgp.fit(gp, t, y, optimizer=optax.adam(0.05))
    assert "mean.layers.0.weight" in gp.parameters()
    assert np.abs(jax.vmap(result.model.mean)(t) - 2 - np.abs(t)).mean() < 0.1
    assert result.model.noise_variance + result.model.kernel.amplitude**2 == pytest.approx(
        0.09, rel=0.3
    )


def test_unconstrain():
    free, rebuild = ssgp.unconstrain(GP, fixed="*.variance", bounds={"mean": (0, 4)})
    assert sorted(free) == ["matern12.lengthscale", "mean", "noise_variance"]
    assert_close(free["noise_variance"], np.log(0.5))
    assert_close(values_of(rebuild(free)), values_of(GP), 1e-15)
    x, unravel = ravel_pytree(free)
    jacobian = jax.jacfwd(
        lambda x: jnp.stack([rebuild(unravel(x)).parameters()[name] for name in sorted(free)])
    )(x)
    assert_close(rebuild.log_jacobian(free), np.linalg.slogdet(jacobian)[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["matern12.lenghtscale"]}, "no parameter matches.*matern12.lengthscale"),
        ({"priors": {"x*": abs}}, "priors: no parameter"),
        ({"bounds": {"mean": (2, 3)}}, "outside its bounds"),
        ({"bounds": {"mean": (3, 0)}}, "low < high"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        ssgp.fit(GP, T, Y, **options)


def test_nuts_agrees_with_a_grid():
    def model():
        gp = GP.with_parameters({"noise_variance": numpyro.sample("noise", dist.Exponential(1.0))})
        numpyro.sample("y", ssgp.interop.numpyro_distribution(gp, T), obs=Y)

    chain = MCMC(NUTS(model), num_warmup=300, num_samples=1500, progress_bar=False)
    chain.run(jax.random.key(0))
    grid = np.linspace(0.001, 0.2, 200)
    weights = np.exp(100 - grid - np.array([dense_objective([1, 1, noise, 1]) for noise in grid]))
    mean = np.average(grid, weights=weights)
    std = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    draws = chain.get_samples()["noise"]
    assert abs(draws.mean() - mean) < 0.2 * std
    assert draws.std() == pytest.approx(std, rel=0.15)


class Proportional(eqx.Module):
    slope: jax.Array

    def __call__(self, t):
        return self.slope * jnp.log(t)


def test_an_own_mean_in_any_units_and_undefined_at_a_missing_row():
    t, y = np.append(0, T), np.append(np.nan, Y)
    design, found = np.log(T), []
    for size in (1.0, 1e7):
        gp = ssgp.GaussianProcess(
            kernels.Matern12(1.0, size**2), size**2, Proportional(jnp.asarray(0.0))
        )
        found.append(
            ssgp.fit(gp, t, size * y, fixed=["matern12.*", "noise*"]).model.mean.slope / size
        )
    weights = Dense(ssgp.GaussianProcess(kernels.Matern12(1.0), 1.0), T, Y).inverse @ design
    assert_close(found, np.full(2, weights @ Y / (weights @ design)), 1e-4)


def test_a_mean_that_starts_on_its_bound(result):
    start = GP.with_parameters({"matern12.variance": 1e12, "noise_variance": 5e11, "mean": 0.0})
    bounded = ssgp.fit(start, T, 1e6 * Y, bounds={"mean": (0, None)})
    assert_close(bounded.model.mean / 1e6, result.model.mean, 1e-3)


def test_a_period_at_the_limit_of_float32_does_not_stall_the_rest():
    t = np.sort(np.random.default_rng(0).uniform(0, 3000, 300))
    y = np.sin(2 * np.pi * t / 1.7) + 0.01 * np.random.default_rng(1).standard_normal(300)
    gp = ssgp.GaussianProcess(kernels.Cosine(1.70001, 0.1), 0.1)
    with jax.enable_x64(False):
        result = ssgp.fit(jax.tree.map(np.float32, gp), t, jnp.asarray(y))
    assert result.converged
    assert result.model.noise_variance == pytest.approx(1e-4, rel=0.2)
