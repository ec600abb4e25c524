"""A concrete call takes a tuned path when the work repays compiling it, and not before."""

import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp.kalman import passes
from jaxssgp.solvers import costs
from jaxssgp.training import running

from ..cases import benchmark_series
from ..dense import assert_close

GP = ssgp.GaussianProcess(k.Matern12(1.0), 0.1)


@pytest.fixture
def plain_passes(monkeypatch):
    """A list that grows whenever the plain filter runs."""
    calls, forward = [], passes.forward
    monkeypatch.setattr(passes, "forward", lambda *x, **y: calls.append(0) or forward(*x, **y))
    return calls


def test_a_million_rows_are_fitted_on_a_tuned_path(plain_passes):
    t, y = benchmark_series(1_000_000)
    assert GP.explain(t, y).method == "rows"
    assert ssgp.fit(GP, t, y).converged
    assert not plain_passes


def test_a_short_fit_is_plain_and_a_loop_of_them_is_not(plain_passes):
    t, y = benchmark_series(500)
    explanation = GP.explain(t, y)
    assert explanation.method == "plain"
    assert "takes to compile" in repr(explanation)
    first = ssgp.fit(GP, t, y)
    assert len(plain_passes) >= first.steps
    for _ in range(30):
        plain_passes.clear()
        last = ssgp.fit(GP, t, y)
    assert not plain_passes
    assert GP.explain(t, y).method == "rows"
    assert last.steps == first.steps
    assert_close(last.log_likelihood, first.log_likelihood, 1e-12)


def test_a_fit_changes_path_on_the_way_and_takes_the_same_steps(plain_passes, monkeypatch):
    t, y = benchmark_series(500)
    plain = ssgp.fit(GP, t, y)
    plain_passes.clear()
    monkeypatch.setattr(costs, "repays", lambda *_: len(plain_passes) >= 3)
    mixed = ssgp.fit(GP, t, y)
    assert 3 <= len(plain_passes) < mixed.steps
    np.testing.assert_allclose(mixed.history, plain.history, rtol=1e-9)


def test_the_host_drives_long_steps_and_takes_those_of_the_compiled_loop(
    tuned, plain_passes, monkeypatch
):
    t, y = benchmark_series(500)
    looped = ssgp.fit(GP, t, y)
    monkeypatch.setattr(running, "_LONG_STEP", 0)
    monkeypatch.setattr(running, "_compiled_advance", None)
    driven = ssgp.fit(GP, t, y)
    np.testing.assert_allclose(driven.history, looped.history, rtol=1e-9)
    assert_close(*(list(x.standard_errors().values()) for x in (driven, looped)), 1e-6)
    assert not plain_passes


def test_a_fit_that_a_tuned_path_cannot_take_falls_back(tuned, plain_passes):
    t, y = benchmark_series(200)
    gp = ssgp.GaussianProcess(k.Wiener(0.1, 1e14) + k.Constant(1e14), 0.1)
    assert gp.explain(t, y).method == "rows"
    result = ssgp.fit(gp, t, y, fixed=["wiener.initial_variance", "constant.variance"])
    assert result.converged and plain_passes
    one = ssgp.GaussianProcess(
        k.Wiener(result.model.kernel.terms[0].diffusion, 2e14), result.model.noise_variance
    )
    assert_close(result.log_likelihood, one.log_likelihood(t, y))


def test_a_new_sum_of_known_terms_shares_the_filter(compilations):
    t, y = benchmark_series(300)
    terms = k.Matern32(1.0), k.Cosine(2.0, name="in_no_other_test"), k.Matern12(3.0)
    ssgp.GaussianProcess(sum(terms), 0.1).condition(t, y)
    compilations.clear()
    ssgp.GaussianProcess(terms[1] + terms[0], 0.1).condition(t, y)
    assert len(compilations) == 1
