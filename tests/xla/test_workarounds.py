"""No workaround changes an answer."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from jaxssgp._xla import batching, elementary, switches
from jaxssgp._xla.fingerprint import fingerprint
from jaxssgp._xla.tracing import is_tracing

from ..cases import benchmark_series, optimised
from ..dense import Dense, assert_close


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


def test_without_any(monkeypatch):
    import jaxssgp as ssgp

    monkeypatch.setattr(switches, "_OFF", frozenset(switches.WORKAROUNDS) - {"read_every_operand"})
    (t, y), gp = benchmark_series(30), ssgp.GaussianProcess(ssgp.kernels.SHO(2.0, 3.0), 0.1)
    jax.clear_caches()
    assert_close(jax.jit(gp.log_likelihood)(t, y), Dense(gp, t, y).log_likelihood)
    jax.clear_caches()
