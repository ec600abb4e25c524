"""What a GPU would be asked to do, by the compiler's count; and the same program run here."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import check, kernels, solvers
from jaxssgp._linalg import solve
from jaxssgp._xla import platform

from ..cases import awkward_series
from ..dense import Dense, assert_close

BUDGETS = {
    "gradient, Matérn-5/2, 1,000 rows": 300,
    "gradient, Matérn-5/2, 100,000 rows": 500,
    "gradient, four SHOs, 100,000 rows": 500,
    "gradient, 25 states, 60,000 even rows": 1500,
    "gradient, 1,000 series of 1,000 rows": 1200,
    "condition and predict, Matérn-5/2, 100,000 rows": 1000,
}
LONG = "gradient, Matérn-3/2, 10 million rows"


def test_launches_are_within_their_budgets():
    # In a process of its own, since the tests' flags for the compiler would change the counts.
    ours = "XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR", "JAX_NUM_CPU_DEVICES"
    environment = {name: x for name, x in os.environ.items() if name not in ours}
    jobs = [*BUDGETS, LONG]

    def count(names):
        command = [sys.executable, "-m", "benchmarks.launches", *names]
        output = subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment)
        return json.loads(output.splitlines()[-1])

    with ThreadPoolExecutor(2) as pool:
        costs, others = pool.map(count, (jobs[:4], jobs[4:]))
    if isinstance(costs, str):
        assert not os.environ.get("JAXSSGP_REQUIRE_CUDA"), costs
        pytest.skip(f"Launches are not counted, since {costs}")
    costs |= others
    print(costs)
    assert {
        name: costs[name]["launches"] for name in BUDGETS if costs[name]["launches"] > BUDGETS[name]
    } == {}
    assert costs[LONG]["modelled_seconds"] < 0.02
    assert costs[LONG]["temporary_bytes"] < 100 * 10**7


def test_an_even_grid_lowered_for_cuda_has_no_loop_over_the_rows():
    gp = ssgp.GaussianProcess(
        kernels.Periodic(24.0, 1.5, harmonics=5) * kernels.Matern12(99.0), 0.1
    )
    t = np.arange(60_000.0)
    assert gp.explain(t, 0 * t).method == "even grid"
    traced = jax.jit(lambda y: gp.log_likelihood(t, y)).trace(t)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    bounds = re.findall(r"cond \{\n\s*\S+ = stablehlo.constant dense<(\d+)>", text)
    assert bounds and max(map(int, bounds)) <= 256


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """The accelerator's plan, sizes and library calls, run on the CPU."""
    monkeypatch.setattr(platform, "CPU", platform.ACCELERATOR)
    monkeypatch.setattr(solve, "_solve_on_cpu", solve._solve_on_accelerator)
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_a_wide_state_by_rows_as_an_accelerator_runs_it(as_on_an_accelerator):
    t, y, _ = awkward_series(90)
    t[[5, 11]] += [0.1, 0.2]
    kernel = kernels.Matern32(0.3) + kernels.SHO(1.0, 2.0) + kernels.Matern12(0.3)
    gradient = jax.jit(jax.value_and_grad(lambda gp: gp.log_likelihood(t, y)))
    # With no noise, the joins leave the library for an elimination that skips empty pivots.
    for noise in 0.05, 0.0:
        gp = ssgp.GaussianProcess(kernel, noise)
        dense = Dense(gp, t, y)
        value, slopes = gradient(gp)
        assert_close(value, dense.log_likelihood, 1e-8)
        for pair in zip(
            *map(jax.tree.leaves, (slopes.kernel, dense.kernel_gradient())), strict=True
        ):
            assert_close(*pair, 1e-6)


def test_float32_at_a_million_rows():
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.01, 0.19, 10**6))
    y = np.sin(t) + 0.3 * rng.standard_normal(10**6)

    def answers(solver):
        gp = ssgp.GaussianProcess(kernels.Matern32(3.0), 0.2, solver=solver)
        value, slopes = jax.value_and_grad(lambda gp: gp.log_likelihood(t, y))(gp)
        prediction = gp.condition(t, jnp.asarray(y)).predict(t[::1000] + 0.004)
        return jax.device_get(
            (value, jax.tree.leaves(slopes), prediction.mean, prediction.variance)
        )

    expected = answers(solvers.Sequential())
    with jax.enable_x64(False):
        found = answers(solvers.Parallel())
    assert found[0].dtype == np.float32
    for single, double, tolerance in zip(found, expected, (1e-5, 1e-3, 1e-4, 1e-4), strict=True):
        assert_close(single, double, tolerance)


def test_the_check_passes_and_can_fail(capsys, monkeypatch):
    assert check.main(["--lengths", "2000"]) == 0
    assert "compares the two solvers on the CPU" in capsys.readouterr().out
    monkeypatch.setattr(check, "_TOLERANCES", {"float32": 1e-12})
    assert check.main(["--lengths", "2000"]) == 1
    assert "MISMATCH" in capsys.readouterr().out


def test_the_check_has_a_cpu_even_if_only_cuda_is_asked_for():
    code = "import jax, jaxssgp.check as c; c.allow_the_cpu(); print(jax.config.jax_platforms)"
    environment = os.environ | {"JAX_PLATFORMS": "cuda"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment) == b"cuda,cpu\n"


def test_the_benchmark_for_a_device_runs_on_a_cpu():
    command = [sys.executable, "-m", "benchmarks.device", "500"]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert len(re.findall(r"\| 500 (\| [\d.e+-]+ ){4}\|", output)) == 5


def test_the_benchmarks_name_the_peers_that_are_absent():
    code = "import runpy, sys; sys.modules['celerite2'] = None; runpy.run_module('benchmarks')"
    command = [sys.executable, "-c", code, "many"]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert re.search("left out: .*celerite2", output) and "it needs celerite2" in output
