"""A panel's rotation, and the filter over sites, give the dense answers or stand aside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp.fast import plan

from ..dense import assert_close
from ..dense_rows import DenseRows

SITES = np.array([[0.0, 0.0], [1.0, 0.3], [0.2, 1.5]])


def panel(count):
    """In the order that `melt` gives, and with one time wholly missing."""
    rng = np.random.default_rng(0)
    t, place = np.tile(np.cumsum(rng.uniform(0.1, 1, count)), 3), SITES.repeat(count, 0)
    y = np.where(t == t[4], np.nan, np.sin(t) + rng.standard_normal(len(t)))
    columns = {"band": np.repeat(list("abc"), count), "east": place[:, 0], "north": place[:, 1]}
    return t, y, np.repeat([0.1, 0.3, 0.2], count), columns | {"x": rng.standard_normal(len(t))}


T, Y, YERR, X = panel(10)


@pytest.fixture
def however_small(monkeypatch, tuned):
    monkeypatch.setattr(plan, "_LEAST_WORK_FOR_PANELS", 1)


def takes_it(gp, t=T, y=Y, yerr=None, inputs=X):
    return gp.explain(t, y, yerr, inputs=inputs).method == "panel"


def spatial(lengthscale=1.2):
    return k.Spatial(["east", "north"], SITES, lengthscale, 1.3)


def scores(gp, y=Y, yerr=YERR):
    def both(score):
        run = jax.jit(jax.value_and_grad(lambda p: score(gp.with_parameters(p))))
        return ravel_pytree(run(gp.parameters()))[0]

    return (
        both(lambda gp: gp.log_likelihood(T, y, yerr, inputs=X)),
        both(lambda gp: DenseRows(gp, T, y, yerr, X).log_likelihood),
    )


def test_value_and_gradient(however_small, no_way_back):
    groups = k.Groups("band", "abc", [0.3, 0.2, 0.4], [[1.0], [-0.5], [0.7]])
    kernel = 2.0 * ((k.Wiener(0.3, 0.5) + k.Matern32(1.0)) * groups) * spatial([1.2, 0.8])
    noise = ssgp.ByGroup("band", {"a": 0.1, "b": 0.02, "c": 0.5})
    gp = ssgp.GaussianProcess(kernel, noise, "x")
    assert takes_it(gp, yerr=YERR)
    assert_close(*scores(gp))


def test_hessian_and_vmap_in_both_precisions(however_small, no_way_back):
    def model(x):
        return ssgp.GaussianProcess(spatial(x) * k.Matern12(2.0), 0.1)

    def curvature(score):
        return jax.jit(jax.vmap(jax.hessian(score)))(np.array([0.7, 2.0]))

    assert_close(
        curvature(lambda x: model(x).log_likelihood(T, Y, inputs=X)),
        curvature(lambda x: DenseRows(model(x), T, Y, None, X).log_likelihood),
    )
    single = model(0.7).log_likelihood(T, jnp.asarray(Y, np.float32), inputs=X)
    assert single.dtype == np.float32
    assert_close(single, DenseRows(model(0.7), T, Y, None, X).log_likelihood, 1e-4)


def test_equal_eigenvalues_no_noise_and_hidden_gaps_go_row_by_row(however_small):
    def model(p):
        return ssgp.GaussianProcess(
            k.Groups("band", "abc", p[:3], p[3:6, None]) * k.Matern12(2.0), p[6]
        )

    found = jax.jit(jax.value_and_grad(lambda p, y: model(p).log_likelihood(T, y, inputs=X)))
    usual, gap = [0.3, 0.2, 0.4, 1, -0.5, 0.7, 0.1], np.where(np.arange(30) == 17, np.nan, Y)
    near = [[1, 1 + 10.0**-n, 2, 0, 0, 1, 0.1] for n in range(3, 17)]
    singular, exact = [0, 0, 0, *usual[3:]], [*usual[:6], 0]
    for y, cases in (Y, [usual, *near, singular, exact]), (gap, [usual]):
        dense = jax.jit(
            jax.value_and_grad(lambda p, y=y: DenseRows(model(p), T, y, None, X).log_likelihood)
        )
        for p in np.array(cases, float):
            assert_close(ravel_pytree(found(p, y))[0], ravel_pytree(dense(p))[0])
    assert np.isnan(ravel_pytree(found(np.array([-0.01, *usual[1:]]), Y))[0]).all()


def test_where_it_applies(however_small):
    kernel = spatial() * k.Matern32(1.0)
    gp = ssgp.GaussianProcess(kernel, 0.1)
    assert takes_it(gp) and takes_it(gp, yerr=YERR)
    assert not takes_it(gp, yerr=T)
    assert not takes_it(gp, y=np.where(np.arange(30) == 17, np.nan, Y))
    assert not takes_it(gp, t=T + 1e-9 * (np.arange(30) == 17))
    swapped = np.r_[:5, 15, 6:15, 5, 16:30]
    assert not takes_it(gp, inputs={name: column[swapped] for name, column in X.items()})
    for other in (
        ssgp.GaussianProcess(kernel + k.Matern12(1.0), 0.1),
        ssgp.GaussianProcess(k.Regression(["x", "east"]) * k.Matern32(1.0), 0.1),
        ssgp.GaussianProcess(spatial() * k.Weighted(k.Matern32(1.0), "east"), 0.1),
        ssgp.GaussianProcess(kernel, ssgp.ByRow(lambda t: t)),
        ssgp.GaussianProcess(kernel, 0.1, lag="east"),
        ssgp.GaussianProcess(kernel, 0.1, duration=0.05),
        ssgp.LatentGaussianProcess(kernel, ssgp.likelihoods.StudentT(4.0, 1.0)),
    ):
        assert not takes_it(other)


def scattered():
    """With values missing, rows absent, one repeated, and a missing row that has no inputs."""
    rows = np.r_[0:3, 4:12, 7, 7, 15:29]
    y = np.where(
        np.isin(np.arange(len(rows)), [1, 20]), np.nan, Y[rows] + 0.1 * np.cos(rows.cumsum())
    )
    inputs = {name: column[rows] for name, column in X.items()}
    inputs["east"][1] = np.nan
    return T[rows], y, 0.1 + 0.01 * np.arange(len(rows)), inputs


GROUPS = k.Groups("band", "abcd", [0.3, 0.2, 0.4, 1.0], [[1.0], [-0.5], [0.7], [0.1]])


@pytest.mark.parametrize(
    "kernel",
    [
        spatial([1.2, 0.8]) * k.Matern32(1.0, 0.7),
        2.0 * (k.Wiener(0.3, 0.5) + k.Cosine(2.0, 0.4)) * GROUPS,
        GROUPS * spatial() * (k.Matern52(1.0) + k.Matern12(3.0, 0.2)),
    ],
    ids=["sites", "labels and a sum", "both, with four states"],
)
def test_rows_scattered_over_sites(kernel, however_small, no_way_back):
    t, y, yerr, inputs = scattered()
    gp = ssgp.GaussianProcess(kernel, ssgp.ByGroup("band", {"a": 0.1, "b": 0.02, "c": 0.5}), "x")
    assert gp.explain(t, y, yerr, inputs=inputs).method == "sites"

    def both(score):
        run = jax.value_and_grad(lambda p, y: score(gp.with_parameters(p), y), (0, 1))
        return np.nan_to_num(ravel_pytree(jax.jit(run)(gp.parameters(), y))[0])

    seen = ~np.isnan(y)
    kept = {name: column[seen] for name, column in inputs.items()}
    dense = DenseRows(gp, t[seen], y[seen], yerr[seen], kept).log_likelihood
    assert_close(gp.log_likelihood(t, y, yerr, inputs=inputs), dense)
    found = both(lambda gp, y: gp.log_likelihood(t, y, yerr, inputs=inputs))
    expected = jax.grad(
        lambda p: (
            DenseRows(gp.with_parameters(p), t[seen], y[seen], yerr[seen], kept).log_likelihood
        )
    )
    assert_close(found[1 : -len(y)], ravel_pytree(jax.jit(expected)(gp.parameters()))[0])
    direction = 1e-5 * np.sin(np.arange(len(y)))
    ends = [gp.log_likelihood(t, y + x, yerr, inputs=inputs) for x in (direction, -direction)]
    assert_close(found[-len(y) :] @ direction, (ends[0] - ends[1]) / 2, 1e-6)


def test_sites_under_hessian_and_vmap_and_where_they_give_way(however_small):
    t, y, _, inputs = scattered()
    y[11:13] = np.nan

    def model(p):
        return ssgp.GaussianProcess(spatial(p[0]) * k.Matern12(2.0), p[1])

    inputs["east"][1] = 0
    assert model([1.0, 0.1]).explain(t, y, inputs=inputs).method == "sites"
    scores = (
        lambda p: model(p).log_likelihood(t, y, inputs=inputs),
        lambda p: DenseRows(model(p), t, y, None, inputs).log_likelihood,
    )
    cases = np.array([[0.7, 0.1], [2.0, 1e-3], [0.7, 1e-12], [0.7, 0.0]])
    assert_close(*(jax.jit(jax.vmap(jax.hessian(x)))(cases[:2]) for x in scores))
    found, expected = (jax.jit(jax.value_and_grad(x)) for x in scores)
    for p in cases:
        assert_close(ravel_pytree(found(p))[0], ravel_pytree(expected(p))[0])
    single = model(cases[0]).log_likelihood(t, jnp.asarray(y, np.float32), inputs=inputs)
    assert_close(single, expected(cases[0])[0], 1e-4)


def test_only_a_long_panel_repays_it(tuned):
    gp = ssgp.GaussianProcess(spatial() * k.Matern32(1.0), 0.1)
    assert [takes_it(gp, *panel(count)) for count in (87_381, 87_382)] == [False, True]
