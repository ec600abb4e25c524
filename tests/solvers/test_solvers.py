"""Both solvers under JAX's transformations, on other platforms, and over a mesh."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxssgp as ssgp
from jaxssgp import kernels, solvers
from jaxssgp._xla import native
from jaxssgp.fast import plan
from jaxssgp.fast import solver as tuned_solver

from ..cases import KERNELS, SOLVERS, awkward_series, benchmark_series
from ..dense import Dense, assert_close, assert_predicts

value_and_grad = jax.jit(jax.value_and_grad(ssgp.GaussianProcess.log_likelihood))


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.parametrize("solver", [*SOLVERS.values(), None], ids=[*SOLVERS, "default"])
def test_derivatives_in_everything_under_vmap(solver):
    t, y, yerr = awkward_series(520, span=50.0)
    padded = [np.stack([x, np.where(np.arange(520) < 300, x, np.nan)]) for x in (t, y, yerr)]
    gp = ssgp.GaussianProcess(kernels.Matern32(0.8), 0.1, 0.3, solver=solver)
    both = jax.value_and_grad(ssgp.GaussianProcess.log_likelihood, (0, 1, 2, 3))
    values, (models, *in_data) = jax.jit(jax.vmap(both, (None, 0, 0, 0)))(gp, *padded)
    direction = np.random.default_rng(0).standard_normal(520)
    for i, count in enumerate((520, 300)):
        dense = Dense(gp, t[:count], y[:count], yerr[:count])
        seen, (in_t, in_y, in_yerr) = (
            np.flatnonzero(dense.seen),
            (np.asarray(x[i]) for x in in_data),
        )
        assert_close(values[i], dense.log_likelihood, 1e-9)
        assert_close(models.kernel.lengthscale[i], dense.kernel_gradient().lengthscale, 1e-9)
        assert_close(in_t @ direction, dense.time_derivative(direction[:count]), 1e-9)
        assert_close(in_y[seen], -dense.alpha, 1e-9)
        assert_close(in_yerr[seen], 2 * yerr[seen] * np.diag(dense.slope), 1e-9)
        assert not np.delete(np.stack([in_y, in_yerr]), seen, axis=1).any()


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_hessian(solver):
    t, y = benchmark_series(520)
    x, unravel = ravel_pytree(ssgp.GaussianProcess(kernels.Matern12(0.8), 0.1, solver=solver))

    def gradient(x):
        dense = Dense(unravel(x), t, y)
        return np.append(flat(dense.kernel_gradient()), np.trace(dense.slope))

    hessian = jax.jit(jax.hessian(lambda x: unravel(x).log_likelihood(t, y)))(x)
    assert_close(
        hessian, [(gradient(x + h) - gradient(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)], 1e-7
    )


@pytest.mark.parametrize("name", ["sho", "spectral matern", "carma", "wiener", "periodic"])
def test_parallel_gradient(name):
    t, y, yerr = awkward_series(300)
    t = np.round(t * 64) / 64  # With few distinct lags, the dense answer is quick.
    gp = ssgp.GaussianProcess(KERNELS[name], 0.1, 0.3, solver=solvers.Parallel())
    dense, (value, gradient) = Dense(gp, t, y, yerr), value_and_grad(gp, t, y, yerr)
    assert_close(value, dense.log_likelihood, 1e-9)
    assert_close(flat(gradient.kernel), flat(dense.kernel_gradient()), 1e-9)


def test_parallel_filter_with_an_initial_state_and_many_lanes():
    t, y = benchmark_series(80_000)
    y[250:800] = y[-3:] = np.nan
    state = ssgp.State([5.0, -1.0], [[0.5, 0.1], [0.1, 2.0]])
    results = [
        ssgp.GaussianProcess(
            kernels.Matern32(30.0), 0.1, initial_state=state, solver=solver
        ).filter(t, y)
        for solver in SOLVERS.values()
    ]
    for sequential, parallel in zip(*map(jax.tree.leaves, results), strict=True):
        assert_close(np.nan_to_num(parallel), np.nan_to_num(sequential), 1e-9)


def loop_lengths(text):
    """The constants that the loops of a lowered program count up to."""
    constants, lengths = {}, []
    for line in text.splitlines():
        if found := re.search(r"(%\w+) = stablehlo.constant dense<(\d+)>", line):
            constants[found[1]] = int(found[2])
        elif found := re.search(r"compare +LT, %iterArg\w*, (%c\w*)", line):
            lengths.append(constants[found[1]])
    return lengths


@pytest.mark.parametrize(
    ("platform", "task"),
    [
        ("cuda", "fit"),
        ("tpu", "gradient"),
        ("cuda", "predict"),
        ("tpu", "fit"),
        ("cuda", "gradient"),
        ("tpu", "predict"),
    ],
)
def test_export(platform, task):
    function = {
        "gradient": jax.grad(ssgp.GaussianProcess.log_likelihood),
        "fit": lambda gp, t, y: ssgp.fit(gp, t, y, max_steps=20).log_likelihood,
        "predict": lambda gp, t, y: gp.condition(t[::2], y[::2]).predict(t[1::2]),
    }[task]
    gp, data = (
        ssgp.GaussianProcess(kernels.Matern12(1.0), 0.1),
        jax.ShapeDtypeStruct((2**22,), float),
    )
    program = jax.jit(lambda t, y: jax.tree.leaves(function(gp, t, y)))
    text = jax.export.export(program, platforms=[platform])(data, data).mlir_module()
    assert not re.search("callback|xla_cpu|lapack", text)
    assert 0 < max(loop_lengths(text)) <= 48
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_the_depth_grows_by_one_round_for_each_doubling():
    gp = ssgp.GaussianProcess(kernels.Matern12(1.0), 0.1, solver=solvers.Parallel())

    def depth(count):
        data = jax.ShapeDtypeStruct((count,), float)
        return sum(loop_lengths(jax.jit(gp.log_likelihood).lower(data, data).as_text()))

    # From here on the lanes keep their length, and only the joins deepen.
    assert depth(2**27) - depth(2**17) == 10


def test_the_native_loop_is_used_and_is_optional(monkeypatch):
    t, y = benchmark_series(600)
    gp = ssgp.GaussianProcess(kernels.Matern52(1.0), 0.1)
    compiled = value_and_grad.lower(gp, t, y).compile()
    assert 'inlineable="false"' in compiled.as_text()
    monkeypatch.setattr(native, "_metadata_call", lambda: None)
    jax.clear_caches()
    assert "inlineable" not in value_and_grad.lower(gp, t, y).as_text()
    assert_close(flat(value_and_grad(gp, t, y)), flat(compiled(gp, t, y)), 1e-12)
    jax.clear_caches()


def test_large_batches_of_wide_states():
    t, y = benchmark_series(10)
    gp = ssgp.GaussianProcess(kernels.Periodic(1.0), 0.1)
    score = jax.vmap(lambda v: gp.with_parameters({"periodic.variance": v}).log_likelihood(t, y))
    variances = np.linspace(0.1, 5, 200)
    models = (gp.with_parameters({"periodic.variance": v}) for v in variances)
    assert_close(jax.jit(score)(variances), [Dense(x, t, y).log_likelihood for x in models])


@pytest.fixture
def mesh():
    return jax.make_mesh((4,), ("time",))


@pytest.mark.parametrize("runner", ["OnEachCore", "InLanes"])
def test_a_mesh(mesh, runner, monkeypatch):
    """A mesh of accelerators takes lanes."""
    monkeypatch.setattr(tuned_solver, "OnEachCore", getattr(tuned_solver, runner))
    jax.clear_caches()
    t, y = benchmark_series(1204)
    y[295:310] = np.nan
    kernel = kernels.Matern32(1.0)
    gp = ssgp.GaussianProcess(kernel, 0.1, 0.3, solver=solvers.Parallel(mesh=mesh))
    dense, sharded = (
        Dense(gp, t, y),
        jax.device_put((t, y), NamedSharding(mesh, PartitionSpec("time"))),
    )
    compiled = value_and_grad.lower(gp, *sharded).compile()
    value, gradient = compiled(gp, *sharded)
    assert_close(value, dense.log_likelihood, 1e-9)
    assert_close(flat(gradient.kernel), flat(dense.kernel_gradient()), 1e-9)
    assert not re.search(r"\[120\d\]", compiled.as_text())
    assert np.isnan(compiled(gp, *jax.device_put((t[::-1], y), sharded[0].sharding))[0])
    assert_predicts(
        gp.condition(*sharded).predict(t[::50] + 0.01), dense.predict(t[::50] + 0.01), 1e-9
    )
    assert_close(gp.log_likelihood(t[:7], y[:7]), Dense(gp, t[:7], y[:7]).log_likelihood, 1e-9)
    with pytest.raises(ValueError, match="must come sorted"):
        gp.log_likelihood(t[::-1], y)


@pytest.mark.parametrize("method", ["rows", "blocks"])
def test_a_wide_state_on_each_core(mesh, method, monkeypatch, no_way_back):
    monkeypatch.setattr(plan, "_WORK_OF_BLOCKS", {"rows": np.inf, "blocks": -np.inf}[method])
    monkeypatch.setattr(plan, "_LEAST_WORK_FOR_BLOCKS_BESIDE_PLAIN", 0)
    t, y = benchmark_series(300)
    kernel = kernels.Matern32(1.0) + kernels.Cosine(3.0) + kernels.SHO(2.0, 3.0)
    gp = ssgp.GaussianProcess(kernel, 0.1, solver=solvers.Parallel(mesh=mesh))
    assert gp.explain(t, y).method == method
    dense, (value, gradient) = Dense(gp, t, y), value_and_grad(gp, t, y)
    assert_close(value, dense.log_likelihood, 1e-9)
    assert_close(flat(gradient.kernel), flat(dense.kernel_gradient()), 1e-8)
    assert np.array_equal(flat(gradient), flat(value_and_grad(gp, t, y)[1]))


def test_a_vmapped_fit_over_sharded_series():
    t, y = (x.reshape(4, 300) for x in benchmark_series(1200))
    gp = ssgp.GaussianProcess(kernels.Matern12(1.0), 0.1)
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("series",)), PartitionSpec("series"))
    results = jax.jit(jax.vmap(lambda t, y: ssgp.fit(gp, t, y)))(*jax.device_put((t, y), sharding))
    assert len(results.steps.sharding.device_set) == 4
    for i, value in enumerate(np.asarray(results.log_likelihood)):
        dense = Dense(jax.tree.map(lambda x, i=i: np.asarray(x)[i], results.model), t[i], y[i])
        assert_close(value, dense.log_likelihood)
        assert abs(dense.kernel_gradient().lengthscale) < 1e-3


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, str(Path(__file__).with_name("distributed_worker.py")), str(port)]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["PYTHONPATH"] = str(Path(ssgp.__file__).parents[1])
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, env=environment) for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()
    dense = Dense(ssgp.GaussianProcess(kernels.Matern12(1.0), 0.1), *benchmark_series(600))
    for worker, output in zip(workers, outputs, strict=True):
        assert worker.returncode == 0
        printed = [float(word) for word in output.splitlines()[-1].split()]
        assert_close(printed, [dense.log_likelihood, dense.kernel_gradient().lengthscale], 1e-9)
