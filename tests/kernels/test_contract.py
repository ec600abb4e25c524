"""Every kernel, against its covariance formula and a dense Gaussian process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels

from ..cases import KERNELS, awkward_series, optimised
from ..dense import Dense, assert_close, assert_predicts, covariance, discretise, on_host

every_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)


@every_kernel
def test_forms_agree(kernel):
    t1, t2, dt = np.array([1.0, 1.4, 3.0]), np.array([0.5, 1.4, 2.0, 4.5]), np.array([0, 0.02, 0.4])
    forms = jax.jit(lambda k: (k(t1, t2, start=0.5), k.sde(), k.transition(dt)))
    matrix, sde, (A, Q) = on_host(forms(kernel))
    assert_close(matrix, covariance(kernel, t1, t2, 0.5), 1e-11)

    d, diffusion = kernel.state_dim, sde.L @ sde.Qc @ sde.L.T
    assert sde.F.shape == (d, d)
    A_expected, Q_expected = discretise(sde.F, diffusion, dt)
    assert_close(A, A_expected, 1e-10)
    assert_close(Q, Q_expected, 1e-9)
    from_start = sde.H @ A @ sde.P0 @ sde.H.T
    assert_close(from_start[:, 0, 0], covariance(kernel, dt, [0.0])[:, 0], 1e-11)


@every_kernel
def test_likelihood_and_gradient(kernel):
    t, y, yerr = awkward_series()
    gp = ssgp.GaussianProcess(kernel, 0.05, 0.3)
    dense = Dense(gp, t, y, yerr)
    value, gradient = optimised(jax.value_and_grad(lambda gp: gp.log_likelihood(t, y, yerr)))(gp)
    assert_close(value, dense.log_likelihood)
    assert_close(gradient.noise_variance, np.trace(dense.slope))
    assert_close(gradient.mean, dense.alpha.sum(), scale=np.abs(dense.alpha).max())
    expected = dense.kernel_gradient()
    if isinstance(kernel, kernels.LinearSDE):
        # Only a symmetric change to a covariance has a meaning.
        gradient = jax.tree.map(lambda x: x + x.T if x.shape == (2, 2) else x, on_host(gradient))
        expected = jax.tree.map(lambda x: x + x.T if x.shape == (2, 2) else x, expected)
    for actual, wanted in zip(*map(jax.tree.leaves, (gradient.kernel, expected)), strict=True):
        assert_close(actual, wanted)


@every_kernel
def test_prediction(kernel):
    t, y, yerr = awkward_series()
    gp = ssgp.GaussianProcess(kernel, 0.05, 0.3, start=1.0)
    queries = np.array([9.5, t[4], 1.0, 1.7, t[0], 4.0, 4.0, t.max()])
    dense, posterior = Dense(gp, t, y, yerr, start=1.0), gp.condition(t, y, yerr)
    assert_close(posterior.log_likelihood, dense.log_likelihood)
    assert_predicts(posterior.predict(queries), dense.predict(queries))


@every_kernel
def test_vmap_in_float32(kernel):
    t, y, _ = awkward_series()
    models = [
        ssgp.GaussianProcess(jax.tree.map(lambda x, c=c: c * np.asarray(x), kernel), 0.05)
        for c in (1.0, 1.1)
    ]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    values = jax.jit(jax.vmap(lambda gp: gp.log_likelihood(t, jnp.asarray(y, np.float32))))(batch)
    assert values.dtype == np.float32
    assert_close(values, [Dense(gp, t, y).log_likelihood for gp in models], 1e-4)
