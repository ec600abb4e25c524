"""No workaround changes an answer."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp._xla import batching, elementary, switches
from jaxssgp._xla.fingerprint import fingerprint
from jaxssgp._xla.tracing import is_tracing
from jaxssgp.kalman import smoothing

from ..cases import benchmark_series, optimised
from ..dense import Dense, assert_close, assert_predicts


def test_the_polynomial_cosine_and_sine():
    turns = np.linspace(-3, 3, 999)
    expected = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    assert_close(optimised(elementary.cos_sin)(turns), expected, 1e-14)


def test_a_scan_that_skips():
    wanted = np.array([True, False, True])
    total, seen = batching.masked_scan(lambda x, y: (x + y, x + y), 0.0, jnp.arange(1.0, 4), wanted)
    assert (total, seen.tolist()) == (4, [1, 0, 4])


def test_fingerprints_and_tracing():
    first, same, other = (fingerprint(lambda x, c=c: jnp.sin(x) * c, 1.0) for c in (2.0, 2.0, 3.0))
    assert first == same != other
    assert not is_tracing()
    assert jax.jit(is_tracing)()
    assert jax.grad(lambda x: x * is_tracing())(1.0)
    assert jax.vmap(lambda x: x * is_tracing())(np.ones(2)).all()
    with ThreadPoolExecutor(1) as pool:
        assert not pool.submit(is_tracing).result()


@pytest.mark.parametrize("harmonics", [2, 10, 11])
def test_the_hosts_steps_on_both_sides_of_the_widest_inline_product(harmonics, monkeypatch):
    # Every variance is then found again, by the information filter.
    monkeypatch.setattr(smoothing, "largest_cancellation", lambda _: 0)
    kernel = k.Matern32(1.0) + k.Periodic(3.0, 2.0, harmonics=harmonics) * k.Matern12(9.0)
    (t, y), gp = benchmark_series(40), ssgp.GaussianProcess(kernel, 0.1)
    assert gp.explain(t, y).method == "plain"
    dense, posterior = Dense(gp, t, y), gp.condition(t, y)
    assert_close(posterior.log_likelihood, dense.log_likelihood)
    assert_predicts(posterior.predict(t + 0.01), dense.predict(t + 0.01))
    assert_close(gp.factor(t).solve(y), np.linalg.solve(kernel(t, t) + 0.1 * np.eye(40), y))
    exact = ssgp.GaussianProcess(kernel, 1e-12).condition(t, y)
    assert_close(exact.sample(jax.random.key(0), t), y, 1e-4)


def test_without_any(monkeypatch):
    monkeypatch.setattr(switches, "_OFF", frozenset(switches.WORKAROUNDS) - {"read_every_operand"})
    (t, y), gp = benchmark_series(30), ssgp.GaussianProcess(ssgp.kernels.SHO(2.0, 3.0), 0.1)
    jax.clear_caches()
    assert_close(jax.jit(gp.log_likelihood)(t, y), Dense(gp, t, y).log_likelihood)
    jax.clear_caches()
